"""The plot of one episode: states, controls against their limits, and step times."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from fhdp_mpc.evaluation.environments import registered_names
from fhdp_mpc.evaluation.episode import Episode
from fhdp_mpc.output.figures import (
    LIMIT_COLOR,
    MUTED_COLOR,
    draw_terms,
    figure_at,
    make_logarithmic,
)
from fhdp_mpc.output.files import FilePath
from fhdp_mpc.output.text import printable
from fhdp_mpc.problem.costs import state_difference

MOST_PANELS = 6
MOST_NAMED_PANELS = 12
MOST_LINES = 10  # in a panel; matplotlib has that many colours


@dataclass(frozen=True)
class Panel:
    """Some columns of an array, drawn on one axis."""

    label: str
    columns: Sequence[int]
    legend: Sequence[str] = ()


def save(episode: Episode, path: FilePath) -> None:
    states = _as_columns(episode.observations if episode.states is None else episode.states)
    controls = _as_columns(episode.actions if episode.controls is None else episode.controls)
    state_panels, control_panels = _layout(episode, states.shape[1], controls.shape[1])
    times = np.arange(episode.steps + 1) * (episode.dt or 1)
    bands = _bands(episode)
    band_panels = []
    if bands is not None and (episode.states is None or bands.shape[2] != states.shape[1]):
        band_panels = _numbered("estimated state", bands.shape[2])  # there is no truth to go by
    first_estimate = len(state_panels) + len(band_panels)
    left_count = first_estimate + len(episode.estimates)
    right_count = len(control_panels) + 1 + (episode.plan_terms is not None)

    with figure_at(path, width=11, height=1.2 + 1.7 * max(left_count, right_count)) as figure:
        halves = figure.subfigures(1, 2, squeeze=False)[0]
        left, right = (
            half.subplots(count, sharex=True, squeeze=False)[:, 0]
            for half, count in zip(halves, (left_count, right_count), strict=True)
        )
        for axes, panel in zip(left, state_panels, strict=False):
            _draw_states(axes, panel, times, states, _goals_near(episode, states))
            if bands is not None and not band_panels:
                _draw_bands(axes, panel, times, bands)
        for axes, panel in zip(left[len(state_panels) :], band_panels, strict=False):
            assert bands is not None
            _draw_states(axes, panel, times[:-1], bands.mean(axis=0), None)
            _draw_bands(axes, panel, times, bands)
        for axes, name in zip(left[first_estimate:], episode.estimates, strict=True):
            axes.plot(times[:-1], _as_columns(episode.estimates[name])[:, :MOST_LINES])
            axes.set_ylabel(f"estimated {printable(name)}")
        for axes, panel in zip(right, control_panels, strict=False):
            _draw_controls(axes, panel, times, controls, episode.limits)
        if episode.plan_terms is not None and episode.term_names is not None:
            terms = zip(episode.term_names.tolist(), episode.plan_terms.T, strict=True)
            draw_terms(right[-2], times, dict(terms), np.mean)
            right[-2].set_ylabel("plan's cost (mean)")
        _draw_step_times(right[-1], times, episode.step_times)
        for half, column in zip(halves, (left, right), strict=True):
            column[-1].set(xlabel="time (s)" if episode.dt else "step", xlim=times[[0, -1]])
            half.align_ylabels(column)
        notes = ["dotted: goal"] if episode.goals is not None else []
        notes += ["band: estimate ± 2 deviations"] if bands is not None else []
        if notes:
            halves[0].suptitle("; ".join(notes), color=MUTED_COLOR, fontsize="small")
        if episode.limits is not None:
            halves[1].suptitle("dashed: limits", color=MUTED_COLOR, fontsize="small")
        where = f" on {episode.env_id}" if episode.env_id else ""
        figure.suptitle(
            printable(
                f"{episode.policy}{where}, seed {episode.seed}: return {episode.total_reward:.2f}"
            )
        )


def _as_columns(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(len(rows), -1)


def _layout(episode: Episode, states: int, controls: int) -> tuple[list[Panel], list[Panel]]:
    if episode.states is None:
        return _numbered("observation", states), _numbered("action", controls)
    state_names, control_names = episode.state_names, episode.control_names
    if not (state_names or control_names):  # a file need not hold them
        state_names, control_names = registered_names(episode.env_id)
    return _named(state_names, "state", states), _named(control_names, "control", controls)


def _named(names: Sequence[str], kind: str, size: int) -> list[Panel]:
    """Names such as "position (m): x" share a panel if they agree up to the colon."""
    groups: dict[str, dict[int, str]] = {}
    for column, name in enumerate(names):
        label, _, entry = printable(name).partition(": ")
        groups.setdefault(label, {})[column] = entry
    if len(names) != size or len(groups) > MOST_NAMED_PANELS:
        return _numbered(kind, size)
    return [
        Panel(label, list(lines), list(lines.values()) if any(lines.values()) else ())
        for label, lines in groups.items()
    ]


def _numbered(kind: str, size: int) -> list[Panel]:
    """Panels for the first entries of a vector: an image has too many to draw."""
    shown = range(min(size, MOST_PANELS * MOST_LINES))
    lines = math.ceil(len(shown) / MOST_PANELS)
    groups = [shown[start : start + lines] for start in shown[::lines]]
    if lines == 1:
        return [Panel(f"{kind} {group[0]}" if size > 1 else kind, group) for group in groups]
    return [Panel(kind, group, [str(index) for index in group]) for group in groups]


def _goals_near(episode: Episode, states: np.ndarray) -> np.ndarray | None:
    """The goals, with each angle on the turn where the episode ends."""
    if episode.goals is None or episode.goals.shape != states.shape:
        return None
    goals = episode.goals.astype(float)
    for index in set(episode.angles) & set(range(states.shape[1])):
        turns = np.rint((states[-1, index] - goals[-1, index]) / (2 * np.pi))
        goals[:, index] += 2 * np.pi * turns
    return goals


def _bands(episode: Episode) -> np.ndarray | None:
    """The low and the high edge of each estimate, with each angle on the truth's turn."""
    if episode.state_estimates is None or episode.state_deviations is None:
        return None
    centres, truth = episode.state_estimates.astype(float), episode.states
    if truth is not None and truth.shape[1] == centres.shape[1]:
        angles = [index for index in episode.angles if index < truth.shape[1]]
        centres = truth[:-1] + state_difference(centres, truth[:-1], angles)
    return centres + np.multiply.outer([-2, 2], episode.state_deviations)


