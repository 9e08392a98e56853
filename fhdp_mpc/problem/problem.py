"""The optimal-control problem: dynamics, cost, limits and parameters."""

import copy
import dataclasses
import warnings
from collections.abc import Callable, Mapping
from dataclasses import InitVar, dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.constraints import (
    CONSTRAINT_ARGUMENTS,
    Constraint,
    Soft,
    constraints_of,
    frozen,
    given_bounds,
    shown_bounds,
)
from fhdp_mpc.problem.cost_terms import COST_ARGUMENTS, CostTerms
from fhdp_mpc.problem.costs import GOALS, QuadraticCost, goal_error
from fhdp_mpc.problem.equilibrium import Equilibrium
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.grid import Grid
from fhdp_mpc.problem.integrators import RungeKutta, checked_dt, checked_duration
from fhdp_mpc.problem.levels import checked_dwell, checked_levels
from fhdp_mpc.problem.parameters import (
    ParameterLayout,
    Parameters,
    Schedule,
    declared_shape,
    shown_parameters,
    value_at,
)
from fhdp_mpc.problem.quaternions import check_goal, checked_quaternions, normalised
from fhdp_mpc.problem.replacing import Origin
from fhdp_mpc.problem.settings import BOUNDS, WEIGHTS, checked_setting
from fhdp_mpc.problem.shadows import shadows_in
from fhdp_mpc.problem.steady_state import SteadyState, refuse_steady_goal
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.storage.code import load_former
from fhdp_mpc.storage.pickles import Stored

MAX_VARIABLES = 2_000

