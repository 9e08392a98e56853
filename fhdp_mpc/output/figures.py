"""What the plots share."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fhdp_mpc.output.files import FilePath, replacing
from fhdp_mpc.output.text import printable

LIMIT_COLOR = "#b3261e"
MUTED_COLOR = "#6b7280"
_MOST_TERMS = 6


@contextmanager
def figure_at(path: FilePath, *, width: float, height: float) -> Iterator[Figure]:
    """A figure that is saved when the block ends. It leaves pyplot and its windows alone."""
    style = matplotlib.rc_context(
        {
            "axes.grid": True,
            "axes.axisbelow": True,
            "axes.spines.right": False,
            "axes.spines.top": False,
            "axes.formatter.useoffset": False,
            "axes.formatter.use_mathtext": False,
            "grid.color": "#e5e7eb",
            "legend.frameon": False,
            "legend.fontsize": "small",
            "text.parse_math": False,  # a $ in a user's name is text
            "text.usetex": False,
        }
    )
    with replacing(path, "plot") as scratch, style:
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        figure.savefig(scratch, dpi=120)


def draw_terms(
    axes: Axes, times: np.ndarray, terms: Mapping[str, np.ndarray], summary: Any = np.sum
) -> None:
    """A line for each of the largest terms of a cost, held from each time to the next.

    The legend has a summary of each, with any entry beyond those times.
    """
    names = sorted(terms, key=lambda name: -np.nansum(np.abs(terms[name])))
    shown = [(printable(name), terms[name]) for name in terms if name in names[:_MOST_TERMS]]
    if others := names[_MOST_TERMS:]:
        shown.append((f"{len(others)} others", np.sum([terms[name] for name in others], axis=0)))
    for _, values in shown:
        held = np.where(np.abs(values) < 1e100, values, np.nan)[: len(times) - 1]
        axes.plot(times, np.r_[held, held[-1:]], drawstyle="steps-post")
    labels = [f"{name}: {summary(values):.3g}" for name, values in shown]
    axes.legend(
        axes.lines, labels, frameon=True, edgecolor="none", handlelength=1, labelspacing=0.2
    )


def make_logarithmic(axes: Axes, which: Literal["x", "y"], values: np.ndarray) -> None:
    """Span the decades of `values`, labelled 0.1, 1, 10: the default labels need maths text."""
    exponents = np.log10(values[np.isfinite(values) & (values > 0)])
    low = np.floor(exponents.min()) if exponents.size else 0.0
    high = np.max(np.ceil(exponents), initial=low + 1)
    axes.set(**{f"{which}scale": "log", f"{which}lim": (10**low, 10**high)})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")
