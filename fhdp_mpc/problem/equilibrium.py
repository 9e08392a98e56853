"""Finds a `SteadyState` with no start to go on. `solver.core.mpc.steady_state` then follows it."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.costs import QuadraticCost, state_difference
from fhdp_mpc.problem.differences import central_differences
from fhdp_mpc.problem.errors import ShapeError
from fhdp_mpc.problem.functions import UserFunction, takes_parameters
from fhdp_mpc.problem.parameters import Parameters, in_shape, numbers_of
from fhdp_mpc.problem.validation import Array

# What the states that nothing else is known of are tried at.
_MAGNITUDES = (0.0, 1.0, 100.0, 1e4, 0.01)
_DRIFT_WEIGHTS = (1.0, 30.0, 900.0, 27000.0)
_NEAR = 1e-7
_UNREAD = ("goal", "control_goal", "_clock")


def _listed_miss(outputs: tuple[int, ...], weights: Array, x: Any, p: Any) -> Any:
    return weights * (np.array([x[i] for i in outputs]) - p.setpoint)


def _function_miss(function: Any, takes_p: bool, x: Any, p: Any) -> Any:
    outputs = np.ravel(np.array(function(x, p) if takes_p else function(x)))
    if len(outputs) != len(p.setpoint):
        raise TypeError(
            f"outputs gives {len(outputs)} numbers, and setpoint has {len(p.setpoint)}. "
            "Give a setpoint for each output."
        )
    return outputs - p.setpoint


class Equilibrium:
    """A `SteadyState` on one model. `state` and `control` are goals that are functions of `p`.

    Attributes:
        miss: The outputs less the setpoint. Listed states count by their weights in the cost.
    """

    def __init__(
        self,
        cost: QuadraticCost,
        dynamics: UserFunction,
        angles: tuple[int, ...],
        bounds: Array,
        state_weights: Array,
    ) -> None:
        goal, guess, self._n = cost.goal, cost.control_goal, len(state_weights)
        self._goal, self._dynamics, self._angles, self._bounds = goal, dynamics, angles, bounds
        if not isinstance(guess, np.ndarray):
            raise ValueError("A SteadyState sets control_goal. Leave that out, or give a guess.")
        self._control_guess = in_shape("control_goal", guess, bounds[0, self._n :].shape)
        if callable(outputs := goal.outputs):
            miss = partial(_function_miss, outputs, takes_parameters("outputs", outputs, ("x",)))
        elif max(outputs) >= self._n:
            raise ValueError(f"outputs holds {max(outputs)}. Give indices from 0 to {self._n - 1}.")
        else:
            weights = state_weights[list(outputs)]
            miss = partial(_listed_miss, outputs, np.sqrt(weights if weights.all() else weights**0))
        self.miss = UserFunction("SteadyState", miss, *goal.shape(), takes_control=False)
        self._first: Array | None = None
        self._last: tuple[bytes, Array] = b"", np.zeros(0)

    def state(self, p: Parameters) -> Array:
        return self._point(p)[: self._n]

    def control(self, p: Parameters) -> Array:
        return self._point(p)[self._n :]

    def sizes(self, point: Array) -> Array:
        """Rough ones, for want of a plan to measure."""
        own = np.where(np.abs(point) > 1e-9, np.abs(point), 1.0)
        room = np.diff(self._bounds, axis=0)[0] / 2
        return np.where((room > 0) & (room < 1e3 * own), room, own)

    def _point(self, p: Parameters) -> Array:
        others = (value for name, value in vars(p).items() if name not in _UNREAD)
        key, last = b"".join(numbers_of(each).tobytes() for each in others), self._last
        if key != last[0]:
            self._last = last = key, self._search(p)
            self._first = last[1] if self._first is None else self._first
        return last[1]

    @np.errstate(all="ignore")
    def _search(self, p: Parameters) -> Array:
        found = []
        for start in self._starts(p):
            if np.isfinite(self._residuals(start, p)).all():
                found.append(self._settle(start, p))
                if found[-1][0] == (False, 0.0):
                    break
        if not found:
            raise ValueError(
                "SteadyState found no state at which the dynamics are finite. "
                "Give it a guess=, and the QuadraticCost a control_goal near the steady control."
            )
        return min(found, key=lambda each: each[0])[1]

    def _starts(self, p: Parameters) -> Iterator[Array]:
        goal, (low, high) = self._goal, self._bounds
        if self._first is not None:
            yield self._first
        guesses = [np.full(self._n, each) for each in _MAGNITUDES]
        if goal.guess is not None:
            guesses = [validation.vector("guess", goal.guess, self._n)]
        for state in guesses:
            start = np.r_[state, self._control_guess]
            is_outside = (start <= low) | (start >= high)
            start = np.where(is_outside & np.isfinite(high - low), (low + high) / 2, start)
            if not callable(goal.outputs):
                start[list(goal.outputs)] = p.setpoint
            yield np.clip(start, low, high)

    def _residuals(self, point: Array, p: Parameters) -> Array:
        state, control = point[: self._n], point[self._n :]
        try:
            drift = state_difference(self._dynamics(state, control, p), state, self._angles)
            return np.r_[drift, self.miss(state, control, p)]
        except (ValueError, ArithmeticError) as error:  # outside the model's domain
            if isinstance(error, ShapeError):
                raise
            return np.full(self._n + len(p.setpoint), np.nan)

    def _slopes(self, point: Array, p: Parameters, sizes: Array) -> Array:
        """Per size of each entry."""
        residuals = partial(self._residuals, p=p)
        return central_differences(residuals, point, 1e-6 * np.diag(sizes), self._bounds) * sizes

    def _settle(self, point: Array, p: Parameters) -> tuple[tuple[bool, float], Array]:
        """The point, after its rank: whether it drifts, and its miss or else its drift."""
        n = self._n
        for weight in _DRIFT_WEIGHTS:
            sizes = self.sizes(point)
            slopes = np.abs(self._slopes(point, p, sizes)).max(axis=1)
            slopes[:n], slopes[n:] = np.maximum(slopes[:n], 1e-5 * sizes[:n]), slopes[n:].max() or 1
            weights = np.where(np.arange(len(slopes)) < n, weight, 1) / slopes
            point = self._least_squares(point, p, sizes, weights)
            residuals = self._residuals(point, p)
            drift, miss = (np.linalg.norm(each) for each in np.split(residuals / slopes, [n]))
            if max(drift, miss) < _NEAR:
                return (False, 0.0), point
        drifts = bool(drift > 100 * _NEAR * max(float(miss), 0.1))
        return (drifts, float(drift if drifts else np.linalg.norm(residuals[n:]))), point

    def _least_squares(self, start: Array, p: Parameters, sizes: Array, weights: Array) -> Array:
        from scipy.optimize import least_squares  # slow to import, and seldom needed

        low, high = (self._bounds - start) / sizes
        free = low < high

        def point_at(step: Array) -> Array:
            point = start.copy()
            point[free] += sizes[free] * (step - 1)
            return np.clip(point, *self._bounds)

        # Steps count from 1, because SciPy's first trust region is as large as its start.
        result = least_squares(
            lambda step: weights * self._residuals(point_at(step), p),
            np.ones(free.sum()),
            lambda step: weights[:, None] * self._slopes(point_at(step), p, sizes)[:, free],
            bounds=(1 + low[free], 1 + high[free]),
            method="dogbox",
            xtol=1e-12,
            ftol=1e-10,
            gtol=1e-14,
            max_nfev=100,
        )
        return point_at(result.x)
