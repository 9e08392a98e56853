"""What a solve gives back."""

import enum
from dataclasses import dataclass

from fhdp_mpc.problem.validation import Array


class Status(enum.Enum):
    """Why the solver stopped. With all but FAILED, the plan is the best that it found."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration limit"
    TIME_LIMIT = "time limit"
    STALLED = "stalled"  # no step lowers the cost, or the constraints cannot be met
    FAILED = "failed"  # the model or a cost gave NaN or inf


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """A plan and its feedback law, u = controls[k] − gains[k] @ (x − states[k]).

    Attributes:
        states: (N + 1, n).
        controls: (N, s), within the control bounds.
        gains: (N, s, n).
        cost: The plan's cost, with no penalties. It is inf where no finite plan was found.
        status: Why the solver stopped.
        iterations: Backward passes with their line searches, those of restarts included.
        cost_history: The cost of this plan's first guess, then after each of its iterations.
        constraint_violation: The largest excess over `state_bounds` and `constraints`.
        goal_distance: How far the last state is from a `QuadraticCost`'s goal, over the states
            that carry weight. It tells a plan that arrives from a local optimum that does not.
            None for a cost function.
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
