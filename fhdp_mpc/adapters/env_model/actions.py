"""An env's actions as continuous controls."""

import itertools
import math
from typing import Any

import numpy as np
from gymnasium import spaces

from fhdp_mpc.problem.validation import Array

MOST_CHOICES = 16
# An env that clips its action has a kink at each limit, so plans stop this share short of them.
_INSET = 1e-9


class Continuous:
    """A `Box`, whose entries are the controls."""

    choices: tuple[Any, ...] = ()
    steps_per_call = 1

    def __init__(self, space: "spaces.Box[Any]") -> None:
        self._shape, self._dtype = space.shape, space.dtype
        self._low, self._high = space.low.ravel(), space.high.ravel()
        low, high = self._low.astype(float), self._high.astype(float)
        low[low < -1e30], high[high > 1e30] = -np.inf, np.inf  # float32's largest means none
        inset = _INSET * np.nan_to_num(high - low, posinf=0)
        self.bounds = low + inset, high - inset

    def sample(self, random: np.random.Generator) -> Array:
        low, high = self.bounds
        is_bounded = np.isfinite(high - low)
        within = random.uniform(np.where(is_bounded, low, 0), np.where(is_bounded, high, 0))
        drawn = np.where(is_bounded, within, random.standard_normal(len(low)))
        return self.to_action(drawn).astype(float).ravel()

    def to_action(self, control: Array) -> Any:
        return np.asarray(control, self._dtype).clip(self._low, self._high).reshape(self._shape)

    def mixture(self, control: Array) -> list[tuple[Any, Any]]:
        return [(1.0, control.reshape(self._shape).copy())]


class Choices:
    """A few actions, planned as a mixture of their outcomes. The heaviest is taken.

    Control i gives action i the share (1 + uᵢ)/2 of what the actions before it have left.
    """

    def __init__(self, choices: list[Any]) -> None:
        self.choices = tuple(choices)
        self.steps_per_call = len(choices)
        size = max(len(choices) - 1, 1)
        self.bounds = -np.ones(size), np.ones(size)

    def sample(self, random: np.random.Generator) -> Array:
        chosen = np.arange(len(self.bounds[0])) == random.integers(len(self.choices))
        return np.where(chosen, 1.0, -1.0)

    def to_action(self, control: Array) -> Any:
        return max(self.mixture(control.tolist()), key=lambda pair: pair[0])[1]

    def mixture(self, control: Any) -> list[tuple[Any, Any]]:
        """(weight, action) for each action."""
        actions = [each if isinstance(each, int) else each.copy() for each in self.choices]
        return list(zip(self._weights(control), actions, strict=True))

    def _weights(self, control: Any) -> list[Any]:
        weights, left = [], 1.0
        for entry in control[: len(self.choices) - 1]:
            weights.append(left * (1 + entry) / 2)
            left = left * (1 - entry) / 2
        return [*weights, left]


class WholeChoices(Choices):
    """For an env with whole numbers for states, which cannot be mixed: u rounds to an action."""

    def __init__(self, choices: list[Any]) -> None:
        super().__init__(choices)
        self.steps_per_call = 1
        self.bounds = np.array([-0.49]), np.array([len(choices) - 0.51])

    def sample(self, random: np.random.Generator) -> Array:
        return random.integers(len(self.choices), size=1).astype(float)

    def _weights(self, control: Any) -> list[Any]:
        nearest = np.clip(np.rint(control[0]), 0, len(self.choices) - 1)
        return [1.0 * (nearest == index) for index in range(len(self.choices))]


Actions = Continuous | Choices


def actions_in(space: Any) -> Actions:
    if isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating):
        return Continuous(space)
    if isinstance(space, spaces.Discrete) and space.n <= MOST_CHOICES:
        return Choices(list(range(int(space.start), int(space.start + space.n))))
    if isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary):
        counts = np.broadcast_to(getattr(space, "nvec", 2), space.shape).ravel().tolist()
        if math.prod(counts) <= MOST_CHOICES:
            rows = np.array(list(itertools.product(*map(range, counts))))
            actions = rows.reshape(-1, *space.shape) + getattr(space, "start", 0)
            return Choices(list(actions.astype(space.dtype)))
    raise ValueError(
        f'model="env" plans a Box of floats, or a choice among at most {MOST_CHOICES} actions, '
        f"but this env's actions are {space}. Wrap it in gymnasium.wrappers.TransformAction."
    )
