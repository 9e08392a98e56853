"""Tells a plan that is the best from one that is no better than any other."""

import dataclasses

import numpy as np

from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.solution import Solution, Status

FLAT = (
    "The reward is flat within the horizon: no plan that was tried differs from another. "
    "Lengthen the horizon, or give a terminal_cost."
)
_NEGLIGIBLE = 1e-3  # of the cost


def unless_flat(plan: Solution, problem: Problem) -> Solution:
    """`plan`; or STALLED, if plans at the limits and at random cost what it does."""
    low, high = np.nan_to_num(problem.control_bounds, posinf=1, neginf=-1)
    drawn = np.random.default_rng(0).uniform(low, high, plan.controls.shape)

    def cost_of(controls: Array) -> float:
        state, total = plan.states[0], 0.0
        for control in np.broadcast_to(controls, drawn.shape):
            state, total = problem.step(state, control), total + problem.stage_cost(state, control)
        return total

    own = cost_of(plan.controls)
    if any(abs(cost_of(each) - own) > _NEGLIGIBLE * abs(own) for each in (low, high, drawn)):
        return plan
    details = vars(plan)["_details"]._replace(reason=FLAT)
    return dataclasses.replace(plan, status=Status.STALLED, _details=details)
