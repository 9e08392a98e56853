"""What counts as small. No unit, and no constant in the cost, changes any of it."""

from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core import tuning

EPSILON = 2.0**-52


def least_cost(arena: Arena) -> float:
    return tuning.LEAST_COST_SHARE * arena.scales.least_cost


def cost_size(arena: Arena) -> float:
    """The plan's cost above its floor: see `termination.note_cost_floor`."""
    return max(abs(arena.plan.cost - arena.scales.cost_floor), least_cost(arena))


def cost_unit(arena: Arena) -> float:
    """What penalties are measured against. Unlike the size, it does not vanish at the goal."""
    return max(cost_size(arena), arena.scales.cost / tuning.SCALE_SLACK)


def feasibility_tolerance(arena: Arena, tolerance: float) -> float:
    """The excess that a hard constraint may have, in scales."""
    share = max(tuning.FEASIBILITY_SHARE * tolerance, tuning.TIGHTEST_FEASIBILITY)
    return max(share, arena.scales.rounding / tuning.FEASIBILITY_SHARE)


def negligible_reduction(arena: Arena, tolerance: float) -> float:
    size = cost_size(arena)
    rounding = 4 * EPSILON * abs(arena.plan.cost) + arena.scales.rounding * size
    rounding += arena.scales.cost_noise
    penalties = arena.inequalities.penalty_cost if arena.plan.is_constrained else 0.0
    return max(tolerance * size + max(tolerance, tuning.TIGHTEST_FEASIBILITY) * penalties, rounding)
