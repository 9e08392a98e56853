"""Whether a function reads `p.time`. If none does, the stages may share their parameters."""

import numpy as np

from fhdp_mpc.lowering.terms import Piece
from fhdp_mpc.problem.errors import TimeUnknownError
from fhdp_mpc.problem.problem import Problem


def reads_time(problem: Problem, piece: Piece) -> bool:
    """A black box is called once, with no clock, to see whether it misses one."""
    if piece.kernels is not None:
        clock = "parameters", piece.layout.time_column
        nodes = piece.kernels.expression.graph.nodes
        return any(node.operation == "input" and node.payload == clock for node in nodes)
    if not piece.function.takes_parameters:
        return False
    p = problem._parts.parameters_at(0)
    state, control = np.zeros(problem.state_size), np.zeros(problem.control_size)
    if problem._parts.costs.quadratic:
        state, control = p.goal, p.control_goal
    p._clock = None
    try:
        with np.errstate(all="ignore"):
            piece.function(
                np.clip(state, *problem.state_bounds), np.clip(control, *problem.control_bounds), p
            )
    except Exception as error:  # the solver will meet any other that matters
        return isinstance(error, TimeUnknownError)
    return False
