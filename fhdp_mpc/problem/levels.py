"""Controls that take only some values, and keep each for a while."""

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.constraints import Bounds
from fhdp_mpc.problem.parameters import Schedule

MAX_LEVELS = 256
MAX_DWELL = 1_000_000

Levels = dict[int, tuple[float, ...]]


def checked_levels(name: str, levels: Any, control_size: int) -> Levels:
    """By control, in rising order."""
    checked = {}
    for j, given in _by_control(name, levels, "{0: [0, 1]}", control_size).items():
        listed = sorted(given) if isinstance(given, set | frozenset) else given
        values = validation.real_array(f"levels[{j}]", listed)
        if values.ndim != 1 or not 1 <= len(np.unique(values)) <= MAX_LEVELS:
            raise ValueError(
                f"levels[{j}] is {reprlib.repr(given)}. List from 1 to {MAX_LEVELS} values, as in "
                "[0, 1]. With more than that, leave the control continuous."
            )
        checked[j] = tuple(np.unique(values).tolist())
    return checked


def checked_dwell(name: str, dwell: Any, levels: Levels, control_size: int) -> dict[int, int]:
    given = _by_control(name, dwell, "{0: 3}", control_size)
    for j in given.keys() - levels.keys():
        raise ValueError(
            f"Control {j} has a dwell but no levels. Give levels={{{j}: [...]}}, or for a "
            "continuous control limit its moves by rate_bounds."
        )
    return {
        j: validation.whole_number(f"dwell[{j}]", steps, minimum=1, maximum=MAX_DWELL)
        for j, steps in given.items()
    }


def _by_control(name: str, given: Any, example: str, control_size: int) -> dict[int, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError(
            f"{name} must be a mapping by the control's index, as in {example}, "
            f"not {reprlib.repr(given)}."
        )
    key, last = f"A key of {name}", control_size - 1
    keyed = {
        validation.whole_number(key, j, minimum=0, maximum=last): value
        for j, value in (given or {}).items()
    }
    return dict(sorted(keyed.items()))


def within_levels(bounds: Bounds, levels: Levels) -> Bounds:
    """`control_bounds`, drawn in to the outermost levels that they allow."""
    low, high = (np.array(side.rows if isinstance(side, Schedule) else side) for side in bounds)
    for j, values in levels.items():
        ladder = np.array([-np.inf, *values, np.inf])
        low[..., j] = ladder[1 + np.searchsorted(values, low[..., j])]
        high[..., j] = ladder[np.searchsorted(values, high[..., j], side="right")]
        lows, highs = np.ravel(low[..., j]), np.ravel(high[..., j])
        steps = np.arange(max(len(lows), len(highs)))
        if (lows.take(steps, mode="clip") > highs.take(steps, mode="clip")).any():
            raise ValueError(
                f"control_bounds leave control {j} none of its levels, "
                f"{reprlib.repr(list(values))}. Widen them."
            )
    return _like(bounds[0], low), _like(bounds[1], high)


def _like(side: Any, rows: Any) -> Any:
    return type(side)(rows) if isinstance(side, Schedule) else rows
