"""What every method tells the solver and the agent."""

import abc
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, cast

from fhdp_mpc.lowering.program import Program
from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.expansions import Expansion
from fhdp_mpc.storage.pickles import Stored


@dataclass(frozen=True, kw_only=True)
class Effort:
    """The rollouts that a method needs room for, and an agent's defaults with it."""

    rollouts: int = 0
    fits_rollouts: bool = False
    impatience: float = 0.0  # see `arena.Sampler`
    iterations: int = 10
    # The first step has no warm start, and every later plan descends from it. So it gets more.
    first_iterations: int = 500


class Method(Stored, abc.ABC):
    """Each is a frozen dataclass of settings, with `repr=False`."""

    # By setting, what checks a name and a value, and returns the value as it is kept.
    _checks: ClassVar[Mapping[str, Callable[[str, Any], Any]]] = {}

    def __post_init__(self) -> None:
        for each in fields(cast(Any, self)):
            value = getattr(self, each.name)
            if each.name in self._checks and value is not each.default:
                vars(self)[each.name] = self._checks[each.name](each.name, value)

    def __repr__(self) -> str:
        """Only the settings that are not the defaults."""
        settings = [(each, getattr(self, each.name)) for each in fields(cast(Any, self))]
        chosen = [f"{each.name}={value!r}" for each, value in settings if value != each.default]
        return f"{type(self).__name__}({', '.join(chosen)})"

    def check(self, program: Program) -> None:
        """Refuse what would fail, before anything is compiled."""

    def effort(self) -> Effort:
        return Effort()

    @abc.abstractmethod
    def expansion(self, program: Program, name: str) -> Expansion:
        """How the program's function `name` is expanded about the plan."""

    def configure(self, memory: Arena, program: Program) -> None:
        """Set whatever else the method needs."""

    def prepare_warm_steps(self, memory: Arena, program: Program) -> None:
        """And whatever only an agent needs."""
