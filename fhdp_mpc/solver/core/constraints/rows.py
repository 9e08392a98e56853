"""How far plans and trials are from meeting their rows."""

import math

from fhdp_mpc.solver.arena import Arena, Plan
from fhdp_mpc.solver.core.algebra import blocks_in, fill
from fhdp_mpc.solver.core.native import lanes, larger, native, splat
from fhdp_mpc.solver.core.stage import lows_at
from fhdp_mpc.solver.core.tolerances import cost_size, row_tolerance

# Between different plans, an excess of one scale weighs this many times the cost.
_RANKING_PRICE = 10.0
# A trial that comes within this share of a scale of a limit has met it.
_MARGIN = 1e-9


@native
def weigh_rows(arena: Arena, count: int, unit: float) -> None:
    """Fill the trials' `penalties`, for ranking them against a cost of about `unit`.

    A penalty is zero just where the trial keeps clear of every row.
    """
    model, rows, trials = arena.model, arena.model.rows, arena.trials
    fill(trials.penalties, 0.0, count)
    for row in range(rows.watched):
        slot, sign, column = rows.slots[row], rows.signs[row], rows.columns[row]
        size, quadratic = arena.scales.slots[slot], 0.5 * rows.quadratic[slot]
        price = rows.linear[slot] if rows.linear[slot] < math.inf else _RANKING_PRICE * unit / size
        for block in range(blocks_in(count)):
            total = splat(0.0)
            for k in range(rows.first_stages[row], rows.last_stages[row] + 1):
                beyond = lanes(trials.points)[block, k, slot] - lows_at(model, k)[column]
                excess = larger(splat(0.0), sign * beyond + _MARGIN * size)
                total += excess * (price + quadratic * excess)
            lanes(trials.penalties)[block] += total


@native
def assess(arena: Arena, bare_cost: float) -> None:
    """Give the plan its cost, with that of its soft rows, and its violations."""
    model, rows, plan = arena.model, arena.model.rows, arena.plan
    plan.soft_cost = plan.violation = plan.total_violation = 0.0
    plan.last_violated = -1
    if plan.is_constrained:
        tolerance = row_tolerance(arena)
        for row in range(rows.watched):
            slot, sign, column = rows.slots[row], rows.signs[row], rows.columns[row]
            for k in range(rows.first_stages[row], rows.last_stages[row] + 1):
                excess = sign * (plan.points[k, slot] - lows_at(model, k)[column])
                if not excess > 0:
                    continue
                if rows.linear[slot] < math.inf:
                    plan.soft_cost += excess * (
                        rows.linear[slot] + rows.quadratic[slot] * excess / 2
                    )
                    continue
                excess /= arena.scales.slots[slot]
                plan.violation = max(plan.violation, excess)
                if excess > tolerance:
                    plan.total_violation += excess - tolerance
                    plan.last_violated = max(plan.last_violated, k)
    plan.cost = bare_cost + plan.soft_cost


@native
def score(plan: Plan, unit: float) -> float:
    """The plan's cost, with a price on violations and gaps that no saving is likely to outweigh."""
    return plan.cost + unit * (_RANKING_PRICE * plan.total_violation + plan.has_gaps)


@native
def ranking_unit(arena: Arena) -> float:
    """The `unit` for plans that compete with the present one."""
    return max(cost_size(arena), 0.1 * arena.scales.cost)
