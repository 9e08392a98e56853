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
from fhdp_mpc.solver.core.expansions.curvature import (
    is_reusing_curvature,
    linearise_dynamics,
    take_all_slopes,
)
from fhdp_mpc.solver.core.expansions.ensemble import fit_slopes
from fhdp_mpc.solver.core.expansions.functions import add_value_curvature, expand_cost, is_finite
from fhdp_mpc.solver.core.expansions.placement import (
    choose_centre,
    move_into_domain,
    place_samples,
    return_to_plan,
)
from fhdp_mpc.solver.core.expansions.sigma import add_sigma_value
from fhdp_mpc.solver.core.expansions.unscented import add_unscented_value
from fhdp_mpc.solver.core.stage import cost_at
from fhdp_mpc.solver.records import Matrix


def begin_pass(arena: Arena, way: int) -> None:
    """A CONVEX pass follows one that has failed on the same plan, and takes over its slopes.

    Those that need no V are taken first, so that the processor can keep the model's code at hand.
    """
    place_samples(arena)
    if way != CONVEX:
        arena.stage.first_kept = arena.model.horizon
    if way == CHAIN_RULE and is_reusing_curvature(arena):
        take_all_slopes(arena)
        arena.stage.first_kept = 0


def _linearise(arena: Arena, k: int, way: int) -> Matrix:
    stage, is_inside = arena.stage, not arena.stage.is_at_edge
    if way == ENSEMBLE:
        fit_slopes(arena, k)
        return stage.jacobian
    has_slopes = is_inside and k >= stage.first_kept
    # A sum of squares fails too seldom to repay the memory that its slopes would take.
    if is_inside and arena.model.cost.values and stage.first_kept == k + 1:
        stage.first_kept = k
    is_kept = is_inside and k >= stage.first_kept
    jacobian = arena.subproblem.jacobians[k] if is_kept else stage.jacobian
    linearise_dynamics(arena, k, stage.value_gradient, jacobian, has_slopes, way == CHAIN_RULE)
    return jacobian


def _expand(arena: Arena, k: int, way: int) -> int:
    model, stage = arena.model, arena.stage
    cost = cost_at(model, k)
    expand_cost(arena, k, way == CONVEX)
    if cost.values and not is_finite(arena, cost, k):
        return NOT_FINITE
    outcome = RUNNING
    if k == model.horizon:
        return_to_plan(arena, k)
    elif way == model.value_expansion == UNSCENTED:  # which an export knows, and so drops the rest
        return_to_plan(arena, k)
        outcome = add_unscented_value(arena, k)
    elif way == model.value_expansion == SIGMA_POINTS:
        add_sigma_value(arena, k)
        return_to_plan(arena, k)
    else:  # DDP's Qz = ℓz + FᵀVx and Qzz = ℓzz + Σ Vxᵢ ∇²fᵢ + FᵀSF
        jacobian, slopes = _linearise(arena, k, way), stage.value_gradient
        add_combination(stage.gradient, slopes, jacobian, model.state_size, model.point_size)
        return_to_plan(arena, k)
        add_value_curvature(arena, jacobian)
    return outcome or (RUNNING if is_finite(arena, model.dynamics, k) else NOT_FINITE)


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
