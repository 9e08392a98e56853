"""How β, the weight that keeps a step short and its model convex, rises and falls."""

from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core.native import native

FIRST_REGULARISATION = 1.0
# Rows pull harder than a cost does, and from a guess with gaps there is more to go wrong.
_FIRST_WITH_ROWS = 10.0
_LEAST_RAISED = 1e-3
_LEAST_RAISED_WITH_ROWS = 1e-6  # a singular arc has next to no curvature
_MOST_REGULARISATION = 1e10
_SHORT_STEP = 0.2


@native
def prepare_for_rows(arena: Arena) -> None:
    if arena.search.is_cold and not arena.plan.iterations:
        arena.plan.regularisation = max(arena.plan.regularisation, _FIRST_WITH_ROWS)


@native
def raise_regularisation(arena: Arena) -> bool:
    """False once it is so large that no step is left."""
    plan = arena.plan
    least = _LEAST_RAISED_WITH_ROWS if plan.is_constrained else _LEAST_RAISED
    plan.regularisation = max(4 * plan.regularisation, least)
    if plan.regularisation < _MOST_REGULARISATION:
        return True
    plan.regularisation = FIRST_REGULARISATION
    return False


@native
def lower_regularisation(arena: Arena, factor: float) -> None:
    """It drops to zero before it becomes subnormal, and slow."""
    plan = arena.plan
    plan.regularisation = plan.regularisation / factor if plan.regularisation > 1e-30 else 0.0


@native
def adapt_regularisation(arena: Arena) -> None:
    """After a step. Where the quadratic model proves right, there is little to guard against."""
    search = arena.search
    miss = abs(search.actual_gain - search.predicted_gain) / abs(search.predicted_gain)
    if not arena.plan.is_constrained:
        lower_regularisation(arena, 10.0 if miss < 0.01 else 2.0)
    elif search.step_length < _SHORT_STEP:  # with a linear cost, β is all that bounds a step
        raise_regularisation(arena)
    elif search.step_length == 1:
        lower_regularisation(arena, 10.0 if miss < 0.25 else 3.0)
