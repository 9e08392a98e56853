"""Between an env's actions and the controls that a problem allows."""

from typing import Any

import gymnasium
import numpy as np

from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.adapters.inverse import Line, middle_and_half
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array

_FAR = 1e30  # stands for no limit, and is finite in float32
_SAME = 1e-5
_ROUNDING = 4 * float(np.finfo(np.float32).eps)


class Controls:
    """The inverse of an adapter's `to_action`, which must be a straight line.

    Attributes:
        reach: The lowest and the highest control that both `problem` and the env allow.
        is_envs_limit: Likewise, whether the env itself allows no more.
        half_range: Of `reach`; 1 where that is unlimited or none.
        centre: Its middle, or the nearest to 0.
        rounding: More than a control changes by on its way through a float32 action.
    """

    def __init__(self, adapter: Adapter, problem: Problem, space: Any) -> None:
        if not isinstance(space, gymnasium.spaces.Box):
            raise ValueError(f"SafetyFilter needs a Box of actions, but this env's are {space}.")
        self._adapter, self._space = adapter, space
        self._middle, half = middle_and_half(*adapter.problem.control_bounds)
        line = Line.through(self._flat, *adapter.problem.control_bounds)
        if line is None:
            raise ValueError(
                "SafetyFilter needs actions that are the controls, scaled or shifted, and a "
                "range for each control. Put it beneath the wrapper that changes the actions, or "
                "keep the adapter's control_bounds within what the env can apply."
            )
        self._line = line
        low, high = (self._reached(side, half) for side in problem.control_bounds)
        self.reach = low, high
        self.centre, self.half_range = middle_and_half(low, high)
        self.rounding = _ROUNDING * np.maximum(
            abs(self._middle) + half, abs(self.centre) + self.half_range
        )
        widest = [self._reached(np.full_like(low, side), half) for side in (-np.inf, np.inf)]
        self.is_envs_limit = np.isclose(widest, self.reach, rtol=0, atol=_SAME * half)

    def of(self, action: Any) -> Array:
        return self._line.of(validation.vector("action", np.ravel(action), len(self._line.origin)))

    def to_action(self, control: Array) -> Any:
        return (self._adapter.to_action or np.asarray)(control)

    def _flat(self, control: Array) -> Array:
        action = np.clip(self.to_action(control), self._space.low, self._space.high)
        return np.ravel(action).astype(float)

    def _reached(self, side: Array, half: Array) -> Array:
        """One side of some bounds, or the env's own limit where that comes first."""
        reached = np.array(side)
        for index, wanted in enumerate(np.clip(side, -_FAR, _FAR)):
            probe = np.where(np.arange(len(side)) == index, wanted, self._middle)
            got = self.of(self._flat(probe))[index]
            if abs(got - wanted) > _SAME * (half[index] + abs(wanted)):
                reached[index] = got
        return reached
