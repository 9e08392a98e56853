"""Lists each finite limit at each of its stages, and hands their multipliers back to the plan."""

import math

from fhdp_mpc.solver.arena import Arena, Inequalities, Model
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import blocks_in
from fhdp_mpc.solver.core.native import lane_in, lanes
from fhdp_mpc.solver.core.stage import (
    clipped_control,
    first_output_at,
    highs_at,
    limit_at,
    lows_at,
)


def is_immovable(arena: Arena, k: int, slot: int) -> bool:
    """Whether an output has no slope by anything that a step can change."""
    model, reach = arena.model, 0.0
    slopes = arena.subproblem.output_jacobians[k, slot - first_output_at(model, k)]
    for i in range(0 if k else model.state_size, model.point_size):
        reach += abs(slopes[i]) * arena.scales.slots[i]
    return reach < tuning.LEAST_REGULARISATION * arena.scales.slots[slot]


def _least_first_move(arena: Arena, slot: int) -> float:
    j = slot - arena.model.move_slot
    last = arena.episode.start[arena.model.observed_size + j]
    return clipped_control(arena.model, 0, j, last) - last


def _append(arena: Arena, k: int, side: int, is_equality: bool) -> None:
    model, sides, listed = arena.model, arena.model.constraints, arena.inequalities
    entry, slot, sign = listed.count, sides.slots[side], sides.signs[side]
    size, limit = arena.scales.slots[slot], limit_at(model, k, side)
    penalty, quadratic = sides.linear[slot], sides.quadratic[slot]
    if penalty == math.inf:
        is_move = 0 <= slot - model.move_slot < model.memory_size
        penalty = arena.subproblem.penalty / size
        if side >= sides.watched:  # a rollout clips to controls' limits, and then to moves'
            penalty *= tuning.EXACT_PENALTY**2
        elif is_move or k == 0:  # the action is certain, so its limits outrank predicted ones
            penalty *= tuning.EXACT_PENALTY
        elif not is_equality:
            quadratic = arena.subproblem.quadratic_penalty / size**2
        if is_move and k == 0:  # where the control limits force a longer move, that is its limit
            limit = sign * max(sign * limit, sign * _least_first_move(arena, slot))
    listed.slots[entry], listed.columns[entry] = slot, sides.columns[side]
    listed.signs[entry], listed.limits[entry], listed.sizes[entry] = sign, limit, size
    listed.floors[entry], listed.ceilings[entry] = -penalty if is_equality else 0.0, penalty
    listed.quadratics[entry] = quadratic
    listed.values[entry] = sign * (arena.plan.points[k, slot] - limit)
    listed.duals[entry] = arena.plan.multipliers[k, sides.columns[side]]
    listed.count += 1


def list_inequalities(arena: Arena) -> None:
    """Their `duals` start as the plan's multipliers."""
    model, sides, listed = arena.model, arena.model.constraints, arena.inequalities
    listed.count = 0
    for k in range(model.horizon + 1):
        listed.stage_starts[k] = listed.count
        lows, highs = lows_at(model, k), highs_at(model, k)
        for side in range(sides.count):
            slot = sides.slots[side]
            if not sides.first_stages[side] <= k <= sides.last_stages[side]:
                continue
            is_equality = lows[slot] == highs[slot] and sides.linear[slot] == math.inf
            is_needed = abs(lows[sides.columns[side]]) < math.inf
            if is_equality:  # one entry serves both sides, and a control is simply held
                is_needed = sides.signs[side] > 0 and side < sides.watched
            if is_needed and slot >= model.point_size:
                # At its limit with no slope, it would leave no interior and have any multiplier.
                distance = abs(arena.plan.points[k, slot] - limit_at(model, k, side))
                if k == 0 or distance < tuning.LEAST_REGULARISATION * arena.scales.slots[slot]:
                    is_needed = not is_immovable(arena, k, slot)
            if is_needed:
                _append(arena, k, side, is_equality)
            else:
                arena.plan.multipliers[k, sides.columns[side]] = 0.0
    entry = listed.stage_starts[model.horizon + 1] = listed.count
    while lane_in(entry):  # the last block is filled with ones that are slack, and never move
        listed.sizes[entry], listed.ceilings[entry] = 1.0, arena.subproblem.penalty
        listed.values[entry] = listed.moved[entry] = -1.0
        listed.floors[entry] = listed.quadratics[entry] = listed.duals[entry] = 0.0
        entry += 1


def multiplier(listed: Inequalities, entry: int) -> float:
    """At the subproblem's solution."""
    return max(listed.next_duals[entry], 0.0) + listed.floors[entry]


def update_multipliers(arena: Arena, share: float) -> None:
    """Move the plan's multipliers that share of the way to the subproblem's."""
    listed, multipliers = arena.inequalities, arena.plan.multipliers
    for k in range(arena.model.horizon + 1):
        costate, target = lanes(arena.plan.costates)[k], lanes(arena.subproblem.costates)[k]
        for block in range(blocks_in(arena.model.state_size)):
            costate[block] += share * (target[block] - costate[block])
        for entry in range(listed.stage_starts[k], listed.stage_starts[k + 1]):
            column = listed.columns[entry]
            multipliers[k, column] += share * (multiplier(listed, entry) - multipliers[k, column])


def is_control_limit(model: Model, slot: int) -> bool:
    return model.state_size <= slot < model.point_size


def largest_multiplier(model: Model, listed: Inequalities, hard_only: bool) -> float:
    """As the cost of one scale, and leaving out those of the control limits."""
    largest = 0.0
    for entry in range(listed.count):
        is_hard = model.constraints.linear[listed.slots[entry]] == math.inf
        if (is_hard or not hard_only) and not is_control_limit(model, listed.slots[entry]):
            largest = max(largest, abs(multiplier(listed, entry)) * listed.sizes[entry])
    return largest


def largest_excess(model: Model, listed: Inequalities) -> float:
    """Over a hard limit at the subproblem's solution, in scales."""
    largest = 0.0
    for entry in range(listed.count):
        excess = abs(listed.moved[entry]) if listed.floors[entry] else listed.moved[entry]
        if excess > 0 and model.constraints.linear[listed.slots[entry]] == math.inf:
            largest = max(largest, excess / listed.sizes[entry])
    return largest


def is_any_constraint_active(arena: Arena) -> bool:
    """Whether one is nearer to its limit, in scales, than its multiplier is to zero."""
    listed, unit = arena.inequalities, arena.scales.cost / arena.model.horizon
    for entry in range(listed.count):
        size = listed.sizes[entry]
        bar = max(abs(multiplier(listed, entry)) * size / unit, tuning.TIGHTEST_FEASIBILITY)
        is_near = -listed.moved[entry] / size < bar
        if is_near and not is_control_limit(arena.model, listed.slots[entry]):
            return True
    return False
