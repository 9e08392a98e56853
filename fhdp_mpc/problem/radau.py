"""One step of two-stage Radau IIA. `radau_moves` serves numbers and the compiler's graphs alike.

The method has order 3 and is L-stable (Hairer and Wanner, Solving Ordinary Differential Equations
II, IV.5). The moves Z from x to the states at h/3 and h solve

    Σⱼ COUPLING[i][j] Zⱼ = h f(x + Zᵢ),

and the step ends at x + Z₂. Arrays have a batch's axes, if any, then one for the stages, then one
for the state.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from fhdp_mpc.problem.validation import Array

COUPLING = np.array([[1.5, 0.5], [-4.5, 2.5]])  # the inverse of the Butcher matrix
_EULER = np.ones((1, 1))
# A fast transient would throw Newton's method far off. So its first guess follows the transient,
# by iterations of implicit Euler over shares of the step, each this many times the one before.
_APPROACHES, _GROWTH = 5, 1 / 0.27
_MOST_SIMPLIFIED, _MOST_PLAIN, _MOST_GUARDED = 30, 8, 72
# Of corrections, relative to the state: one that leaves no doubt which solution is being found,
# one that a function in float32 gets to, and one from which Newton's method needs no guard.
NEAR = 1e-9
_LOOSEST = 1e-5
_CONVERGING = 1e-3
# Times 1 + Σ|x|: a last correction this small is rounding, even for a state that is zero.
_NEGLIGIBLE = 1e-12

Slope = Callable[[Array], Array]


class Equations(Protocol):
    """What the scheme computes with. A truth is 0 or 1.

    Attributes:
        tolerance: The relative correction at which to stop.
    """

    tolerance: float

    def changes(self, stages: Any) -> Any:
        """h f at each stage."""

    def solver(self, coupling: Any, stages: Any, changes: Any) -> Callable[[Any], Any]:
        """From residuals to Newton's correction. One stage's Jacobian may serve for all."""

    def repeat(self, most: int, iterate: Callable[..., Any], running: Any, *values: Any) -> Any:
        """`running, *values = iterate(*values)`, wherever `running` holds. Gives the values."""

    def below(self, a: Any, b: Any) -> Any: ...

    def where(self, truth: Any, yes: Any, no: Any) -> Any: ...

    def largest(self, values: Any, axes: tuple[int, ...]) -> Any:
        """Along axes that it keeps. NaN wins."""


def radau_moves(equations: Equations, state: Any) -> Any:
    """Z for a state with one stage, or NaN where no solution is found."""
    newton, below, where = _Newton(equations, state), equations.below, equations.where
    yes = newton.everywhere
    no, endless = 0 * yes, np.inf * yes

    start = newton.solve_as_at_first(np.repeat(newton.first, 2, axis=-2)), endless, endless
    moves, error, _ = equations.repeat(_MOST_SIMPLIFIED, newton.simplified, yes, *start)
    is_near, is_solved = below(error, NEAR), below(error, equations.tolerance)

    start_from_rest = np.zeros(state.shape), _GROWTH**-_APPROACHES * yes
    guess, _ = equations.repeat(_APPROACHES, newton.approach, 1 - is_near, *start_from_rest)
    for most, is_guarded in (_MOST_PLAIN, no), (_MOST_GUARDED, yes):
        values = where(is_near, moves, guess), error, is_solved, no, is_guarded
        moves, error, is_solved, _, _ = equations.repeat(most, newton.full, 1 - is_solved, *values)
        is_near = 1 - (1 - below(error, _CONVERGING)) * (1 - is_solved)
    return where(is_solved, moves, np.nan)


class _Newton:
    """The iterations. Each returns whether to go on, and then its next arguments."""

    def __init__(self, equations: Equations, state: Any) -> None:
        self._equations, self._state = equations, state
        self.everywhere = np.ones((*state.shape[:-2], 1, 1))
        self._negligible = _NEGLIGIBLE * (1 + abs(state).sum(axis=-1, keepdims=True))
        self.first = equations.changes(state)
        self.solve_as_at_first = equations.solver(COUPLING, state, self.first)

    def simplified(self, moves: Any, last: Any, before: Any) -> Any:
        """With the Jacobian at the start, for as long as that converges quickly."""
        equations, below = self._equations, self._equations.below
        residuals = equations.changes(self._state + moves) - COUPLING @ moves
        correction = self.solve_as_at_first(residuals)
        error = self._worst(abs(correction) / self._sizes(moves + correction))
        goes_on = below(equations.tolerance, error) * below(error, before / 20)
        return goes_on, moves + correction, error, last

    def approach(self, move: Any, share: Any) -> Any:
        _, correction = self._linearised(_EULER / share, move, 0)
        return self.everywhere, move + correction, share * _GROWTH

    def full(self, moves: Any, last: Any, _: Any, damping: Any, is_guarded: Any) -> Any:
        """Past a fold of the equations, Newton's method wanders, and rounding decides where to.

        Guarded, it is pseudo-transient continuation: it follows dZ/dτ = residuals, by implicit
        steps of 1 / damping. One that goes far, or against the residuals, is tried again shorter.
        """
        below, where = self._equations.below, self._equations.where
        residuals, correction = self._linearised(COUPLING, moves, damping)
        sizes = self._sizes(moves) + self._negligible
        reach = self._worst(abs(correction) / sizes)
        along = (correction / sizes * (residuals / sizes)).sum(axis=(-2, -1), keepdims=True)
        is_sound = below(reach, 1) * (1 - below(along, 0) * below(_CONVERGING, reach))
        is_refused = is_guarded * (1 - is_sound)

        errors = abs(correction) / self._sizes(moves + correction)
        doubts = (1 - below(errors, _LOOSEST)) * (1 - below(abs(correction), self._negligible))
        error, is_small = self._worst(errors), (1 - self._worst(doubts)) * below(damping, 0.25)
        is_gaining = below(self._equations.tolerance, error) * below(error, last / 2)
        goes_on = (1 - is_small * (1 - is_gaining)) * below(-1, self._worst(abs(residuals)))
        looser = damping / 2 * below(0.3, damping)
        damping = where(is_refused, where(below(damping, 0.25), 1.0, 4 * damping), looser)
        moves = where(is_refused, moves, moves + correction)
        return goes_on, moves, error, is_small, damping, is_guarded

    def _linearised(self, coupling: Any, moves: Any, damping: Any) -> tuple[Any, Any]:
        """The residuals, and their correction."""
        stages = self._state + moves
        changes = self._equations.changes(stages)
        residuals = changes - coupling @ moves
        damped = coupling + damping * np.eye(moves.shape[-2])
        return residuals, self._equations.solver(damped, stages, changes)(residuals)

    def _sizes(self, moves: Any) -> Any:
        return abs(self._state) + self._equations.largest(abs(moves), (-2,)) + 1e-300

    def _worst(self, values: Any) -> Any:
        return self._equations.largest(values, (-2, -1))


def radau_step(slope: Slope, state: Array, h: Any) -> Array:
    """On numbers. NaN where Newton's method finds no solution."""
    with np.errstate(all="ignore"):
        start = state[..., np.newaxis, :]
        return state + radau_moves(_OnNumbers(slope, start, np.asarray(h)), start)[..., 1, :]


