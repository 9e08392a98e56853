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
from fhdp_mpc.solver.core.algebra import add_combination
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
from fhdp_mpc.solver.core.native import native


@native
def _expand(arena: Arena, k: int, way: int) -> int:
    model, stage = arena.model, arena.stage
    cost = model.terminal_cost if k == model.horizon else model.cost
    expand_cost(arena, k, way == CONVEX)
    if cost.values and not is_finite(arena, cost, k):
        return NOT_FINITE
    outcome = RUNNING
    if k == model.horizon:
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
            linearise_dynamics(arena, k, slopes, stage.jacobian, way == CHAIN_RULE)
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
