"""A plan's cost, taken apart by term and stage."""

import numpy as np

from fhdp_mpc.lowering.cells import Cells
from fhdp_mpc.lowering.program import Program
from fhdp_mpc.problem.costs import goal_error
from fhdp_mpc.problem.parameters import rows_from
from fhdp_mpc.problem.validation import Array


@np.errstate(all="ignore")  # a plan that has failed holds NaN
def cost_terms(
    program: Program, cells: Cells, points: Array, excess: Array, parameters: Array, weights: Array
) -> dict[str, Array]:
    """Each has an entry for every stage, and one for the last state.

    `points` and their `excess` are by stage and slot. The two tables start at the first stage.
    """
    at, costs, last = program.variables, program.costs, program.horizon
    parameters, factors = rows_from(parameters, 0, last + 1), program.grid.factors.copy()
    stretch = at.duration_at(points[0]) / at.guessed_duration if at.is_timed else 1.0
    factors[:last] *= stretch
    terms = {name: np.zeros(last + 1) for name in costs.names}

    def add(name: str, values: Array) -> None:
        terms[name] = terms.get(name, 0) + values

    for functions, stages in ((costs.stage, slice(last)), (costs.terminal, slice(last, None))):
        for name, function in functions.items():
            values = program.values_of(function, points[stages], parameters[stages])
            terms[name][stages] += factors[stages] * values[:, 0]

    width = cells.weight_width
    both = rows_from(weights, 0, last + 1).reshape(-1, 2, width, width)[..., : at.size, : at.size]
    matrices = np.concatenate([both[:last, 0], both[last:, 1]])
    if at.is_timed:
        matrices[:last] = factors[:last, None, None] * cells.own_weights()[: at.size, : at.size]
    pairs = zip(points[:, : at.size], parameters[:, program.goal_columns()], strict=True)
    errors = np.array([goal_error(*pair, program.angles, program.quaternions) for pair in pairs])
    moves = at.moves(points.T).T
    moves[last] = 0
    of_moves = _halved_squares(moves, matrices[:, at.last, at.last])
    if costs.quadratic:
        add(costs.quadratic_name, _halved_squares(errors, matrices) - of_moves)
    if matrices[:, at.last, at.last].any():
        add("rate_weight", of_moves)

    linear, quadratic = program.penalties()
    for block in program.blocks:
        if block.soft:
            beyond = excess[:, block.slots]
            add(
                block.argument,
                beyond @ linear[block.slots] + beyond**2 @ quadratic[block.slots] / 2,
            )
    return terms


def _halved_squares(errors: Array, matrices: Array) -> Array:
    return np.asarray(np.einsum("ki,kij,kj->k", errors, matrices, errors) / 2)
