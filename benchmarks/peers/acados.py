"""acados's real-time iteration: one Gauss–Newton step per control step, by HPIPM."""

import contextlib
import ctypes
import io
from dataclasses import dataclass
from pathlib import Path

import casadi
import numpy as np
from acados_template import AcadosOcp, AcadosOcpSolver, get_acados_path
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


# Shifting the plan takes time, but without it the swing-ups fail.
TUNINGS = {
    "pendulum": Tuning(7, "SPEED_ABS", 1e-3, 2),
    "cartpole": Tuning(5, "SPEED_ABS", 1e-3, 0, levenberg_marquardt=0.03),  # diverges undamped
    "quadcopter": Tuning(13, "SPEED_ABS", 1e-2, 2, shift=False),
}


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
    """The same step with all its work behind one foreign call: the least that Python can cost."""

    def __init__(self, problem: Problem, tuning: Tuning) -> None:
        super().__init__(problem, tuning)
        model, solver = self._model, self._solver
        self._state, self._control = np.zeros(model.state_size), np.zeros(model.control_size)
        self._scratch = np.zeros((model.horizon + 1) * max(self._sizes.values()))
        handles = solver.nlp_solver, solver.nlp_in, solver.nlp_out
        buffers = (each.ctypes.data for each in (self._state, self._control, self._scratch))
        self._arguments = (ctypes.c_void_p * 6)(*handles, *buffers)
        self._library = _step_library()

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

    options = ocp.solver_options
    options.N_horizon, options.tf = model.horizon, model.horizon * model.dt
    options.cost_scaling = np.ones(model.horizon + 1)  # by default, stage costs are scaled by dt
    options.integrator_type = "DISCRETE"
    options.nlp_solver_type = "SQP_RTI"
    options.nlp_solver_warm_start_first_qp = tuning.qp_solver_warm_start > 0
    for name, value in vars(tuning).items():
        if name != "shift":
            setattr(options, name, value)
    return ocp