Term = QuadraticCost | Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Parts:
    """A problem in the form that the rest of the package reads. Not public.

    Attributes:
        functions: The user's functions, by the name of their argument.
        costs: Those of them that are terms of the cost, and the quadratic term.
        constraints: Those of them that are constraints.
        settings: The weights, as full matrices, and the bounds, where the problem has them.
        values: Each parameter as a number, an array, a `Schedule` or a function of `p`.
        table: `values` laid out by `layout`, one row per step.
        equilibrium: What finds the goal, if that is a `SteadyState`.
        compiled: The compiler's results by function name, kept for as long as the problem is.
        staleness_checks: For each compiled function, whether it would now compile otherwise.
        successor: The problem made anew, once one of them would.
    """

    arguments: dict[str, Any]
    functions: dict[str, UserFunction]
    costs: CostTerms
    constraints: list[Constraint]
    settings: dict[str, Any]
    layout: ParameterLayout
    values: dict[str, Any]
    table: Array
    equilibrium: Equilibrium | None
    grid: Grid
    compiled: dict[str, Any] = dataclasses.field(default_factory=dict)
    staleness_checks: dict[str, Callable[[], bool]] = dataclasses.field(default_factory=dict)
    successor: list["Problem"] = dataclasses.field(default_factory=list)

    def stale_functions(self) -> list[str]:
        return [name for name, is_stale in list(self.staleness_checks.items()) if is_stale()]

    def parameters_at(self, time: int) -> Parameters:
        row = self.table[min(time, len(self.table) - 1)]
        if time >= len(self.table):  # a steady state takes long to find, and does not move
            moving = {} if self.equilibrium else self.values
            row = self.layout.row_at(row, moving, time * self.grid.dt)
        return self.layout.unpack(row)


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
    _origin: InitVar[Origin | None] = None  # `dataclasses.replace` hands on the attribute

    def __post_init__(self, origin: Origin | None) -> None:
        store = vars(self).update
        if origin is not None:
            store(origin.handed_back(self._attributes()))
        store({name: given_bounds(getattr(self, name)) for name in BOUNDS})
        given = self._attributes()
        for name in ("state_size", "control_size", "horizon"):
            store({name: validation.whole_number(name, given[name], minimum=1)})
        n, s = self.state_size, self.control_size
        if n + s > MAX_VARIABLES:
            raise ValueError(
                f"state_size + control_size is {n + s:,}, and the limit is {MAX_VARIABLES:,}: "
                "the solver's matrices are dense. Plan with a smaller model."
            )
        given["levels"] = checked_levels(self.levels, s)
        given["dwell"] = checked_dwell(self.dwell, given["levels"], s)
        store({name: MappingProxyType(given[name]) for name in ("levels", "dwell")})
        costs = CostTerms.of(self.cost, self.terminal_cost)
        settings = self._settings(costs.quadratic)
        # Copies, so that `replace` and pickling are deaf to later edits of the user's lists.
        for name in (*BOUNDS, "rate_weight", "duration", "dt"):
            given[name] = copy.deepcopy(given[name])
        for name in CONSTRAINT_ARGUMENTS:
            given[name] = frozen(given[name])
        for name in COST_ARGUMENTS:
            if isinstance(given[name], Mapping):
                given[name] = dict(given[name])
                store({name: MappingProxyType(given[name])})
        for name in settings.keys() & BOUNDS:
            store({name: shown_bounds(settings[name], given[name])})
        steps = checked_dt(self.dt, self.dynamics)
        grid = Grid(steps, self.horizon, self.discount)
        store(
            angles=_checked_angles(self.angles, n),
            duration=checked_duration(self.duration, self.dynamics),
            vectorized=validation.flag("vectorized", self.vectorized),
            dt=steps and grid.dt,
            discount=grid.discount,
        )
        if self.duration and grid.has_steps:
            raise ValueError("A free duration stretches even steps. Give dt as one number.")
        store(quaternions=checked_quaternions(self.quaternions, self.angles, n))
        if not (self.control_guess is None or callable(self.control_guess)):
            guess = validation.vector("control_guess", self.control_guess, s, broadcast=True)
            store(control_guess=validation.read_only(guess))
        if isinstance(self.dynamics, RungeKutta) and self.backward_dynamics is None:
            store(backward_dynamics=self.dynamics.backward())
        functions = self._user_functions(costs)
        constraints = [
            each for name in CONSTRAINT_ARGUMENTS for each in constraints_of(name, given[name])
        ]
        functions |= {each.function.name: each.function for each in constraints}
        equilibrium = self._equilibrium(
            costs.quadratic, functions["dynamics"], settings, given["state_bounds"]
        )
        layout, values = self._declared_parameters(costs.quadratic, equilibrium, functions, grid)
        table = validation.read_only(layout.table(values))
        if costs.quadratic:
            check_goal(table[:, layout.slices["goal"]], settings, self.quaternions)

        given |= {name: getattr(self, name) for name in ("angles", "quaternions", "control_guess")}
        given["parameters"] = {name: values[name] for name in self.parameters or {}}
        store(
            parameters=MappingProxyType(shown_parameters(layout, values, table)),
            _parts=Parts(
                given,
                functions,
                costs,
                constraints,
                settings,
                layout,
                values,
                table,
                equilibrium,
                grid,
            ),
        )
        store(_origin=Origin(given, self._attributes(), values))

    def _attributes(self) -> dict[str, Any]:
        fields = dataclasses.fields(Problem)
        return {each.name: getattr(self, each.name) for each in fields if each.init}

    def _settings(self, cost: QuadraticCost | None) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in ("control_bounds", "state_bounds")}
        if cost:
            given |= {name: getattr(cost, name) for name in WEIGHTS}
        if self.rate_weight is not None or self.rate_bounds is not None:
            weight = 0.0 if self.rate_weight is None else self.rate_weight
            given |= {"rate_weight": weight, "rate_bounds": self.rate_bounds}
        if isinstance(self.state_bounds, Soft):
            self.state_bounds.penalties("state_bounds", self.state_size)
        if self.duration is not None and any(isinstance(each, Schedule) for each in given.values()):
            raise ValueError("A problem with a free duration needs fixed weights, not a Schedule.")
        sizes = self.state_size, self.control_size, self.levels
        return {name: checked_setting(name, value, *sizes) for name, value in given.items()}

    def _user_functions(self, costs: CostTerms) -> dict[str, UserFunction]:
        n, batched = self.state_size, self.vectorized
        functions = [UserFunction("dynamics", self.dynamics, n, vectorized=batched)]
        if self.backward_dynamics is not None:
            functions += [
                UserFunction("backward_dynamics", self.backward_dynamics, n, vectorized=batched)
            ]
        functions += [*costs.stage.values(), *costs.terminal.values()]
        if (guess := self.control_guess) is not None:
            rule, s = guess if callable(guess) else lambda x: guess, self.control_size
            functions += [UserFunction("control_guess", rule, s, takes_control=False)]
        return {function.name: function for function in functions}

    def _equilibrium(
        self,
        cost: QuadraticCost | None,
        dynamics: UserFunction,
        settings: dict[str, Any],
        state_bounds: Any,
    ) -> Equilibrium | None:
        if not (cost and isinstance(cost.goal, SteadyState)):
            return None
        if callable(cost.control_goal) or isinstance(cost.control_goal, Schedule):
            raise ValueError("A SteadyState sets control_goal. Leave that out, or give a guess.")
        guess = validation.vector(
            "control_goal", cost.control_goal, self.control_size, broadcast=True
        )
        bounds = np.hstack([self.state_bounds, self.control_bounds])
        if isinstance(state_bounds, Soft):
            bounds[:, : self.state_size] = [[-np.inf], [np.inf]]
        weights = np.diag(value_at(settings["state_weight"], 0))
        if self.quaternions:
            raise ValueError("A SteadyState cannot be sought among quaternions. Give the goal.")
        return Equilibrium(cost.goal, dynamics, self.angles, bounds, weights, guess)

    def _declared_parameters(
        self,
        cost: QuadraticCost | None,
        equilibrium: Equilibrium | None,
        functions: dict[str, UserFunction],
        grid: Grid,
    ) -> tuple[ParameterLayout, dict[str, Any]]:
        if not isinstance(self.parameters, Mapping | None):
            raise TypeError(
                f"parameters must map names to values, as in {{'mass': 1.0}}, "
                f"not {self.parameters!r}."
            )
        values = dict(self.parameters or {})
        shapes: dict[str, tuple[int, ...]] = {}
        if cost:
            shapes = {"goal": (self.state_size,), "control_goal": (self.control_size,)}
            values = {name: getattr(cost, name) for name in GOALS} | values
            if equilibrium:
                for name in (self.parameters or {}).keys() & set(GOALS):
                    refuse_steady_goal(name)
                shapes["setpoint"] = cost.goal.shape()
                values = {"setpoint": cost.goal.setpoint} | values
                values |= {"goal": equilibrium.state, "control_goal": equilibrium.control}
        derived = {name for name in GOALS if name in shapes and callable(values[name])}
        shapes |= {
            name: declared_shape(name, value)
            for name, value in values.items()
            if name not in shapes
        }
        layout = ParameterLayout(shapes, grid)
        own = {name: each for name, each in values.items() if not (cost and name in GOALS)}
        layout.shadows = shadows_in(functions.values(), own)
        return layout, {
            name: value if name in derived else layout.checked(name, value)
            for name, value in values.items()
        }

    def step(self, x: Any, u: Any, *, time: int = 0) -> Array:
        """The next state, from the user's own function. `time` is the step since the reset.

        For a batch, give (B, n) states or (B, s) controls, or both. The result is then (B, n).
        """
        dynamics = self._parts.functions["dynamics"]
        if (rows := validation.batches(x=(x, self.state_size), u=(u, self.control_size))) is None:
            return normalised(dynamics(*self._point(x, u, time)), self.quaternions)
        p = self._parts.parameters_at(validation.whole_number("time", time, minimum=0))
        x, u = rows
        return normalised(dynamics.batch(x, u, p) if len(x) else x, self.quaternions)

    def stage_cost(self, x: Any, u: Any, *, time: int = 0) -> float:
        """The `cost` of one stage, uncompiled, without the penalties of moves and `Soft` limits.

        `time` is the step since the reset. There is no discount.
        """
        state, control, p = self._point(x, u, time)
        costs = self._parts.costs
        total = float(sum(term(state, control, p)[0] for term in costs.stage.values()))
        if not costs.quadratic:
            return total
        error = goal_error(state, p.goal, self.angles, self.quaternions)
        effort = control - p.control_goal
        on_state, on_control = (value_at(self._parts.settings[name], time) for name in WEIGHTS[:2])
        return total + float(error @ on_state @ error + effort @ on_control @ effort) / 2

    def _point(self, x: Any, u: Any, time: int) -> tuple[Array, Array, Parameters]:
        return (
            validation.vector("x", x, self.state_size),
            validation.vector("u", u, self.control_size),
            self._parts.parameters_at(validation.whole_number("time", time, minimum=0)),
        )

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed. `parameters` are merged into the present ones."""
        parts = self._parts
        for name in changes.keys() - parts.arguments.keys():
            raise TypeError(validation.unknown_name("argument of Problem", name, parts.arguments))
        return Problem(**vars(self)["_origin"].replaced(changes))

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
    parts.successor[:] = [checked_problem(*parts.successor or [problem.replace()])]
    return parts.successor[0]


def _unpickle(version: int, arguments: bytes) -> Problem:
    """Pickles of formats 1 and 2 call this."""
    return Problem(**load_former(arguments))


def _checked_angles(angles: Any, state_size: int) -> tuple[int, ...]:
    try:
        indices = {validation.whole_number("angles", index, minimum=0) for index in angles}
    except TypeError:
        raise TypeError(f"angles must list state indices, as in [0], not {angles!r}.") from None
    if max(indices, default=0) >= state_size:
        raise ValueError(f"angles holds {max(indices)}. Give indices from 0 to {state_size - 1}.")
    return tuple(sorted(indices))
