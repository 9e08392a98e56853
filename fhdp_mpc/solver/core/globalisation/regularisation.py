"""How β, which keeps a step short and its model convex, rises and falls; and what else is tried
when no step lowers the cost."""

from fhdp_mpc.solver.arena import CHAIN_RULE, RUNNING, STALLED, Arena
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.expansions.placement import is_keeping_margin, is_smoothing, widen_points
from fhdp_mpc.solver.core.globalisation.termination import is_biased, is_stationary


def keeps_to_paper(arena: Arena) -> bool:
    """So do a user's wide points: the true cost cannot judge their model, nor slopes replace it."""
    has_wide_points = arena.model.has_own_points != 0 and is_smoothing(arena)
    return arena.options.follows_paper != 0 or has_wide_points


def raise_regularisation(arena: Arena) -> bool:
    """False once it is so large that no step is left."""
    plan = arena.plan
    factor = 2.0 if arena.options.follows_paper else tuning.RAISING
    plan.regularisation = factor * plan.regularisation or tuning.LEAST_REGULARISATION
    if plan.regularisation * tuning.NEGLIGIBLE < tuning.FIRST_REGULARISATION:
        return True
    plan.regularisation = tuning.FIRST_REGULARISATION
    return False


def drop_regularisation(arena: Arena) -> bool:
    """A short step proves nothing while β may be its cause. False if β is needed, or is gone."""
    if arena.search.is_regularised and not arena.search.rejections:
        arena.plan.regularisation = 0.0
        return True
    return False


def has_made_progress(arena: Arena) -> bool:
    """A step that β has shrunk to nothing is none."""
    search = arena.search
    return search.step_length > 0 and not (search.rejections and is_stationary(arena))


def adapt_regularisation(arena: Arena) -> int:
    """After a step. The paper halves β; it falls faster where the model was right, and rises
    after a short step, as a trust region would shrink."""
    search, plan = arena.search, arena.plan
    error, search.rejections = abs(search.actual_reduction - search.expected_reduction), 0
    if keeps_to_paper(arena):
        plan.regularisation /= 2
        return RUNNING
    # After a Newton step that went just as expected, only the test of optimality is left to do.
    if search.step_length == 1 and error <= search.negligible and not search.is_regularised:
        search.avoids_bias |= is_biased(arena)
    if search.step_length < tuning.SHORT_STEP and (plan.is_constrained or not search.closes_gaps):
        search.short_steps += plan.violation < tuning.CLEAR and not is_smoothing(arena)
        raise_regularisation(arena)
        # On a smooth cost, β would have made the model right long ago.
        if search.short_steps > tuning.PATIENCE:
            widen_points(arena)
        return RUNNING
    if search.step_length == 1 and error <= tuning.TRUSTED_ERROR * abs(search.expected_reduction):
        plan.regularisation, search.short_steps = plan.regularisation / tuning.FAST_LOWERING, 0
    else:
        plan.regularisation /= 2
    if plan.regularisation < tuning.LEAST_REGULARISATION:
        plan.regularisation = 0.0
    return RUNNING


def recover(arena: Arena) -> int:
    """After no step. The cause may be a biased model, a kink, or else too long a step."""
    search = arena.search
    if is_smoothing(arena) or (is_keeping_margin(arena) and not search.rejections):
        return RUNNING
    is_rough = search.way > CHAIN_RULE and not arena.model.has_own_points
    if arena.plan.is_constrained:  # the subproblem may have been solved too roughly
        is_rough = search.duality_gap > abs(search.expected_reduction)
    if is_rough and not search.avoids_bias:
        search.avoids_bias = 1
        return RUNNING
    is_stuck = search.rejections and is_stationary(arena)
    search.rejections += 1
    if not is_stuck and raise_regularisation(arena):
        return RUNNING
    arena.plan.regularisation = tuning.FIRST_REGULARISATION
    return RUNNING if widen_points(arena) else STALLED
