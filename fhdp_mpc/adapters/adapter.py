"""The link between a problem and an env."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.storage.pickles import Stored


@dataclass(frozen=True, eq=False)
class Adapter(Stored):
    """Ties a problem to an env's observations and actions.

    Args:
        problem: The model and cost to plan with.
        to_state: Maps an observation to the problem's state. By default they are the same.
        to_action: Maps the problem's control to an action. By default they are the same.
        to_control: Maps an action back to the control, for `act(applied=)`. It is needed only where
            `to_action` keeps state, or does more than scale, shift, mix and clip.
        to_parameters: Maps an observation to values by name, such as a goal, which are set before
            each step.
    """

    problem: Problem
    _: KW_ONLY
    to_state: Callable[[Any], Any] | None = None
    to_action: Callable[[Any], Any] | None = None
    to_control: Callable[[Any], Any] | None = None
    to_parameters: Callable[[Any], Mapping[str, Any]] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.problem, Problem):
            raise TypeError(f"An Adapter's problem must be a Problem, not {self.problem!r}.")
        for name in ("to_state", "to_action", "to_control", "to_parameters"):
            value = getattr(self, name)
            if value is not None and not callable(value):
                raise TypeError(f"{name} must be a function of one argument, not {value!r}.")
