"""Finds an iteration's feedforward and gains, from a model that is made convex if it is not.

While no constraint is near, that is one backward pass. Otherwise it solves a subproblem with rows,
which makes the method sequential quadratic programming.
"""

from fhdp_mpc.solver.arena import INDEFINITE, RUNNING, STALLED, Arena
from fhdp_mpc.solver.core.backward import backward_pass
from fhdp_mpc.solver.core.constraints.entries import list_entries
from fhdp_mpc.solver.core.constraints.interior import solve_interior
from fhdp_mpc.solver.core.constraints.interior_start import start_interior
from fhdp_mpc.solver.core.constraints.merit import choose_merit
from fhdp_mpc.solver.core.constraints.prices import choose_price, is_far_from_feasible, relent
from fhdp_mpc.solver.core.constraints.subproblem import store_subproblem
from fhdp_mpc.solver.core.native import native
from fhdp_mpc.solver.core.regularisation import prepare_for_rows, raise_regularisation

# Curvature that needs more regularisation than this comes of multipliers that are still wrong.
_MOST_FOR_CURVATURE = 1e3


@native
def _solve_stored(arena: Arena) -> int:
    outcome = solve_interior(arena)
    if outcome == RUNNING and relent(arena):
        list_entries(arena)
        start_interior(arena)
        outcome = solve_interior(arena)
    if outcome == RUNNING:
        choose_merit(arena)
    return outcome


@native
def _expand_and_solve(arena: Arena, drops_curvature: bool) -> int:
    arena.search.drops_curvature = drops_curvature
    if not arena.plan.is_constrained:
        return backward_pass(arena)
    outcome = store_subproblem(arena)
    if outcome != RUNNING:
        return outcome
    prepare_for_rows(arena)
    choose_price(arena)
    list_entries(arena)
    start_interior(arena)
    return _solve_stored(arena)


@native
def _prefers_gauss_newton(arena: Arena) -> bool:
    """To regularisation, whose search takes many passes.

    Rows that give way also scale the curvature, until no β leaves any feedback.
    """
    search = arena.search
    is_forced = arena.plan.is_constrained and (not search.is_cold or is_far_from_feasible(arena))
    return bool(search.is_hurried or is_forced)


@native
def find_direction(arena: Arena) -> int:
    plan, search = arena.plan, arena.search
    has_no_costates = plan.is_constrained != 0 and plan.barrier == 0
    outcome = _expand_and_solve(arena, has_no_costates)
    if outcome == INDEFINITE and not search.drops_curvature and _prefers_gauss_newton(arena):
        outcome = _expand_and_solve(arena, True)
    search.was_indefinite, first = outcome == INDEFINITE, plan.regularisation
    while outcome == INDEFINITE:
        if not raise_regularisation(arena):
            return STALLED
        if not plan.is_constrained:
            outcome = backward_pass(arena)
        elif search.drops_curvature or plan.regularisation < max(_MOST_FOR_CURVATURE, 10 * first):
            outcome = _solve_stored(arena)
        else:
            plan.regularisation = first
            outcome = _expand_and_solve(arena, True)
    return outcome
