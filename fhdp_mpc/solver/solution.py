"""What a solve gives back."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.validation import Array

_PICKLE_FORMAT = 2


class Status(enum.Enum):
    """Why the solver stopped. With all but FAILED, the plan is the best that it found."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration limit"
    TIME_LIMIT = "time limit"
    STALLED = "stalled"  # no step helps, a constraint cannot be met, or the cost has no floor
    FAILED = "failed"  # a function gave NaN or inf


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """A plan and its feedback law, u = controls[k] − gains[k] @ (x − states[k]).

    Attributes:
        states: (N + 1, n).
        controls: (N, s), within the control bounds.
        gains: (N, s, n).
        cost: The plan's cost, with that of its moves and of its `Soft` limits. It is inf where no
            finite plan was found.
        status: Why the solver stopped.
        message: The same in words, with the cure.
        iterations: Directions with their line searches, those of restarts included.
        cost_history: The cost of this plan's first guess, then after each of its iterations.
        constraint_violation: The largest excess over any limit that is not `Soft`.
        violations: By the name of a `Problem` argument, the excess by stage and row.
        multipliers: Likewise, the fall in cost for each unit by which a limit is relaxed.
        goal_distance: How far the last state is from a `QuadraticCost`'s goal, over the states
            that carry weight. It tells a plan that arrives from a local optimum that does not.
            None for a cost function.
        duration: Of the plan, in seconds. None if the problem has no `dt`.
    """

    states: Array
    controls: Array
    gains: Array
    cost: float
    status: Status
    iterations: int
    cost_history: Array
    constraint_violation: float
    goal_distance: float | None
    message: str = ""
    violations: Mapping[str, Array] = field(default_factory=dict)
    multipliers: Mapping[str, Array] = field(default_factory=dict)
    duration: float | None = None
    _limits: Mapping[str, tuple[Array, Array, Array]] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        (stages, s), n = self.controls.shape, self.states.shape[1]
        length = f" over {self.duration:.6g} s" if self.duration else ""
        facts = [f"cost {self.cost:.6g}", f"violation {self.constraint_violation:.2g}"]
        if self.goal_distance is not None:
            facts.append(f"distance from the goal {self.goal_distance:.3g}")
        return (
            f"{self.status.name} after {self.iterations} iterations: {', '.join(facts)}\n"
            f"{stages} stages{length}, states: {n}, controls: {s}\n{self.message}"
        ).rstrip()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"format": _PICKLE_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        validation.check_format("solution", state.pop("format", 1), _PICKLE_FORMAT)
        vars(self).update(vars(Solution(**state)))
