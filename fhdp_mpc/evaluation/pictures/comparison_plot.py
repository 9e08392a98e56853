"""The plot of a comparison: one row per policy, with returns, differences and step times."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from fhdp_mpc.evaluation.tables.layouts import title_of
from fhdp_mpc.evaluation.tables.standings import Standings
from fhdp_mpc.evaluation.tables.statistics import CONFIDENCE
from fhdp_mpc.output.figures import figure_at, make_logarithmic
from fhdp_mpc.output.files import FilePath
from fhdp_mpc.output.text import printable

LONGEST_LABEL = 32
WIDEST_LINEAR_RATIO = 30


def save(parts: Sequence[Standings], path: FilePath) -> None:
    height = len(parts) * (1.6 + 0.55 * len(parts[0].summaries))
    with figure_at(path, width=11, height=height) as figure:
        for part, panels in zip(
            parts, figure.subfigures(len(parts), squeeze=False).flat, strict=True
        ):
            _draw(part, panels)


def _draw(comparison: Standings, figure: SubFigure) -> None:
    summaries = comparison.summaries
    returns, differences, times = figure.subplots(1, 3, sharey=True, width_ratios=[4, 4, 3])
    for row, (name, summary) in enumerate(summaries.items()):
        values, color = comparison.returns[name], f"C{row}"
        interval = summary.return_low, summary.return_high
        _draw_episodes(returns, row, values, summary.mean_return, interval, color)
        if comparison.best is not None:
            paired = values - comparison.returns[comparison.best]
            interval = summary.difference_low, summary.difference_high
            _draw_episodes(differences, row, paired, summary.difference, interval, color)
        if summary.median_step_time is not None and summary.p99_step_time is not None:
            median, p99 = 1000 * summary.median_step_time, 1000 * summary.p99_step_time
            times.plot([median, p99], [row, row], "-|", color=color, markevery=[1])
            times.plot(median, row, "o", color=color, clip_on=False)

    labels = [_label(comparison, name) for name in summaries]
    returns.set_yticks(range(len(labels)), labels)
    returns.set_ylim(len(labels) - 0.5, -0.5)
    returns.set_xlabel(f"return: episodes, mean and {CONFIDENCE:.0%} interval")
    differences.axvline(0, color="black", linewidth=0.7, zorder=1)
    differences.set_xlabel("minus the best policy's, seed by seed")
    spans = [(each.median_step_time, each.p99_step_time) for each in summaries.values()]
    make_logarithmic(times, "x", 1000 * np.array(spans, dtype=float))
    times.set_xlabel("step time (ms): median to p99")
    for axes in (returns, differences, times):
        axes.grid(False, axis="y")
        axes.tick_params(axis="y", length=0)
    returns.locator_params(axis="x", nbins=5)
    _scale_differences(differences, [abs(each.difference or 0) for each in summaries.values()])
    figure.suptitle(title_of([comparison]))


def _draw_episodes(
    axes: Axes,
    row: int,
    values: np.ndarray,
    mean: float | None,
    interval: tuple[float | None, float | None],
    color: str,
) -> None:
    spread = np.linspace(-0.25, 0.25, len(values) + 2)[1:-1]  # so that equal returns all show
    axes.plot(values, row + spread, ".", color=color, alpha=0.4, markeredgewidth=0, markersize=8)
    axes.plot(np.array(interval, dtype=float), [row, row], "-|", color="black", linewidth=1.2)
    axes.plot(np.array([mean], dtype=float), [row], "o", color=color, markeredgecolor="black")


def _scale_differences(axes: Axes, gaps: list[float]) -> None:
    """A policy far behind must not hide the gaps between the good ones."""
    if all(gap == 0 or gap > max(gaps) / WIDEST_LINEAR_RATIO for gap in gaps):
        axes.locator_params(axis="x", nbins=5)
        return
    axes.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(max(gaps) / 1000)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.autoscale(axis="x")
    axes.set_xlabel(f"{axes.get_xlabel()} (log)")


def _label(comparison: Standings, name: str) -> str:
    label = printable(name)
    if len(label) > LONGEST_LABEL:
        label = "…" + label[-LONGEST_LABEL:]  # paths differ at their ends
    finished, total = comparison.summaries[name].episodes, len(comparison.seeds)
    return label if finished == total else f"{label}\n({finished} of {total} episodes)"
