"""What the excess over a hard constraint costs.

The penalty is exact: above the multipliers, so that there is no excess if there need be none. A
solve raises it while an excess remains (Nocedal and Wright, framework 17.2). In an episode, noise
and pushes cause excesses that no control can prevent, and at an exact penalty a plan would give up
its task to trim them. So there the penalty is relaxed while they last.
"""

import math

from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.globalisation.tolerances import cost_unit, feasibility_tolerance
from fhdp_mpc.solver.core.qp.inequalities import is_immovable, largest_multiplier
from fhdp_mpc.solver.core.stage import limit_at


def first_excess(arena: Arena) -> float:
    """How far, in scales, the start is beyond a hard limit that no control can move it within."""
    model, sides, largest = arena.model, arena.model.constraints, 0.0
    for side in range(sides.watched):
        slot = sides.slots[side]
        excess = sides.signs[side] * (arena.plan.points[0, slot] - limit_at(model, 0, side))
        if sides.linear[slot] < math.inf or excess <= largest * arena.scales.slots[slot]:
            continue
        is_first = not sides.first_stages[side]
        if slot < model.state_size or (is_first and is_immovable(arena, 0, slot)):
            largest = excess / arena.scales.slots[slot]
    return largest


def is_elastic(arena: Arena) -> bool:
    """Whether an elastic slack is active: a hard multiplier is nearer to the penalty than to 0."""
    if not arena.plan.is_constrained:
        return False
    return 2 * largest_multiplier(arena.model, arena.inequalities, True) > arena.subproblem.penalty


def _relax(arena: Arena, excess: float) -> bool:
    """False if that would hardly lower the penalty."""
    stored = arena.subproblem
    unit = cost_unit(arena)
    relaxed = tuning.RELAXED_PENALTY * unit / min(excess, tuning.LOST_EXCESS)
    if stored.quadratic_penalty or not 2 * relaxed < stored.penalty:
        return False
    # The square keeps the excess small: one of a whole scale still costs a whole unit.
    stored.penalty, stored.quadratic_penalty = relaxed, 2 * unit
    return True


def choose_penalty(arena: Arena) -> None:
    plan, stored = arena.plan, arena.subproblem
    if stored.quadratic_penalty and plan.iterations and not arena.search.is_cold:
        return  # it stays relaxed for the rest of the step
    stored.penalty = max(plan.penalty, tuning.EXACT_PENALTY * cost_unit(arena))
    stored.quadratic_penalty = 0.0
    if arena.search.is_cold:
        plan.penalty = stored.penalty
    elif plan.was_infeasible:  # the exact penalty would only find the same excess again
        _relax(arena, first_excess(arena))


def relax_penalty(arena: Arena) -> bool:
    """In a warm step, if the subproblem has an excess in spite of it. True if it was lowered."""
    excess = arena.plan.foreseen_excess
    if arena.search.is_cold or excess <= feasibility_tolerance(arena, arena.search.tolerance):
        return False
    return _relax(arena, excess)


def can_raise_penalty(arena: Arena) -> bool:
    most = arena.scales.cost / tuning.TIGHTEST_FEASIBILITY  # then any excess outweighs the cost
    return arena.search.is_cold != 0 and arena.subproblem.penalty < most


def adapt_penalty(arena: Arena) -> None:
    """Raise it once the plan is as good as it can make it. One that a far-off start called for
    falls back to the multipliers, since it costs the interior point its accuracy."""
    plan, search = arena.plan, arena.search
    if plan.has_gaps or not search.is_cold:
        return
    if not is_elastic(arena) and plan.last_violated < 0:
        largest = largest_multiplier(arena.model, arena.inequalities, True)
        plan.penalty = min(plan.penalty, tuning.PENALTY_GROWTH * largest)
    elif abs(search.expected_reduction) <= search.negligible and is_elastic(arena):
        growth = tuning.PENALTY_GROWTH if can_raise_penalty(arena) else 1.0
        plan.penalty = growth * arena.subproblem.penalty


def hand_on_penalty(arena: Arena) -> None:
    """At the end of a step. The next one's penalty is above the multipliers that this one found."""
    plan, largest = arena.plan, largest_multiplier(arena.model, arena.inequalities, True)
    plan.was_infeasible = is_elastic(arena)
    plan.penalty = 0.0 if plan.was_infeasible else tuning.PENALTY_GROWTH * largest
