"""One iteration (find a direction, search along it, judge the result) and the loop over them."""

from fhdp_mpc.solver.arena import (
    ABORTED,
    BLOCKED,
    CHAIN_RULE,
    CONVERGED,
    INFEASIBLE,
    LATE,
    RUNNING,
    SADDLE,
    STALLED,
    STEP_LENGTH_COUNT,
    UNBOUNDED,
    Arena,
)
from fhdp_mpc.solver.core.constraints.entries import is_any_row_active, update_multipliers
from fhdp_mpc.solver.core.constraints.prices import (
    first_excess,
    hand_on_price,
    is_giving_way,
    is_price_too_low,
    raise_price,
)
from fhdp_mpc.solver.core.direction import find_direction
from fhdp_mpc.solver.core.line_search import search_line
from fhdp_mpc.solver.core.native import native
from fhdp_mpc.solver.core.outside import is_aborted, now, report_iteration
from fhdp_mpc.solver.core.regularisation import (
    FIRST_REGULARISATION,
    adapt_regularisation,
    lower_regularisation,
    raise_regularisation,
)
from fhdp_mpc.solver.core.restarts.policy import is_trapped
from fhdp_mpc.solver.core.sampling.rounds import sample_iteration
from fhdp_mpc.solver.core.scales import measure_scales
from fhdp_mpc.solver.core.tolerances import cost_size, negligible_gain, unmeasurable_gain

# A cost that has fallen by this many times its first scale is taken to fall for ever.
_BOTTOMLESS = 1e12
# Rounding beyond this needs points so far apart that their bias matters from the start.
_COARSE = 1e-12
_FLAT = 1e-6
_MOST_SCALE = 1e6  # times the cost. Beyond it the scale is wrong, and β with it
_NEARLY_THERE = 1e-6  # a gain so small, as a share of the cost, that any blur may outweigh it


@native
def _is_blurred(arena: Arena) -> bool:
    """SPDP's covariance has yet to reach its floor."""
    return arena.scales.width > arena.options.least_width


@native
def _has_missed_a_row(arena: Arena) -> bool:
    """The plan exceeds a row that its subproblem can meet."""
    return arena.plan.last_violated > 0 and not is_giving_way(arena)


@native
def _judge_constraints(arena: Arena) -> int:
    plan = arena.plan
    if plan.last_violated < 0:
        return CONVERGED
    if is_giving_way(arena):
        return RUNNING if raise_price(arena) else INFEASIBLE
    return RUNNING if plan.last_violated else INFEASIBLE  # the rollout has missed, or the start


@native
def _judge_settled(arena: Arena) -> int:
    """There is next to nothing to gain. That proves nothing if β is what made the step short."""
    plan, search = arena.plan, arena.search
    if plan.rejections and arena.episode.fault_function:  # it is a NaN that has shortened it
        return STALLED
    # The gain grows at most as 1/β, so one this small shows a flat direction, as in a tied LP.
    is_flat = abs(search.predicted_gain) <= _FLAT * negligible_gain(arena)
    is_flat &= arena.scales.cost < _MOST_SCALE * cost_size(arena)
    is_least = (search.was_indefinite or is_flat) and plan.regularisation <= FIRST_REGULARISATION
    if is_least or not search.is_damped:
        lower_regularisation(arena, 2.0)
        return _judge_constraints(arena)
    if search.was_indefinite or plan.rejections:
        plan.regularisation = min(plan.regularisation, FIRST_REGULARISATION)
        return STALLED if plan.rejections else SADDLE
    lower_regularisation(arena, 10.0)
    return RUNNING


@native
def _recover(arena: Arena) -> int:
    """No step gained.

    Points that are sent through V are biased by its curvature, which may be the cause. So they
    narrow, or give way to the chain rule on their slopes, before β rises.
    """
    model, plan, search = arena.model, arena.plan, arena.search
    if _is_blurred(arena):
        return RUNNING
    is_biased = model.value_expansion != CHAIN_RULE and not search.uses_chain_rule
    if is_biased and not (model.has_own_points or plan.is_constrained):
        search.uses_chain_rule = 1
        return RUNNING
    is_near = abs(search.predicted_gain) < _NEARLY_THERE * cost_size(arena)
    can_narrow = arena.scales.width == arena.options.least_width < 1 and not model.has_own_points
    if is_near and can_narrow and search.is_cold:
        arena.scales.width *= 0.1
        return RUNNING
    plan.rejections += 1
    return RUNNING if raise_regularisation(arena) else STALLED


