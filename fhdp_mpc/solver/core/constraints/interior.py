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
from fhdp_mpc.solver.core.constraints.entries import largest_excess
from fhdp_mpc.solver.core.constraints.interior_start import start_afresh
from fhdp_mpc.solver.core.constraints.subproblem import sweep_backward, sweep_forward
from fhdp_mpc.solver.core.native import (
    Lanes,
    lanes,
    larger,
    native,
    smaller,
    splat,
    square_root,
    sum_lanes,
)
from fhdp_mpc.solver.core.tolerances import cost_size, force_unit, negligible_gain, row_tolerance

# At first every variable takes its whole Newton step, as far as it stays positive. That changes
# many rows at once, and mostly ends within a few passes. If it does not, the method starts afresh
# with the classical common step, which is slower and sure.
_BOLD_PASSES = 10
_MOST_PASSES = 50
# Where rows give way, a warm step asks for less with each pass after these. Their springs are so
# stiff that rounding can throw the iterate far off, and the last one is used whatever it is.
_EXACTING_PASSES = 22
_LENIENCY = 1.5
_LEAST_SOFTNESS = 1e-8  # δ, in scales
_KEPT = 0.01  # no variable falls below this share of itself in one pass,
_RECENTRE = 0.01  # nor a product below this share of μ
_LEAST_CENTRING = 0.05
_MOST_CENTRING = 0.5
# The duality gap that is good enough, as a share of a negligible gain or of the step's own.
_FINEST_SHARE = 0.3
_PROGRESS_SHARE = 0.05
_AIM = 0.5  # μ aims this far within it
_WRONG_SIGN = 0.1  # in scales, how far a row would move whose multiplier wants it released
_OVERSHOOT = 1e-3  # likewise, what a cold solve's longest steps may exceed a row by
_EXCESS_SHARE = 0.02  # and a warm step's, as a share of an excess that it cannot prevent


@native
def _magnitude(value: Lanes) -> Lanes:
    return larger(value, 0.0 - value)


@native
def _stiffness_unit(arena: Arena) -> float:
    return max(force_unit(arena), 1e-3 * arena.subproblem.price)


@native
def _set_springs(arena: Arena) -> None:
    entries, barrier = arena.entries, arena.subproblem.barrier
    stored, unit = arena.subproblem, _stiffness_unit(arena)
    for block in range(blocks_in(entries.count)):
        slack, dual = lanes(entries.slacks)[block], lanes(entries.duals)[block]
        excess, spare = lanes(entries.excesses)[block], lanes(entries.spares)[block]
        floor, size = lanes(entries.floors)[block], lanes(entries.sizes)[block]
        over_dual = 1.0 / dual
        over_give = 1.0 / (lanes(entries.quadratics)[block] * excess + spare)
        imbalance = spare + dual - (lanes(entries.ceilings)[block] - floor)
        offset = barrier * over_dual - over_give * (excess * imbalance + barrier)
        # Limits that a rollout clips to have far higher prices, and are never softened.
        share = smaller(splat(1.0), stored.price / (lanes(entries.ceilings)[block] * size))
        softness = larger(stored.softness * share, _LEAST_SOFTNESS) * (size * size / unit)
        stiffness = 1.0 / (slack * over_dual + excess * over_give + softness)
        lanes(entries.stiffnesses)[block] = stiffness
        lanes(entries.pulls)[block] = (
            dual + floor + stiffness * (lanes(entries.values)[block] + offset)
        )


@native
def _take_newton_targets(arena: Arena) -> float:
    """Fill the `next_` values. Returns the cost that they may leave unclaimed or ignore."""
    entries, barrier = arena.entries, arena.subproblem.barrier
    gap = broken = priced = zero = splat(0.0)
    softness = _LEAST_SOFTNESS / _stiffness_unit(arena)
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
        priced += lanes(entries.ceilings)[block] * smaller(
            larger(lanes(entries.moved)[block], zero), larger(next_excess, zero)
        )
        sag = _magnitude(next_dual - dual) * size * softness
        broken = larger(broken, sag - smaller(next_slack, zero) / size)
    arena.subproblem.overshoot = largest_lane(broken)
    arena.subproblem.priced_excess = sum_lanes(priced)
    return sum_lanes(gap)


@native
def _step_towards_targets(arena: Arena, is_bold: bool) -> float:
    """Go as far as keeps every variable positive. Returns the share of the way."""
    entries, primal, dual = arena.entries, splat(0.0), splat(0.0)
    keep, least = _KEPT, _RECENTRE * arena.subproblem.barrier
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
    primal_step, dual_step = (1.0, 1.0) if is_bold else (primal_step, dual_step)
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
        lift = square_root(larger(splat(1.0), least / (slack * force)))
        slack, force = lift * slack, smaller(lift * force, larger(force, 0.5 * room))
        spare = larger(room - force, keep * spare)
        excess = larger(excess, least / spare)
        lanes(entries.slacks)[block], lanes(entries.duals)[block] = slack, force
        lanes(entries.excesses)[block], lanes(entries.spares)[block] = excess, spare
        products += slack * force + excess * spare
    arena.subproblem.mean_product = sum_lanes(products) / (2 * LANES * blocks_in(entries.count))
    return reached


@native
def solve_interior(arena: Arena) -> int:
    """Fill the gains and the feedforward. After INDEFINITE it can go on from where it was."""
    stored, search = arena.subproblem, arena.search
    products, leniency = 2 * LANES * blocks_in(arena.entries.count), 1.0
    for turn in range(_MOST_PASSES):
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
        allowed = max(
            row_tolerance(arena), _OVERSHOOT * search.is_cold * progress / cost_size(arena)
        )
        excess = largest_excess(arena) if turn > _BOLD_PASSES and not search.is_cold else 0.0
        if excess > allowed:
            leniency *= _LENIENCY if turn > _EXACTING_PASSES else 1.0
            wanted *= leniency
            allowed = leniency * max(allowed, _EXCESS_SHARE * min(excess, 1.0))
        if search.uncertainty <= wanted and stored.overshoot <= allowed:
            break
        if turn == _BOLD_PASSES:
            start_afresh(arena)
            continue
        reached = _step_towards_targets(arena, turn < _BOLD_PASSES)
        centring = max(_LEAST_CENTRING, _MOST_CENTRING * (1 - reached) ** 2)
        stored.barrier = max(centring * stored.mean_product, _AIM * wanted / products)
    arena.plan.barrier, stored.largest_excess = stored.barrier, largest_excess(arena)
    return RUNNING
