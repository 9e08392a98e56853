"""acados's real-time iteration: one Gauss–Newton step per control step, by HPIPM."""

import contextlib
import ctypes
import io
from dataclasses import dataclass, fields
from pathlib import Path

import casadi
import numpy as np
from acados_template import ACADOS_INFTY, AcadosOcp, AcadosOcpSolver, get_acados_path
from scipy.linalg import block_diag

from benchmarks.closed_loop import Array
from benchmarks.peers import native
from benchmarks.peers.symbolic import SymbolicProblem
from fhdp_mpc import Problem

# The first plan must have converged, and the pendulum's takes about 300 iterations.
FIRST_STEP_ITERATIONS = 500


@dataclass(frozen=True)
class Tuning:
    """What matters to speed. All but `shift` are acados's options, under its own names."""

    qp_solver_cond_N: int
    hpipm_mode: str
    qp_tol: float
    qp_solver_warm_start: int
    levenberg_marquardt: float = 0.0
    shift: bool = True

    def amend(self, ocp: AcadosOcp) -> None:
        """Whatever else a subclass sets."""


# Shifting the plan takes time, but without it the swing-ups fail.
TUNINGS = {
    "pendulum": Tuning(7, "SPEED_ABS", 1e-3, 2),
    "cartpole": Tuning(5, "SPEED_ABS", 1e-3, 0, levenberg_marquardt=0.03),  # diverges undamped
    "quadcopter": Tuning(13, "SPEED_ABS", 1e-2, 2, shift=False),
}
CONSTRAINED = Tuning(10, "SPEED", 1e-2, 0, levenberg_marquardt=0.03)
# The price of a slack. With hard constraints, noise would make some QPs infeasible.
SLACK_LINEAR, SLACK_QUADRATIC = 1e3, 1e2


class Acados:
    """The ordinary Python interface: `solve_for_x0`, from the last plan."""

    def __init__(self, problem: Problem, tuning: Tuning) -> None:
        self._model = SymbolicProblem.of(problem)
        self._solver = _solver(self._model, tuning)
        self._sizes = {"x": self._model.state_size, "u": self._model.control_size}
        self._shift = tuning.shift
        self._cold = True

    def reset(self) -> None:
        self._solver.reset()
        for field, guess in zip("xu", self._model.first_guess(), strict=True):
            self._solver.set_flat(field, guess.ravel())
        self._cold = True

    def act(self, state: Array) -> Array:
        if not self._cold:
            return self._shift_and_iterate(state) if self._shift else self._iterate(state)
        self._cold = False
        return self._converge(state)

    def _converge(self, state: Array) -> Array:
        for _ in range(FIRST_STEP_ITERATIONS):
            control = self._iterate(state)
        return control

    def _shift_and_iterate(self, state: Array) -> Array:
        for field, size in self._sizes.items():
            plan = self._solver.get_flat(field)
            plan[:-size] = plan[size:]
            self._solver.set_flat(field, plan)
        return self._iterate(state)

    def _iterate(self, state: Array) -> Array:
        return self._solver.solve_for_x0(
            state, fail_on_nonzero_status=False, print_stats_on_failure=False
        )


class AcadosInOneCall(Acados):
    """The same step with all its work behind one foreign call: the least that Python can cost.

    Attributes:
        warm_steps: How many steps it has taken, but for the first of each episode.
        own_seconds: What those took by acados's own clock, which leaves out the shift.
    """

    def __init__(self, problem: Problem, tuning: Tuning) -> None:
        super().__init__(problem, tuning)
        model, solver = self._model, self._solver
        self._state, self._control = np.zeros(model.state_size), np.zeros(model.control_size)
        self._scratch = np.zeros((model.horizon + 1) * max(self._sizes.values()))
        handles = solver.nlp_solver, solver.nlp_in, solver.nlp_out
        self._tally = np.zeros(2)
        buffers = self._state, self._control, self._scratch, self._tally
        self._arguments = (ctypes.c_void_p * 7)(*handles, *(each.ctypes.data for each in buffers))
        self._library = _step_library()

    @property
    def warm_steps(self) -> int:
        return int(self._tally[0])

    @property
    def own_seconds(self) -> float:
        return float(self._tally[1])

    def _converge(self, state: Array) -> Array:
        tally = self._tally.copy()
        control = super()._converge(state)
        self._tally[:] = tally
        return control

    def _shift_and_iterate(self, state: Array) -> Array:
        self._state[:] = state
        self._library.shift_and_iterate(self._arguments)
        return self._control.copy()

    def _iterate(self, state: Array) -> Array:
        self._state[:] = state
        self._library.iterate(self._arguments)
        return self._control.copy()


