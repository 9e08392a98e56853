"""What counts as small, in terms of the scales."""

from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core.native import native

# A cost that is nearly zero is compared with this share of its first scale instead, and one
# with a large offset with this multiple of its present scale.
_LEAST_SHARE = 1e-5
_MOST_MULTIPLE = 10.0
_TIGHTEST_FOR_ROWS = 1e-6


@native
def least_cost(arena: Arena) -> float:
    return _LEAST_SHARE * min(arena.scales.first_cost, 1e6 * arena.scales.cost)


@native
def cost_size(arena: Arena) -> float:
    """What a gain is measured against."""
    return max(min(abs(arena.plan.cost), _MOST_MULTIPLE * arena.scales.cost), least_cost(arena))


@native
def force_unit(arena: Arena) -> float:
    """What multipliers and prices are measured against, for one scale of a row."""
    return max(cost_size(arena), 0.01 * arena.scales.cost)


@native
def negligible_gain(arena: Arena) -> float:
    rounding = 1e-15 * abs(arena.plan.cost) + arena.scales.rounding * cost_size(arena)
    tolerance, excess = arena.search.tolerance, 0.0
    if arena.plan.is_constrained:
        excess = max(tolerance, _TIGHTEST_FOR_ROWS) * arena.subproblem.priced_excess
    return max(tolerance * cost_size(arena) + excess, rounding)


@native
def unmeasurable_gain(arena: Arena) -> float:
    """What the rounding of a whole rollout may hide."""
    return 10 * arena.model.horizon * arena.scales.rounding * cost_size(arena)


@native
def row_tolerance(arena: Arena) -> float:
    """The excess that a row may have, in scales."""
    return max(0.1 * max(arena.search.tolerance, _TIGHTEST_FOR_ROWS), 10 * arena.scales.rounding)
