"""The backward pass while no constraint is near. Methods differ only in how they expand Q.

From the last stage to the first, with V(x̂ + δ) ≈ V₀ + Vxᵀδ + ½ δᵀSδ at the next stage:

    Q(z) = ℓ(z) + V(f(z))
    d = −(Quu + βD)⁻¹ Qu          K = (Quu + βD)⁻¹ Qux
    Vx = Qx + Cᵀd                 S = Qxx − CᵀK            C = Qux + βDK

The last line is Hassan and Särkkä's regularised update, shortened. D is `Scales.damping`.
"""

import math

from fhdp_mpc.solver.arena import (
    CHAIN_RULE,
    ENSEMBLE,
    INDEFINITE,
    NO_INVERSE,
    NOT_FINITE,
    RUNNING,
    SIGMA_POINTS,
    UNSCENTED,
    Arena,
)
from fhdp_mpc.solver.core.algebra import add_combination, blocks_in, copy, multiply, symmetrise
from fhdp_mpc.solver.core.box_qp import control_slope, solve_box_qp
from fhdp_mpc.solver.core.expansions.curvature import is_reusing_curvature, linearise_dynamics
from fhdp_mpc.solver.core.expansions.ensemble import fit_slopes
from fhdp_mpc.solver.core.expansions.functions import (
    add_value_curvature,
    expand_cost,
    is_finite,
)
from fhdp_mpc.solver.core.expansions.placement import (
    choose_centre,
    move_into_domain,
    place_samples,
    return_to_plan,
)
from fhdp_mpc.solver.core.expansions.sigma import add_sigma_value
from fhdp_mpc.solver.core.expansions.unscented import add_unscented_value
from fhdp_mpc.solver.core.native import lanes, native


@native
def _expand(arena: Arena, k: int, way: int) -> int:
    """Fill the stage's `gradient` and `hessian` with those of Q."""
    model, stage = arena.model, arena.stage
    cost = model.terminal_cost if k == model.horizon else model.cost
    expand_cost(arena, k)
    if cost.values and not is_finite(arena, cost, k):
        return NOT_FINITE
    outcome = RUNNING
    if k == model.horizon:
        return_to_plan(arena, k)
    elif way == UNSCENTED:
        return_to_plan(arena, k)
        outcome = add_unscented_value(arena, k)
    elif way == SIGMA_POINTS and not arena.search.drops_curvature:
        add_sigma_value(arena, k)
        return_to_plan(arena, k)
    else:  # DDP's Qz = ℓz + FᵀVx and Qzz = ℓzz + Σ Vxᵢ ∇²fᵢ + FᵀSF
        slopes = stage.value_gradient
        if way == ENSEMBLE and not arena.search.drops_curvature:
            fit_slopes(arena, k)
        else:
            linearise_dynamics(arena, k, slopes, stage.jacobian)
        add_combination(stage.gradient, slopes, stage.jacobian, model.state_size, model.point_size)
        return_to_plan(arena, k)
        add_value_curvature(arena, stage.jacobian)
    return outcome or (RUNNING if is_finite(arena, model.dynamics, k) else NOT_FINITE)


@native
def _expand_within_domain(arena: Arena, k: int, way: int) -> int:
    """If the method's own way fails here, the chain rule gets a second try."""
    search, dropped, outcome = arena.search, arena.search.drops_curvature, RUNNING
    choose_centre(arena, k)
    for attempt in range(2):
        if outcome == NOT_FINITE:
            move_into_domain(arena, k)
        outcome = _expand(arena, k, CHAIN_RULE if attempt else way)
        if outcome == RUNNING or (outcome == NO_INVERSE and search.insists_on_inverse):
            break
    search.drops_curvature = dropped
    return outcome


@native
def set_value(arena: Arena) -> None:
    """V becomes the state part of `gradient` and `hessian`."""
    stage = arena.stage
    copy(stage.value_gradient, stage.gradient, arena.model.state_size)
    symmetrise(stage.value_hessian, stage.hessian, arena.model.state_size)


@native
def eliminate_control(arena: Arena, k: int, beta: float) -> None:
    """Store the stage's d and K, and leave the V that they give in `gradient` and `hessian`."""
    stage, scratch, search = arena.stage, arena.scratch, arena.search
    n, s = arena.model.state_size, arena.model.control_size
    hessian, gains, step = stage.hessian, scratch.system, stage.control_step
    for j in range(s):
        damping = arena.plan.regularisation * arena.scales.damping[j]
        if damping > hessian[n + j, n + j] and not stage.clamps[j]:
            search.is_damped = 1
        search.feedforward[k, j] = step[j]
        copy(arena.plan.gains[k, j], gains[j], n)
    for block in range(blocks_in(n)):
        for j in range(s):
            damping = beta * arena.scales.damping[j]
            coupling = lanes(hessian)[n + j, block] + damping * lanes(gains)[j, block]
            lanes(stage.gradient)[block] += step[j] * coupling
            lanes(scratch.product)[j, block] = 0.0 - coupling
            if s == 1:  # too little work to repay `multiply`
                for i in range(n):
                    lanes(hessian)[i, block] -= gains[j, i] * coupling
    if s > 1:
        multiply(hessian, gains, scratch.product, n, s, n, True)


@native
def _minimise_over_control(arena: Arena, k: int) -> int:
    model, stage, multipliers = arena.model, arena.stage, arena.plan.multipliers[k]
    if not solve_box_qp(arena, k):
        return INDEFINITE
    for j in range(model.control_size):
        slot, slope = model.state_size + j, control_slope(arena, j)
        arena.search.predicted_gain -= 0.5 * (stage.gradient[slot] + slope) * stage.control_step[j]
        multipliers[slot] = max(slope, 0.0) if stage.clamps[j] else 0.0
        multipliers[model.slot_stride + slot] = max(-slope, 0.0) if stage.clamps[j] else 0.0
    if not math.isfinite(arena.search.predicted_gain):
        return NOT_FINITE
    eliminate_control(arena, k, arena.plan.regularisation)
    return RUNNING


@native
def backward_pass(arena: Arena) -> int:
    """Fill the gains and the feedforward for the present plan and regularisation."""
    search, horizon = arena.search, arena.model.horizon
    search.predicted_gain, search.uncertainty, search.is_damped = 0.0, 0.0, 0
    search.passes += 1
    uses_chain_rule = search.uses_chain_rule or is_reusing_curvature(arena)
    way = CHAIN_RULE if uses_chain_rule else arena.model.value_expansion
    place_samples(arena)
    for done in range(horizon + 1):
        outcome = _expand_within_domain(arena, horizon - done, way)
        if done and outcome == RUNNING:
            outcome = _minimise_over_control(arena, horizon - done)
        if outcome != RUNNING:
            return outcome
        set_value(arena)
    return RUNNING
