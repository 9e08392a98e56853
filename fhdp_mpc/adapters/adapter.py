"""The link between a problem and an env."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import cloudpickle

from fhdp_mpc.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Adapter:
    """Ties a problem to an env's observations and actions.

    Args:
        problem: The model and cost to plan with.
        to_state: Maps an observation to the problem's state. By default they are the same.
        to_action: Maps the problem's control to an action. By default they are the same.
    """

    problem: Problem
    _: KW_ONLY
    to_state: Callable[[Any], Any] | None = None
    to_action: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.problem, Problem):
            raise TypeError(f"An Adapter's problem must be a Problem, not {self.problem!r}.")
        for name in ("to_state", "to_action"):
            value = getattr(self, name)
            if value is not None and not callable(value):
                raise TypeError(f"{name} must be a function of one argument, not {value!r}.")

    def __getstate__(self) -> tuple[Problem, bytes]:
        return self.problem, cloudpickle.dumps((self.to_state, self.to_action))

    def __setstate__(self, state: tuple[Problem, bytes]) -> None:
        to_state, to_action = cloudpickle.loads(state[1])
        vars(self).update(problem=state[0], to_state=to_state, to_action=to_action)
