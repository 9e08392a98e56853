"""The optimal-control problem: dynamics, cost, limits and parameters."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from dataclasses import InitVar, dataclass
from typing import Any

import numpy as np

from fhdp_mpc.problem import replacing, validation
from fhdp_mpc.problem.costs import GOALS as GOALS
from fhdp_mpc.problem.costs import QuadraticCost, quadratic_stage
from fhdp_mpc.problem.parameters import Parameters, value_at
from fhdp_mpc.problem.parts import Parts
from fhdp_mpc.problem.quaternions import normalised
from fhdp_mpc.problem.settings import WEIGHTS
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.storage.code import load_former
from fhdp_mpc.storage.pickles import Stored

Term = QuadraticCost | Callable[..., Any]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Problem(Stored):
    """Minimise the cost of `horizon` controls applied to `dynamics`.

    Functions take one state `x` and one control `u` as 1-D arrays. They also get the
    parameters `p` if they have one more positional argument without a default. All else that
    they read is frozen for the length of a `solve`, or the life of an agent.

    Args:
        dynamics: f(x, u[, p]), the next state; or `rk4` or `implicit` of a differential equation.
        cost: A `QuadraticCost`, the stage cost l(x, u[, p]), or a mapping from names to terms
            of those kinds, which are summed.
        state_size: n, the length of x.
        control_size: s, the length of u.
        horizon: N, the number of controls in a plan.
        terminal_cost: l(x[, p]) for the last state, or a mapping from names to such terms.
        discount: Each step later, a stage's cost counts by this factor less.
        angles: Indices of the states that are periodic in 2π.
        quaternions: For each unit quaternion in x, the index of its scalar, which comes first.
            q and −q are the same state, and each step's result is normalised.
        control_bounds: (low, high), scalars or vectors; ±inf is allowed. Always met exactly.
        levels: {j: values}: control j takes only those values.
        dwell: {j: steps}: it keeps each of them for at least that many steps.
        state_bounds: (low, high) for x₁…x_N.
        constraints: g(x, u[, p]), to be kept at or below 0 at stages 0…N−1.
        equalities: h(x, u[, p]), to be kept at 0 at stages 0…N−1.
        terminal_constraints: g(x[, p]), to be kept at or below 0 at the last state.
        terminal_equalities: h(x[, p]), to be kept at 0 there.
        rate_weight: S in a cost ½ ΔuᵀSΔu on each move Δu of the control.
        rate_bounds: (low, high) for each move. Always met exactly.
        duration: (low, high) in seconds. `solve` then stretches the N steps of an integrator, and
            each stage's cost, to whatever duration costs least.
        parameters: Named numbers, arrays or `Schedule`s that can change with no recompiling.
        control_guess: The first guess for every stage, or f(x[, p]) that gives it for the start
            x. By default `control_goal`, else zero.
        dt: Seconds per step, or a step for each stage, of which the attribute has the first.
            `rk4` and `implicit` supply it.
        backward_dynamics: The state before (x, u[, p]), for UDP. `rk4` supplies it.
        vectorized: The dynamics are a black box that takes (batch, n) and (batch, s).

    Each kind of constraint may be a list of functions. Those functions and `state_bounds` may be
    `Soft`. Either side of a bound may be a `Schedule`, a `Preview` or `Stages`.
    """

    dynamics: Callable[..., Any]
    cost: Term | Mapping[str, Term]
    state_size: int
    control_size: int
    horizon: int
    terminal_cost: Term | Mapping[str, Term] | None = None
    discount: float = 1.0
    angles: Any = ()
    quaternions: Any = ()
    control_bounds: Any = None
    levels: Any = None
    dwell: Any = None
    state_bounds: Any = None
    constraints: Any = None
    equalities: Any = None
    terminal_constraints: Any = None
    terminal_equalities: Any = None
    rate_weight: Any = None
    rate_bounds: Any = None
    duration: Any = None
    parameters: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    control_guess: Any = None
    dt: float | None = None
    backward_dynamics: Callable[..., Any] | None = None
    vectorized: bool = False
    _parts: Parts = dataclasses.field(init=False)
    _origin: InitVar[Parts | None] = None  # `dataclasses.replace` hands on the attribute

    def __post_init__(self, origin: Parts | None) -> None:
        fields = dataclasses.fields(Problem)
        given = {each.name: getattr(self, each.name) for each in fields if each.init}
        parts = Parts(given if origin is None else replacing.handed_back(origin, given))
        vars(self).update(parts.shown, _parts=parts, _origin=parts)

    def step(self, x: Any, u: Any, *, time: int = 0) -> Array:
        """The next state, from the user's own function. `time` is the step since the reset.

        For a batch, give (B, n) states or (B, s) controls, or both. The result is then (B, n).
        """
        dynamics, p = self._parts.functions["dynamics"], self._parameters_at(time)
        x, u = validation.rows("x", x, self.state_size), validation.rows("u", u, self.control_size)
        batches = [each for each in (x, u) if each.ndim == 2]
        # A column of one number is a batch of one only beside another batch.
        if not batches or (len(batches) == 1 and batches[0].size == 1):
            return normalised(dynamics(x.ravel(), u.ravel(), p), self.quaternions)
        if (count := len(batches[0])) != len(batches[-1]):
            raise ValueError(
                f"The numbers of rows differ: x has {len(x)} and u has {len(u)}. "
                "Give as many of each, or one."
            )
        x, u = (np.broadcast_to(each, (count, each.shape[-1])) for each in (x, u))
        return normalised(dynamics.batch(x, u, p) if count else x, self.quaternions)

    def stage_cost(self, x: Any, u: Any, *, time: int = 0) -> float:
        """The `cost` of one stage, uncompiled, without the penalties of moves and `Soft` limits.

        `time` is the step since the reset. There is no discount.
        """
        state = validation.vector("x", x, self.state_size)
        control = validation.vector("u", u, self.control_size)
        costs, p = self._parts.costs, self._parameters_at(time)
        total = sum(term(state, control, p)[0] for term in costs.stage.values())
        if costs.quadratic:
            on_x, on_u = (value_at(self._parts.settings[name], time) for name in WEIGHTS[:2])
            total += quadratic_stage(on_x, on_u, self.angles, self.quaternions, state, control, p)
        return float(total)

    def _parameters_at(self, time: Any) -> Parameters:
        return self._parts.parameters_at(validation.whole_number("time", time, minimum=0))

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed. `parameters` are merged into the present ones.

        New `dynamics` bring their own inverse. A `QuadraticCost` brings its own goals, and in place
        of a cost function its own terminal cost.
        """
        return Problem(**replacing.replaced(self._parts, changes))

    def _stored(self) -> dict[str, Any]:
        for name in self._parts.stale_functions()[:1]:
            warnings.warn(
                f"Something that {name} reads, such as a global, has changed. The pickle gets the "
                "new value, while agents made before keep the old. Put the value in parameters.",
                stacklevel=4,
            )
        return self._parts.arguments

    def __copy__(self) -> "Problem":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "Problem":
        return self  # it never changes, and its functions may hold what cannot be copied

    def __repr__(self) -> str:
        return (
            f"Problem(state_size={self.state_size}, control_size={self.control_size}, "
            f"horizon={self.horizon}, parameters={list(self.parameters)})"
        )


def has_goal(problem: Problem) -> bool:
    """Whether a term of its cost is a `QuadraticCost`."""
    return problem._parts.costs.quadratic is not None


def checked_problem(problem: Any) -> Problem:
    """The problem as its functions are now: a new one, if something that they read has changed."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a Problem, not {problem!r}. For an env, use MPCAgent.from_env."
        )
    parts = problem._parts
    if not parts.stale_functions():
        return problem
    successor = parts.successor = checked_problem(parts.successor or problem.replace())
    return successor


def _unpickle(version: int, arguments: bytes) -> Problem:
    """Pickles of formats 1 and 2 call this."""
    return Problem(**load_former(arguments))
