"""Plans whose states need not follow from their controls: multiple shooting."""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core.algebra import fill
from fhdp_mpc.solver.core.costs import add_costs, fill_outputs
from fhdp_mpc.solver.core.forward import note_first_fault
from fhdp_mpc.solver.core.globalisation.feasibility import assess
from fhdp_mpc.solver.core.native import call_kernel, in_lane
from fhdp_mpc.solver.core.stage import clipped_control, parameters_at


def _evaluate_stages(arena: Arena, first: int, count: int) -> float:
    """Fill the outputs and the gaps of up to a block of stages, and return their cost."""
    model, plan, scratch = arena.model, arena.plan, arena.scratch
    point, image, costs = scratch.points[0], scratch.images[0], scratch.vector
    fill(point, 0.0, LANES * model.slot_count)
    for lane in range(count):
        in_lane(scratch.points, lane)[: model.point_size] = plan.points[first + lane, :]
    fill(costs, 0.0, LANES)
    add_costs(arena, first, first == model.horizon, point, 0, count, costs)
    fill_outputs(arena, first, point, 0, count)
    if first < model.horizon:
        call_kernel(model.dynamics.values, (parameters_at(model, first), point, 0, image, 0, count))
    total = 0.0
    for lane in range(count):
        k, taint = first + lane, 0.0
        for slot in range(model.point_size, model.slot_count):
            plan.points[k, slot] = point[LANES * slot + lane]
            taint += plan.points[k, slot]
        if k < model.horizon:
            for i in range(model.state_size):
                plan.gaps[k, i] = image[LANES * i + lane] - plan.points[k + 1, i]
                taint += plan.gaps[k, i]
        total += costs[lane] + 0.0 * taint
    return total


def _note_fault_among(arena: Arena, first: int, count: int) -> None:
    for k in range(first, first + count):
        _evaluate_stages(arena, k, 1)
        if note_first_fault(arena, k, arena.scratch.points[0], arena.scratch.images[0]):
            return


def take_with_gaps(arena: Arena) -> bool:
    """Make a plan of the present points, from the start on. False if it is not finite."""
    model, plan, horizon = arena.model, arena.plan, arena.model.horizon
    plan.points[0, : model.state_size] = arena.episode.start[:]
    for k in range(horizon):
        for j in range(model.control_size):
            slot = model.state_size + j
            plan.points[k, slot] = clipped_control(model, k, j, plan.points[k, slot])
    # Stages can share a block where they share their parameters.
    batch = 1 if model.parameters.last_row or model.weights.last_row else LANES
    first, cost = 0, 0.0
    while first <= horizon:
        count = min(batch, horizon - first) if 0 < first < horizon else 1
        cost += _evaluate_stages(arena, first, count)
        if not math.isfinite(cost):
            _note_fault_among(arena, first, count)
            return False
        first += count
    was_constrained, plan.has_gaps, plan.is_constrained = plan.is_constrained, 1, 1
    assess(arena, cost)
    plan.is_constrained = was_constrained or plan.violation > 0 or plan.soft_cost > 0
    return True
