"""Kalman's test of rank, on the slopes at several points together."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from fhdp_mpc.lowering.priors import Priors
from fhdp_mpc.lowering.sensing import Probe
from fhdp_mpc.problem.differences import central_differences
from fhdp_mpc.problem.problem import Problem, has_goal
from fhdp_mpc.problem.validation import Array

_SPREADS = (0.1, 1.0, 3.0)
_STEP = 1e-4
# A direction counts as seen if this share of it is new. Differences are good to far less.
_LEAST_SHARE = 1e-6


def warn_of_blind_spots(probe: Probe, priors: Priors) -> None:
    """Among the entries of w = (the parameters that are estimated, the state)."""
    problem, columns = probe.problem, priors.columns
    first, n = len(columns), problem.state_size
    centre, deviations = np.hstack([priors.at(problem._parts.values), probe.usual_state()])

    def move(control: Array, w: Array) -> Array:
        return probe.step(w[first:], control, columns, w[:first]) - w[first:]

    def read(w: Array) -> Array:
        return probe.read(w[first:], columns, w[:first])

    moves, seen = [], []
    for w, control in _points(problem, first, centre, deviations):
        varied = deviations if probe.measurement else deviations[:first]
        slopes = _slopes(partial(move, control), w, varied, w[first:]) / deviations[first:, None]
        moves += [np.pad(slopes, ((first, 0), (0, 0)))] if np.isfinite(slopes).all() else []
        slopes = _slopes(read, w, deviations) if probe.measurement else np.eye(first + n)[first:]
        seen += [slopes] if np.isfinite(slopes).all() else []
    if not (moves and seen):
        return
    names = [
        f"the parameter {name}{list(index) or ''}"
        for name, shape in priors.layout.shapes.items()
        for index in np.ndindex(shape)
    ] + [f"state {i}" for i in range(n)]
    basis = _closure(np.vstack(seen), moves)
    hidden = [names[i] for i in np.flatnonzero(1 - (basis**2).sum(axis=0) > 1e-9)]
    if hidden and len(basis) < first + n:
        warnings.warn(
            f"These cannot be observed: {', '.join(hidden)}. Some change in them leaves "
            "every reading as it was, so the estimate will not find it. Measure more, or "
            "estimate fewer parameters.",
            stacklevel=3,
        )


def _points(
    problem: Problem, first: int, centre: Array, deviations: Array
) -> Iterator[tuple[Array, Array]]:
    """Away from rest too, where a mass or a friction has no effect."""
    random, (low, high) = np.random.default_rng(0), problem.control_bounds
    reference = problem._parts.parameters_at(0).control_goal if has_goal(problem) else 0.0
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


def _slopes(function: Callable[[Array], Array], w: Array, sizes: Array, offset: Any = 0) -> Array:
    """Per size of w's first entries. What is within the rounding of result + offset counts as 0."""
    centre, count = function(w), len(sizes)
    slopes = np.zeros((len(centre), len(w)))
    slopes[:, :count] = (
        central_differences(function, w, _STEP * sizes[:, None] * np.eye(count, len(w))) * sizes
    )
    rounding = 1e-14 * np.maximum(abs(centre + offset), abs(centre))
    return np.where(2 * _STEP * abs(slopes) < rounding[:, None], 0, slopes)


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