def _draw_bands(axes: Axes, panel: Panel, times: np.ndarray, bands: np.ndarray) -> None:
    for line, column in zip(axes.lines, panel.columns, strict=False):
        low, high = bands[:, :, column]
        axes.fill_between(times[:-1], low, high, color=line.get_color(), alpha=0.3, linewidth=0)


def _draw_states(
    axes: Axes, panel: Panel, times: np.ndarray, states: np.ndarray, goals: np.ndarray | None
) -> None:
    lines = axes.plot(times, states[:, panel.columns])
    if goals is not None:
        for line, column in zip(lines, panel.columns, strict=True):
            axes.plot(times, goals[:, column], ":", color=line.get_color(), linewidth=1.1)
    _label(axes, panel)


def _draw_controls(
    axes: Axes, panel: Panel, times: np.ndarray, controls: np.ndarray, limits: np.ndarray | None
) -> None:
    held = np.concatenate([controls, controls[-1:]])
    axes.plot(times, held[:, panel.columns], drawstyle="steps-post")
    if limits is not None and limits.shape[1] == controls.shape[1]:
        bounds = np.unique(limits[:, panel.columns])
        # Gymnasium's spaces write "no limit" as the largest float32.
        for bound in bounds[np.abs(bounds) < 1e30]:
            axes.axhline(bound, color=LIMIT_COLOR, linestyle="--", linewidth=0.9, zorder=1.5)
    _label(axes, panel)


def _draw_step_times(axes: Axes, times: np.ndarray, step_times: np.ndarray) -> None:
    axes.plot(times[:-1], 1000 * step_times, ".", color=MUTED_COLOR, markersize=4, clip_on=False)
    make_logarithmic(axes, "y", 1000 * step_times)
    axes.set_ylabel("step time (ms)")


def _label(axes: Axes, panel: Panel) -> None:
    axes.set_ylabel(panel.label)
    if panel.legend:
        axes.legend(
            axes.lines[: len(panel.legend)],
            list(panel.legend),
            ncols=len(panel.legend),
            loc="lower right",
            bbox_to_anchor=(1, 1),
            borderaxespad=0,
            borderpad=0,
            handlelength=1.2,
            columnspacing=1,
        )
