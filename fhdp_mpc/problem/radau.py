"""One step of two-stage Radau IIA, on numbers. `compiler.radau` writes it into a graph.

The method has order 3 and is L-stable (Hairer and Wanner, Solving Ordinary Differential Equations
II, IV.5). The moves Z from x to the states at h/3 and h solve

    Σⱼ COUPLING[i][j] Zⱼ = h f(x + Zᵢ),

and the step ends at x + Z₂. Newton's method runs until rounding stops it, so the differences
that stand in for f's Jacobian leave no mark on the result. Arrays may have a batch axis.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fhdp_mpc.problem.validation import Array

COUPLING = ((1.5, 0.5), (-4.5, 2.5))  # the inverse of the Butcher matrix
# A fast transient would throw Newton's method far off. So its first guess follows the transient,
# by one iteration of implicit Euler for each of these shares of the step.
APPROACH = tuple(0.27**power for power in range(5, 0, -1))
# Times 1 + Σ|x|: a last correction this small is rounding, even for a state that is zero.
NEGLIGIBLE = 1e-12

_MOST_ITERATIONS = 30
_ROUNDING = 1e-13
_LOOSEST = 1e-5  # a function that computes in float32 gets this far

Slope = Callable[[Array], Array]


def radau_step(slope: Slope, state: Array, h: Any) -> Array:
    """NaN where Newton's method finds no solution."""
    with np.errstate(all="ignore"):
        equations = _Equations(slope, state, np.asarray(h))
        moves = equations.solved_with_one_jacobian()
        return state + (equations.solved_with_care() if moves is None else moves)[1]


class _Equations:
    """`moves` are Z, with the stage as their first axis."""

    def __init__(self, slope: Slope, state: Array, h: Array) -> None:
        self._slope, self._state, self._h = slope, state, h
        self._identity = np.eye(state.shape[-1])
        self._first_change = self._change(np.zeros_like(state))
        self._reach = 1e-3 * np.abs(self._first_change)  # how far each state may move
        self._first_jacobian = self._jacobian(np.zeros_like(state), self._first_change)

    def solved_with_one_jacobian(self) -> Array | None:
        """Quick where the Jacobian hardly changes over the step. None elsewhere."""
        inverse = self._inverse([self._first_jacobian] * 2)
        moves, changes = np.zeros((2, *self._state.shape)), [self._first_change] * 2
        errors = [np.inf, np.inf]
        while True:
            correction = self._correction(inverse, moves, changes)
            moves = moves + correction
            errors.append(self._relative(correction, moves).max())
            if errors[-1] <= _ROUNDING:
                return moves
            if not errors[-1] < errors[-3] / 20:
                return None
            changes = [self._change(move) for move in moves]

    def solved_with_care(self) -> Array:
        move = np.zeros_like(self._state)
        for share in APPROACH:
            change = self._change(move)
            inverse = _inverted(self._identity - share * self._jacobian(move, change))
            move = move + _times(inverse, share * change - move)
        moves, last_error = np.array([move, move]), np.inf
        negligible = NEGLIGIBLE * (1 + np.abs(self._state).sum(axis=-1, keepdims=True))
        for _ in range(_MOST_ITERATIONS):
            changes = [self._change(move) for move in moves]
            inverse = self._inverse(list(map(self._jacobian, moves, changes)))
            correction = self._correction(inverse, moves, changes)
            moves = moves + correction
            errors = self._relative(correction, moves)
            is_near = (errors <= _LOOSEST) | (np.abs(correction) <= negligible)
            error = np.nan_to_num(errors).max()
            has_stalled = error > last_error / 2 and (is_near | np.isnan(errors)).all()
            if error <= _ROUNDING or has_stalled:
                break
            last_error = error
        return np.where(is_near.all(axis=(0, -1), keepdims=True), moves, np.nan)

    def _change(self, move: Array) -> Array:
        """h f(x + move). The user's function never sees a move that is not finite."""
        is_finite = np.isfinite(move).all(axis=-1, keepdims=True)
        rates = self._slope(self._state + np.where(is_finite, move, 0))
        return np.where(is_finite, self._h * rates, np.nan)

    def _jacobian(self, move: Array, change: Array) -> Array:
        self._reach = np.fmax(self._reach, np.abs(move))
        steps = 1e-6 * np.abs(self._state + move) + 1e-5 * self._reach
        steps[steps == 0] = 1e-8
        columns = [self._change(move + steps * axis) - change for axis in self._identity]
        return np.stack(columns, axis=-1) / steps[..., np.newaxis, :]

    def _inverse(self, jacobians: list[Array]) -> Array:
        n = len(self._identity)
        matrix = np.tile(np.kron(COUPLING, self._identity), (*self._state.shape[:-1], 1, 1))
        matrix[..., :n, :n] -= jacobians[0]
        matrix[..., n:, n:] -= jacobians[1]
        return _inverted(matrix)

    def _correction(self, inverse: Array, moves: Array, changes: list[Array]) -> Array:
        residuals = [
            change - first * moves[0] - second * moves[1]
            for change, (first, second) in zip(changes, COUPLING, strict=True)
        ]
        both, n = _times(inverse, np.concatenate(residuals, axis=-1)), len(self._identity)
        return np.array([both[..., :n], both[..., n:]])

    def _relative(self, correction: Array, moves: Array) -> Array:
        return np.abs(correction) / (np.abs(self._state) + np.abs(moves).max(axis=0) + 1e-300)


def _inverted(matrices: Array) -> Array:
    """NaN for each that is singular."""
    try:
        return np.asarray(np.linalg.inv(matrices), np.float64)
    except np.linalg.LinAlgError:
        return np.nan * matrices if matrices.ndim == 2 else np.array(list(map(_inverted, matrices)))


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., np.newaxis])[..., 0]
