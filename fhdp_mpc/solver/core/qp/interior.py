"""Solves the subproblem by a primal–dual interior point, with a Riccati sweep for each step.

Every inequality is elastic, so there is always a solution. For c ≤ 0 with a slack s, an elastic
slack t that costs w t + ½ q t², and multipliers λ and ν, Newton's method is applied to

    c + s − t = 0        λ + ν = w + q t        s λ = t ν = μ

An equality is the same with λ counted from −w. Eliminating s, t and ν leaves

    Δλ = h · (c + offset)        h = 1 / (s/λ + 1/(q + ν/t) + δ)

where h is the barrier's Hessian. δ is a dual regularisation, and does not move the solution.
"""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import INDEFINITE, NOT_FINITE, RUNNING, Arena, Inequalities
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import add_combination, blocks_in, dot, largest_lane
from fhdp_mpc.solver.core.expansions.functions import add_value_curvature
from fhdp_mpc.solver.core.globalisation.tolerances import (
    EPSILON,
    cost_size,
    cost_unit,
    feasibility_tolerance,
    negligible_reduction,
)
from fhdp_mpc.solver.core.native import (
    Lanes,
    lanes,
    larger,
    smaller,
    splat,
    square_root,
    sum_lanes,
)
from fhdp_mpc.solver.core.qp.box import minimise_with_barrier
from fhdp_mpc.solver.core.qp.inequalities import largest_excess
from fhdp_mpc.solver.core.qp.riccati import cross_gap, load_stage, set_value, sweep_forward
from fhdp_mpc.solver.records import Vector


def _centre(listed: Inequalities, barrier: float, balance: float) -> None:
    """Give each entry products near μ, with the multiplier in `duals` if that is active.

    One at its limit with no multiplier gets one of `balance`, in scales.
    """
    listed.barrier = barrier
    for entry in range(LANES * blocks_in(listed.count)):
        value, floor = listed.values[entry], listed.floors[entry]
        quadratic = listed.quadratics[entry]
        dual, room = listed.duals[entry] - floor, listed.ceilings[entry] - floor
        least = balance / listed.sizes[entry]
        slack = max(-value, barrier / max(dual, least))
        dual = max(dual, barrier / slack)
        elastic = max(value, 0.0) if quadratic else 0.0
        spare = room + quadratic * elastic - dual
        if spare > least:
            elastic = max(elastic, barrier / spare)
        else:  # the elastic slack is active
            elastic = max(value, barrier / (min(least, 0.5 * room) or least))
            if quadratic:
                elastic = max(elastic, 2 * (dual - room) / quadratic)
            room += quadratic * elastic
            spare = min(barrier / elastic, 0.5 * room)
            dual = room - spare
        listed.slacks[entry], listed.duals[entry] = slack, dual
        listed.elastics[entry], listed.elastic_duals[entry] = elastic, spare


def start_interior(arena: Arena) -> None:
    """Near the last solution, with a duality gap as large as the plan's violations are worth."""
    listed, plan, size = arena.inequalities, arena.plan, cost_size(arena)
    worth = 0.0
    for entry in range(listed.count):
        if listed.values[entry] > 0 or listed.floors[entry]:
            multiplier = max(abs(listed.duals[entry]), size / listed.sizes[entry])
            worth += multiplier * abs(listed.values[entry])
    gap = tuning.FORCING * max(worth, size if plan.has_gaps or not plan.barrier else 0.0)
    barrier = max(plan.barrier, gap / max(listed.count, 1))
    _centre(listed, barrier, math.sqrt(barrier * size / arena.model.horizon))
    to_go = min(abs(arena.search.expected_reduction) / size, 1.0) if plan.barrier else 1.0
    is_rough = arena.search.is_cold and not arena.model.is_linear
    arena.subproblem.softness = tuning.COLD_SOFTNESS * to_go if is_rough else 0.0


def _magnitude(value: Lanes) -> Lanes:
    return larger(value, 0.0 - value)


def _set_barrier_terms(listed: Inequalities, softness: float, penalty: float, unit: float) -> None:
    barrier = listed.barrier
    for block in range(blocks_in(listed.count)):
        slack, dual = lanes(listed.slacks)[block], lanes(listed.duals)[block]
        elastic, spare = lanes(listed.elastics)[block], lanes(listed.elastic_duals)[block]
        floor, size = lanes(listed.floors)[block], lanes(listed.sizes)[block]
        over_dual = 1.0 / dual
        over_give = 1.0 / (lanes(listed.quadratics)[block] * elastic + spare)
        imbalance = spare + dual - (lanes(listed.ceilings)[block] - floor)
        offset = barrier * over_dual - over_give * (elastic * imbalance + barrier)
        # Limits that a rollout clips to have far higher penalties, and are not softened.
        share = smaller(splat(1.0), penalty / (lanes(listed.ceilings)[block] * size))
        delta = larger(softness * share, tuning.DUAL_REGULARISATION) * (size * size / unit)
        hessian = 1.0 / (slack * over_dual + elastic * over_give + delta)
        lanes(listed.hessians)[block] = hessian
        lanes(listed.gradients)[block] = (
            dual + floor + hessian * (lanes(listed.values)[block] + offset)
        )


