"""Algorithms 1 and 2 of Hassan and Särkkä. The methods differ only in how they expand Q.

With V(x̂ + δ) ≈ V₀ + Vxᵀδ + ½ δᵀSδ at the next stage, and Q(z) = ℓ(z) + V(f(z)):

    d = −(Quu + βD)⁻¹ Qu        K = (Quu + βD)⁻¹ Qux        u = û + αd − K(x − x̂)

Near a constraint, d and K solve a quadratic program instead, which makes the same loop SQP.
"""

from fhdp_mpc.solver.arena import BLOCKED, CONVEX, INDEFINITE, RUNNING, STALLED, Arena
from fhdp_mpc.solver.core.expansions.value import begin_pass, expand_action_value
from fhdp_mpc.solver.core.globalisation.line_search import search_line, search_negative_curvature
from fhdp_mpc.solver.core.globalisation.regularisation import (
    adapt_regularisation,
    drop_regularisation,
    has_made_progress,
    keeps_to_paper,
    raise_regularisation,
    recover,
)
from fhdp_mpc.solver.core.globalisation.termination import (
    is_optimal,
    is_stationary,
    note_cost_floor,
    verdict,
)
from fhdp_mpc.solver.core.qp.box import minimise_over_control
from fhdp_mpc.solver.core.qp.riccati import cross_gap, set_value
from fhdp_mpc.solver.core.qp.subproblem import solve_subproblem


def backward_pass(arena: Arena, way: int) -> int:
    """Algorithm 1: fill d, K and the reduction of the cost that they are expected to give."""
    search, horizon = arena.search, arena.model.horizon
    search.expected_reduction = search.duality_gap = search.reducible_cost = 0.0
    search.passes += 1
    begin_pass(arena, way)
    for done in range(horizon + 1):
        k = horizon - done
        if done and arena.plan.has_gaps:
            search.expected_reduction -= cross_gap(arena.stage, arena.plan.gaps[k], arena.model)
        outcome = expand_action_value(arena, k, way)
        if done and outcome == RUNNING:
            outcome = minimise_over_control(arena, k)
        if outcome != RUNNING:
            return outcome
        set_value(arena, arena.model.control_size if done else 0)
    return RUNNING


def _solve_model(arena: Arena, way: int, is_expanded: bool) -> int:
    if arena.plan.is_constrained:
        return solve_subproblem(arena, way, is_expanded)
    return backward_pass(arena, way)


def find_direction(arena: Arena) -> int:
    """Solve the model. If it is not convex, take Gauss and Newton's, and then raise β."""
    search, way = arena.search, arena.search.way
    search.is_regularised, search.closes_gaps = arena.plan.regularisation > 0, arena.plan.has_gaps
    search.lacks_slopes = 0
    outcome = _solve_model(arena, way, False)
    search.is_indefinite = outcome == INDEFINITE
    while outcome == INDEFINITE:
        if way != CONVEX and not keeps_to_paper(arena):
            way, outcome = CONVEX, _solve_model(arena, CONVEX, False)
        else:
            outcome = _solve_model(arena, way, True) if raise_regularisation(arena) else STALLED
    note_cost_floor(arena)
    return outcome


def _leave_saddle(arena: Arena) -> bool:
    """Step along the curvature that made the model indefinite. False if that gains nothing."""
    arena.plan.regularisation = 0.0
    raise_regularisation(arena)
    if _solve_model(arena, arena.search.way, False) != INDEFINITE:
        return False
    if search_negative_curvature(arena):
        return True
    find_direction(arena)  # the failed pass has spoilt the gains
    return False


def iterate(arena: Arena) -> int:
    """One iteration of Algorithm 2. Returns RUNNING, or why there should be no other."""
    outcome = BLOCKED
    while outcome == BLOCKED:  # the step has met a limit that its model left out
        outcome = find_direction(arena)
        if outcome == RUNNING and is_stationary(arena) and drop_regularisation(arena):
            outcome = find_direction(arena)
        if outcome != RUNNING:
            return outcome
        outcome = search_line(arena)
    if is_optimal(arena):
        return RUNNING if arena.search.is_indefinite and _leave_saddle(arena) else verdict(arena)
    return adapt_regularisation(arena) if has_made_progress(arena) else recover(arena)
