"""Reads the live env at each control step."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import numpy as np

from fhdp_mpc.adapters.env_model import private
from fhdp_mpc.adapters.env_model.introspection import values_of
from fhdp_mpc.adapters.env_model.snapshots import Snapshots, features
from fhdp_mpc.adapters.env_model.traced import TracedModel
from fhdp_mpc.problem.validation import Array

_READS = 'An agent with model="env" reads the env that it was made from'


class LiveReader:
    """An adapter's `to_state`. The observation shows whether the right env is being played.

    Attributes:
        pinned, estimated: What the user has set, and what the agent estimates, by name.
        follow: The agent's. It gets the other settings that the env has changed.
        rebuild: The agent's. It makes the model again, and returns the new reader.
    """

    estimated: Mapping[str, Any]
    follow: Callable[[dict[str, Any]], None]
    rebuild: Callable[..., "LiveReader"]

    def __init__(self, env: Any, model: Snapshots | TracedModel, shown: str, is_flat: bool) -> None:
        self.env, self.model, self.shown, self.is_flat = env, model, shown, is_flat
        self.pinned: dict[str, Any] = getattr(model, "pinned", {})
        self.is_first, self.is_new = True, False
        self._last: tuple[Any, Any] = (None, None)
        self._everything = 0
        self._known: dict[str, bytes] = {}

    def __call__(self, observation: Any) -> Array:
        model = self.model
        now = {name: leaf.numbers_in(model.live) for name, leaf in model.settings.items()}
        followed = now.keys() - self.pinned - self.estimated.keys()
        changed = [name for name in followed if now[name] != self._known.get(name)]
        changes = values_of({name: model.settings[name] for name in changed}, model.live)
        if isinstance(model, Snapshots):
            state = features(observation, model.size)
        elif len(changes) == len(changed) and model.is_current(is_first=self.is_first):
            state = model.state()
        else:  # one change is worth compiling again, and a second shows that there will be more
            fresh = self.rebuild(may_compile=not self.is_new)
            fresh.is_new = True
            return fresh(observation)
        if not np.isfinite(state).all():
            raise ValueError(f"The env's state is {state}. Reset the env.")
        if changes:
            self.follow(changes)
        self._check_is_played(observation, state)
        self.is_first, self._known = False, now
        return state

    def reset(self) -> None:
        self.is_first, self.is_new = True, False

    def check_batch(self, rows: Any) -> None:
        if rows is not None and len(rows) > 1:
            raise ValueError(
                f"{_READS}. Make one for each env, and give it one observation at a time."
            )

    def _check_is_played(self, observation: Any, state: Array) -> None:
        seen = observation.tobytes() if isinstance(observation, np.ndarray) else repr(observation)
        moment = state.tobytes()
        if isinstance(self.model, Snapshots):
            if self.model.get_state or self.model.is_hidden:
                return  # its state is hidden
            moment = b""
        if moment == self._last[0] and seen != self._last[1]:
            # An env at rest may still draw noise, or count its steps. This is slow.
            before, self._everything = self._everything, private.fingerprint(self.env)
            if before == self._everything:
                raise ValueError(
                    f"{_READS}, and that env has not moved, yet this observation is new. Make an "
                    "agent for each env that you play, and give it one observation at a time."
                )
        self._last = moment, seen

    def refuse_copy(self) -> NoReturn:
        raise TypeError(
            f"{_READS}, so it cannot be copied or pickled. Call from_env again where you need it."
        )

    __reduce__ = refuse_copy
