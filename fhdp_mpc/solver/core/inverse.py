"""Runs a batch of points backward through the dynamics, for UDP."""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.core.algebra import blocks_in, copy, rows_to_batch, solve
from fhdp_mpc.solver.core.native import call_kernel, lanes, native, stride
from fhdp_mpc.solver.core.stage import parameters_at
from fhdp_mpc.solver.workspace import ABSENT, NO_INVERSE, NOT_FINITE, RUNNING, Function, Workspace

_NEWTON_ROUNDS = 20


@native
def _evaluate(ws: Workspace, function: Function, k: int, count: int) -> None:
    """`images` = function(`points`)."""
    step = stride(ws.points)
    call_kernel(function.values, (parameters_at(ws, k), ws.points, step, ws.images, step, count))


@native
def _invert_jacobian(ws: Workspace, k: int) -> int:
    """Put (∂f/∂x)⁻¹ in columns n…2n of `system`, by central differences."""
    n, m = ws.state_size, ws.state_size + ws.control_size
    for point in range(2 * n):
        for i in range(m):
            step = 1e-5 * max(1.0, abs(ws.plan[k, i])) * ws.identity[point >> 1, i]
            entry = ws.plan[k, i] + (-step if point & 1 else step)
            ws.points[point >> 2, LANES * i + (point & 3)] = entry
    _evaluate(ws, ws.dynamics, k, 2 * n)
    for i in range(n):
        for j in range(n):
            pair, lane = ws.images[j >> 1], LANES * i + 2 * (j & 1)
            step = 1e-5 * max(1.0, abs(ws.plan[k, j]))
            ws.system[i, j] = (pair[lane] - pair[lane + 1]) / (2 * step)
            ws.system[i, n + j] = ws.identity[i, j]
            if not math.isfinite(ws.system[i, j]):
                return NOT_FINITE
    return RUNNING if solve(ws.system, n, 2 * n) else NO_INVERSE


@native
def _invert_dynamics(ws: Workspace, k: int) -> int:
    """Solve f(x, u) = target for each point, by Newton's method with the plan's Jacobian."""
    n, m = ws.state_size, ws.state_size + ws.control_size
    outcome = _invert_jacobian(ws, k)
    if outcome != RUNNING:
        return outcome
    for point in range(2 * m):
        for i in range(m):
            entry = ws.plan[k, i] if i < n else ws.cloud[point, i]
            ws.points[point >> 2, LANES * i + (point & 3)] = entry
    first = miss = 0.0
    for turn in range(_NEWTON_ROUNDS):
        _evaluate(ws, ws.dynamics, k, 2 * m)
        last, miss = miss, 0.0
        for point in range(2 * m):
            block, lane = point >> 2, point & 3
            for j in range(n):
                residual = ws.images[block, LANES * j + lane] - ws.cloud[point, j]
                miss += abs(residual)
                for i in range(n):
                    ws.points[block, LANES * i + lane] -= ws.system[i, n + j] * residual
        first = first if turn else miss
        is_rounding = 0.9 * last < miss <= 1e-2 * first  # as in a float32 model
        if is_rounding or not miss > 1e-7 * first:
            break
    for block in range(blocks_in(2 * m)):
        copy(ws.images[block], ws.points[block], LANES * n)
    if not math.isfinite(miss):  # outside the model's domain, which says nothing of an inverse
        return NOT_FINITE
    return RUNNING if miss <= 1e-2 * first else NO_INVERSE


@native
def send_backward(ws: Workspace, k: int) -> int:
    """Fill `images` with the (x, u) from which each (x_next, u) in `cloud` is reached."""
    n, m = ws.state_size, ws.state_size + ws.control_size
    outcome = RUNNING
    if ws.backward_dynamics.expansion != ABSENT:
        rows_to_batch(ws.points, ws.cloud, 2 * m, m)
        _evaluate(ws, ws.backward_dynamics, k, 2 * m)
    else:
        outcome = _invert_dynamics(ws, k)
    for block in range(blocks_in(2 * m)):
        for i in range(n, m):
            lanes(ws.images)[block, i] = lanes(ws.points)[block, i]
    return outcome
