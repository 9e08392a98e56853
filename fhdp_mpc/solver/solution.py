"""What a solve gives back."""

import enum
import functools
from collections.abc import Callable, Mapping
from dataclasses import InitVar, dataclass
from typing import Any, NamedTuple

import numpy as np

from fhdp_mpc.output.files import FilePath
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.limits import Limit
from fhdp_mpc.storage.pickles import Stored


class Status(enum.Enum):
    """Why the solver stopped. With all but FAILED, the plan is the best that it found."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration limit"
    TIME_LIMIT = "time limit"
    STALLED = "stalled"  # no step helps, a constraint cannot be met, or the cost has no floor
    FAILED = "failed"  # a function gave NaN or inf


class Details(NamedTuple):
    """What a solution's message, limits and terms are made from, once they are asked for."""

    reason: str
    advise: Callable[[], str] | None = None  # it runs the model
    limits: Mapping[str, Limit] = {}
    take_apart: Callable[[], dict[str, Array]] = dict  # it runs the cost
    times: Array | None = None  # of the states, in seconds
    deviations: Callable[[], Array | None] = lambda: None
    differentiate: Callable[[Any, Any, Any], dict[str, Any]] | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution(Stored):
    """A plan and its feedback law, u = controls[k] − gains[k] @ (x − states[k]).

    Attributes:
        states: (N + 1, n).
        controls: (N, s), within the control bounds.
        gains: (N, s, n).
        cost: The plan's cost, with that of its moves and of its `Soft` limits. It is inf where no
            finite plan was found.
        status: Why the solver stopped.
        iterations: Directions with their line searches, those of restarts included.
        cost_history: The cost of this plan's first guess, then after each of its iterations.
        constraint_violation: The largest excess over any limit that is not `Soft`.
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
    duration: float | None = None
    # No field, so that `dataclasses.asdict` gives plain data, while `replace` still hands it on.
    _details: InitVar[Details | None] = None

    def __post_init__(self, _details: Details | None) -> None:
        vars(self)["_details"] = _details or Details("")

    @property
    def _source(self) -> Details:
        return vars(self)["_details"]

    @property
    def _limits(self) -> Mapping[str, Limit]:
        return self._source.limits

    @functools.cached_property
    def message(self) -> str:
        """Why the solver stopped, in words, with the cure."""
        reason, advise, *_ = self._source
        return f"{reason} {advise() if advise else ''}".rstrip()

    @functools.cached_property
    def violations(self) -> dict[str, Array]:
        """By the name of a `Problem` argument, the excess by stage and row."""
        return {name: limit.excess() for name, limit in self._limits.items()}

    @functools.cached_property
    def multipliers(self) -> dict[str, Array]:
        """Laid out as `violations`: the fall in cost for each unit by which a limit is relaxed."""
        return {name: limit.multipliers() for name, limit in self._limits.items()}

    @functools.cached_property
    def cost_terms(self) -> dict[str, Array]:
        """By name, each term's cost at the N stages and the last state. They add up to `cost`.

        Moves and `Soft` limits go by the names of their arguments.
        """
        return self._source.take_apart()

    @functools.cached_property
    def deviations(self) -> Array | None:
        """(N + 1, n): how far the closed loop will stray from `states`. None without `risk`."""
        return self._source.deviations()

    def gradient(
        self, *, states: Any = None, controls: Any = None, cost: Any = None
    ) -> dict[str, Any]:
        """A loss's slope by each parameter, weight and bound, and by "initial_state".

        Each has the shape of its value: a `Schedule`'s rows, a network's `weights`, and for
        bounds a pair of vectors. See docs/learning.md.

        Args:
            states: The loss's slope by the plan's states, (N + 1, n).
            controls: By its controls, (N, s).
            cost: By its cost.
        """
        if self._source.differentiate is None:
            raise ValueError(
                "Only a plan straight from solve has a gradient, not an agent's or a stored one. "
                "Call solve(problem, plan.states[0], initial_controls=plan.controls)."
            )
        return self._source.differentiate(states, controls, cost)

    def save_plot(self, path: FilePath) -> None:
        """Draw the plan against its limits, as .png, .pdf or .svg."""
        from fhdp_mpc.solver.plan_plot import save_plan_plot  # it imports matplotlib

        times = self._source.times
        if times is None and self.duration:
            times = np.linspace(0, self.duration, len(self.states))
        plan = self.states, self.controls, self._limits, self.cost_terms
        save_plan_plot(path, *plan, times, self._headline(), self.deviations)

    def __str__(self) -> str:
        (stages, s), n = self.controls.shape, self.states.shape[1]
        lasting = f" over {self.duration:.6g} s" if self.duration else ""
        shape = f"{_counted(stages, 'stage')}{lasting}, {_counted(n, 'state')}, "
        shape += _counted(s, "control")
        if self.goal_distance is not None:
            shape += f"; it ends {self.goal_distance:.3g} from the goal"
        return f"{self._headline()}\n{shape}\n{self.message}".rstrip()

    def _headline(self) -> str:
        return (
            f"{self.status.name} after {_counted(self.iterations, 'iteration')}: "
            f"cost {self.cost:.6g}, constraint violation {self.constraint_violation:.2g}"
        )

    def _stored(self) -> dict[str, Any]:
        limits = {name: each._asdict() for name, each in self._limits.items()}
        said = {name: getattr(self, name) for name in ("message", "cost_terms", "deviations")}
        said |= {"status": self.status.name, "limits": limits, "times": self._source.times}
        return super()._stored() | said

    def _restore(self, data: dict[str, Any]) -> None:
        data = data | {"status": Status[data["status"]]}
        limits = {name: Limit(**each) for name, each in data.pop("limits").items()}
        deviations = data.pop("deviations", None)
        terms, times = data.pop("cost_terms", {}), data.pop("times", None)
        details = Details(data.pop("message"), None, limits, terms.copy, times, lambda: deviations)
        super()._restore(data | {"_details": details})


def _counted(count: int, thing: str) -> str:
    return f"{count} {thing}" + ("" if count == 1 else "s")
