"""The plan's quadratic model, stored once an iteration and solved with its constraints.

    minimise    Σ gₖᵀδzₖ + ½ δzₖᵀHₖδzₖ + ½ β δuₖᵀD δuₖ + the penalties of the inequalities
    subject to  δx₀ = 0,  δxₖ₊₁ = Fₖδzₖ + gapₖ

H is the Hessian of the Lagrangian, at the plan's multipliers and costates.
"""

from fhdp_mpc.solver.arena import (
    CHAIN_RULE,
    CONVEX,
    GAUSS_NEWTON,
    NOT_FINITE,
    RUNNING,
    SAMPLED,
    Arena,
    Function,
)
from fhdp_mpc.solver.core.algebra import add_combination, copy
from fhdp_mpc.solver.core.expansions.curvature import linearise_dynamics
from fhdp_mpc.solver.core.expansions.functions import expand_cost, is_finite, linearise
from fhdp_mpc.solver.core.expansions.placement import (
    choose_centre,
    is_keeping_margin,
    move_into_domain,
    place_samples,
    return_to_plan,
)
from fhdp_mpc.solver.core.globalisation.merit import choose_merit
from fhdp_mpc.solver.core.globalisation.penalty import choose_penalty, relax_penalty
from fhdp_mpc.solver.core.native import stride, tail
from fhdp_mpc.solver.core.qp.inequalities import list_inequalities
from fhdp_mpc.solver.core.qp.interior import solve_interior, start_interior
from fhdp_mpc.solver.core.stage import cost_at, first_output_at, outputs_at
from fhdp_mpc.solver.records import Vector


def _extrapolate_slopes(arena: Arena, outputs: Function, k: int, reference: Vector) -> None:
    """From a centre that has kept clear of a limit back to the plan. Where a constraint has no
    slope, as u₀u₁ in a corner, the centre's would bar every step."""
    stage, point, m = arena.stage, arena.plan.points[k], arena.model.point_size
    if any(outputs.radii[j] != 0 and stage.centre[j] != point[j] for j in range(m)):
        slopes, further = arena.subproblem.output_jacobians[k], arena.subproblem.further_slopes
        copy(stage.lows, stage.centre, m)
        stage.centre[:m] += stage.centre[:m] - point[:m]
        linearise(arena, outputs, k, reference, stage.weights, further, False)
        copy(stage.centre, stage.lows, m)
        slopes[: outputs.size, :m] += slopes[:, :m] - further[:, :m]


def store_stage(arena: Arena, k: int, way: int) -> bool:
    """Expand stage k about the stage's `centre`. False if that is not finite."""
    model, stage, stored, plan = arena.model, arena.stage, arena.subproblem, arena.plan
    m, is_last, zeros = model.point_size, k == model.horizon, arena.scratch.zeros
    expand_cost(arena, k, way == CONVEX)
    cost = cost_at(model, k)
    if cost.values and not is_finite(arena, cost, k):
        return False
    outputs, first = outputs_at(model, k), first_output_at(model, k)
    if outputs.values:
        multipliers, slopes = tail(plan.multipliers[k], first), stored.output_jacobians[k]
        stage.weights[: outputs.size] = multipliers[model.slot_stride :] - multipliers[:]
        reference = tail(plan.points[k], first)
        linearise(arena, outputs, k, reference, stage.weights, slopes, way > GAUSS_NEWTON)
        if outputs.expansion == SAMPLED and not is_keeping_margin(arena):
            _extrapolate_slopes(arena, outputs, k, reference)
        add_combination(stage.gradient, zeros, slopes, outputs.size, m)  # so that a NaN shows
        if not is_finite(arena, outputs, k):
            return False
    if not is_last:
        costate = plan.costates[k + 1]
        linearise_dynamics(arena, k, costate, stored.jacobians[k], False, way >= CHAIN_RULE)
        add_combination(stage.gradient, zeros, stored.jacobians[k], model.state_size, m)
    return_to_plan(arena, k)
    copy(stored.gradients[k], stage.gradient, m)
    copy(stored.hessians[k, 0], stage.hessian[0], m * stride(stage.hessian))
    return is_finite(arena, model.dynamics, k)


def store_within_domain(arena: Arena, k: int, way: int) -> bool:
    """Stage k about the plan, or at the edge of the model's domain from just inside."""
    choose_centre(arena, k)
    if store_stage(arena, k, way):
        return True
    move_into_domain(arena, k)
    return store_stage(arena, k, min(way, GAUSS_NEWTON))


def store_model(arena: Arena, way: int) -> bool:
    arena.search.reducible_cost = 0.0
    place_samples(arena)
    return all(store_within_domain(arena, k, way) for k in range(arena.model.horizon + 1))


def solve_subproblem(arena: Arena, way: int, is_stored: bool) -> int:
    """Fill the gains and the feedforward. After INDEFINITE, it can go on with a larger β."""
    if not is_stored:
        if not store_model(arena, way):
            return NOT_FINITE
        choose_penalty(arena)
        list_inequalities(arena)
        start_interior(arena)
    outcome = solve_interior(arena)
    if outcome == RUNNING and relax_penalty(arena):
        list_inequalities(arena)
        start_interior(arena)
        outcome = solve_interior(arena)
    if outcome == RUNNING:
        choose_merit(arena)
    return outcome
