"""The cost and the outputs of a stage, at points in lanes."""

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import Arena, Model
from fhdp_mpc.solver.core.algebra import blocks_in, fill
from fhdp_mpc.solver.core.native import Lanes, call_kernel, lanes, splat, tail
from fhdp_mpc.solver.core.sampling.batches import add_diagonal_costs
from fhdp_mpc.solver.core.stage import (
    first_output_at,
    outputs_at,
    parameters_at,
    weight_at,
    write_goal,
)
from fhdp_mpc.solver.core.state import entry_difference, goal_errors, is_angle
from fhdp_mpc.solver.records import Matrix, Vector


def _quadratic_cost(arena: Arena, k: int, is_last: bool, point: Vector) -> Lanes:
    """½ eᵀ W e, with e = z − goal."""
    model, errors = arena.model, lanes(arena.scratch.errors)
    weight, size = weight_at(model, k, is_last), model.state_size if is_last else model.point_size
    write_goal(model, k, arena.scratch.goal)
    goal_errors(model, arena.scratch.errors, point, arena.scratch.goal, size)
    total = splat(0.0)
    for i in range(size):
        slope = weight[i, i] * errors[i]
        if is_last or not model.weight_is_diagonal:
            for j in range(i):
                slope += 2 * weight[i, j] * errors[j]
        total += slope * errors[i]
    return 0.5 * total


def _is_sum_of_squares(model: Model) -> bool:
    """Whether a stage's weights take the entries of z one by one."""
    return model.has_weights != 0 and model.weight_is_diagonal != 0 and not model.quaternion_count


def add_costs(
    arena: Arena, k: int, is_last: bool, points: Vector, distance: int, count: int, costs: Vector
) -> None:
    """Add the cost of `count` points, whose blocks lie `distance` apart, under stage k's terms."""
    model, scores = arena.model, arena.scratch.scores
    function = model.terminal_cost if is_last else model.cost
    if function.values:
        call_kernel(
            function.values, (parameters_at(model, k), points, distance, scores, LANES, count)
        )
        for block in range(blocks_in(count)):
            lanes(costs)[block] += lanes(scores)[block]
    if arena.sampler.count and _is_sum_of_squares(model) and not is_last:
        add_diagonal_costs(arena, k, points, distance, count, costs)
    elif model.has_weights:
        for block in range(blocks_in(count)):
            lanes(costs)[block] += _quadratic_cost(
                arena, k, is_last, tail(points, block * distance)
            )


def resting_costs(arena: Arena, k: int, count: int) -> Vector:
    """Of staying at the first `points` for a whole plan, under stage k's parameters."""
    point, costs = arena.scratch.points[0], arena.scratch.vector
    fill(costs, 0.0, LANES)
    add_costs(arena, k, False, point, 0, count, costs)
    lanes(costs)[0] *= arena.model.horizon
    add_costs(arena, k, True, point, 0, count, costs)
    return costs


def is_cost_uniform(arena: Arena) -> bool:
    """Whether every stage has the same sum of squares for a cost, and nothing else."""
    model = arena.model
    is_constant = not (model.parameters.last_row or model.weights.last_row)
    return is_constant and _is_sum_of_squares(model) and not model.cost.values


def uniform_costs(arena: Arena, points: Matrix) -> Lanes:
    """Of all the stages of a block of trials. Slot by slot, it looks each weight up just once."""
    model, total, path = arena.model, splat(0.0), lanes(points)
    weight, parameters = weight_at(model, 0, False), parameters_at(model, 0)
    for i in range(model.point_size):
        goal, wraps, other = parameters[model.goal_columns[i]], is_angle(model, i), splat(0.0)
        for k in range(model.horizon):  # two sums by turns, which need not wait for each other
            error = entry_difference(path[k, i], goal, wraps)
            total, other = other, total + weight[i, i] * error * error
        total += other
    return 0.5 * total


def fill_outputs(arena: Arena, k: int, points: Vector, distance: int, count: int) -> None:
    """Complete points with the slots that stage k's constraint function gives."""
    model = arena.model
    function = outputs_at(model, k)
    if function.values and model.constraints.reads_outputs:
        outputs = tail(points, LANES * first_output_at(model, k))
        call_kernel(
            function.values, (parameters_at(model, k), points, distance, outputs, distance, count)
        )
