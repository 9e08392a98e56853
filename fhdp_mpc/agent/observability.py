"""Looks at a model and its sensors before the first step: for angles, and for blind spots."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.observer import Observer
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array

_SWEEP = 16
_SPREADS = (0.1, 1.0, 3.0)
_STEP = 1e-4
# A direction counts as seen if this share of it is new. Differences are good to far less.
_LEAST_SHARE = 1e-6


def _values_or_nan(size: int, function: Callable[..., Array], *arguments: object) -> Array:
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    except Exception:  # the point is ours, and may lie outside the function's domain
        return np.full(size, np.nan)


def sensor_periods(problem: Problem, observer: Observer | None, count: int) -> Array:
    """The period of each of `count` readings, and 0 for what is no angle."""
    periods, angles = np.zeros(count), observer.angles if observer else ()
    if max(angles, default=0) >= count:
        raise ValueError(
            f"The observer's angles hold {max(angles)}. "
            f"Give indices of readings, from 0 to {count - 1}."
        )
    if observer and (function := observer.function()):
        size = problem.state_size
        start = validation.vector("initial_state", observer.initial_state, size, broadcast=True)
        periods = reading_periods(problem, function.with_size(count), start, count)
    else:
        periods[list(problem.angles)] = 2 * np.pi
    periods[list(angles)] = 2 * np.pi
    return periods


def reading_periods(problem: Problem, measurement: UserFunction, state: Array, size: int) -> Array:
    """The period of each reading that grows evenly with one of the angles, and 0 for any other.

    The function may wrap it, and may read in degrees.
    """
    periods, p = np.zeros(size), problem._parts.parameters_at(0)
    turns = np.linspace(0.1, 0.1 + 2 * np.pi, _SWEEP + 1)
    for angle in problem.angles:
        states = state + np.outer(turns, np.eye(len(state))[angle])
        steps = np.diff([_values_or_nan(size, measurement, x, x[:0], p) for x in states], axis=0)
        usual = np.median(steps, axis=0)
        with np.errstate(all="ignore"):
            wraps = (steps - usual) / (_SWEEP * usual)
            is_even = (np.abs(wraps - np.rint(wraps)) < 1e-5).all(axis=0)
        periods = np.where(is_even & (periods == 0), _SWEEP * np.abs(usual), periods)
    return np.where(np.isclose(periods, 2 * np.pi, rtol=1e-5, atol=0), 2 * np.pi, periods)


def warn_of_blind_spots(
    problem: Problem,
    measurement: UserFunction | None,
    columns: Any,
    names: list[str],
    centre: Array,
    deviations: Array,
) -> None:
    """Kalman's test of rank, on the slopes at several points together.

    Args:
        columns: Where the estimated parameters lie in a row of parameters.
        names: Of each entry of w = (those parameters, the state); likewise the last two.
    """
    first, n, parts = len(columns), problem.state_size, problem._parts

    def at(function: UserFunction, control: Array, w: Array) -> Array:
        row = parts.table[0].copy()
        row[columns] = w[:first]
        return function(w[first:], control, parts.layout.unpack(row))

    moves, seen = [], [] if measurement else [np.eye(first + n)[first:]]
    steps = _STEP * np.diag(deviations)[: first + n if measurement else first]
    for w, control in _points(problem, first, centre, deviations):
        slopes = _slopes(partial(at, parts.functions["dynamics"], control), n, w, steps, first)
        if np.isfinite(slopes).all():
            moves.append(np.pad(slopes / deviations[first:, None], ((first, 0), (0, 0))))
        if measurement and measurement.size:
            slopes = _slopes(partial(at, measurement, control), measurement.size, w, steps)
            seen += [slopes] if np.isfinite(slopes).all() else []
    if not (moves and seen):
        return
    basis = _closure(np.vstack(seen), moves)
    hidden = [names[i] for i in np.flatnonzero(1 - (basis**2).sum(axis=0) > 1e-9)]
    if hidden and len(basis) < first + n:
        warnings.warn(
            f"These cannot be observed: {', '.join(hidden)}. Some change in them leaves "
            "every reading as it was, so the estimate will not find it. Measure more, or "
            "estimate fewer parameters.",
            stacklevel=4,
        )


def _points(
    problem: Problem, first: int, centre: Array, deviations: Array
) -> Iterator[tuple[Array, Array]]:
    """Away from rest too, where a mass or a friction has no effect."""
    random, (low, high) = np.random.default_rng(0), problem.control_bounds
    usual = problem._parts.parameters_at(0)
    reference = (
        np.ravel(vars(usual).get("control_goal", 0))
        if "state_weight" in problem._parts.settings
        else np.zeros(1)
    )
    reach = np.where(np.isfinite(high - low), (high - low) / 6, np.maximum(np.abs(reference), 1))
    for spread in _SPREADS:
        w = centre.copy()
        w[first:] += spread * deviations[first:] * random.standard_normal(problem.state_size)
        w[first:] = _within(w[first:], problem.state_bounds, 2 * _STEP * deviations[first:])
        control = np.clip(reference, low, high) + spread * reach * random.standard_normal(len(low))
        yield w, _within(control, problem.control_bounds, spread * reach / 3)


def _within(point: Array, bounds: tuple[Array, Array], margin: Array) -> Array:
    low, high = bounds
    margin = np.minimum(margin, (high - low) / 2)
    return np.clip(point, low + margin, high - margin)


def _slopes(
    function: Callable[[Array], Array], size: int, w: Array, steps: Array, own: int | None = None
) -> Array:
    """Per deviation of the entries that have a step, with rounding taken for 0.

    With `own`, they are the slopes of the function less w[own:].
    """
    slopes = np.zeros((size, len(w)))
    for j, step in enumerate(steps):
        ahead, behind = (_values_or_nan(size, function, end) for end in (w + step, w - step))
        with np.errstate(all="ignore"):
            change = ahead - behind - (0 if own is None else ((w + step) - (w - step))[own:])
            is_rounding = np.abs(change) < 1e-14 * np.abs(ahead)
        slopes[:, j] = np.where(is_rounding, 0, change) / (2 * _STEP)
    return slopes


def _closure(rows: Array, moves: list[Array]) -> Array:
    """An orthonormal basis of the rows, and of all that the moves turn them into."""
    basis = np.zeros((0, rows.shape[1]))
    waiting = [(row, np.linalg.norm(row)) for row in rows]
    while waiting and len(basis) < rows.shape[1]:
        row, size = waiting.pop(0)
        for _ in range(2):  # once leaves too much rounding
            row = row - basis.T @ (basis @ row)
        if np.linalg.norm(row) > _LEAST_SHARE * size:
            row = row / np.linalg.norm(row)
            basis = np.vstack([basis, row])
            waiting += [(row @ move, np.linalg.norm(np.abs(row) @ np.abs(move))) for move in moves]
    return basis
