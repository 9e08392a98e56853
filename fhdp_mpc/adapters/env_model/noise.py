"""Noise at its mean, for a step that is compiled. Any other draw makes it a black box."""

from typing import Any

import gymnasium as gym
import numpy as np

from fhdp_mpc.adapters.env_model import introspection, private
from fhdp_mpc.adapters.env_model.introspection import Layers


class MeanNoise:
    """Stands in for a NumPy `Generator` or `RandomState`, in code that can be traced.

    Args:
        side: −1 or 1 gives a draw from the edge of its range instead.
    """

    def __init__(self, side: int = 0) -> None:
        self._side = side

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        value = loc + 3.0 * self._side * np.asarray(scale)
        return value if size is None else value + np.zeros(size)

    def standard_normal(self, size: Any = None, dtype: Any = None) -> Any:
        return self.normal(size=size)

    def randn(self, *size: int) -> Any:
        return self.normal(size=size or None)

    def uniform(self, low: Any, high: Any, size: Any = None) -> Any:
        return self.normal(np.add(low, high) / 2, np.subtract(high, low) / 6, size)


def make_quiet(layers: Layers, side: int = 0) -> Layers:
    """Put a copy's noise at its mean, and have its spaces accept what a solver tries."""
    for path, holder, value in list(introspection.walk(layers, into_numbers=False)):
        if isinstance(value, (*private.GENERATORS, MeanNoise)) and not isinstance(holder, tuple):
            introspection.put(holder, path[-1], MeanNoise(side))
        elif isinstance(value, gym.Space):
            vars(value)["contains"] = _always
    layers[0]._np_random = MeanNoise(side)  # an env with none would make one
    return layers


def _always(value: Any) -> bool:
    return True
