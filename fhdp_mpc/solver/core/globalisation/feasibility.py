"""How far plans and trials are from meeting their constraints."""

import math

from fhdp_mpc.solver.arena import Arena, Plan
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import blocks_in, fill
from fhdp_mpc.solver.core.globalisation.tolerances import feasibility_tolerance
from fhdp_mpc.solver.core.native import lanes, larger, splat
from fhdp_mpc.solver.core.stage import limit_at


def weigh_violations(arena: Arena, count: int, unit: float) -> None:
    """Fill the trials' `penalties`, for ranking them against a cost of about `unit`.

    A penalty is zero just where the trial keeps clear of every constraint.
    """
    model, sides, trials = arena.model, arena.model.constraints, arena.trials
    fill(trials.penalties, 0.0, count)
    for side in range(sides.watched):
        slot, sign = sides.slots[side], sides.signs[side]
        size = arena.scales.slots[slot]
        linear, quadratic = sides.linear[slot], sides.quadratic[slot]
        linear = linear if linear < math.inf else tuning.RANKING_PENALTY * unit / size
        for block in range(blocks_in(count)):
            total = splat(0.0)
            for k in range(sides.first_stages[side], sides.last_stages[side] + 1):
                beyond = lanes(trials.points)[block, k, slot] - limit_at(model, k, side)
                excess = larger(splat(0.0), sign * beyond + tuning.NEGLIGIBLE * size)
                total += excess * (linear + 0.5 * quadratic * excess)
            lanes(trials.penalties)[block] += total


def assess(arena: Arena, bare_cost: float) -> None:
    """Give the plan its cost, with that of its soft constraints, and its violations."""
    model, sides, plan = arena.model, arena.model.constraints, arena.plan
    plan.soft_cost = plan.violation = plan.total_violation = 0.0
    plan.last_violated = -1
    if plan.is_constrained:
        tolerance = feasibility_tolerance(arena, arena.search.tolerance)
        for side in range(sides.watched):
            slot, linear = sides.slots[side], sides.linear[sides.slots[side]]
            for k in range(sides.first_stages[side], sides.last_stages[side] + 1):
                excess = sides.signs[side] * (plan.points[k, slot] - limit_at(model, k, side))
                if not excess > 0:
                    continue
                if linear < math.inf:
                    plan.soft_cost += excess * (linear + sides.quadratic[slot] * excess / 2)
                    continue
                excess /= arena.scales.slots[slot]
                plan.violation = max(plan.violation, excess)
                if excess > tolerance:
                    plan.total_violation += excess - tolerance
                    plan.last_violated = max(plan.last_violated, k)
    plan.cost = bare_cost + plan.soft_cost


def worst_excess(plan: Plan) -> float:
    """The one that it has, or that its last subproblem could not avoid."""
    return max(plan.violation, plan.foreseen_excess)


def score(plan: Plan, unit: float) -> float:
    """The plan's cost, with penalties on violations and gaps that no likely saving outweighs."""
    return plan.cost + unit * (tuning.RANKING_PENALTY * plan.total_violation + plan.has_gaps)
