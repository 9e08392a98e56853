"""What a lone solve does after its step, and an episode has no time for."""

import math

from fhdp_mpc.solver.arena import CONVERGED, RUNNING, SADDLE, Arena
from fhdp_mpc.solver.core.direction import find_direction
from fhdp_mpc.solver.core.forward import adopt
from fhdp_mpc.solver.core.native import native
from fhdp_mpc.solver.core.plans import copy_plan
from fhdp_mpc.solver.core.start import follow

# A model that needs more regularisation than this to be convex bends down in earnest.
_MOST_AT_AN_OPTIMUM = 0.01


@native
def _is_convex(arena: Arena) -> bool:
    arena.plan.regularisation *= 1e-6
    return find_direction(arena) == RUNNING and not arena.search.was_indefinite


@native
def _look_again(arena: Arena) -> None:
    """A quick solve ends with some β left, which weakens the gains and can hide a saddle."""
    plan, width = arena.plan, arena.scales.width
    copy_plan(arena, arena.best, plan)
    if not arena.model.has_own_points:
        arena.scales.width = 1.0  # gains suffer more from rounding than from blur
        if _is_convex(arena):
            return
        copy_plan(arena, plan, arena.best)
        arena.scales.width = width
    if _is_convex(arena):
        return
    noise = 3e4 * math.sqrt(arena.scales.rounding)  # in sampled curvature
    is_saddle = plan.regularisation > max(_MOST_AT_AN_OPTIMUM, noise)
    copy_plan(arena, plan, arena.best)
    if is_saddle and arena.search.was_indefinite:
        plan.outcome = SADDLE


@native
def finish(arena: Arena) -> None:
    plan = arena.plan
    if plan.has_gaps and plan.cost < math.inf and follow(arena, 1.0) < math.inf:
        adopt(arena, 0, 1.0)
        plan.history[min(plan.iterations, arena.options.history_size)] = plan.cost
    if plan.outcome == CONVERGED:
        _look_again(arena)
