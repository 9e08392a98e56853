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
def negligible_gain(arena: Arena) -> float:
    rounding = 1e-15 * abs(arena.plan.cost) + arena.scales.rounding * cost_size(arena)
    return max(arena.search.tolerance * cost_size(arena), rounding)


@native
def row_tolerance(arena: Arena) -> float:
    """The excess that a row may have, in scales."""
    return max(0.1 * max(arena.search.tolerance, _TIGHTEST_FOR_ROWS), 10 * arena.scales.rounding)
