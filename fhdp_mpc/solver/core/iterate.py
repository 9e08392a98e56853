"""One iteration, and the loop over iterations.

An iteration finds a direction, searches along it, and judges the result. While no constraint is
near, the direction is one backward pass. Otherwise it solves a subproblem with rows, which makes
the method sequential quadratic programming with a nonlinear rollout.
"""

from fhdp_mpc.solver.arena import (
    ABORTED,
    BLOCKED,
    CHAIN_RULE,
    CONVERGED,
    INDEFINITE,
    INFEASIBLE,
    LATE,
    RUNNING,
    STALLED,
    STEP_LENGTH_COUNT,
    UNBOUNDED,
    Arena,
)
from fhdp_mpc.solver.core.backward import backward_pass
from fhdp_mpc.solver.core.constraints.entries import (
    is_any_row_active,
    largest_force,
    list_entries,
    update_multipliers,
)
from fhdp_mpc.solver.core.constraints.interior import solve_interior, start_interior
from fhdp_mpc.solver.core.constraints.merit import choose_merit
from fhdp_mpc.solver.core.constraints.subproblem import store_subproblem
from fhdp_mpc.solver.core.line_search import search_line
from fhdp_mpc.solver.core.native import native
from fhdp_mpc.solver.core.outside import is_aborted, now, report_iteration
from fhdp_mpc.solver.core.sampling.rounds import sample_iteration
from fhdp_mpc.solver.core.scales import measure_scales
from fhdp_mpc.solver.core.tolerances import negligible_gain

_MOST_REGULARISATION = 1e10
_MOST_PRICE = 1e7
# A cost that has fallen by this many times its first scale is taken to fall for ever.
_BOTTOMLESS = 1e12
_LEAST_CONSTRAINED_REGULARISATION = 1e-06
_LEAST_REGULARISATION = 0.001
_SHORT_STEP = 0.2
_GOOD_MODEL = 0.25
_RELAXATION = 3.0
_FAR_FROM_FEASIBLE = 0.01
_LEAST_MULTIPLIER_STEP = 0.0


@native
def _raise_regularisation(arena: Arena) -> bool:
    """False once it is so large that no step is left."""
    plan = arena.plan
    least = _LEAST_CONSTRAINED_REGULARISATION if plan.is_constrained else _LEAST_REGULARISATION
    plan.regularisation = max(4 * plan.regularisation, least)
    if plan.regularisation < _MOST_REGULARISATION:
        return True
    plan.regularisation = 1.0
    return False


@native
def _adapt_regularisation(arena: Arena) -> None:
    """After a step. Where the quadratic model proves right, there is little to guard against."""
    plan, search = arena.plan, arena.search
    miss = abs(search.actual_gain - search.predicted_gain)
    if not plan.is_constrained:
        plan.regularisation /= 10 if miss < 0.01 * search.predicted_gain else 2
    elif search.step_length < _SHORT_STEP:
        _raise_regularisation(arena)
    elif search.step_length == 1:
        plan.regularisation /= (
            10 if miss < _GOOD_MODEL * abs(search.predicted_gain) else _RELAXATION
        )
    if plan.regularisation < 1e-30:  # before halving makes it subnormal, and slow
        plan.regularisation = 0.0


@native
def _is_blurred(arena: Arena) -> bool:
    """SPDP's covariance has yet to reach its floor."""
    return arena.scales.width > arena.options.least_width


@native
def _is_giving_way(arena: Arena) -> bool:
    """Some hard row's multiplier has reached its price."""
    return largest_force(arena, True) > 0.9 * arena.plan.price * arena.scales.cost


@native
def _try_direction(arena: Arena, is_expanded: bool) -> int:
    if not arena.plan.is_constrained:
        return backward_pass(arena)
    if not is_expanded:
        outcome = store_subproblem(arena)
        if outcome != RUNNING:
            return outcome
        list_entries(arena)
        start_interior(arena)
    outcome = solve_interior(arena)
    if outcome == RUNNING:
        choose_merit(arena)
    return outcome


@native
def find_direction(arena: Arena) -> int:
    """Make the model convex: by Gauss–Newton where time is short, else by regularisation."""
    plan, search = arena.plan, arena.search
    # With no gains and no multipliers yet, a costate could be anything.
    search.drops_curvature = plan.has_gaps and not plan.barrier
    outcome = _try_direction(arena, False)
    if outcome == INDEFINITE and not search.drops_curvature:
        # The forces of rows that give way scale the curvature, until no β leaves any feedback.
        is_forced = plan.is_constrained and (
            plan.violation > _FAR_FROM_FEASIBLE or not search.is_cold
        )
        if search.is_hurried or is_forced:
            search.drops_curvature = 1
            outcome = _try_direction(arena, False)
    search.was_indefinite = outcome == INDEFINITE
    while outcome == INDEFINITE:
        outcome = _try_direction(arena, True) if _raise_regularisation(arena) else STALLED
    return outcome


