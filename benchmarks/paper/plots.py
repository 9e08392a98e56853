"""Draws cost curves on the paper's logarithmic axes."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.ticker import LogLocator

from fhdp_mpc.output.figures import figure_at
from fhdp_mpc.problem.validation import Array

TITLES = {"pendulum": "Pendulum", "cartpole": "Cart-pole"}
# Curves often coincide, so later ones are thinner and broken.
_STYLES = [
    {"color": "#9ca3af", "linewidth": 4},
    {"color": "#d55e00", "linewidth": 1.5},
    {"color": "#0072b2", "linewidth": 1.8, "linestyle": "--"},
    {"color": "#009e73", "linewidth": 1.8, "linestyle": ":"},
    {"color": "#cc79a7", "linewidth": 1.5, "linestyle": "-."},
]


def plot_curves(path: Path, systems: Mapping[str, Mapping[str, Array]]) -> None:
    """One panel for each system."""
    with figure_at(path, width=8, height=3.2) as figure:
        panels = figure.subplots(1, len(systems), squeeze=False)[0]
        for axes, (system, curves) in zip(panels, systems.items(), strict=True):
            for (name, costs), style in zip(curves.items(), _STYLES, strict=False):
                axes.loglog(np.arange(1, len(costs) + 1), costs, label=name, **style)
            axes.set(title=TITLES[system], xlabel="iteration", ylabel="total cost")
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter("")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