class _OnNumbers:
    """It runs until rounding stops it, so its finite differences leave no mark on the result."""

    tolerance = 1e-13

    def __init__(self, slope: Slope, state: Array, h: Array) -> None:
        self._slope, self._state, self._h = slope, state, h
        self._identity = np.eye(state.shape[-1])
        self._reach: Array | None = None  # how far each state may move

    def changes(self, stages: Array) -> Array:
        """The user's function never sees a state that is not finite."""
        is_finite = np.isfinite(stages).all(axis=-1, keepdims=True)
        usable = np.moveaxis(np.where(is_finite, stages, self._state), -2, 0)
        changes = np.stack([self._h * self._slope(each) for each in usable], axis=-2)
        return np.where(is_finite, changes, np.nan)

    def solver(self, coupling: Array, stages: Array, changes: Array) -> Callable[[Array], Array]:
        reach = 1e-3 * np.abs(changes) if self._reach is None else self._reach
        self._reach = np.fmax(reach, self.largest(np.abs(stages - self._state), (-2,)))
        steps = 1e-6 * np.abs(stages) + 1e-5 * self._reach
        steps[steps == 0] = 1e-8
        columns = [self.changes(stages + steps * axis) - changes for axis in self._identity]
        jacobians = np.stack(columns, axis=-1) / steps[..., np.newaxis, :]
        count, batch = coupling.shape[-1], stages.shape[:-2]
        # By the stage and state of a row, then those of a column.
        blocks = coupling[..., :, None, :, None] * self._identity[:, None, :]
        blocks = blocks - np.eye(count)[:, None, :, None] * jacobians[..., None, :]
        inverse = _inverted(blocks.reshape(*batch, count * len(self._identity), -1))
        return lambda sides: (inverse @ sides.reshape(*batch, -1, 1)).reshape(sides.shape)

    def repeat(self, most: int, iterate: Callable[..., Any], running: Any, *values: Any) -> Any:
        for _ in range(most):
            if not running.any():
                break
            goes_on, *following = iterate(*values)
            values = tuple(np.where(running, *pair) for pair in zip(following, values, strict=True))
            running = running * goes_on
        return values

    def below(self, a: Any, b: Any) -> Any:
        return np.less(a, b).astype(float)

    def where(self, truth: Any, yes: Any, no: Any) -> Any:
        return np.where(truth, yes, no)

    def largest(self, values: Any, axes: tuple[int, ...]) -> Any:
        return values.max(axis=axes, keepdims=True)


def _inverted(matrices: Array) -> Array:
    """NaN for each that is singular."""
    try:
        return np.asarray(np.linalg.inv(matrices), np.float64)
    except np.linalg.LinAlgError:
        return np.nan * matrices if matrices.ndim == 2 else np.array(list(map(_inverted, matrices)))
