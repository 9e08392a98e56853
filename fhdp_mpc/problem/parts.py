"""Checks a problem's arguments, and brings them into the form that lowering reads."""

import copy
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from fhdp_mpc.problem import constraints, validation
from fhdp_mpc.problem.cost_terms import COST_ARGUMENTS, CostTerms
from fhdp_mpc.problem.costs import GOALS, QuadraticCost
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
    rows_in,
)
from fhdp_mpc.problem.quaternions import check_goal, checked_quaternions
from fhdp_mpc.problem.settings import BOUNDS, WEIGHTS, checked_setting
from fhdp_mpc.problem.shadows import shadows_in
from fhdp_mpc.problem.steady_state import SteadyState, refuse_steady_goal

MAX_VARIABLES = 2_000


class Parts:
    """Not public.

    Attributes:
        arguments: Those that make the same problem again.
        shown: The problem's attributes, which also hold what follows from other arguments.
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

    def __init__(self, given: dict[str, Any]) -> None:
        self.arguments, self.shown = dict(given), dict(given)
        self._check_sizes()
        self._check_times()
        self._check_functions()
        self._check_settings()
        self._check_parameters()
        for name in (*COST_ARGUMENTS, "levels", "dwell", "parameters"):
            if isinstance(self.shown[name], Mapping):
                self.shown[name] = MappingProxyType(dict(self.shown[name]))
        self.compiled: dict[str, Any] = {}
        self.staleness_checks: dict[str, Callable[[], bool]] = {}
        self.successor: Any = None

    def stale_functions(self) -> list[str]:
        return [name for name, is_stale in list(self.staleness_checks.items()) if is_stale()]

    def parameters_at(self, time: int) -> Parameters:
        row = self.table[min(time, len(self.table) - 1)].copy()
        row[self.layout.time_column] = time * self.grid.dt
        if self._goals_read_time:
            self.layout.work_out(self.values, row)
        return self.layout.unpack(row)

    def checked_parameter(self, name: str, value: Any) -> Any:
        """Another value for it."""
        checked, quaternions = self.layout.checked(name, value), self.shown["quaternions"]
        if quaternions and name == "goal" and self.costs.quadratic:
            check_goal(checked, self.settings, quaternions)
        return checked

    def _check(self, name: str, check: Callable[..., Any], *details: Any, **options: Any) -> Any:
        """The argument, as `check` gives it back, takes its place."""
        checked = check(name, self.arguments[name], *details, **options)
        self.arguments[name] = self.shown[name] = checked
        return checked

    def _check_sizes(self) -> None:
        n, s, _ = (
            self._check(name, validation.whole_number, minimum=1)
            for name in ("state_size", "control_size", "horizon")
        )
        if n + s > MAX_VARIABLES:
            raise ValueError(
                f"state_size + control_size is {n + s:,}, and the limit is {MAX_VARIABLES:,}: "
                "the solver's matrices are dense. Plan with a smaller model."
            )
        self._n, self._s = n, s
        self._check("dwell", checked_dwell, self._check("levels", checked_levels, s), s)
        self._check("quaternions", checked_quaternions, self._check("angles", _angles, n), n)

    def _check_times(self) -> None:
        given = self.arguments
        steps = checked_dt(given["dt"], given["dynamics"])
        self.grid = Grid(steps, given["horizon"], given["discount"])
        self.shown |= {"dt": steps and self.grid.dt, "discount": self.grid.discount}
        given["dt"] = None if given["dt"] is None else steps
        self._check("duration", checked_duration, given["dynamics"])

    def _check_functions(self) -> None:
        given, shown = self.arguments, self.shown
        if isinstance(given["dynamics"], RungeKutta) and given["backward_dynamics"] is None:
            shown["backward_dynamics"] = given["dynamics"].backward()
        is_batched = self._check("vectorized", validation.flag)
        functions = [
            UserFunction(name, shown[name], self._n, vectorized=is_batched)
            for name in ("dynamics", "backward_dynamics")
            if name == "dynamics" or shown[name] is not None
        ]
        self.costs = CostTerms.of(given["cost"], given["terminal_cost"])
        functions += [*self.costs.stage.values(), *self.costs.terminal.values()]
        for name in COST_ARGUMENTS:  # copies, to be deaf to later edits
            given[name] = dict(given[name]) if isinstance(given[name], Mapping) else given[name]
        if (guess := given["control_guess"]) is not None:
            if not callable(guess):
                guess = self._check("control_guess", validation.vector, self._s, broadcast=True)
                validation.read_only(guess)
            rule = guess if callable(guess) else lambda x: guess
            functions += [UserFunction("control_guess", rule, self._s, takes_control=False)]
        self.constraints: list[constraints.Constraint] = []
        for name in constraints.CONSTRAINT_ARGUMENTS:
            given[name] = constraints.frozen(given[name])
            self.constraints += constraints.constraints_of(name, given[name])
        functions += [each.function for each in self.constraints]
        self.functions = {each.name: each for each in functions}

    def _check_settings(self) -> None:
        given, cost = self.arguments, self.costs.quadratic
        for name in (*BOUNDS, "rate_weight"):
            given[name] = copy.deepcopy(constraints.given_bounds(given[name]))
        values = {name: given[name] for name in ("control_bounds", "state_bounds")}
        values |= {name: getattr(cost, name) for name in WEIGHTS if cost}
        if given["rate_weight"] is not None or given["rate_bounds"] is not None:
            weight = 0.0 if given["rate_weight"] is None else given["rate_weight"]
            values |= {"rate_weight": weight, "rate_bounds": given["rate_bounds"]}
        if isinstance(given["state_bounds"], constraints.Soft):
            given["state_bounds"].penalties("state_bounds", self._n)
        if given["duration"] and any(isinstance(each, Schedule) for each in values.values()):
            raise ValueError("A problem with a free duration needs fixed weights, not a Schedule.")
        self.settings = {
            name: checked_setting(name, value, self._n, self._s, given["levels"])
            for name, value in values.items()
        }
        for name in values.keys() & BOUNDS:
            self.shown[name] = constraints.shown_bounds(self.settings[name], given[name])

    def _check_parameters(self) -> None:
        own, cost = self.arguments["parameters"], self.costs.quadratic
        own = dict(validation.mapping("parameters", {} if own is None else own))
        goals = {name: getattr(cost, name) for name in GOALS if cost}
        shapes: dict[str, Any] = dict(zip(goals, [(self._n,), (self._s,)], strict=False))
        self.equilibrium, values = None, goals | own
        if cost and isinstance(cost.goal, SteadyState):
            for name in own.keys() & GOALS:
                refuse_steady_goal(name)
            self.equilibrium = steady = self._equilibrium(cost)
            shapes["setpoint"] = cost.goal.shape()
            values = {"setpoint": cost.goal.setpoint} | values
            values |= {"goal": steady.state, "control_goal": steady.control}
        shapes |= {name: declared_shape(name, own[name]) for name in own if name not in shapes}
        self.layout = layout = ParameterLayout(shapes, self.grid)
        others = {name: each for name, each in values.items() if name not in goals}
        layout.shadows = shadows_in(self.functions.values(), others)
        self.values = {
            name: each if name in goals and callable(each) else layout.checked(name, each)
            for name, each in values.items()
        }
        self.table = validation.read_only(layout.table(self.values))
        self._goals_read_time = layout.reads_time(self.values, self.table)
        if cost:
            check_goal(self.table[:, : self._n], self.settings, self.shown["quaternions"])
        self.arguments["parameters"] = {name: self.values[name] for name in own}
        self.shown["parameters"] = layout.shown(self.values, self.table)

    def _equilibrium(self, cost: QuadraticCost) -> Equilibrium:
        if self.shown["quaternions"]:
            raise ValueError("A SteadyState cannot be sought among quaternions. Give the goal.")
        bounds = np.hstack([self.shown["state_bounds"], self.shown["control_bounds"]])
        if isinstance(self.arguments["state_bounds"], constraints.Soft):
            bounds[:, : self._n] = [[-np.inf], [np.inf]]
        weights = np.diag(rows_in(self.settings["state_weight"])[0])
        return Equilibrium(cost, self.functions["dynamics"], self.shown["angles"], bounds, weights)


def _angles(name: str, angles: Any, state_size: int) -> tuple[int, ...]:
    try:
        indices = {validation.whole_number(name, index, minimum=0) for index in angles}
    except TypeError:
        raise TypeError(f"{name} must list state indices, as in [0], not {angles!r}.") from None
    if max(indices, default=0) >= state_size:
        raise ValueError(f"{name} holds {max(indices)}. Give indices from 0 to {state_size - 1}.")
    return tuple(sorted(indices))
