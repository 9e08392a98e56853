"""IPOPT and Fatrop on a case: one multiple-shooting program, and the solvers' default options.

"ipopt" and "fatrop" evaluate it in CasADi's virtual machine, as most of their users do.
"fatrop-c" is Fatrop generated to C as a whole, with its derivatives taken a stage at a time.
"""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from benchmarks.arithmetic import runge_kutta
from benchmarks.closed_loop import Array
from benchmarks.peers.fatrop import compiled, fatrop_for_c
from benchmarks.peers.shooting import MultipleShooting
from benchmarks.peers.symbolic import entries
from benchmarks.suite import equations
from benchmarks.suite.case import Attempt, Case, Plan

MOST_INSTRUCTIONS_TO_EXPAND = 100_000
MOST_SUBSTEPS_TO_UNROLL = 8  # in C: with 26, a Hessian takes gcc over five minutes
NEARBY = 0.1  # of each control's range


class Transcription:
    """The peers' state is the case's, then the last control, then the duration, where needed."""

    def __init__(self, case: Case, *, for_c: bool = False) -> None:
        self._case = case
        self._n, self._s = n, s = len(case.start), len(case.control_guess)
        self._memory = [] if case.previous_control is None else list(case.previous_control)
        self._duration = np.reshape(case.arguments.get("duration", ()), (2, -1))
        self._is_free = self._duration.size > 0
        state = casadi.SX.sym("x", n + len(self._memory) + self._is_free)
        control = casadi.SX.sym("u", s)

        x, u, previous = entries(state)[:n], entries(control), entries(state)[n : n + s]
        stretch = state[-1] / equations.guessed_duration(case) if self._is_free else 1.0
        is_long = getattr(case.arguments["dynamics"], "substeps", 1) > MOST_SUBSTEPS_TO_UNROLL
        next_state = _step_by_calls if for_c and is_long else equations.next_state
        following = [*next_state(case, x, u, stretch), *u[: len(self._memory)]]
        following += [state[-1]] * self._is_free
        cost = equations.stage_cost(case, x, u, previous, stretch)
        path = equations.rows(case, "constraints", x, u)
        fixed = equations.rows(case, "terminal_equalities", x)
        end_rows = fixed + equations.rows(case, "terminal_constraints", x)

        stage = _function([state, control], following, [cost], path)
        end = _function([state], [equations.terminal_cost(case, x)], end_rows)
        self.shooting = MultipleShooting(
            stage, end, case.horizon, start=[*case.start, *self._memory], end_equalities=len(fixed)
        )
        self._is_small = stage.n_instructions() * case.horizon < MOST_INSTRUCTIONS_TO_EXPAND

    def solver(self, plugin: str, **options: Any) -> casadi.Function:
        settings = {"print_time": False, "show_eval_warnings": False, "expand": self._is_small}
        if plugin == "ipopt":
            options = {"sb": "yes", **options}
        else:
            settings |= {"structure_detection": "auto", "equality": self.shooting.is_equality}
        settings[plugin] = {"print_level": 0, **options}
        return casadi.nlpsol("solver", plugin, self.shooting.program(unrolled=True), settings)

    def bounds(self, control_bounds: Any = None) -> dict[str, Array]:
        case, sides = self._case, []
        for side, free in enumerate((-np.inf, np.inf)):
            extra = [free] * len(self._memory) + list(self._duration[side])
            states = np.tile([*case.bounds("state_bounds")[side], *extra], (case.horizon + 1, 1))
            states[0, : self._n] = free
            sides.append(
                self._flat(states, (control_bounds or case.bounds("control_bounds"))[side])
            )
        lowest = np.where(self.shooting.is_equality, 0, -np.inf)
        return {"lbx": sides[0], "ubx": sides[1], "lbg": lowest, "ubg": np.zeros(len(lowest))}

    def first_guess(self) -> Array:
        case = self._case
        extra = self._memory + ([equations.guessed_duration(case)] if self._is_free else [])
        states = np.hstack([case.state_guess(), np.tile(extra, (case.horizon + 1, 1))])
        return self._flat(states, case.control_guess)

    def variables(self, states: Array, plan: Plan) -> Array:
        if self._memory:
            states = np.hstack([states, np.vstack([self._memory, plan.controls])])
        if self._is_free:
            states = np.hstack([states, np.full((len(states), 1), plan.duration)])
        return self._flat(states, plan.controls)

    def plan(self, variables: Any) -> Plan:
        stages = np.append(variables, np.zeros(self._s)).reshape(self._case.horizon + 1, -1)
        duration = float(stages[0, -self._s - 1]) if self._is_free else None
        return Plan(stages[:-1, -self._s :], duration)

    def _flat(self, states: Array, controls: Any) -> Array:
        controls = np.broadcast_to(controls, (len(states) - 1, self._s))
        return np.append(np.hstack([states[:-1], controls]), states[-1])