def sweep_backward(arena: Arena, beta: float) -> int:
    model, stage, stored = arena.model, arena.stage, arena.subproblem
    n, m = model.state_size, model.point_size
    for done in range(model.horizon + 1):
        k = model.horizon - done
        load_stage(arena, k)
        if done:
            if arena.plan.has_gaps:
                cross_gap(stage, arena.plan.gaps[k], model)
            add_combination(stage.gradient, stage.value_gradient, stored.jacobians[k], n, m)
            add_value_curvature(arena, stored.jacobians[k])
            if minimise_with_barrier(arena, k, beta) == INDEFINITE:
                return INDEFINITE
        set_value(arena, model.control_size if done else 0)
    return RUNNING


def _take_newton_targets(listed: Inequalities, unit: float) -> float:
    """Fill the `next_` values and the `infeasibility`. Returns the duality gap."""
    barrier, delta = listed.barrier, tuning.DUAL_REGULARISATION / unit
    gap = broken = penalties = zero = splat(0.0)
    for block in range(blocks_in(listed.count)):
        slack, dual = lanes(listed.slacks)[block], lanes(listed.duals)[block]
        elastic, spare = lanes(listed.elastics)[block], lanes(listed.elastic_duals)[block]
        floor, size = lanes(listed.floors)[block], lanes(listed.sizes)[block]
        quadratic, room = lanes(listed.quadratics)[block], lanes(listed.ceilings)[block] - floor
        change = lanes(listed.moved)[block] - lanes(listed.values)[block]
        next_dual = lanes(listed.gradients)[block] + lanes(listed.hessians)[block] * change - floor
        next_slack = (barrier - slack * (next_dual - dual)) / dual
        next_elastic = (elastic * (next_dual + spare - room) + barrier) / (
            quadratic * elastic + spare
        )
        # Where the elastic slack is active that cancels, and the first equation is the better one.
        weight = elastic * dual * tuning.DUAL_REGULARISATION
        primal = lanes(listed.moved)[block] + next_slack
        next_elastic += (primal - next_elastic) * (weight / (weight + size * spare))
        next_spare = (barrier - spare * (next_elastic - elastic)) / elastic
        lanes(listed.next_slacks)[block], lanes(listed.next_duals)[block] = next_slack, next_dual
        lanes(listed.next_elastics)[block] = next_elastic
        lanes(listed.next_elastic_duals)[block] = next_spare
        gap += _magnitude(next_slack * next_dual) + _magnitude(next_elastic * next_spare)
        gap -= size * (smaller(next_dual, zero) + smaller(next_spare, zero))
        excess = smaller(larger(lanes(listed.moved)[block], zero), larger(next_elastic, zero))
        penalties += lanes(listed.ceilings)[block] * excess
        sag = _magnitude(next_dual - dual) * size * delta
        broken = larger(broken, sag - smaller(next_slack, zero) / size)
    listed.infeasibility, listed.penalty_cost = largest_lane(broken), sum_lanes(penalties)
    return sum_lanes(gap)


def _reach(listed: Inequalities) -> float:
    """The share of the way to the targets at which the first variable would reach 0."""
    least = splat(0.0)
    for block in range(blocks_in(listed.count)):
        least = smaller(least, lanes(listed.next_slacks)[block] / lanes(listed.slacks)[block])
        least = smaller(least, lanes(listed.next_elastics)[block] / lanes(listed.elastics)[block])
        least = smaller(least, lanes(listed.next_duals)[block] / lanes(listed.duals)[block])
        spare = lanes(listed.elastic_duals)[block]
        least = smaller(least, lanes(listed.next_elastic_duals)[block] / spare)
    return 1 / (1 + largest_lane(0.0 - least))


def _move(values: Vector, targets: Vector, share: float, count: int) -> None:
    for block in range(blocks_in(count)):
        lanes(values)[block] += share * (lanes(targets)[block] - lanes(values)[block])


def _take_common_step(listed: Inequalities, share: float) -> None:
    """The classical step, which is sure."""
    _move(listed.slacks, listed.next_slacks, share, listed.count)
    _move(listed.duals, listed.next_duals, share, listed.count)
    _move(listed.elastics, listed.next_elastics, share, listed.count)
    _move(listed.elastic_duals, listed.next_elastic_duals, share, listed.count)


