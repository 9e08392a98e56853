"""The generators that an env draws from: seeded anew for snapshots, at their mean for a trace."""

import functools
import random
import sys
from typing import Any

import gymnasium as gym
import numpy as np

from fhdp_mpc.adapters.env_model import introspection, private
from fhdp_mpc.adapters.env_model.introspection import Layers


def global_generators(layers: Layers) -> list[Any]:
    """Those in the env's classes and their modules, which every copy shares with it."""
    kinds = [kind for layer in layers for kind in type(layer).__mro__]
    holders = dict.fromkeys([*kinds, *(sys.modules.get(kind.__module__, kind) for kind in kinds)])
    values = [each for holder in holders for each in vars(holder).values()]
    return [each for each in values if type(each) in private.GENERATORS]


def generators_of(layers: Layers) -> list[Any]:
    for each in list(private.reachable(*layers)):
        if issubclass(type(each), gym.Env | gym.Space) and getattr(each, "_np_random", 0) is None:
            each._np_random = np.random.default_rng(0)  # or it would make one, from entropy
    held = [each for each in private.reachable(*layers) if type(each) in private.GENERATORS]
    return held + global_generators(layers)


def reseed(generators: list[Any], scenario: int) -> None:
    """A copy must not know the draws that await the env itself."""
    for index, each in enumerate([np.random, random, *generators]):
        seed = _seed(scenario, index)
        if isinstance(each, np.random.Generator):
            each.bit_generator.state = _first_state(type(each.bit_generator), seed)
        else:
            each.seed(seed)


@functools.lru_cache(maxsize=256)
def _seed(scenario: int, index: int) -> int:
    return int(np.random.SeedSequence([scenario, index]).generate_state(1)[0])


@functools.lru_cache(maxsize=256)
def _first_state(kind: type, seed: int) -> Any:
    return kind(seed).state


class MeanNoise:
    """Stands in for a generator, in code that can be traced. Any other draw makes a black box.

    Args:
        side: −1 or 1 gives a draw from the edge of its range instead.
    """

    def __init__(self, side: int) -> None:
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


def quiet_copy(source: Layers, side: int = 0) -> Layers:
    """Its noise is at its mean, and its spaces accept what a solver tries."""
    layers = private.private_copy(source)
    for path, holder, value in list(introspection.walk(layers)):
        if isinstance(value, (*private.GENERATORS, MeanNoise)) and not isinstance(holder, tuple):
            introspection.put(holder, path[-1], MeanNoise(side))
        elif isinstance(value, gym.Space):
            vars(value)["contains"] = lambda action: True
    layers[0]._np_random = MeanNoise(side)  # an env with none would make one
    return layers
