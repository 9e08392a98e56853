"""Lays out a workspace for a problem. Nothing is allocated while solving."""

import math

import numpy as np

from fhdp_mpc.compiler.seam import LANES, padded
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.solver.expansions import Expansions
from fhdp_mpc.solver.records import aligned_zeros
from fhdp_mpc.solver.workspace import (
    MOST_STEP_ITERATIONS,
    STEP_LENGTH_COUNT,
    TRIAL_COUNT,
    Workspace,
)

MAX_WORKSPACE_BYTES = 2**30


def allocate(problem: Problem, expansions: Expansions) -> Workspace:
    ws = Workspace(
        state_size=problem.state_size, control_size=problem.control_size, horizon=problem.horizon
    )
    for name, function in expansions.functions.items():
        setattr(ws, name, function)
    _set_limits(ws, problem)
    shapes = array_shapes(problem, ws.constraints.size, ws.bound_count, expansions.most_samples)
    for name, shape in shapes.items():
        setattr(ws, name, aligned_zeros(*shape))
    np.fill_diagonal(ws.identity, 1)
    ws.step_lengths[:STEP_LENGTH_COUNT] = 0.5 ** np.arange(STEP_LENGTH_COUNT)
    ws.angles, ws.angle_count = np.array(problem.angles, np.int64), len(problem.angles)

    n, m = problem.state_size, problem.state_size + problem.control_size
    if weights := problem._parts.weights:
        ws.stage_weight[:n, :n], ws.stage_weight[n:m, n:m] = weights.state, weights.control
        ws.weight_is_diagonal = not np.triu(ws.stage_weight, 1).any()
    return ws


def array_shapes(
    problem: Problem, constraints: int = 0, bounds: int = 0, samples: int = 0
) -> dict[str, tuple[int, ...]]:
    """The shape of each array of floats. Refuses a problem for which they are too large."""
    n, s, stages = problem.state_size, problem.control_size, problem.horizon + 1
    m, row, blocks = n + s, padded(n + s), TRIAL_COUNT // LANES
    shapes: dict[str, tuple[int, ...]] = {
        "start": (n,),
        "plan": (stages, row),
        "gains": (stages - 1, s, padded(n)),
        "feedforward": (stages - 1, s),
        "excess": (stages, constraints),
        "multipliers": (stages, constraints + bounds),
        "trials": (blocks, stages, LANES * m),
        "trial_excess": (blocks, stages, LANES * constraints),
        "value_hessian": (n, padded(n)),
        "jacobian": (max(n, constraints), row),
        "system": (row, 2 * row + LANES),
        "cloud": (padded(2 * m), row),
        "changes": (samples,),
        "scores": (max(samples + 2 * LANES, TRIAL_COUNT),),
        "history": (MOST_STEP_ITERATIONS + 1,),
        "errors": (LANES * m,),
        "zeros": (max(row, constraints, TRIAL_COUNT),),
    }
    for shape, names in [
        ((row, row), "stage_weight terminal_weight goal_weight hessian identity"),
        ((row, row), "product square root"),
        ((row,), "value_gradient gradient"),
        ((s,), "clamps control_step random_low random_high"),
        ((constraints,), "output_weights output_curvature"),
        ((TRIAL_COUNT,), "step_lengths batch_lengths trial_costs trial_merits"),
        ((padded(2 * m) // LANES, LANES * row), "points images"),
    ]:
        shapes |= dict.fromkeys(names.split(), shape)
    size = 8 * sum(math.prod(shape) for shape in shapes.values())
    if size > MAX_WORKSPACE_BYTES:
        raise ValueError(
            f"This problem needs a workspace of {size:,} bytes, and the limit is "
            f"{MAX_WORKSPACE_BYTES:,}. Shorten the horizon, or use fewer states or constraints."
        )
    return shapes


def _set_limits(ws: Workspace, problem: Problem) -> None:
    ws.control_low, ws.control_high = problem.control_bounds
    limits = np.array(problem.state_bounds)
    sides, states = np.nonzero(np.isfinite(limits))
    ws.bound_count, ws.bound_states = len(states), states.astype(np.int64)
    ws.bound_signs, ws.bounds = 2.0 * sides - 1, limits[sides, states]
