"""An env's actions as controls."""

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


Actions = Continuous | Choices


def actions_in(space: Any) -> Actions | None:
    """None for a space that only sampling can plan."""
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
    return None


class Entries:
    """Any space of numbers, as a vector for sampling. A choice is a whole number.

    Attributes:
        is_choice: For each entry, whether its values have no order.
    """

    def __init__(self, space: Any) -> None:
        self._space, self._parts = space, []
        if isinstance(space, spaces.Dict | spaces.Tuple):
            self._parts = [Entries(each) for each in getattr(space, "values", space.__iter__)()]
            columns = zip(*((*each.bounds, each.is_choice) for each in self._parts), strict=True)
            low, high, is_choice = map(np.concatenate, columns)
        elif isinstance(space, spaces.Box):
            (low, high), is_choice = Continuous(space).bounds, np.zeros(space.low.size, bool)
        elif isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
            counts = space.n if isinstance(space, spaces.Discrete) else getattr(space, "nvec", 2)
            low = np.ravel(np.zeros(space.shape or ()) + getattr(space, "start", 0))
            high, is_choice = low + np.ravel(counts) - 1, np.ones(len(low), bool)
        else:
            raise ValueError(
                f'model="env" plans actions that are numbers, but this env has {space}. '
                "Wrap it in gymnasium.wrappers.TransformAction."
            )
        self.bounds: tuple[Array, Array] = low, high
        self.is_choice: Any = is_choice

    def to_action(self, control: Array) -> Any:
        space = self._space
        if self._parts:
            pieces = np.split(control, np.cumsum([len(each.is_choice) for each in self._parts]))
            actions = [
                part.to_action(each) for part, each in zip(self._parts, pieces, strict=False)
            ]
            is_named = isinstance(space, spaces.Dict)
            return dict(zip(space, actions, strict=True)) if is_named else tuple(actions)
        if isinstance(space, spaces.Discrete):
            return round(control[0])
        numbers = control if space.dtype.kind == "f" else np.rint(control)
        return numbers.astype(space.dtype).reshape(space.shape)
