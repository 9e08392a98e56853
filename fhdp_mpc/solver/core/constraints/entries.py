"""Lists the rows of the subproblem, and hands their multipliers back to the plan."""

import math

from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core.algebra import blocks_in
from fhdp_mpc.solver.core.native import lane_in, lanes, native
from fhdp_mpc.solver.core.stage import clipped_control, first_output_at, highs_at, lows_at

# A rollout clips to the limits on controls and on their moves, so those must not give way to other
# rows. Their prices are these multiples of the others'.
_CONTROL_PRICE = 1e6
_MOVE_PRICE = 30.0


@native
def is_settled_by_start(arena: Arena, slot: int) -> bool:
    """Whether no control can move this output of the first stage."""
    model = arena.model
    slopes = arena.subproblem.output_jacobians[0, slot - first_output_at(model, 0)]
    reach = 0.0
    for i in range(model.state_size, model.point_size):
        reach += abs(slopes[i]) * arena.scales.slots[i]
    return reach < 1e-9 * arena.scales.slots[slot]


@native
def _least_first_move(arena: Arena, slot: int) -> float:
    j = slot - arena.model.move_slot
    last = arena.episode.start[arena.model.observed_size + j]
    return clipped_control(arena.model, 0, j, last) - last


@native
def _append(arena: Arena, k: int, row: int, is_equality: bool) -> None:
    rows, entries, entry = arena.model.rows, arena.entries, arena.entries.count
    slot, sign, column = rows.slots[row], rows.signs[row], rows.columns[row]
    size, limit = arena.scales.slots[slot], lows_at(arena.model, k)[column]
    price, quadratic = rows.linear[slot], rows.quadratic[slot]
    if price == math.inf:
        price = arena.subproblem.price / size
        quadratic = (
            arena.subproblem.growth * price / size * (row < rows.watched and not is_equality)
        )
        if row >= rows.watched:
            price *= _CONTROL_PRICE
        elif 0 <= slot - arena.model.move_slot < arena.model.memory_size:
            price *= _MOVE_PRICE
            if k == 0:  # where the control limits force a longer first move, that is its limit
                limit = sign * max(sign * limit, sign * _least_first_move(arena, slot))
        elif k == 0:  # the action itself is certain, and what it leads to only predicted
            price *= _MOVE_PRICE
    entries.slots[entry], entries.columns[entry], entries.signs[entry] = slot, column, sign
    entries.limits[entry], entries.sizes[entry] = limit, size
    entries.floors[entry], entries.ceilings[entry] = -price if is_equality else 0.0, price
    entries.quadratics[entry] = quadratic
    entries.values[entry] = sign * (arena.plan.points[k, slot] - limit)
    entries.duals[entry] = arena.plan.multipliers[k, column]
    entries.count += 1


@native
def _pad(arena: Arena) -> None:
    """Fill the last block with rows that are one scale from their limit, and never move."""
    entries, entry = arena.entries, arena.entries.count
    while lane_in(entry):
        entries.sizes[entry], entries.ceilings[entry] = 1.0, arena.scales.cost
        entries.values[entry] = entries.moved[entry] = -1.0
        entries.floors[entry] = entries.quadratics[entry] = entries.duals[entry] = 0.0
        entry += 1


@native
def list_entries(arena: Arena) -> None:
    """Their `duals` start as the plan's multipliers."""
    model, rows, entries = arena.model, arena.model.rows, arena.entries
    entries.count = 0
    for k in range(model.horizon + 1):
        entries.stage_starts[k] = entries.count
        lows, highs = lows_at(model, k), highs_at(model, k)
        for row in range(rows.count):
            slot = rows.slots[row]
            if not rows.first_stages[row] <= k <= rows.last_stages[row]:
                continue
            is_equality = lows[slot] == highs[slot] and rows.linear[slot] == math.inf
            is_needed = abs(lows[rows.columns[row]]) < math.inf
            if is_equality:  # one entry serves both sides, and a control is simply held
                is_needed = rows.signs[row] > 0 and row < rows.watched
            if k == 0 and slot >= model.point_size and is_settled_by_start(arena, slot):
                is_needed = False
            if is_needed:
                _append(arena, k, row, is_equality)
            else:
                arena.plan.multipliers[k, rows.columns[row]] = 0.0
    entries.stage_starts[model.horizon + 1] = entries.count
    _pad(arena)


@native
def multiplier(arena: Arena, entry: int) -> float:
    """At the subproblem's solution."""
    return max(arena.entries.next_duals[entry], 0.0) + arena.entries.floors[entry]


@native
def update_multipliers(arena: Arena, share: float) -> None:
    """Move the plan's multipliers that share of the way to the subproblem's."""
    entries, multipliers = arena.entries, arena.plan.multipliers
    for k in range(arena.model.horizon + 1):
        costate, target = lanes(arena.plan.costates)[k], lanes(arena.subproblem.costates)[k]
        for block in range(blocks_in(arena.model.state_size)):
            costate[block] += share * (target[block] - costate[block])
        for entry in range(entries.stage_starts[k], entries.stage_starts[k + 1]):
            column = entries.columns[entry]
            multipliers[k, column] += share * (multiplier(arena, entry) - multipliers[k, column])


@native
def is_control_limit(arena: Arena, entry: int) -> bool:
    return arena.model.state_size <= arena.entries.slots[entry] < arena.model.point_size


@native
def largest_force(arena: Arena, hard_only: bool) -> float:
    """The largest multiplier of a watched row, as the cost of one scale of it."""
    entries, largest = arena.entries, 0.0
    for entry in range(entries.count):
        is_hard = arena.model.rows.linear[entries.slots[entry]] == math.inf
        if (is_hard or not hard_only) and not is_control_limit(arena, entry):
            largest = max(largest, abs(multiplier(arena, entry)) * entries.sizes[entry])
    return largest


@native
def largest_excess(arena: Arena) -> float:
    """Over a hard row at the subproblem's solution, in scales."""
    entries, largest = arena.entries, 0.0
    for entry in range(entries.count):
        excess = abs(entries.moved[entry]) if entries.floors[entry] else entries.moved[entry]
        if excess > 0 and arena.model.rows.linear[entries.slots[entry]] == math.inf:
            largest = max(largest, excess / entries.sizes[entry])
    return largest


@native
def is_any_row_active(arena: Arena) -> bool:
    """Whether a watched row is nearer to its limit, in scales, than its multiplier is to zero."""
    entries, unit = arena.entries, arena.scales.cost / arena.model.horizon
    for entry in range(entries.count):
        size = entries.sizes[entry]
        force = abs(multiplier(arena, entry)) * size / unit
        is_near = -entries.moved[entry] / size < max(force, 1e-6)
        if is_near and not is_control_limit(arena, entry):
            return True
    return False
