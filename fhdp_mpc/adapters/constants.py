"""What a built-in adapter has read from its env, from which a pickle builds its model again."""

import copy
from collections.abc import Callable
from typing import Any

from fhdp_mpc.adapters.survey import EnvSettings


class Constants:
    """Stands for `env`, and notes what is read from it. With no env, the notes answer."""

    def __init__(self, notes: dict[str, Any], env: EnvSettings | None) -> None:
        self._notes, self._env = notes, env

    def __getattr__(self, name: str) -> Any:
        return self._noted(name, lambda env: getattr(env, name))

    def shared_part(self, name: str, part: Callable[[Any], Any]) -> Any:
        return self._noted(name, lambda env: env.shared_part(name, part))

    def live(self, name: str) -> list[Any] | None:
        return self._env.live(name) if self._env else []

    def _noted(self, name: str, read: Callable[[Any], Any]) -> Any:
        if name not in self._notes:
            self._notes[name] = copy.deepcopy(read(self._env))
        return self._notes[name]