@native
def _has_proved_right(arena: Arena, negligible: float) -> bool:
    """A warm step must correct even the best plan for its new start or its new goal.

    If the model foretold what that gave, and β hardly held it back, another would find no more.
    """
    plan, search = arena.plan, arena.search
    if search.step_length != 1 or plan.has_gaps or search.is_cold or _is_blurred(arena):
        return False
    held_back = min(plan.regularisation, 1.0) * abs(search.predicted_gain)
    miss = abs(search.actual_gain - search.predicted_gain)
    return miss + held_back + search.uncertainty <= negligible and not search.is_damped


@native
def _iterate(arena: Arena) -> int:
    plan, search = arena.plan, arena.search
    search.passes, outcome, negligible, is_settled, has_missed = 0, BLOCKED, 0.0, False, False
    while outcome == BLOCKED:
        outcome = find_direction(arena)
        if outcome != RUNNING:
            return RUNNING if _is_blurred(arena) and outcome == STALLED else outcome
        negligible = negligible_gain(arena)
        is_settled = abs(search.predicted_gain) + search.uncertainty <= negligible
        is_settled = is_settled and not (_is_blurred(arena) or plan.has_gaps)
        has_missed = _has_missed_a_row(arena)
        outcome = search_line(arena, 1 if is_settled and not has_missed else STEP_LENGTH_COUNT)

    if outcome == STALLED and not (_is_blurred(arena) or plan.has_gaps):
        is_settled |= abs(search.predicted_gain) + search.uncertainty <= unmeasurable_gain(arena)
    is_settled &= not (has_missed and outcome == STALLED)  # or the same step would fail for ever
    if plan.is_constrained:
        update_multipliers(arena, 1.0 if is_settled else search.step_length)
        if is_price_too_low(arena) and raise_price(arena):
            return RUNNING
    if (is_settled and search.actual_gain <= 2 * negligible) or _has_proved_right(
        arena, negligible
    ):
        return _judge_settled(arena)
    if outcome == STALLED:
        return _recover(arena)
    adapt_regularisation(arena)
    plan.rejections = 0
    return RUNNING


@native
def _after_iteration(arena: Arena) -> None:
    plan, scales, options = arena.plan, arena.scales, arena.options
    plan.iterations += 1
    arena.episode.iterations += 1
    plan.history[min(plan.iterations, options.history_size)] = plan.cost
    if _is_blurred(arena) or not arena.search.is_cold:
        scales.width = max(scales.width * options.narrowing, options.least_width)
    if plan.history[0] - plan.cost > _BOTTOMLESS * scales.first_cost > 0 > plan.cost:
        plan.outcome = UNBOUNDED
    is_power_of_two = not plan.iterations & (plan.iterations - 1)
    if plan.outcome == RUNNING and arena.search.measures and is_power_of_two:
        measure_scales(arena)


@native
def _hand_on_rows(arena: Arena) -> None:
    plan = arena.plan
    hand_on_price(arena)
    plan.looming_excess = arena.subproblem.largest_excess - first_excess(arena)
    has_arrived = arena.search.step_length == 1 or plan.outcome == CONVERGED
    is_touching = plan.has_gaps or plan.soft_cost or plan.violation or is_any_row_active(arena)
    plan.is_clear = has_arrived and not is_touching


@native
def improve(arena: Arena, iterations: int) -> None:
    """Iterate until the plan has had that many, and at least once. Sets its `outcome`.

    No further iteration starts that, judged by the last one, would end after the deadline.
    """
    plan, search = arena.plan, arena.search
    time = now(arena) if search.deadline else 0.0
    search.uses_chain_rule = arena.scales.rounding > _COARSE and not arena.model.has_own_points
    while True:
        plan.outcome = sample_iteration(arena) if arena.sampler.count else _iterate(arena)
        _after_iteration(arena)
        is_over = plan.outcome != RUNNING or plan.iterations >= iterations
        if search.deadline or arena.options.reports_iterations or not is_over:
            began, time = time, now(arena)
            search.iteration_seconds = time - began if search.deadline else 0.0
            report_iteration(arena, time)
        if is_aborted(arena):
            plan.outcome = ABORTED
            return
        if is_over or (plan.iterations == search.patience and is_trapped(arena)):
            break
        if search.deadline and time + search.iteration_seconds >= search.deadline:
            plan.outcome = LATE
            break
    if plan.is_constrained:
        _hand_on_rows(arena)