@native
def _judge_constraints(arena: Arena) -> int:
    """The cost has settled. Rows that still give way get a higher price, up to a point."""
    plan = arena.plan
    if plan.last_violated < 0:
        return CONVERGED
    if not _is_giving_way(arena):  # so it is the rollout that has missed, or the start
        return RUNNING if plan.last_violated else INFEASIBLE
    # In an episode, a push or noise breaks the first stages' rows whatever their price.
    is_lasting = arena.search.is_cold or plan.last_violated >= arena.model.horizon - 1
    if not is_lasting or plan.price >= _MOST_PRICE:
        return INFEASIBLE
    plan.price *= 10
    return RUNNING


@native
def _judge_settled(arena: Arena) -> int:
    """There is next to nothing to gain. That proves nothing if β is what made the step short."""
    plan, search = arena.plan, arena.search
    if not search.is_damped or (search.was_indefinite and plan.regularisation <= 1):
        plan.regularisation /= 2
        return _judge_constraints(arena)
    if search.was_indefinite or plan.rejections:
        plan.regularisation = min(plan.regularisation, 1.0)
        return STALLED
    plan.regularisation = plan.regularisation / 10 if plan.regularisation > 1e-30 else 0.0
    return RUNNING


@native
def _recover(arena: Arena) -> int:
    """No step gained. Sigma points that are sent through V are biased by its curvature, which may
    be the cause, so they narrow or give way to plain slopes before β rises."""
    model, plan, search = arena.model, arena.plan, arena.search
    if _is_blurred(arena):
        return RUNNING
    is_biased = model.value_expansion != CHAIN_RULE and not search.uses_chain_rule
    if is_biased and not (model.has_own_points or plan.is_constrained):
        search.uses_chain_rule = 1
        return RUNNING
    plan.rejections += 1
    return RUNNING if _raise_regularisation(arena) else STALLED


@native
def _iterate(arena: Arena) -> int:
    plan, search = arena.plan, arena.search
    search.passes = 0
    while True:
        outcome = find_direction(arena)
        if outcome != RUNNING:
            return RUNNING if _is_blurred(arena) and outcome == STALLED else outcome
        negligible = negligible_gain(arena)
        is_settled = abs(search.predicted_gain) + search.uncertainty <= negligible
        is_settled = is_settled and not (_is_blurred(arena) or plan.has_gaps)
        outcome = search_line(arena, 1 if is_settled else STEP_LENGTH_COUNT)
        if outcome != BLOCKED:
            break
        plan.is_constrained = 1

    if plan.is_constrained:
        update_multipliers(
            arena, 1.0 if is_settled else max(search.step_length, _LEAST_MULTIPLIER_STEP)
        )
        # A warm step has to correct a plan, however good. It is done if its model proved right.
        miss = abs(search.actual_gain - search.predicted_gain) + search.uncertainty
        if not search.is_cold and search.step_length == 1 and miss <= negligible:
            return _judge_settled(arena)
    if is_settled and search.actual_gain <= 2 * negligible:
        return _judge_settled(arena)
    if outcome == RUNNING:
        _adapt_regularisation(arena)
        plan.rejections = 0
        return RUNNING
    return _recover(arena)


@native
def _after_iteration(arena: Arena) -> None:
    plan, scales, options = arena.plan, arena.scales, arena.options
    plan.iterations += 1
    arena.episode.iterations += 1
    plan.history[min(plan.iterations, options.history_size)] = plan.cost
    scales.width = max(scales.width * options.narrowing, options.least_width)
    is_power_of_two = not plan.iterations & (plan.iterations - 1)
    if plan.outcome == RUNNING and arena.search.measures and is_power_of_two:
        measure_scales(arena)


@native
def improve(arena: Arena, iterations: int) -> None:
    """Iterate until the plan has had that many, and at least once. Sets its `outcome`.

    No further iteration starts that, judged by the last one, would end after the deadline.
    """
    plan, search = arena.plan, arena.search
    time, search.uses_chain_rule = now(arena) if search.deadline else 0.0, 0
    while True:
        plan.outcome = sample_iteration(arena) if arena.sampler.count else _iterate(arena)
        _after_iteration(arena)
        if plan.history[0] - plan.cost > _BOTTOMLESS * arena.scales.first_cost > 0 > plan.cost:
            plan.outcome = UNBOUNDED
        is_over = plan.outcome != RUNNING or plan.iterations >= iterations
        if search.deadline or arena.options.reports_iterations or not is_over:
            began, time = time, now(arena)
            search.iteration_seconds = time - began if search.deadline else 0.0
            report_iteration(arena, time)
        if is_aborted(arena):
            plan.outcome = ABORTED
            return
        if is_over:
            break
        if search.deadline and time + search.iteration_seconds >= search.deadline:
            plan.outcome = LATE
            break
    if plan.is_constrained:
        is_clear = not (plan.has_gaps or plan.soft_cost or plan.violation)
        has_arrived = search.step_length == 1 or plan.outcome == CONVERGED
        plan.is_clear = is_clear and has_arrived and not is_any_row_active(arena)
