"""Two parts of a rollout, with the trials as the inner loop, which pays where there are many."""

import math

from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core.algebra import blocks_in
from fhdp_mpc.solver.core.native import as_matrix, clip, lanes
from fhdp_mpc.solver.core.stage import highs_at, lows_at, parameters_at, weight_at
from fhdp_mpc.solver.core.state import entry_difference, is_angle
from fhdp_mpc.solver.records import Vector


def add_law_to_offsets(arena: Arena, k: int, count: int) -> None:
    """The trials' controls at stage k. They are clipped too, unless a move's limits come first."""
    model, points, nominal = arena.model, lanes(arena.trials.points), arena.plan.points[k]
    blocks = blocks_in(count)
    for slot in range(model.state_size, model.point_size):
        for i in range(model.state_size):
            gain, centre = arena.plan.gains[k, slot - model.state_size, i], nominal[i]
            if gain:
                points[:blocks, k, slot] -= gain * (points[:blocks, k, i] - centre)
        low = -math.inf if model.memory_size else lows_at(model, k)[slot]
        high = math.inf if model.memory_size else highs_at(model, k)[slot]
        control = nominal[slot]
        points[:blocks, k, slot] = clip(points[:blocks, k, slot] + control, low, high)


def add_diagonal_costs(
    arena: Arena, k: int, points: Vector, distance: int, count: int, costs: Vector
) -> None:
    """½ eᵀWe at stage k, for a diagonal W."""
    model, blocks = arena.model, lanes(as_matrix(points, distance))
    for i in range(model.point_size):
        weight = 0.5 * weight_at(model, k, False)[i, i]
        goal, wraps = parameters_at(model, k)[model.goal_columns[i]], is_angle(model, i)
        for block in range(blocks_in(count)):
            error = entry_difference(blocks[block, i], goal, wraps)
            lanes(costs)[block] += weight * error * error
