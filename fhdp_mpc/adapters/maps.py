"""Pieces of adapters' maps."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.validation import Array


def entries(observation: Any, size: int) -> list[float]:
    """The observation's numbers, checked first: atan2 or a dropped entry would hide a fault."""
    return validation.vector("observation", observation, size).tolist()


def whole_state(size: int, observation: Any) -> Array:
    """For an env that shows its state as it is."""
    return validation.vector("observation", observation, size)


def flattened(numbers: Any) -> Array:
    """All in nested sequences and mappings, such as an action of a `Dict` space. It compiles."""
    if isinstance(numbers, list | tuple) or hasattr(numbers, "maxlen"):  # a trace knows no deque
        return np.concatenate([flattened(each) for each in numbers])
    if isinstance(numbers, Mapping):
        return flattened([numbers[key] for key in sorted(numbers)])
    return np.array(numbers, float).ravel()


def box_action(low: Any, high: Any, dtype: Any = np.float32) -> Callable[[Array], Array]:
    """The map onto a `Box` with these limits, which takes the control as it is."""
    return partial(_clipped, np.array(low, dtype), np.array(high, dtype))


def _clipped(low: Array, high: Array, control: Array) -> Array:
    return np.minimum(np.maximum(np.asarray(control, low.dtype), low), high)


def nearest_action(levels: tuple[float, ...], control: Array) -> int:
    """The discrete action whose level is nearest."""
    value, nearest = float(control[0]), 0
    for index in range(1, len(levels)):  # not list.index, which an export cannot compile
        if abs(levels[index] - value) < abs(levels[nearest] - value):
            nearest = index
    return nearest
