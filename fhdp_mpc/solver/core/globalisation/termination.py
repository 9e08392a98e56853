"""The one test of optimality, for `solve` and for every step of an agent.

A plan is CONVERGED when all of these hold:

1. Its states follow from its controls, and it meets each hard constraint to the tolerance.
2. Its quadratic model, with no regularisation and with every limit free to let go, expects no
   step to lower the cost by more than the tolerance. That is the expected reduction plus the
   duality gap, which bounds what another active set could add.
3. That model is unbiased: it is not smoothed, and not made by UDP's backward step.
4. Where it is not convex, a step along its negative curvature gains no more than that either.
"""

from fhdp_mpc.solver.arena import (
    CHAIN_RULE,
    CONVERGED,
    INFEASIBLE,
    RUNNING,
    STALLED,
    UNSCENTED,
    Arena,
)
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.expansions.placement import is_keeping_margin, is_smoothing
from fhdp_mpc.solver.core.globalisation.penalty import can_raise_penalty, is_elastic
from fhdp_mpc.solver.core.globalisation.tolerances import cost_size, negligible_reduction
from fhdp_mpc.solver.core.stage import has_cost_function


def note_cost_floor(arena: Arena) -> None:
    """A sum of squares has the floor 0. A cost function may hold any constant, so its floor is
    what would be left if each stage moved its most rewarding variable, by at most one scale."""
    plan = arena.plan
    if has_cost_function(arena.model):
        arena.scales.cost_floor = plan.cost - plan.soft_cost - arena.search.reducible_cost
    arena.search.negligible = negligible_reduction(arena, arena.search.tolerance)


def _is_within(arena: Arena, bar: float) -> bool:
    search = arena.search
    is_small = abs(search.expected_reduction) + search.duality_gap <= bar
    return is_small and not (search.closes_gaps or is_smoothing(arena))


def is_stationary(arena: Arena) -> bool:
    return _is_within(arena, arena.search.negligible)


def is_optimal(arena: Arena) -> bool:
    """After the line search, which has checked the active set and may have refuted the model."""
    search, plan, bar = arena.search, arena.plan, arena.search.negligible
    if not search.step_length:  # the rounding of a whole rollout may hide a larger reduction
        if plan.last_violated > 0 and not is_elastic(arena):
            return False
        rounding = arena.model.horizon * arena.scales.rounding / tuning.FEASIBILITY_SHARE
        bar = max(bar, rounding * cost_size(arena))
    is_refuted = search.actual_reduction > 2 * bar
    return _is_within(arena, bar) and not (is_refuted or search.is_regularised)


def is_biased(arena: Arena) -> bool:
    """Whether the iteration's model is unfit to show that a plan is optimal."""
    way, has_own_points = arena.search.way, arena.model.has_own_points != 0
    is_unfit = way == UNSCENTED or (way > CHAIN_RULE and has_own_points)
    return is_unfit and not arena.plan.is_constrained


def verdict(arena: Arena) -> int:
    """On a plan that its model finds optimal."""
    search, plan = arena.search, arena.plan
    if is_biased(arena):
        search.avoids_bias = 1
        return RUNNING
    if is_keeping_margin(arena):
        return STALLED if search.rejections else RUNNING
    if search.lacks_slopes:
        return STALLED
    if plan.last_violated < 0:
        return CONVERGED
    if is_elastic(arena):
        return RUNNING if can_raise_penalty(arena) else INFEASIBLE
    return RUNNING if plan.last_violated else INFEASIBLE  # the rollout has missed, or the start
