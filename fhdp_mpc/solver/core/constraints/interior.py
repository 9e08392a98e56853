"""Solves the subproblem with its rows, by a primal–dual interior point on Riccati passes.

Every row is elastic, so the subproblem always has a solution. For a row c ≤ 0 with a slack s, an
excess t that costs w t + ½ q t², and multipliers λ and ν, Newton's method is applied to

    c + s − t = 0        λ + ν = w + q t        s λ = t ν = μ

An equality is the same with λ counted from −w. Eliminating s, t and ν leaves

    Δλ = stiffness · (c + offset)        stiffness = 1 / (s/λ + 1/(q + ν/t) + δ)

so that a row enters a pass as a spring. δ keeps the pass well conditioned, and does not move the
solution.
"""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import INDEFINITE, NOT_FINITE, RUNNING, Arena
from fhdp_mpc.solver.core.algebra import blocks_in, largest_lane
from fhdp_mpc.solver.core.constraints.subproblem import sweep_backward, sweep_forward
from fhdp_mpc.solver.core.native import (
    Lanes,
    lanes,
    larger,
    native,
    smaller,
    splat,
    sum_lanes,
)
from fhdp_mpc.solver.core.tolerances import cost_size, negligible_gain, row_tolerance

_COLD_GAP = 0.01
_BARRIER_KEPT = 1.0
_WARM_GAP = 0.001
_MISMATCH_SHARE = 0.1
_BALANCE = 1.0
_SOFTNESS = 1e-08
_WRONG_SIGN = 0.1
_KEPT = 0.01
_IS_COMMON = 0
_MOST_PASSES = 40
_FINEST_SHARE = 0.3
_PROGRESS_SHARE = 0.05
_OVERSHOOT = 0.001
_BOLD_STEP = 1.0
_BOLD_PASSES = 6
_LEAST_CENTRING = 0.05
_MOST_CENTRING = 0.5
_AIM = 0.3


@native
def _magnitude(value: Lanes) -> Lanes:
    return larger(value, 0.0 - value)


@native
def start_interior(arena: Arena) -> None:
    """Put each row near the central path, with the multiplier that it had."""
    entries, size = arena.entries, cost_size(arena)
    count = max(entries.count, 1)
    mismatch = 0.0
    for entry in range(entries.count):
        if entries.values[entry] > 0 or entries.floors[entry]:
            force = max(abs(entries.duals[entry]), size / entries.sizes[entry])
            mismatch += force * abs(entries.values[entry])
    barrier = _COLD_GAP * size / count
    if arena.plan.barrier:
        barrier = _BARRIER_KEPT * arena.plan.barrier
        if arena.plan.has_gaps:
            barrier = max(barrier, _WARM_GAP * size / count)
    barrier = max(barrier, _MISMATCH_SHARE * mismatch / count)
    arena.subproblem.barrier = barrier
    balance = math.sqrt(barrier * size / arena.model.horizon) * _BALANCE
    for entry in range(LANES * blocks_in(entries.count)):
        value, floor = entries.values[entry], entries.floors[entry]
        dual, room = entries.duals[entry] - floor, entries.ceilings[entry] - floor
        least = balance / entries.sizes[entry]
        slack = max(-value, barrier / max(dual, least))
        dual = max(dual, barrier / slack)
        excess = max(value, 0.0) if entries.quadratics[entry] else 0.0
        spare = room + entries.quadratics[entry] * excess - dual
        if spare > least:
            excess = max(excess, barrier / spare)
        else:  # it gives way
            excess = max(value, barrier / min(least, 0.5 * room) if room else barrier / least)
            if entries.quadratics[entry]:
                excess = max(excess, 2 * (dual - room) / entries.quadratics[entry])
            room += entries.quadratics[entry] * excess
            spare = min(barrier / excess, 0.5 * room)
            dual = room - spare
        entries.slacks[entry], entries.duals[entry] = slack, dual
        entries.excesses[entry], entries.spares[entry] = excess, spare


@native
def _set_springs(arena: Arena) -> None:
    entries, barrier = arena.entries, arena.subproblem.barrier
    softness = _SOFTNESS / max(cost_size(arena), 1e-2 * arena.scales.cost)
    for block in range(blocks_in(entries.count)):
        slack, dual = lanes(entries.slacks)[block], lanes(entries.duals)[block]
        excess, spare = lanes(entries.excesses)[block], lanes(entries.spares)[block]
        floor, size = lanes(entries.floors)[block], lanes(entries.sizes)[block]
        over_dual = 1.0 / dual
        over_give = 1.0 / (lanes(entries.quadratics)[block] * excess + spare)
        imbalance = spare + dual - (lanes(entries.ceilings)[block] - floor)
        offset = barrier * over_dual - over_give * (excess * imbalance + barrier)
        stiffness = 1.0 / (slack * over_dual + excess * over_give + softness * size * size)
        lanes(entries.stiffnesses)[block] = stiffness
        lanes(entries.pulls)[block] = (
            dual + floor + stiffness * (lanes(entries.values)[block] + offset)
        )