def prepare(peer: str, case: Case) -> Callable[[], Callable[[], Attempt]]:
    """A function that only solves, to be timed. What it returns reads off the result."""
    program = Transcription(case, for_c=peer == "fatrop-c")
    guess, bounds = program.first_guess(), program.bounds()
    if peer == "fatrop-c":
        planner = _generated(program, bounds)

        def run_generated() -> Callable[[], Attempt]:
            optimum = planner(guess)
            return lambda: Attempt(program.plan(optimum.full()))  # generated code has no status

        return run_generated

    solver = program.solver(peer)
    inputs = {name: casadi.DM(value) for name, value in {"x0": guess, **bounds}.items()}

    def run() -> Callable[[], Attempt]:
        optimum = solver(**inputs)

        def read() -> Attempt:
            stats = solver.stats()
            status = "CONVERGED" if stats["success"] else f"failed: {stats['return_status']}"
            return Attempt(program.plan(optimum["x"].full()), status, stats.get("iter_count"))

        return read

    return run


def best_cost_nearby(case: Case, states: Array, plan: Plan) -> float:
    """The least cost that IPOPT finds from `plan` with small moves; NaN if it fails."""
    program = Transcription(case)
    low, high = case.bounds("control_bounds")
    reach = NEARBY * (high - low)
    box = np.maximum(low, plan.controls - reach), np.minimum(high, plan.controls + reach)
    solver = program.solver("ipopt", mu_init=1e-7, bound_push=1e-7, bound_frac=1e-7)
    optimum = solver(x0=program.variables(states, plan), **program.bounds(box))
    return float(optimum["f"]) if solver.stats()["success"] else np.nan


def _generated(program: Transcription, bounds: dict[str, Array]) -> casadi.Function:
    guess = program.shooting.plan
    optimum = fatrop_for_c(program.shooting, {})(x0=guess, **bounds)
    return compiled(casadi.Function("planner", [guess], [optimum["x"]]))


def _step_by_calls(case: Case, x: Array, u: Array, stretch: Any) -> Array:
    """`equations.next_state`, with the substep kept as a function of its own."""
    dynamics = case.arguments["dynamics"]
    inputs = [casadi.SX.sym("input", size) for size in (len(x), len(u), 1)]
    at, held, length = entries(inputs[0]), entries(inputs[1]), inputs[2]
    after = casadi.vertcat(*runge_kutta(lambda state: dynamics.ode(state, held), at, length, 1))
    substep = casadi.Function("substep", inputs, [casadi.cse(after)], {"never_inline": True})
    state = casadi.vertcat(*x)
    for _ in range(dynamics.substeps):
        state = substep(state, casadi.vertcat(*u), stretch * dynamics.dt / dynamics.substeps)
    return entries(state)


def _function(inputs: list[casadi.SX], *columns: list[Any]) -> casadi.Function:
    outputs = [casadi.vertcat(casadi.SX(0, 1), *column) for column in columns]
    return casadi.Function("part", inputs, outputs, {"cse": True})
