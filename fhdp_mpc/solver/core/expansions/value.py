"""The quadratic model of Q(z) = ℓ(z) + V(f(z)) at one stage, in each of the methods' ways."""

from fhdp_mpc.solver.arena import (
    CHAIN_RULE,
    CONVEX,
    ENSEMBLE,
    GAUSS_NEWTON,
    NO_INVERSE,
    NOT_FINITE,
    RUNNING,
    SIGMA_POINTS,
    UNSCENTED,
    Arena,
)
from fhdp_mpc.solver.core.algebra import add_combination, copy
from fhdp_mpc.solver.core.expansions.curvature import linearise_dynamics
from fhdp_mpc.solver.core.expansions.ensemble import fit_slopes
from fhdp_mpc.solver.core.expansions.functions import add_value_curvature, expand_cost, is_finite
from fhdp_mpc.solver.core.expansions.placement import (
    choose_centre,
    move_into_domain,
    return_to_plan,
)
from fhdp_mpc.solver.core.expansions.sigma import add_sigma_value
from fhdp_mpc.solver.core.expansions.unscented import add_unscented_value
from fhdp_mpc.solver.core.native import native, stride


@native
def _linearise(arena: Arena, k: int, way: int) -> None:
    """A CONVEX pass follows one that has failed on the same plan, and takes over its slopes."""
    model, stage, kept = arena.model, arena.stage, arena.subproblem.jacobians[k, 0]
    size = model.state_size * stride(stage.jacobian)
    if way == CONVEX and k >= stage.first_kept and not stage.is_at_edge:
        copy(stage.jacobian[0], kept, size)
        return
    linearise_dynamics(arena, k, stage.value_gradient, stage.jacobian, way == CHAIN_RULE)
    if model.cost.values and stage.first_kept == k + 1 and not stage.is_at_edge:
        stage.first_kept = k  # a sum of squares fails too seldom to repay this
        copy(kept, stage.jacobian[0], size)


@native
def _expand(arena: Arena, k: int, way: int) -> int:
    model, stage = arena.model, arena.stage
    cost = model.terminal_cost if k == model.horizon else model.cost
    expand_cost(arena, k, way == CONVEX)
    if cost.values and not is_finite(arena, cost, k):
        return NOT_FINITE
    outcome = RUNNING
    if k == model.horizon:
        stage.first_kept = stage.first_kept if way == CONVEX else k
        return_to_plan(arena, k)
    elif way == UNSCENTED:
        return_to_plan(arena, k)
        outcome = add_unscented_value(arena, k)
    elif way == SIGMA_POINTS:
        add_sigma_value(arena, k)
        return_to_plan(arena, k)
    else:  # DDP's Qz = ℓz + FᵀVx and Qzz = ℓzz + Σ Vxᵢ ∇²fᵢ + FᵀSF
        slopes = stage.value_gradient
        if way == ENSEMBLE:
            fit_slopes(arena, k)
        else:
            _linearise(arena, k, way)
        add_combination(stage.gradient, slopes, stage.jacobian, model.state_size, model.point_size)
        return_to_plan(arena, k)
        add_value_curvature(arena, stage.jacobian)
    return outcome or (RUNNING if is_finite(arena, model.dynamics, k) else NOT_FINITE)


@native
def expand_action_value(arena: Arena, k: int, way: int) -> int:
    """Fill the stage's `gradient` and `hessian`. Where that way fails, take Gauss–Newton's."""
    outcome = RUNNING
    if arena.plan.has_gaps:  # V has been carried across the gap, where no points are placed
        way = min(way, CHAIN_RULE)
    choose_centre(arena, k)
    for attempt in range(2):
        if outcome == NOT_FINITE:
            move_into_domain(arena, k)
        outcome = _expand(arena, k, min(way, GAUSS_NEWTON) if attempt else way)
        if outcome == RUNNING or (outcome == NO_INVERSE and arena.search.renews_scales):
            break
    return outcome