def _step_library() -> ctypes.CDLL:
    home = Path(get_acados_path())
    folders = ("", "blasfeo/include", "hpipm/include")
    flags = [f"-I{home / 'include' / folder}" for folder in folders]
    flags += [f"-L{home / 'lib'}", f"-Wl,-rpath,{home / 'lib'}", "-lacados"]
    source = Path(__file__).with_name("acados_step.c").read_text()
    return ctypes.CDLL(str(native.shared_library("acados-step", source, flags)))


def _solver(model: SymbolicProblem, tuning: Tuning) -> AcadosOcpSolver:
    folder = native.cache_folder(
        "acados",
        native.compiler(),
        get_acados_path(),
        Path(__file__).read_text(),
        model.step.serialize(),
        model.constraints.serialize(),
        repr((model, tuning)),
    )
    ocp = _formulation(model, tuning)
    ocp.name = folder.name.replace("-", "_")
    ocp.code_gen_options.code_export_directory = str(folder)
    ocp.code_gen_options.json_file = str(folder / "ocp.json")
    ocp.code_gen_options.ext_fun_compile_flags = " ".join(native.COMPILER_FLAGS)
    built = folder / "built"
    missing = not built.exists()
    with contextlib.redirect_stdout(io.StringIO()):  # it reports progress even when not verbose
        solver = AcadosOcpSolver(
            ocp, generate=missing, build=missing, check_reuse_possible=False, verbose=False
        )
    built.touch()
    return solver


def _formulation(model: SymbolicProblem, tuning: Tuning) -> AcadosOcp:
    n, s = model.state_size, model.control_size
    ocp = AcadosOcp()
    ocp.model.name = "model"
    ocp.model.x, ocp.model.u = casadi.SX.sym("x", n), casadi.SX.sym("u", s)
    ocp.model.disc_dyn_expr = model.step(ocp.model.x, ocp.model.u)

    ocp.cost.cost_type = ocp.cost.cost_type_e = "LINEAR_LS"
    ocp.cost.Vx, ocp.cost.Vu = np.hsplit(np.eye(n + s), [n])
    ocp.cost.W = block_diag(model.state_weight, model.control_weight)
    ocp.cost.yref = np.append(model.goal, model.control_goal)
    ocp.cost.Vx_e, ocp.cost.W_e, ocp.cost.yref_e = np.eye(n), model.terminal_weight, model.goal

    ocp.constraints.x0 = np.zeros(n)
    ocp.constraints.idxbu = np.arange(s)
    ocp.constraints.lbu, ocp.constraints.ubu = model.low, model.high
    _add_soft_constraints(ocp, model)

    options = ocp.solver_options
    options.N_horizon, options.tf = model.horizon, model.horizon * model.dt
    options.cost_scaling = np.ones(model.horizon + 1)  # by default, stage costs are scaled by dt
    options.integrator_type = "DISCRETE"
    options.nlp_solver_type = "SQP_RTI"
    options.nlp_solver_warm_start_first_qp = tuning.qp_solver_warm_start > 0
    for name in (each.name for each in fields(Tuning) if each.name != "shift"):
        setattr(options, name, getattr(tuning, name))
    tuning.amend(ocp)
    return ocp


def _add_soft_constraints(ocp: AcadosOcp, model: SymbolicProblem) -> None:
    """State bounds hold at stages 1…N. Rows hold at 1…N−1: at 0 the state is given."""
    bounded = np.flatnonzero(np.isfinite(model.state_low) | np.isfinite(model.state_high))
    rows, limits = model.constraints(ocp.model.x, ocp.model.u), ocp.constraints
    if bounded.size:
        limits.idxbx = limits.idxbx_e = bounded
        limits.lbx = limits.lbx_e = np.maximum(model.state_low[bounded], -ACADOS_INFTY)
        limits.ubx = limits.ubx_e = np.minimum(model.state_high[bounded], ACADOS_INFTY)
        limits.idxsbx = limits.idxsbx_e = np.arange(bounded.size)
    if count := rows.numel():
        ocp.model.con_h_expr = rows
        limits.lh, limits.uh = np.full(count, -ACADOS_INFTY), np.zeros(count)
        limits.idxsh = np.arange(count)
    prices = {"zl": SLACK_LINEAR, "zu": SLACK_LINEAR, "Zl": SLACK_QUADRATIC, "Zu": SLACK_QUADRATIC}
    for suffix, slacks in (("", bounded.size + count), ("_e", bounded.size)):
        for name, price in prices.items():
            setattr(ocp.cost, name + suffix, np.full(slacks, price))
