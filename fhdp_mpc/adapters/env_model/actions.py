"""An env's actions as controls."""

import itertools
import math
from typing import Any

import numpy as np
from gymnasium import spaces

from fhdp_mpc.adapters.inverse import middle_and_half
from fhdp_mpc.problem.validation import Array

MOST_CHOICES = 16
# An env that clips its action has a kink at each limit, so plans stop this share short of them.
_INSET = 1e-9


class Entries:
    """Any space of numbers, as a vector. A choice is a whole number.

    Attributes:
        is_choice: For each entry, whether its values have no order.
    """

    def __init__(self, space: Any) -> None:
        self.space, self._parts = space, []
        if isinstance(space, spaces.Dict | spaces.Tuple):
            self._parts = [Entries(each) for each in getattr(space, "values", space.__iter__)()]
            columns = zip(*((*each.bounds, each.is_choice) for each in self._parts), strict=True)
            low, high, is_choice = map(np.concatenate, columns)
        elif isinstance(space, spaces.Box):
            low, high = space.low.ravel().astype(float), space.high.ravel().astype(float)
            low[low < -1e30], high[high > 1e30] = -np.inf, np.inf  # float32's largest means none
            inset = _INSET * np.nan_to_num(high - low, posinf=0)
            low, high, is_choice = low + inset, high - inset, np.zeros(len(low), bool)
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

    def sample(self, random: np.random.Generator) -> Array:
        middle, half = middle_and_half(*self.bounds)
        half = half + 0.49 * self.is_choice  # so that the first and the last are as likely
        return np.clip(random.uniform(middle - half, middle + half), *self.bounds)

    def to_action(self, control: Array) -> Any:
        space = self.space
        if self._parts:
            pieces = np.split(control, np.cumsum([len(each.is_choice) for each in self._parts]))
            actions = [
                part.to_action(each) for part, each in zip(self._parts, pieces, strict=False)
            ]
            is_named = isinstance(space, spaces.Dict)
            return dict(zip(space, actions, strict=True)) if is_named else tuple(actions)
        if isinstance(space, spaces.Discrete):
            return round(control.item())
        numbers = control if space.dtype.kind == "f" else np.rint(control)
        return numbers.astype(space.dtype).reshape(space.shape)


class Mixture:
    """A compiled step's controls, which weigh the outcomes of its branches. The heaviest is taken.

    A `Box` is one branch. Each of a few choices is a branch too, and control i gives choice i the
    share (1 + uᵢ)/2 of what the choices before it have left.
    """

    def __init__(self, entries: Entries) -> None:
        self._entries, self._shape, self.bounds = entries, entries.space.shape, entries.bounds
        self.choices: list[Any] = []
        if entries.is_choice.all():
            rows = itertools.product(*map(np.arange, self.bounds[0], self.bounds[1] + 1))
            self.choices = [entries.to_action(np.array(row)) for row in rows]
            size = max(len(self.choices) - 1, 1)
            self.bounds = -np.ones(size), np.ones(size)

    @staticmethod
    def suits(entries: Entries) -> bool:
        if isinstance(space := entries.space, spaces.Box):
            return space.dtype.kind == "f"
        low, high = entries.bounds
        return space.shape is not None and math.prod((high - low + 1).tolist()) <= MOST_CHOICES

    def branches(self, control: Array) -> list[Any]:
        """The action of each, in a copy that the env may keep or change."""
        actions = self.choices or [control.reshape(self._shape)]
        return [each if isinstance(each, int) else each.copy() for each in actions]

    def weights(self, control: Any) -> list[Any]:
        weights, left = [], 1.0
        for entry in control[: max(len(self.choices) - 1, 0)]:
            weights.append(left * (1 + entry) / 2)
            left = left * (1 - entry) / 2
        return [*weights, left]

    def sample(self, random: np.random.Generator) -> Array:
        if not self.choices:
            return self.to_action(self._entries.sample(random)).astype(float).ravel()
        chosen = np.arange(len(self.bounds[0])) == random.integers(len(self.choices))
        return np.where(chosen, 1.0, -1.0)

    def to_action(self, control: Array) -> Any:
        if not self.choices:
            return self._entries.to_action(control.clip(*self.bounds))
        weights = self.weights(control.tolist())
        return self.branches(control)[weights.index(max(weights))]
