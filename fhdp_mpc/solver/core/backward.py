"""The backward pass, which every method shares but for how it expands Q."""

import math

from fhdp_mpc.solver.core.algebra import add_combination, add_scaled, blocks_in, copy, multiply
from fhdp_mpc.solver.core.box_qp import solve_box_qp
from fhdp_mpc.solver.core.ddp import add_value_curvature, differentiate
from fhdp_mpc.solver.core.native import lanes, native
from fhdp_mpc.solver.core.spdp import add_sigma_value, fit, sample, sample_and_fit
from fhdp_mpc.solver.core.stage import parameters_at, wrap_angles
from fhdp_mpc.solver.core.udp import add_unscented_value
from fhdp_mpc.solver.workspace import (
    INDEFINITE,
    NOT_FINITE,
    QUADRATIC,
    RUNNING,
    SIGMA_FIT,
    TAYLOR,
    UNSCENTED,
    Workspace,
)


@native
def _expand_cost(ws: Workspace, k: int) -> None:
    """Start Q's `gradient` and `hessian` as those of the cost."""
    m, last = ws.state_size + ws.control_size, k == ws.horizon
    function = ws.terminal_cost if last else ws.cost
    weight = ws.terminal_weight if last else ws.stage_weight  # zero for a cost function
    for block in range(blocks_in(m)):
        lanes(ws.gradient)[block] = 0.0
        for i in range(m):
            lanes(ws.hessian)[i, block] = lanes(weight)[i, block]
    if function.expansion == QUADRATIC:
        goal, errors = parameters_at(ws, k), ws.errors
        for i in range(m):
            errors[i] = ws.plan[k, i] - goal[i]
        wrap_angles(ws, errors)
        if ws.weight_is_diagonal and not last:
            for i in range(m):
                ws.gradient[i] = weight[i, i] * errors[i]
        else:
            add_combination(ws.gradient, errors, weight, m, m)
    elif function.expansion == TAYLOR:
        differentiate(ws, function, k, ws.identity[0], 0)
    elif function.expansion == SIGMA_FIT:
        sample(ws, function, k, ws.zeros, ws.identity[0], ws.zeros)
        fit(ws, function)


@native
def _add_state_bounds(ws: Workspace, k: int) -> None:
    for j in range(ws.bound_count):
        i, sign = ws.bound_states[j], ws.bound_signs[j]
        excess = sign * (ws.plan[k, i] - ws.bounds[j])
        force = ws.multipliers[k, ws.constraints.size + j] + ws.penalty * excess
        if force > 0:
            ws.gradient[i] += sign * force
            ws.hessian[i, i] += ws.penalty


@native
def _add_constraints(ws: Workspace, k: int) -> None:
    m, function = ws.state_size + ws.control_size, ws.constraints
    forces, stiffness = ws.output_weights, ws.output_curvature
    active = False
    for j in range(function.size):
        forces[j] = max(ws.multipliers[k, j] + ws.penalty * ws.excess[k, j], 0.0)
        stiffness[j] = ws.penalty if forces[j] > 0 else 0.0
        active |= forces[j] > 0
    if active and function.expansion == SIGMA_FIT:
        sample_and_fit(ws, function, k, ws.excess[k], forces, stiffness)
    elif active:
        differentiate(ws, function, k, forces, ws.drops_curvature)
        for j in range(function.size):
            for i in range(m if stiffness[j] else 0):
                add_scaled(ws.hessian[i], stiffness[j] * ws.jacobian[j, i], ws.jacobian[j], m)


@native
def _set_value(ws: Workspace) -> None:
    """V becomes the state part of `gradient` and `hessian`."""
    copy(ws.value_gradient, ws.gradient, ws.state_size)
    for i in range(ws.state_size):
        for j in range(i + 1):
            entry = 0.5 * (ws.hessian[i, j] + ws.hessian[j, i])
            ws.value_hessian[i, j] = ws.value_hessian[j, i] = entry


@native
def _minimise_over_control(ws: Workspace, k: int) -> int:
    """Find the stage's step d and gain K, and the value function that they leave.

    With C = Qux + βK, the usual updates shorten to Vx = Qx + Cᵀd and S = Qxx − CᵀK.
    """
    n, s, beta = ws.state_size, ws.control_size, ws.regularisation
    hessian, gains, step = ws.hessian, ws.system, ws.control_step
    solved = solve_box_qp(ws, ws.plan[k])
    is_finite = True
    for j in range(s):
        is_finite &= abs(ws.gradient[n + j] + hessian[n + j, n + j]) < math.inf
        for i in range(n if solved else 0):
            is_finite &= abs(gains[j, i]) < math.inf
    if not (solved and is_finite):
        return INDEFINITE if is_finite else NOT_FINITE

    for j in range(s):
        slope = ws.gradient[n + j]
        for i in range(s):
            slope += 0.5 * hessian[n + j, n + i] * step[i]
        ws.predicted_gain -= slope * step[j]
        if beta > hessian[n + j, n + j] and not ws.clamps[j]:
            ws.is_damped = 1
        ws.feedforward[k, j] = step[j]
        copy(ws.gains[k, j], gains[j], n)
    for block in range(blocks_in(n)):
        for j in range(s):
            coupling = lanes(hessian)[n + j, block] + beta * lanes(gains)[j, block]
            lanes(ws.gradient)[block] += step[j] * coupling
            lanes(ws.product)[j, block] = 0.0 - coupling
            for i in range(n if s == 1 else 0):  # too little work to repay `multiply`
                lanes(hessian)[i, block] -= gains[j, i] * coupling
    if s > 1:
        multiply(hessian, gains, ws.product, n, s, n, True)
    return RUNNING


@native
def backward_pass(ws: Workspace) -> int:
    """Fill `gains` and `feedforward` for the present plan and regularisation."""
    ws.predicted_gain, ws.is_damped = 0.0, 0
    for done in range(ws.horizon + 1):
        k = ws.horizon - done
        _expand_cost(ws, k)
        if k:
            _add_state_bounds(ws, k)
        if done:
            _add_constraints(ws, k)
            outcome = RUNNING
            if ws.dynamics.expansion == TAYLOR:
                differentiate(ws, ws.dynamics, k, ws.value_gradient, ws.drops_curvature)
                add_value_curvature(ws)
            elif ws.dynamics.expansion == UNSCENTED:
                outcome = add_unscented_value(ws, k)
            else:
                add_sigma_value(ws, k)
            outcome = outcome or _minimise_over_control(ws, k)
            if outcome != RUNNING:
                return outcome
        _set_value(ws)
    return RUNNING