@native
def _take_newton_targets(arena: Arena) -> float:
    """Fill the `next_` values. Returns the cost that they may leave unclaimed or ignore."""
    entries, barrier = arena.entries, arena.subproblem.barrier
    gap, broken, zero = splat(0.0), splat(0.0), splat(0.0)
    for block in range(blocks_in(entries.count)):
        slack, dual = lanes(entries.slacks)[block], lanes(entries.duals)[block]
        excess, spare = lanes(entries.excesses)[block], lanes(entries.spares)[block]
        floor, size = lanes(entries.floors)[block], lanes(entries.sizes)[block]
        quadratic, room = lanes(entries.quadratics)[block], lanes(entries.ceilings)[block] - floor
        change = lanes(entries.moved)[block] - lanes(entries.values)[block]
        next_dual = lanes(entries.pulls)[block] + lanes(entries.stiffnesses)[block] * change - floor
        next_slack = (barrier - slack * (next_dual - dual)) / dual
        next_excess = (excess * (next_dual + spare - room) + barrier) / (quadratic * excess + spare)
        next_spare = room + quadratic * next_excess - next_dual
        lanes(entries.next_slacks)[block], lanes(entries.next_duals)[block] = next_slack, next_dual
        lanes(entries.next_excesses)[block] = next_excess
        lanes(entries.next_spares)[block] = next_spare
        gap += _magnitude(next_slack * next_dual) + _magnitude(next_excess * next_spare)
        gap -= _WRONG_SIGN * size * (smaller(next_dual, zero) + smaller(next_spare, zero))
        broken = larger(broken, (0.0 - next_slack) / size)
    arena.subproblem.overshoot = largest_lane(broken)
    return sum_lanes(gap)


@native
def _step_towards_targets(arena: Arena, least_step: float) -> float:
    """Go as far as keeps every variable positive. Returns the share of the way."""
    entries, primal, dual = arena.entries, splat(0.0), splat(0.0)
    keep = _KEPT
    for block in range(blocks_in(entries.count)):
        primal = smaller(primal, lanes(entries.next_slacks)[block] / lanes(entries.slacks)[block])
        primal = smaller(
            primal, lanes(entries.next_excesses)[block] / lanes(entries.excesses)[block]
        )
        dual = smaller(dual, lanes(entries.next_duals)[block] / lanes(entries.duals)[block])
        dual = smaller(dual, lanes(entries.next_spares)[block] / lanes(entries.spares)[block])
    primal_step = 1 / (1 + largest_lane(0.0 - primal))
    dual_step = 1 / (1 + largest_lane(0.0 - dual))
    reached = min(primal_step, dual_step)
    if _IS_COMMON:
        primal_step = dual_step = reached
    primal_step, dual_step = max(primal_step, least_step), max(dual_step, least_step)
    products = splat(0.0)
    for block in range(blocks_in(entries.count)):
        slack, force = lanes(entries.slacks)[block], lanes(entries.duals)[block]
        excess, spare = lanes(entries.excesses)[block], lanes(entries.spares)[block]
        slack = larger(
            slack + primal_step * (lanes(entries.next_slacks)[block] - slack), keep * slack
        )
        excess = larger(
            excess + primal_step * (lanes(entries.next_excesses)[block] - excess), keep * excess
        )
        room = lanes(entries.ceilings)[block] - lanes(entries.floors)[block]
        room += lanes(entries.quadratics)[block] * excess
        moved = force + dual_step * (lanes(entries.next_duals)[block] - force)
        force = larger(smaller(moved, room - keep * spare), keep * force)
        spare = larger(room - force, keep * spare)
        lanes(entries.slacks)[block], lanes(entries.duals)[block] = slack, force
        lanes(entries.excesses)[block], lanes(entries.spares)[block] = excess, spare
        products += slack * force + excess * spare
    arena.subproblem.mean_product = sum_lanes(products) / (2 * LANES * blocks_in(entries.count))
    return reached


@native
def solve_interior(arena: Arena) -> int:
    """Fill the gains and the feedforward. After INDEFINITE it can go on from where it was."""
    stored, search = arena.subproblem, arena.search
    products = 2 * LANES * blocks_in(arena.entries.count)
    for turn in range(int(_MOST_PASSES)):
        _set_springs(arena)
        search.passes += 1
        if sweep_backward(arena) == INDEFINITE:
            return INDEFINITE
        sweep_forward(arena)
        search.uncertainty = _take_newton_targets(arena)
        if not math.isfinite(search.uncertainty + stored.slope):
            return NOT_FINITE
        # There is no use in solving a model much more finely than it is about to be changed.
        progress = min(abs(stored.slope), cost_size(arena))
        wanted = max(_FINEST_SHARE * negligible_gain(arena), _PROGRESS_SHARE * progress)
        allowed = max(row_tolerance(arena), _OVERSHOOT * progress / cost_size(arena))
        if search.uncertainty <= wanted and stored.overshoot <= allowed:
            break
        reached = _step_towards_targets(arena, _BOLD_STEP if turn < _BOLD_PASSES else 0.0)
        centring = max(_LEAST_CENTRING, _MOST_CENTRING * (1 - reached) ** 2)
        stored.barrier = max(centring * stored.mean_product, _AIM * wanted / products)
    arena.plan.barrier = stored.barrier
    return RUNNING
