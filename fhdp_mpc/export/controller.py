"""What an agent hands over to be exported."""

from collections.abc import Collection
from dataclasses import dataclass

from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.lowering.cells import Values
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.solver import Solver


@dataclass(frozen=True, kw_only=True)
class Controller:
    """An agent's horizon just after a reset, which the export may change.

    Attributes:
        observation, control: Where in the arena a step takes the one and leaves the other.
        estimated: The names of the parameters that it learns.
        observation_shape: Of what the adapter's `to_state` takes, if that is known.
    """

    solver: Solver
    values: Values
    observation: Array
    control: Array
    estimated: Collection[str]
    adapter: Adapter
    observation_shape: tuple[int, ...] | None
