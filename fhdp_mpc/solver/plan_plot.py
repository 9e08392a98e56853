"""A plan against its limits: a panel for each state, each control and each kind of constraint."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from fhdp_mpc.output.figures import LIMIT_COLOR, MUTED_COLOR, draw_terms, figure_at
from fhdp_mpc.output.files import FilePath
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.limits import Limit

Style = dict[str, Any]

_MOST_OF_A_KIND = 16
_MOST_NAMED_ROWS = 6
_LARGEST_DRAWN = 1e150
_FAR = 3  # a limit this many spans away from the plan would flatten it
_ROUNDING = 1e-4  # of the span: no excess to speak of
_MET = 1e-6  # a constraint function this near to 0
_NAMES = {"state_bounds": "x", "control_bounds": "u", "rate_bounds": "Δu"}
_HARD: Style = {"color": LIMIT_COLOR, "linestyle": "--", "linewidth": 1.1}
_SOFT: Style = {"color": "#c77700", "linestyle": ":", "linewidth": 1.6}
_TUBE: Style = {"color": "C0", "alpha": 0.2, "linewidth": 0}
_BROKEN: Style = {"color": LIMIT_COLOR, "linestyle": "none", "marker": "o", "markersize": 3.5}


class _Panel(NamedTuple):
    title: str
    limit: Limit
    rows: list[int]
    is_bound: bool


def save_plan_plot(
    path: FilePath,
    states: Array,
    controls: Array,
    limits: Mapping[str, Limit],
    terms: Mapping[str, Array],
    seconds: Array | None,
    title: str,
    deviations: Array | None,
) -> None:
    limits = {"state_bounds": _free(states), "control_bounds": _free(controls), **limits}
    panels = [panel for name, limit in limits.items() for panel in _panels(name, limit)]
    for name, what in (("state_bounds", "states"), ("control_bounds", "controls")):
        if (count := len(limits[name].is_soft)) > _MOST_OF_A_KIND:
            title += f"\n{_MOST_OF_A_KIND} of {count} {what}: the nearest to their limits"
    count = len(panels) + (len(terms) > 1)
    columns = min(math.ceil(math.sqrt(count)), 4)
    lines = math.ceil(count / columns)
    times = np.arange(len(states), dtype=float) if seconds is None else seconds
    unit = "stage" if seconds is None else "time, s"
    with figure_at(path, width=max(3.3 * columns, 8), height=2.1 * lines + 0.9) as figure:
        figure.suptitle(title, fontsize="medium")
        for index, panel in enumerate(panels, 1):
            axes = figure.add_subplot(lines, columns, index)
            if panel.title.startswith("terminal"):
                _draw(axes, panel, None)
                axes.set_xlabel("row")
            else:
                _draw(axes, panel, times)
                axes.set_xlabel(unit)
            if deviations is not None and panel.limit is limits["state_bounds"]:
                middle, spread = states[:, panel.rows[0]], 2 * deviations[:, panel.rows[0]]
                axes.fill_between(times, middle - spread, middle + spread, **_TUBE)
            if panel.title.startswith("terminal") or seconds is None:
                axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        if len(terms) > 1:
            axes = figure.add_subplot(lines, columns, count, xlabel=unit)
            axes.set_title("cost of each stage", loc="left", fontsize="medium")
            draw_terms(axes, times, terms)
        kinds = {"limit": _HARD, "soft limit": _SOFT, "beyond a limit": _BROKEN}
        drawn = {line.get_gid() for axes in figure.axes for line in axes.lines}
        keys: list[Any] = [
            Line2D([], [], label=name, **kinds[name]) for name in kinds if name in drawn
        ]
        keys += [] if deviations is None else [Patch(label="± 2 deviations", **_TUBE)]
        if keys:
            figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))


def _free(values: Array) -> Limit:
    far, zeros = np.full(values.shape, np.inf), np.zeros(values.shape)
    return Limit(-far, values, far, zeros, zeros, [False] * values.shape[1], False)


def _panels(name: str, limit: Limit) -> Iterator[_Panel]:
    rows = list(range(len(limit.is_soft)))
    if name in _NAMES:
        with np.errstate(all="ignore"):
            room = np.fmin(limit.values - limit.low, limit.high - limit.values).min(axis=0)
            nearest = np.argsort(room / np.ptp(limit.values, axis=0), kind="stable")
        for row in sorted(nearest[:_MOST_OF_A_KIND].tolist()):
            yield _Panel(f"{_NAMES[name]}[{row}]", limit, [row], is_bound=True)
    elif rows and name != "duration":
        yield _Panel(name, limit, rows, is_bound=False)


def _draw(axes: Axes, panel: _Panel, times: Array | None) -> None:
    """Along `times`; or, for the last state's constraints, along their rows."""
    _, limit, rows, is_bound = panel
    values = np.where(np.abs(limit.values) < _LARGEST_DRAWN, limit.values, np.nan)
    shown = values[:, rows][np.isfinite(values[:, rows])]
    least, most = (shown.min(), shown.max()) if shown.size else (0.0, 0.0)
    span = max(most - least, 1e-3 * max(abs(least), abs(most)))
    excess, far = limit.excess(), set()
    for row in rows:
        if times is None:
            at = np.array([row - 0.4, row + 0.4])
            axes.plot([row], values[:, row], "o", color="C0")
        else:
            at = times
            _line(axes, at, values[:, row], label=f"row {row}")
        kind, style = ("soft limit", _SOFT) if limit.is_soft[row] else ("limit", _HARD)
        for side in (limit.low[:, row], limit.high[:, row]):
            is_far = is_bound & (np.fmax(least - side, side - most) > _FAR * span)
            is_far &= excess[:, row] == 0
            is_drawn = np.isfinite(side) & ~is_far
            if is_drawn.any():
                _line(axes, at, np.where(is_drawn, side, np.nan), gid=kind, **style)
            elif len(levels := set(side[np.isfinite(side)])) == 1:
                far |= levels
        (stages,) = np.nonzero(excess[:, row] > max(_ROUNDING * span, 0 if is_bound else _MET))
        if stages.size:
            where = [row] if times is None else times[stages]
            axes.plot(where, values[stages, row], gid="beyond a limit", **_BROKEN)
    if not is_bound and max(-least, most) < _MET:  # a scale of 1e-15 would make it look broken
        axes.set_ylim(-100 * _MET, 100 * _MET)
    axes.set_title(panel.title, loc="left", fontsize="medium")
    if far:
        note = "limits off scale: " + ", ".join(f"{level:.4g}" for level in sorted(far))
        axes.set_title(note, loc="right", fontsize="small", color=MUTED_COLOR)
    if times is not None and 1 < len(rows) <= _MOST_NAMED_ROWS:
        axes.legend()


def _line(axes: Axes, at: Array, values: Array, **style: Any) -> None:
    """One value fewer than there are places means that each is held until the next."""
    if len(values) < len(at):
        values, style = np.r_[values, values[-1]], style | {"drawstyle": "steps-post"}
    axes.plot(at, values, **style)
