"""What a built-in adapter reads from its env, from which a pickle builds its model again."""

import copy
from collections.abc import Callable
from typing import Any

from fhdp_mpc.adapters.survey import Survey


class Constants:
    """Stands for the plain env, and notes what is read from it. With no survey the notes answer."""

    def __init__(self, notes: dict[str, Any], survey: Survey | None) -> None:
        self._notes, self._survey = notes, survey

    def shared_part(self, name: str, part: Callable[[Any], Any] = lambda whole: whole) -> Any:
        if self._survey and name not in self._notes:
            self._notes[name] = copy.deepcopy(self._survey.shared(name, part))
        if self._notes[name] is None:
            raise ValueError(
                f"The env has no {name}, which the built-in adapter reads. Set it, or pass "
                "adapter=Adapter(problem, to_state=..., to_action=...)."
            )
        return self._notes[name]

    __getattr__ = shared_part

    def live(self, name: str) -> list[Any] | None:
        """Each member's own object, which changes as it steps. None in other processes."""
        if self._survey is None:
            return []
        return None if self._survey.remote else self._survey.read(name)
