"""CasADi's Fatrop: an interior-point solver for multiple shooting, here wholly generated to C."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import casadi
import numpy as np

from benchmarks.closed_loop import Array
from benchmarks.peers import native
from benchmarks.peers.shooting import MultipleShooting
from benchmarks.peers.symbolic import SymbolicProblem
from fhdp_mpc import Problem

WHEEL = Path(casadi.__file__).resolve().parent

# Tuned for a warm start: a small first barrier, and no more accuracy than the cost can show.
CLOSED_LOOP_OPTIONS = {
    "mu_init": 1e-3,
    "tolerance": 1e-2,
    "constr_viol_tol": 1e-2,
    "compl_inf_tol": 0.1,
    "bound_push": 1e-3,
    "bound_frac": 1e-3,
    "linsol_it_ref": False,
}
# No tighter than it takes to come within a few millionths of the optimal cost.
COLD_OPTIONS = {"mu_init": 0.1, "tolerance": 1e-4, "linsol_it_ref": False}


class Fatrop:
    """Solves to a tolerance at every step, starting from the last plan shifted by one stage."""

    def __init__(self, problem: Problem, options: Mapping[str, Any] = CLOSED_LOOP_OPTIONS) -> None:
        model = SymbolicProblem.of(problem)
        states, controls = model.first_guess()
        self._first_guess = np.append(np.hstack([states[:-1], controls]), states[-1])
        self._guess, self._plan = self._first_guess.copy(), self._first_guess.copy()
        n, self._width = model.state_size, model.state_size + model.control_size
        self._state = self._guess[:n]
        self._control = self._plan[n : self._width]
        self._cost = np.zeros(1)

        # A buffer skips the conversions of an ordinary call. It does not keep its function alive.
        self._function = compiled(_planner(model, options))
        self._buffer, self._solve = self._function.buffer()
        self._buffer.set_arg(0, memoryview(self._guess))
        self._buffer.set_res(0, memoryview(self._plan))
        self._buffer.set_res(1, memoryview(self._cost))

    def reset(self) -> None:
        self._guess[:] = self._first_guess

    def act(self, state: Array) -> Array:
        self._state[:] = state
        self._solve()
        self._guess[: -self._width] = self._plan[self._width :]
        self._guess[-self._width :] = self._plan[-self._width :]
        return self._control.copy()

    def solve_cold(self, state: Array) -> float:
        """Solve from the first guess, and return the plan's cost."""
        self.reset()
        self.act(state)
        return float(self._cost[0])


def blasfeo_origin() -> str:
    """Which BLASFEO Fatrop has loaded. One on the library path replaces the wheel's slower one."""
    maps = Path("/proc/self/maps")
    if not maps.exists():
        return "the first BLASFEO that the loader found"
    if str(WHEEL / "libblasfeo") in maps.read_text():
        return "the BLASFEO of CasADi's wheel"
    return "a BLASFEO from outside CasADi's wheel"


def fatrop_for_c(shooting: MultipleShooting, options: Mapping[str, Any]) -> casadi.Function:
    """The solver in the form that gives the quickest generated code."""
    settings = {
        "structure_detection": "auto",
        "equality": shooting.is_equality,
        "cache": shooting.derivatives(),
        "calc_lam_p": False,
        "fatrop": {"print_level": 0, **options},
    }
    return casadi.nlpsol("solver", "fatrop", shooting.program(), settings)


def _planner(model: SymbolicProblem, options: Mapping[str, Any]) -> casadi.Function:
    """From a guess of the plan to the optimal plan with the same first state, and its cost."""
    x, u = casadi.SX.sym("x", model.state_size), casadi.SX.sym("u", model.control_size)
    no_rows = casadi.SX(0, 1)
    stage = casadi.Function("stage", [x, u], [model.step(x, u), model.stage_cost(x, u), no_rows])
    end = casadi.Function("end", [x], [model.terminal_cost(x), no_rows])
    shooting = MultipleShooting(stage, end, model.horizon)
    solver = fatrop_for_c(shooting, options)
    guess, free = shooting.plan, np.full(model.state_size, np.inf)
    start = guess[: model.state_size]
    low = casadi.vertcat(start, np.tile(np.append(model.low, -free), model.horizon))
    high = casadi.vertcat(start, np.tile(np.append(model.high, free), model.horizon))
    optimum = solver(x0=guess, lbx=low, ubx=high, lbg=0, ubg=0)
    return casadi.Function("planner", [guess], [optimum["x"], optimum["f"]])


def compiled(function: casadi.Function) -> casadi.Function:
    generator = casadi.CodeGenerator(function.name())
    generator.add(function)
    paths = [f"-I{WHEEL / 'include'}", f"-L{WHEEL}", f"-Wl,-rpath,{WHEEL}"]
    library = native.shared_library(
        "fatrop", generator.dump(), [*paths, "-lfatrop", "-lblasfeo", "-lm"]
    )
    return casadi.external(function.name(), str(library))
