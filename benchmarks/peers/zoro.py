"""acados's zoRO: between the two phases of a real-time iteration, it tightens the constraints."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from acados_template import AcadosOcp, ZoroDescription

from benchmarks.closed_loop import NOISE, Array
from benchmarks.peers.acados import CONSTRAINED, Acados, Tuning
from fhdp_mpc import Problem


@dataclass(frozen=True)
class ZoroTuning(Tuning):
    """The feedback in its tube is a Riccati recursion's, on the problem's own weights."""

    risk: float = 0.01
    feedback: str = "RICCATI_CONSTANT_COST"

    def amend(self, ocp: AcadosOcp) -> None:
        n, limits, options = len(ocp.cost.W_e), ocp.constraints, ocp.solver_options
        weight = ocp.cost.W
        zoro = ZoroDescription(
            backoff_scaling_gamma=-NormalDist().inv_cdf(self.risk),
            feedback_optimization_mode=self.feedback,
            fdbk_K_mat=np.zeros((len(weight) - n, n)),
            riccati_Q_const=weight[:n, :n],
            riccati_Q_const_e=ocp.cost.W_e,
            riccati_R_const=weight[n:, n:],
            riccati_S_const=weight[n:, :n],
            P0_mat=np.zeros((n, n)),
            W_mat=NOISE**2 * np.eye(n),
            input_P0=False,
        )
        zoro.idx_lbx_t = zoro.idx_lbx_e_t = np.flatnonzero(limits.lbx > -1e6).tolist()
        zoro.idx_ubx_t = zoro.idx_ubx_e_t = np.flatnonzero(limits.ubx < 1e6).tolist()
        zoro.idx_uh_t = list(range(len(limits.uh)))
        ocp.zoro_description, options.custom_update_copy = zoro, False
        options.custom_update_filename = "custom_update_function.c"
        options.custom_update_header_filename = "custom_update_function.h"
        options.custom_templates = [
            (f"custom_update_function_zoro_template.in.{kind}", f"custom_update_function.{kind}")
            for kind in "ch"
        ]


class Zoro(Acados):
    """Through the Python interface."""

    def __init__(self, problem: Problem, risk: float, feedback: str) -> None:
        super().__init__(problem, ZoroTuning(**vars(CONSTRAINED), risk=risk, feedback=feedback))

    def _iterate(self, state: Array) -> Array:
        solver = self._solver
        solver.options_set("rti_phase", 1)
        solver.solve()
        solver.custom_update(np.zeros(0))
        solver.options_set("rti_phase", 2)
        return super()._iterate(state)
