"""do-mpc, which solves each step with IPOPT."""

import warnings

import numpy as np

from benchmarks.closed_loop import Array
from benchmarks.peers.symbolic import SymbolicProblem
from fhdp_mpc import Problem

with warnings.catch_warnings():
    warnings.simplefilter("ignore", UserWarning)  # it lists its optional parts that are missing
    import do_mpc

IPOPT_OPTIONS = {
    "tol": 1e-2,
    "constr_viol_tol": 1e-2,
    "compl_inf_tol": 0.1,
    "mu_init": 1e-3,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-3,
    "warm_start_mult_bound_push": 1e-3,
}


class DoMPC:
    """`make_step`, which starts from the last solution and its multipliers."""

    def __init__(self, problem: Problem) -> None:
        self._model = model = SymbolicProblem.of(problem)
        plant = do_mpc.model.Model("discrete")
        x = plant.set_variable("_x", "x", shape=(model.state_size, 1))
        u = plant.set_variable("_u", "u", shape=(model.control_size, 1))
        plant.set_rhs("x", model.step(x, u))
        plant.setup()

        self._mpc = mpc = do_mpc.controller.MPC(plant)
        mpc.settings.n_horizon, mpc.settings.t_step = model.horizon, model.dt
        mpc.settings.store_lagr_multiplier = False
        mpc.settings.store_solver_stats = []
        mpc.settings.nlpsol_opts = {f"ipopt.{name}": each for name, each in IPOPT_OPTIONS.items()}
        mpc.settings.supress_ipopt_output()
        x, u = plant.x["x"], plant.u["u"]
        mpc.set_objective(lterm=model.stage_cost(x, u), mterm=model.terminal_cost(x))
        mpc.set_rterm(u=0)
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = model.low, model.high
        mpc.setup()

    def reset(self) -> None:
        states, controls = self._model.first_guess()
        self._mpc.reset_history()
        self._mpc.x0, self._mpc.u0 = states[0], controls[0]
        self._mpc.set_initial_guess()
        self._mpc.flags["initial_run"] = False  # forgets the last episode's multipliers

    def act(self, state: Array) -> Array:
        return np.ravel(self._mpc.make_step(state))
