"""Between physical states and controls, and the observations and actions of an env.

`to_state` and `to_action` run in every control step. At these sizes, plain Python on lists is
quicker than a few NumPy calls.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.storage.pickles import Stored

FLOAT32_MAX = float(np.finfo(np.float32).max)


class ObservationEncoding(Stored):
    """The state as float32, with each angle replaced in place by its cosine and sine."""

    def __init__(self, state_size: int, angles: Sequence[int]) -> None:
        self._state_size, self._angles = state_size, sorted(angles)
        self._shape = (state_size + len(angles),)

    def space(self) -> Box[Any]:
        high = np.full(self._shape, FLOAT32_MAX, dtype=np.float32)
        for earlier_angles, index in enumerate(self._angles):
            high[index + earlier_angles :][:2] = 1
        return Box(-high, high, dtype=np.float32)

    def to_observation(self, state: Array) -> NDArray[np.float32]:
        values = state.tolist()
        for index in reversed(self._angles):
            values[index : index + 1] = math.cos(values[index]), math.sin(values[index])
        return np.clip(values, -FLOAT32_MAX, FLOAT32_MAX).astype(np.float32)

    def to_state(self, observation: Any) -> Array:
        if getattr(observation, "shape", None) != self._shape:
            observation = validation.vector("observation", observation, self._shape[0])
        values = observation.tolist()
        for index in self._angles:
            cos, sin = values[index], values.pop(index + 1)
            # atan2 is finite at infinity; the last term turns that into NaN, and is else zero.
            values[index] = math.atan2(sin, cos) + 0.0 * (cos + sin)
        return np.array(values, np.float64)


class ActionEncoding(Stored):
    """The control as float32: mapped from its limits onto [−1, 1], or in physical units."""

    def __init__(self, bounds: tuple[Array, Array], normalize: bool | None) -> None:
        low, high = self._bounds = bounds
        unbounded = np.flatnonzero(~np.isfinite(high - low))
        if normalize is None:
            normalize = not unbounded.size
        self.normalize = validation.flag("normalize_actions", normalize)
        if not self.normalize:
            self._centre, self._scale = np.zeros_like(low), np.ones_like(low)
            self._limits = _float32_within(low, high)
        elif unbounded.size:
            raise ValueError(
                f"normalize_actions=True needs limits, but control {unbounded[0]} is unbounded. "
                "Give the problem finite control_bounds, or pass normalize_actions=False."
            )
        else:
            self._centre = (low + high) / 2
            self._scale = np.where(high > low, (high - low) / 2, 1.0)
            self._limits = -np.ones_like(low, np.float32), np.ones_like(low, np.float32)
        finite_limits = np.clip(self._limits, -FLOAT32_MAX, FLOAT32_MAX)
        self._channels = np.column_stack([self._centre, self._scale, *finite_limits]).tolist()
        self._shape = low.shape

    def space(self) -> Box[Any]:
        return Box(*self._limits, dtype=np.float32)

    def to_control(self, action: Any) -> Array:
        action = validation.vector("action", action, self._shape[0])
        return np.clip(self._centre + self._scale * action, *self._bounds)

    def to_action(self, control: Any) -> NDArray[np.float32]:
        if getattr(control, "shape", None) != self._shape:
            control = validation.vector("control", control, self._shape[0])
        values = control.tolist()
        for index, (centre, scale, low, high) in enumerate(self._channels):
            value = (values[index] - centre) / scale
            values[index] = low if value < low else high if value > high else value
        return np.array(values, np.float32)


def _float32_within(low: Array, high: Array) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """The limits as float32, rounded inward wherever a float32 lies between them."""
    near_low, near_high = low.astype(np.float32), high.astype(np.float32)
    inner_low = np.where(near_low < low, np.nextafter(near_low, np.inf), near_low)
    inner_high = np.where(near_high > high, np.nextafter(near_high, -np.inf), near_high)
    fits = inner_low <= inner_high
    return np.where(fits, inner_low, near_low), np.where(fits, inner_high, near_high)
