"""For each sensor, its readings beside the model's predictions, and the residuals."""

import textwrap

import numpy as np

from fhdp_mpc.output.figures import LIMIT_COLOR, MUTED_COLOR, figure_at
from fhdp_mpc.output.files import FilePath
from fhdp_mpc.problem.validation import Array

_MOST_SENSORS = 12
_RANGE = 6.0  # deviations. An outlier is drawn at the edge.


def save_fit_plot(
    path: FilePath,
    *,
    title: str,
    dt: float | None,
    names: list[str],
    lengths: list[int],
    readings: Array,
    innovations: Array,
    deviations: Array,
    outliers: Array,
) -> None:
    times, count = np.arange(len(readings)) * (dt or 1), min(len(names), _MOST_SENSORS)
    dots = {"linestyle": "none", "marker": ".", "markersize": 3 if len(times) < 2000 else 1}
    dots["rasterized"] = len(times) >= 2000
    heading = textwrap.fill(title, 120, max_lines=3)
    if count < len(names):
        heading += f"\nThe first {count} of {len(names)} readings"
    with figure_at(path, width=11, height=2.1 * count + 1.2) as figure:
        figure.suptitle(heading, fontsize="medium")
        grid = figure.subplots(count, 2, sharex=True, squeeze=False)
        for index, (left, right) in enumerate(grid):
            is_wild = outliers[:, index].astype(bool)
            kept = np.isfinite(readings[:, index]) & ~is_wild
            errors, values = innovations[:, index], readings[kept, index]
            left.plot(times[kept], values, color=MUTED_COLOR, label="reading", **dots)
            left.plot(times[kept], values - errors[kept], linewidth=1, label="prediction")
            left.set_ylabel(names[index])
            with np.errstate(all="ignore"):
                residuals = np.clip(errors / deviations[:, index], -_RANGE, _RANGE)
            right.axhspan(-2, 2, color="C0", alpha=0.12, linewidth=0, label="95% should lie here")
            right.plot(times[kept], residuals[kept], color=MUTED_COLOR, **dots)
            if outliers.any():
                right.plot(
                    times[is_wild], residuals[is_wild], "x", color=LIMIT_COLOR, label="skipped"
                )
            right.set(ylabel="residual, in deviations", ylim=(-1.08 * _RANGE, 1.08 * _RANGE))
            for axes in (left, right):
                for start in np.cumsum(lengths)[:-1]:
                    axes.axvline(times[start], color=MUTED_COLOR, linewidth=0.6)
        for axes in grid[-1]:
            axes.set_xlabel("time (s)" if dt else "step")
        labelled = (axes.get_legend_handles_labels() for axes in grid[0])
        handles, labels = ([*a, *b] for a, b in zip(*labelled, strict=True))
        figure.legend(handles, labels, loc="outside lower center", ncols=4)
