"""Tries a model and its sensors before the first step, to tell the filter what they are like."""

from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.observer import Observer
from fhdp_mpc.problem.problem import Problem, has_goal
from fhdp_mpc.problem.quaternions import upright
from fhdp_mpc.problem.validation import Array

_SWEEP = 16


class Probe:
    """Its points may lie outside a function's domain. The result is then NaN.

    Attributes:
        start, deviation: The observer's first estimate of the state; 0 with no observer.
    """

    def __init__(self, problem: Problem, observer: Observer | None, reading_size: int) -> None:
        self.problem, self._observer, self._count = problem, observer, reading_size
        function = observer and observer.function()
        self.measurement = function and function.with_size(reading_size)
        start, self.deviation = (
            validation.vector(name, getattr(observer, name, 0), problem.state_size, broadcast=True)
            for name in ("initial_state", "initial_deviation")
        )
        self.start = upright(start, problem.quaternions)

    def step(self, x: Array, u: Array, columns: Any, values: Array) -> Array:
        """The next state, with `values` in those columns of the parameters."""
        return self._tried(self.problem._parts.functions["dynamics"], x, u, columns, values)

    def read(self, x: Array, columns: Any = slice(0), values: Any = ()) -> Array:
        return self._tried(self.measurement, x, x[:0], columns, values) if self.measurement else x

    def _tried(
        self, function: UserFunction, x: Array, u: Array, columns: Any, values: Any
    ) -> Array:
        row = self.problem._parts.table[0].copy()
        row[columns] = values
        try:
            with np.errstate(all="ignore"):
                return function(x, u, self.problem._parts.layout.unpack(row))
        except Exception:
            return np.full(function.size or 0, np.nan)

    def usual_state(self) -> tuple[Array, Array]:
        """One that the model is likely to take, and how far others may lie from it."""
        state, spread, problem = self.start, self.deviation, self.problem
        if self._observer:
            spread = np.maximum(
                spread, np.diag(self._observer.covariance("process", len(state))) ** 0.5
            )
        elif has_goal(problem):
            state = problem._parts.parameters_at(0).goal
        spread = np.where(spread > 0, spread, np.maximum(0.01 * np.abs(state), 1))
        return state, np.maximum(spread, 1e-5 * np.abs(state))

    @np.errstate(all="ignore")
    def periods(self) -> Array:
        """Of each reading that is listed as an angle or grows evenly with one; 0 for any other.

        The function may wrap it, and may read in degrees.
        """
        periods, listed = np.zeros(self._count), list(getattr(self._observer, "angles", ()))
        if max(listed, default=0) >= self._count:
            raise ValueError(
                f"The observer's angles hold {max(listed)}. "
                f"Give indices of readings, from 0 to {self._count - 1}."
            )
        turns = np.linspace(0.1, 0.1 + 2 * np.pi, _SWEEP + 1)
        for axis in np.eye(len(self.start))[list(self.problem.angles)]:
            steps = np.diff([self.read(self.start + turn * axis) for turn in turns], axis=0)
            usual = np.median(steps, axis=0)
            wraps = (steps - usual) / (_SWEEP * usual)
            is_even = (np.abs(wraps - np.rint(wraps)) < 1e-5).all(axis=0)
            periods = np.where(is_even & (periods == 0), _SWEEP * np.abs(usual), periods)
        periods[listed] = 2 * np.pi
        return np.where(np.isclose(periods, 2 * np.pi, rtol=1e-5, atol=0), 2 * np.pi, periods)

    def odd_readings(self, first: int) -> Any:
        """Those that give the quaternion at `first`. Fewer than four would not show its sign."""
        state = self.start + 0.1 * np.cos(np.arange(len(self.start)))  # so that no entry is 0
        other = state.copy()
        other[first : first + 4] *= -1
        one, two = self.read(state), self.read(other)
        is_odd = (one != 0) & np.isclose(one, -two, rtol=1e-6, atol=0)
        return np.asarray(is_odd * (is_odd.sum() >= 4))
