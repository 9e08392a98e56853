"""An env's step as a function of the numbers that it holds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fhdp_mpc.adapters.env_model import introspection, private
from fhdp_mpc.adapters.env_model.introspection import Layers, Leaf
from fhdp_mpc.adapters.maps import flattened
from fhdp_mpc.problem.validation import Array

_MOST_ENTRIES_RENEWED = 10_000  # a larger array is a table, which a step does not write to


class Stepper:
    """Steps a private env, and leaves it as it was.

    It can be traced, so it catches nothing and asks for no library's types.
    """

    def __init__(self, layers: Layers) -> None:
        self._layers = layers
        found = list(introspection.walk(layers, into_numbers=True))
        held = {id(each): each for _, *pair in found for each in pair if not _is_table(each)}
        self._undo = list(filter(None, map(private.undo_of, held.values())))
        self._objects = {
            id(holder): (holder, dict(vars(holder)))
            for _, holder, _ in found
            if hasattr(holder, "__dict__")
        }
        self._arrays = [
            (holder, path[-1], value)
            for path, holder, value in found
            if isinstance(value, np.ndarray)
            and value.size <= _MOST_ENTRIES_RENEWED
            and not isinstance(holder, tuple)
        ]

    def __call__(
        self, given: Sequence[Leaf], values: Array, action: Any, wanted: Sequence[Leaf]
    ) -> Array:
        """The leaves after a step, its reward, and 1 if it ends the episode. None takes no step."""
        for holder, step, array in self._arrays:  # a step may write into them
            introspection.put(holder, step, array.copy())
        for leaf in given:
            leaf.write(self._layers, values[: leaf.size])
            values = values[leaf.size :]
        ending = (0, False) if action is None else self._layers[-1].step(action)[1:3]
        result = flattened(
            [*(introspection.at(self._layers, leaf.path) for leaf in wanted), ending]
        )
        for restore, holder, contents in self._undo:
            restore(holder, contents)
        for holder, attributes in self._objects.values():
            holder.__dict__.clear()
            holder.__dict__.update(attributes)
        return result


def _is_table(value: Any) -> bool:
    is_container = isinstance(value, (dict, set, *introspection.SEQUENCES))
    return len(value) > introspection.MOST_MEMBERS if is_container else type(value) is np.ndarray
