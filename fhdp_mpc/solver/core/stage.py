"""What the program says about one stage: its parameters, weights, goal and limits."""

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import Arena, Function, Model, Table
from fhdp_mpc.solver.core.algebra import blocks_in
from fhdp_mpc.solver.core.native import as_matrix, tail
from fhdp_mpc.solver.records import Matrix, Vector


def row_of(table: Table, steps_ahead: int) -> Vector:
    return table.rows[min(steps_ahead, table.last_row)]


def _row_at(model: Model, table: Table, k: int) -> Vector:
    return table.chain[k] if model.has_scenarios else row_of(table, model.delay + k)


def parameters_at(model: Model, k: int) -> Vector:
    return _row_at(model, model.parameters, k)


def lows_at(model: Model, k: int) -> Vector:
    """The low limit of each slot. The high ones follow, so a side's column indexes this too."""
    return _row_at(model, model.limits, k)


def highs_at(model: Model, k: int) -> Vector:
    return tail(lows_at(model, k), model.slot_stride)


def limit_at(model: Model, k: int, side: int) -> float:
    """The limit that a plan keeps to on one side of a slot."""
    column = model.constraints.columns[side]
    if model.has_margins:
        return lows_at(model, k)[column] - model.constraints.signs[side] * model.margins[k, column]
    return lows_at(model, k)[column]


def weight_at(model: Model, k: int, is_last: bool) -> Matrix:
    width = LANES * blocks_in(model.point_size)
    row = _row_at(model, model.weights, k)
    return as_matrix(tail(row, width * width if is_last else 0), width)


def cost_at(model: Model, k: int) -> Function:
    return model.terminal_cost if k == model.horizon else model.cost


def has_cost_function(model: Model) -> bool:
    """Whether there is more to the cost than weights."""
    return model.cost.values != 0 or model.terminal_cost.values != 0


def outputs_at(model: Model, k: int) -> Function:
    return model.terminal_outputs if k == model.horizon else model.outputs


def first_output_at(model: Model, k: int) -> int:
    return model.point_size + (model.outputs.size if k == model.horizon else 0)


def write_goal(model: Model, k: int, target: Vector) -> None:
    target[: model.point_size] = parameters_at(model, k)[model.goal_columns[:]]


def clipped_control(model: Model, k: int, j: int, control: float) -> float:
    slot = model.state_size + j
    return min(max(control, lows_at(model, k)[slot]), highs_at(model, k)[slot])


def note_fault(arena: Arena, function: Function, k: int, entry: int, is_near: bool) -> None:
    episode = arena.episode
    episode.fault_function, episode.fault_stage = function.number, k
    episode.fault_entry, episode.fault_is_near = entry, is_near
