"""What a hard row's excess costs. At a high enough price it has none, if that can be.

In an episode, noise and pushes cause excesses that no control can prevent. At a firm price a plan
would give up everything to trim them, so while they last the price is mild.
"""

import math

from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core.constraints.entries import is_settled_by_start, largest_force
from fhdp_mpc.solver.core.native import native
from fhdp_mpc.solver.core.stage import lows_at
from fhdp_mpc.solver.core.tolerances import force_unit, row_tolerance

# For one scale of excess at one stage, as multiples of the cost.
_MILD_PRICE = 0.25
_DISTURBED_PRICE = 10.0  # where noise has put the start just beyond a limit
_FIRM_PRICE = 100.0
_COLD_PRICE = 1000.0
_MOST_PRICE = 1e7
# A mild price grows by this many times itself with each scale, so that a large excess is dear,
_MILD_GROWTH = 8.0
_USUAL_LAPSES = 6.0  # and has doubled after this many steps of excess.
_HEADROOM = 4.0  # over the largest multiplier
# A disturbance explains no excess beyond this share of the horizon.
_DISTURBED_SHARE = 0.5
# In scales: an excess that is more than a rollout's error.
_FAR_FROM_FEASIBLE = 0.01
# A step that gains less than this share of what the excess costs is held back by the price.
_STEERING = 0.1


@native
def first_excess(arena: Arena) -> float:
    """How far, in scales, the start is beyond a hard limit that no control can move it within."""
    model, rows, start, largest = arena.model, arena.model.rows, arena.plan.points[0], 0.0
    for row in range(rows.watched):
        slot = rows.slots[row]
        excess = rows.signs[row] * (start[slot] - lows_at(model, 0)[rows.columns[row]])
        if rows.linear[slot] < math.inf or excess <= largest * arena.scales.slots[slot]:
            continue
        if slot < model.state_size or (
            not rows.first_stages[row] and is_settled_by_start(arena, slot)
        ):
            largest = excess / arena.scales.slots[slot]
    return largest


@native
def starts_outside(arena: Arena) -> bool:
    return first_excess(arena) > _FAR_FROM_FEASIBLE


@native
def is_giving_way(arena: Arena) -> bool:
    """Some hard row's multiplier has reached its price."""
    return largest_force(arena, True) > 0.9 * arena.subproblem.price


@native
def is_far_from_feasible(arena: Arena) -> bool:
    return arena.plan.violation > _FAR_FROM_FEASIBLE


@native
def _mild_price(arena: Arena) -> float:
    """It firms up as the excess lasts, lest a plan settle beyond a limit that it gains by."""
    share = _MILD_PRICE * (1 + (arena.plan.lapses / _USUAL_LAPSES) ** 3)
    return max(arena.plan.price, min(share, _FIRM_PRICE) * force_unit(arena))


@native
def choose_price(arena: Arena) -> None:
    plan, stored = arena.plan, arena.subproblem
    least = _COLD_PRICE if arena.search.is_cold else _FIRM_PRICE
    stored.price, stored.growth = max(plan.price, least * force_unit(arena)), 0.0
    if arena.search.is_cold:
        plan.price = stored.price
        return
    excess = first_excess(arena)
    if plan.lapses and excess > _FAR_FROM_FEASIBLE:
        stored.price, stored.growth = _mild_price(arena), _MILD_GROWTH
    elif row_tolerance(arena) < excess <= _FAR_FROM_FEASIBLE:
        stored.price = max(_mild_price(arena), _DISTURBED_PRICE * force_unit(arena))


@native
def relent(arena: Arena) -> bool:
    """Lower the price if the subproblem has given way in spite of it. True if so."""
    stored, mild = arena.subproblem, _mild_price(arena)
    if stored.price <= mild or stored.largest_excess < _FAR_FROM_FEASIBLE:
        return False
    stored.price, stored.growth = mild, _MILD_GROWTH
    return True


@native
def is_price_too_low(arena: Arena) -> bool:
    plan, search = arena.plan, arena.search
    if plan.has_gaps or not is_far_from_feasible(arena) or not is_giving_way(arena):
        return False
    excess_cost = arena.subproblem.price * plan.violation
    return not search.is_cold or abs(search.predicted_gain) < _STEERING * excess_cost


@native
def _is_lasting(arena: Arena) -> bool:
    return arena.plan.last_violated > _DISTURBED_SHARE * arena.model.horizon


@native
def raise_price(arena: Arena) -> bool:
    """For an excess that no disturbance explains. False if there is none, or no higher price."""
    is_cold, price = arena.search.is_cold != 0, arena.subproblem.price
    most = _MOST_PRICE * arena.scales.cost if is_cold else _COLD_PRICE * force_unit(arena)
    if price >= most or not (is_cold or _is_lasting(arena)):
        return False
    arena.plan.price = 10 * price
    return True


@native
def hand_on_price(arena: Arena) -> None:
    """The next step's price is at least what this one's rows have needed."""
    arena.plan.lapses = arena.plan.lapses + 1 if is_giving_way(arena) else 0
    if not arena.plan.lapses:
        arena.plan.price = _HEADROOM * largest_force(arena, True)
    elif arena.search.is_cold or not _is_lasting(arena):
        arena.plan.price = 0.0
