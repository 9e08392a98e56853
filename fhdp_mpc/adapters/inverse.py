"""From an env's action back to the problem's control."""

import weakref
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.adapters.maps import flattened, nearest_action
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.validation import Array

SAME = 1e-4  # in half-ranges of a control; actions are often float32
_STEPS = (0.5, 0.05, 0.005)  # a longer one may run into the limits of the actions
_INVERSES: weakref.WeakKeyDictionary[Adapter, Any] = weakref.WeakKeyDictionary()


def inverse_of(adapter: Adapter) -> Callable[[Any], Any] | None:
    """The adapter's `to_control`, or else one that follows from its `to_action`, if any does."""
    to_action = adapter.to_action
    if adapter.to_control is not None or to_action is None:
        return adapter.to_control or (lambda action: action)
    if isinstance(to_action, partial) and to_action.func is nearest_action:
        return partial(_level, *to_action.args)
    return Line.through(to_action, *adapter.problem.control_bounds)


def _level(levels: tuple[float, ...], action: Any) -> Array:
    (index,) = np.ravel(action)
    for place, level in enumerate(levels):  # no indexing, which an export cannot compile
        if index == place:
            return np.array([level])
    return np.array([np.nan])


def middle_and_half(low: Array, high: Array) -> tuple[Array, Array]:
    """Of some bounds. Without them, the nearest to 0, and 1."""
    is_bounded = np.isfinite(high - low)
    half = np.where(is_bounded & (high > low), (high - low) / 2, 1.0)
    return np.clip(0.0, np.minimum(low + half, high), np.maximum(high - half, low)), half


class Line:
    """The inverse of a map that scales, shifts and mixes the controls, and may clip the result."""

    def __init__(self, to_action: Callable[[Array], Any], middle: Array, steps: Array) -> None:
        self._to_action, self._middle = to_action, middle
        self.origin = self._flat(middle)
        slopes = [self._flat(middle + each) - self.origin for each in np.diag(steps)]
        self._inverse = np.diag(steps) @ np.linalg.pinv(np.transpose(slopes))

    @classmethod
    def through(cls, to_action: Callable[[Array], Any], low: Array, high: Array) -> "Line | None":
        """None if the map is no such line. It is tried on both sides, since it may have a kink."""
        middle, half = middle_and_half(low, high)
        for share in _STEPS:
            steps = share * half
            line = cls(to_action, middle, steps)
            trials = [np.clip(middle + each * steps, low, high) for each in (-0.9, -0.3, 0.6)]
            if all((abs(line.of(line._flat(u)) - u) <= SAME * steps).all() for u in trials):
                return line
        return None

    def of(self, action: Array) -> Array:
        return self._middle + self._inverse @ (action - self.origin)

    def __call__(self, action: Any) -> Array:
        """An action beyond the limits counts as the env takes it: clipped."""
        return self.of(self._flat(self.of(flattened(action))))

    def holds_at(self, control: Array, half: Array) -> bool:
        return bool((abs(self.of(self._flat(control)) - control) <= SAME * half).all())

    def _flat(self, control: Array) -> Array:
        return flattened(self._to_action(control))


def applied_control(adapter: Adapter, action: Any) -> Array:
    """What `act` makes of its argument `applied`."""
    if adapter not in _INVERSES:
        _INVERSES[adapter] = inverse_of(adapter)
    problem, inverse = adapter.problem, _INVERSES[adapter]
    if isinstance(inverse, Line):
        numbers = flattened(action) if isinstance(action, Mapping | tuple) else action
        numbers = validation.real_array("applied", numbers).ravel()
        control = inverse(validation.vector("applied", numbers, len(inverse.origin)))
        if inverse.holds_at(control, middle_and_half(*problem.control_bounds)[1]):
            return control
    elif inverse is not None:
        return validation.vector("applied", inverse(action), problem.control_size)
    raise ValueError(
        "applied is an action, and the adapter's to_action is not a straight line that leads back "
        "to one control. Give the Adapter a to_control, from an action to the problem's control."
    )
