"""Reads the live env at each control step."""

import pickle
from collections.abc import Callable
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np

from fhdp_mpc.adapters.env_model import anatomy
from fhdp_mpc.adapters.env_model.anatomy import Layers
from fhdp_mpc.adapters.env_model.copies import CopiedModel
from fhdp_mpc.adapters.env_model.traced import TracedModel
from fhdp_mpc.adapters.env_model.trials import packed
from fhdp_mpc.problem.validation import Array

_READS = 'An agent with model="env" reads the env that it was made from'


class LiveReader:
    """An adapter's `to_state`. The observation only shows whether the right env is being played.

    Attributes:
        set_parameters: Gets the settings that the env has changed.
    """

    def __init__(self, env: gym.Env[Any, Any], layers: Layers, model: CopiedModel | TracedModel):
        self.env, self.model, self._layers = env, model, layers
        self.set_parameters: Callable[..., None] | None = None
        self._last: tuple[Any, Any] = (None, None)
        self._everything = b""

    def __call__(self, observation: Any) -> Array:
        leaves, layers = self.model.states, self._layers
        state = packed({leaf: anatomy.reading(leaf, layers) for leaf in leaves}, leaves)
        if not np.isfinite(state).all():
            raise ValueError(f"The env's state is {state}. Reset the env.")
        state, changes = self.model.observe(layers, state)
        if changes and self.set_parameters:
            self.set_parameters(**changes)
        self._check_is_played(observation, state)
        return state

    def check_batch(self, rows: Any) -> None:
        if rows is not None and len(rows) > 1:
            raise ValueError(
                f"{_READS}. Make one for each env, and give it one observation at a time."
            )

    def _check_is_played(self, observation: Any, state: Array) -> None:
        seen = observation.tobytes() if isinstance(observation, np.ndarray) else repr(observation)
        moment = state.tobytes()
        if moment == self._last[0] and seen != self._last[1] and not self._has_moved_unseen():
            raise ValueError(
                f"{_READS}, and that env has not moved, yet this observation is new. Make an agent "
                "for each env that you play, and give it one observation at a time."
            )
        self._last = moment, seen

    def _has_moved_unseen(self) -> bool:
        """An env at rest may still draw noise, or count its steps. This is slow."""
        stack = anatomy.stack_of(self.env)
        values = [value for _, _, value in anatomy.walk(stack, into_numbers=False)]
        generators = [each for each in values if isinstance(each, np.random.Generator)]
        now = pickle.dumps([*filter(anatomy.is_numbers, values), *generators])
        before, self._everything = self._everything, now
        return now != before

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            f"{_READS}, so it cannot be copied or pickled. Call from_env again where you need it."
        )