def _take_full_steps(listed: Inequalities) -> None:
    """Each variable goes as far as it can alone, which changes much of the active set at once."""
    keep, least = tuning.BOUNDARY_SHARE, tuning.BOUNDARY_SHARE * listed.barrier
    for block in range(blocks_in(listed.count)):
        dual, spare = lanes(listed.duals)[block], lanes(listed.elastic_duals)[block]
        slack = larger(lanes(listed.next_slacks)[block], keep * lanes(listed.slacks)[block])
        elastic = larger(lanes(listed.next_elastics)[block], keep * lanes(listed.elastics)[block])
        room = lanes(listed.ceilings)[block] - lanes(listed.floors)[block]
        room += lanes(listed.quadratics)[block] * elastic
        dual = larger(smaller(lanes(listed.next_duals)[block], room - keep * spare), keep * dual)
        lift = square_root(larger(splat(1.0), least / (slack * dual)))
        slack, dual = lift * slack, smaller(lift * dual, larger(dual, 0.5 * room))
        spare = larger(room - dual, keep * spare)
        lanes(listed.slacks)[block], lanes(listed.duals)[block] = slack, dual
        lanes(listed.elastics)[block] = larger(elastic, least / spare)
        lanes(listed.elastic_duals)[block] = spare


def _mean_product(listed: Inequalities) -> float:
    size = LANES * blocks_in(listed.count)
    products = dot(listed.slacks, listed.duals, size)
    return (products + dot(listed.elastics, listed.elastic_duals, size)) / (2 * size)


def _start_afresh(listed: Inequalities, barrier: float) -> None:
    """A scale or more from every limit, so that none stands in the way of the central path."""
    listed.barrier = barrier
    for entry in range(LANES * blocks_in(listed.count)):
        value, size, quadratic = listed.values[entry], listed.sizes[entry], listed.quadratics[entry]
        half = 0.5 * (listed.ceilings[entry] - listed.floors[entry])
        elastic = barrier / (half + math.sqrt(half * half + quadratic * barrier))
        slack = max(abs(value), size, elastic)
        listed.slacks[entry], listed.duals[entry] = slack, barrier / slack
        listed.elastics[entry], listed.elastic_duals[entry] = elastic, barrier / elastic


def solve_interior(arena: Arena) -> int:
    """Fill the gains and the feedforward. After INDEFINITE it can go on from where it was."""
    stored, listed, search = arena.subproblem, arena.inequalities, arena.search
    # A linear problem's model is exact, so it is solved exactly. Any other is about to change.
    is_exact = arena.model.is_linear != 0
    tolerance = min(search.tolerance, tuning.NEGLIGIBLE) if is_exact else search.tolerance
    unit = max(cost_unit(arena), stored.penalty / tuning.EXACT_PENALTY)
    # Where the optimum is not unique, the stiff limits' rounding outgrows the flat directions'
    # curvature. A proximal term covers it, as in Friedlander and Orban's method.
    noise = arena.model.horizon * EPSILON / tuning.DUAL_REGULARISATION * unit / arena.scales.cost
    least_gap, setbacks = math.inf, 0
    for _ in range(tuning.MOST_PASSES):
        _set_barrier_terms(listed, stored.softness, stored.penalty, unit)
        search.passes += 1
        beta = max(arena.plan.regularisation, noise * (setbacks >= tuning.FULL_STEP_SETBACKS))
        if sweep_backward(arena, beta) == INDEFINITE:
            return INDEFINITE
        sweep_forward(arena)
        search.duality_gap = _take_newton_targets(listed, unit)
        if not math.isfinite(search.duality_gap + stored.slope):
            return NOT_FINITE
        is_rough = not (is_exact or search.avoids_bias)
        progress = min(abs(stored.slope), cost_size(arena)) if is_rough else 0.0
        wanted = max(0.5 * negligible_reduction(arena, tolerance), tuning.FORCING * progress)
        allowed = max(feasibility_tolerance(arena, tolerance), stored.softness * progress / unit)
        if search.duality_gap <= wanted and listed.infeasibility <= allowed:
            break
        setbacks += setbacks >= tuning.FULL_STEP_SETBACKS or search.duality_gap > 0.5 * least_gap
        least_gap = min(least_gap, search.duality_gap)
        if setbacks == tuning.FULL_STEP_SETBACKS:
            _start_afresh(listed, tuning.BOUNDARY_SHARE * stored.penalty)
            continue
        reach = _reach(listed)
        if setbacks < tuning.FULL_STEP_SETBACKS:
            _take_full_steps(listed)
        else:
            _take_common_step(listed, (1 - tuning.BOUNDARY_SHARE) * reach)
        centring = max(tuning.CENTRING, (1 - reach) ** 2 / 2)  # as Mehrotra's
        least = 0.25 * wanted / (LANES * blocks_in(listed.count))
        listed.barrier = max(centring * _mean_product(listed), least)
    arena.plan.barrier = listed.barrier
    arena.plan.foreseen_excess = largest_excess(arena.model, listed)
    return RUNNING
