"""Spreads the tables of one horizon along the chain of scenarios: see `lowering.scenarios`."""

import math

from fhdp_mpc.compiler.seam import GOES_BACK, IS_FIRST, IS_JOINT, IS_SHARED, LANES, SHARE
from fhdp_mpc.solver.arena import Arena, Model
from fhdp_mpc.solver.core.algebra import add_scaled, blocks_in, copy, fill
from fhdp_mpc.solver.core.mpc.tables import apply_goal_rules
from fhdp_mpc.solver.core.native import as_matrix, stride, tail
from fhdp_mpc.solver.core.stage import row_of
from fhdp_mpc.solver.records import Vector


def _overwrite(row: Vector, values: Vector, size: int) -> None:
    row[:size] = row[:size] if math.isnan(values[:size]) else values[:size]


def _spread_parameters(arena: Arena, k: int, number: int, stage: int) -> None:
    model, scenarios = arena.model, arena.scenarios
    row, values = model.parameters.chain[k], scenarios.values[number]
    copy(row, row_of(model.parameters, model.delay + stage), stride(model.parameters.chain))
    _overwrite(row, values, stride(scenarios.values))
    if model.goal_rule.values or model.control_goal_rule.values:
        apply_goal_rules(arena, row)
        _overwrite(row, values, stride(scenarios.values))
    flags, is_joint = tail(row, scenarios.first_flag), stage == model.period - 1
    flags[IS_FIRST], flags[IS_SHARED] = 1.0 * (k == 0), 1.0 * (k > 0 and stage == 0)
    flags[IS_JOINT], flags[GOES_BACK] = 1.0 * is_joint, 1.0 * (is_joint and k < model.horizon - 1)
    flags[SHARE] = 1 / scenarios.count


def _spread_weights(model: Model, k: int, stage: int, share: float) -> None:
    """The first control's weights move to its copy, which comes just before the control."""
    n, m, s = model.state_size, model.point_size, model.control_size
    width = LANES * blocks_in(m)
    own = row_of(model.weights, model.delay + stage)
    weight = as_matrix(model.weights.chain[k], width)
    fill(weight[0], 0.0, m * width)
    add_scaled(weight[0], share, tail(own, width * width * (stage == model.period - 1)), m * width)
    for j in range(n, m if k and not stage else n):
        weight[:m, j - s] = weight[:m, j]
        weight[j - s, :m] = weight[j, :m]
        weight[:m, j] = weight[j, :m] = 0.0


def _spread_limits(arena: Arena, k: int, stage: int) -> None:
    """A control that does not act is pinned. The copy's limits only keep its samples within."""
    model, lows = arena.model, arena.model.limits.chain[k]
    highs, is_shared = tail(lows, model.slot_stride), k > 0 and stage == 0
    copy(lows, row_of(model.limits, model.delay + stage), 2 * model.slot_stride)
    for slot in range(model.slot_count if k else 0):
        if model.state_size <= slot < model.point_size:
            lows[slot - model.control_size] = model.limits.chain[0, slot]
            highs[slot - model.control_size] = model.limits.chain[0, model.slot_stride + slot]
            if is_shared or stage == model.period - 1:
                goal = model.parameters.chain[k, model.goal_columns[slot]]
                lows[slot] = highs[slot] = min(max(goal, lows[slot]), highs[slot])
        elif arena.scenarios.unlimited[stage, slot] or (
            is_shared and 0 <= slot - model.move_slot < model.memory_size
        ):
            lows[slot], highs[slot] = -math.inf, math.inf


def spread_tables(arena: Arena) -> None:
    """The chain's own last state gets the rows of a stage, for those who ask what resting costs."""
    model = arena.model
    for k in range(model.horizon + 1):
        place = k if k < model.horizon else k - 2
        stage = place % model.period
        _spread_parameters(arena, k, place // model.period, stage)
        _spread_weights(model, k, stage, 1 / arena.scenarios.count)
        _spread_limits(arena, k, stage)


def renew_copies(arena: Arena) -> None:
    """Of the plan's first state and control, once it has been shifted."""
    model, points = arena.model, arena.plan.points
    own = model.observed_size + model.memory_size
    for i in range(own + model.control_size):
        points[0, own + i] = 0.0
        source = i if i < own else model.state_size + i - own
        points[1 : model.horizon + 1, own + i] = points[0, source]
