"""Where the interior point starts: near its last solution, or failing that far from every limit."""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core.algebra import blocks_in, fill
from fhdp_mpc.solver.core.native import native
from fhdp_mpc.solver.core.tolerances import cost_size

# The first duality gap, as a share of the cost: with no multipliers, and after a disturbance.
_COLD_GAP = 1e-2
_WARM_GAP = 1e-3
_MISMATCH_SHARE = 0.1  # of what the plan's violations are worth
_AFRESH = 0.01  # μ, as a share of the price
# δ in scales. While a cold solve has far to go its rows are softer, or else its gains would be so
# stiff as to throw the last controls of a rollout against their limits.
_SOFTEST = 1e-3


@native
def _centre(arena: Arena, barrier: float, balance: float) -> None:
    """Give each row products near μ, with the multiplier in `duals` if that is active.

    A row at its limit with no multiplier gets one of `balance`, in scales.
    """
    entries = arena.entries
    arena.subproblem.barrier = barrier
    for entry in range(LANES * blocks_in(entries.count)):
        value, floor, quadratic = (
            entries.values[entry],
            entries.floors[entry],
            entries.quadratics[entry],
        )
        dual, room = entries.duals[entry] - floor, entries.ceilings[entry] - floor
        least = balance / entries.sizes[entry]
        slack = max(-value, barrier / max(dual, least))
        dual = max(dual, barrier / slack)
        excess = max(value, 0.0) if quadratic else 0.0
        spare = room + quadratic * excess - dual
        if spare > least:
            excess = max(excess, barrier / spare)
        else:  # it gives way
            excess = max(value, barrier / (min(least, 0.5 * room) or least))
            if quadratic:
                excess = max(excess, 2 * (dual - room) / quadratic)
            room += quadratic * excess
            spare = min(barrier / excess, 0.5 * room)
            dual = room - spare
        entries.slacks[entry], entries.duals[entry] = slack, dual
        entries.excesses[entry], entries.spares[entry] = excess, spare


@native
def start_interior(arena: Arena) -> None:
    entries, plan, size = arena.entries, arena.plan, cost_size(arena)
    mismatch = 0.0
    for entry in range(entries.count):
        if entries.values[entry] > 0 or entries.floors[entry]:
            force = max(abs(entries.duals[entry]), size / entries.sizes[entry])
            mismatch += force * abs(entries.values[entry])
    gap = (_WARM_GAP * plan.has_gaps if plan.barrier else _COLD_GAP) * size
    barrier = max(plan.barrier, max(gap, _MISMATCH_SHARE * mismatch) / max(entries.count, 1))
    _centre(arena, barrier, math.sqrt(barrier * size / arena.model.horizon))
    to_go = min(abs(arena.search.predicted_gain) / size, 1.0) if plan.barrier else 1.0
    arena.subproblem.softness = _SOFTEST * to_go * arena.search.is_cold


@native
def start_afresh(arena: Arena) -> None:
    """From here the path is long, but no limit stands in its way."""
    barrier = _AFRESH * arena.subproblem.price
    fill(arena.entries.duals, 0.0, arena.entries.count)
    _centre(arena, barrier, barrier)
