"""A restart: candidates are rolled out, the best few are refined, and the best plan stays.

The candidates are the first guess, the goal's regulator, random plans, and after a failure three
constant controls.
"""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import (
    GAUSS_NEWTON,
    NOT_FINITE,
    REFINED_COUNT,
    RUNNING,
    TRIAL_COUNT,
    Arena,
)
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import copy, fill, shortlist
from fhdp_mpc.solver.core.ddp import backward_pass
from fhdp_mpc.solver.core.forward import GIVEN, adopt, follow, roll_out
from fhdp_mpc.solver.core.globalisation.feasibility import score, weigh_violations, worst_excess
from fhdp_mpc.solver.core.globalisation.tolerances import cost_size, cost_unit
from fhdp_mpc.solver.core.mpc.random_plans import write_random_plans
from fhdp_mpc.solver.core.mpc.steady_state import find_resting_point
from fhdp_mpc.solver.core.mpc.triggers import has_failed
from fhdp_mpc.solver.core.optimise import begin_solve, optimise
from fhdp_mpc.solver.core.outside import is_aborted, is_late, now
from fhdp_mpc.solver.core.plans import (
    copy_plan,
    forget,
    guess_controls,
    hold_start,
    release_constraints,
)
from fhdp_mpc.solver.core.scales import follow_scales, measure_scales
from fhdp_mpc.solver.core.stage import highs_at, lows_at, write_goal
from fhdp_mpc.solver.core.state import join_signs

# The candidates that are not random. The others are numbered from 0.
_LOW, _MIDDLE, _HIGH, _GUESS, _REGULATOR = range(-5, 0)


def _set_random_range(arena: Arena) -> None:
    """The control limits; where there is none, a scale beyond the present plan."""
    model, multistart = arena.model, arena.multistart
    for j in range(model.control_size):
        slot, points = model.state_size + j, arena.plan.points
        least = min(math.inf, *(points[k, slot] for k in range(model.horizon)))
        most = max(-math.inf, *(points[k, slot] for k in range(model.horizon)))
        low, high, size = (
            lows_at(model, 0)[slot],
            highs_at(model, 0)[slot],
            arena.scales.slots[slot],
        )
        widest = 2 * tuning.SCALE_SLACK * size if arena.scales.is_measured else math.inf
        is_boxed = high - low < widest
        multistart.random_low[j] = low if is_boxed else max(low, least - size)
        multistart.random_high[j] = high if is_boxed else min(high, most + size)


def _make_regulator(arena: Arena) -> None:
    """A plan that sits at the goal, so that a backward pass along it gives the goal's LQR."""
    model, plan, multistart = arena.model, arena.plan, arena.multistart
    multistart.has_goal = model.has_goal or (
        plan.cost < math.inf and find_resting_point(arena, multistart.goal)
    )
    for k in range(model.horizon + 1):
        write_goal(model, k, plan.points[k])
    guess_controls(arena, not model.has_goal)
    forget(arena)
    if multistart.has_goal and not model.has_goal:
        for k in range(model.horizon + 1):
            copy(plan.points[k], multistart.goal, model.point_size)
    join_signs(model, plan.points, arena.episode.start)
    if multistart.has_goal and not multistart.is_deferred:
        first, plan.regularisation = plan.regularisation, tuning.NEGLIGIBLE
        if backward_pass(arena, GAUSS_NEWTON) != RUNNING:
            forget(arena)
        release_constraints(arena)
        plan.regularisation = first
    copy_plan(arena, arena.regulator, plan)


def _roll_out_candidates(arena: Arena, first: int, count: int, unit: float) -> None:
    """As the trials. Only random ones come several at a time."""
    model, multistart = arena.model, arena.multistart
    if first >= _REGULATOR:
        copy_plan(arena, arena.plan, arena.regulator)
    else:
        hold_start(arena)  # a failed plan's states would taint even zero gains
        guess_controls(arena, True)
        forget(arena)
    if first >= 0:
        write_random_plans(arena, first, count)
        roll_out(arena, count, GIVEN)
        weigh_violations(arena, count, unit)
        return
    for j in range(model.control_size if first <= _HIGH else 0):
        low, high = multistart.random_low[j], multistart.random_high[j]
        share = (first - _LOW + 0.5) / 3
        arena.plan.points[: model.horizon, model.state_size + j] = low + share * (high - low)
    follow(arena, unit)


def _consider(arena: Arena, first: int, count: int, unit: float, ceiling: float) -> None:
    """Keep the shortlist sorted, cheapest first. A cost above the ceiling stays off it, unless the
    plan is lost and that candidate is, on average, within a scale of its limits."""
    multistart = arena.multistart
    most_penalty = tuning.RANKING_PENALTY * unit * arena.model.horizon * (multistart.steps_lost > 0)
    _roll_out_candidates(arena, first, count, unit)
    for trial in range(count):
        candidate, merit = first + trial, arena.trials.costs[trial] + arena.trials.penalties[trial]
        is_fit = arena.trials.costs[trial] < ceiling or arena.trials.penalties[trial] < most_penalty
        if is_fit:
            shortlist(multistart.merits, multistart.shortlist, REFINED_COUNT, merit, candidate)


def _draw_shortlist(arena: Arena, count: int, is_failure: bool, unit: float) -> None:
    """The random plans take at most half of the time that is left, in batches that are short."""
    multistart, deadline = arena.multistart, arena.search.deadline
    half = 0.5 * (deadline - now(arena.options)) if deadline else 0.0
    fill(multistart.merits, math.inf, REFINED_COUNT)
    # A rollout that has run away would outgrow the scales, and its own would hide its excess.
    size = max(arena.scales.cost, arena.scales.measured_size)
    ceiling = math.inf if is_failure else arena.best.cost + tuning.SCALE_SLACK * size
    is_from_guess = arena.search.is_cold and not arena.episode.guesses_controls
    for candidate in range(_LOW if is_failure else _GUESS, 0 if count else _REGULATOR):
        is_tried = candidate == _GUESS and is_from_guess
        if not is_tried and (candidate != _REGULATOR or multistart.has_goal):
            _consider(arena, candidate, 1, unit, ceiling)
            count -= candidate >= _GUESS
    while count > 0 and not is_aborted(arena):
        batch = min(count, 2 * LANES if deadline else TRIAL_COUNT)
        _consider(arena, multistart.next_plan, batch, unit, ceiling)
        multistart.next_plan += batch
        count = 0 if is_late(arena, half) else count - batch


def _lead(arena: Arena, unit: float) -> float:
    """How much better the plan is than the best so far. Mending an excess is worth any cost."""
    plan, best = arena.plan, arena.best
    if plan.outcome >= NOT_FINITE or best.outcome >= NOT_FINITE:
        return -math.inf if plan.outcome >= NOT_FINITE else math.inf
    excess, other = worst_excess(plan), worst_excess(best)
    lead = score(best, unit) - score(plan, unit)
    if max(excess, other) > max(tuning.CLEAR, tuning.RANKING_PENALTY * min(excess, other)):
        return max(lead, unit) if excess < other else min(lead, -tuning.CLEAR * unit)
    return lead


def _compete(arena: Arena, iterations: int, unit: float) -> bool:
    """Improve the plan, and keep it if it is the best so far. True if it has won clearly."""
    plan = arena.plan
    begin_solve(arena, RUNNING)
    if iterations > 0 and not is_late(arena, arena.search.iteration_seconds):
        follow_scales(arena)  # the plan that they were measured on may have gone nowhere
        optimise(arena, iterations)
    lead = _lead(arena, unit)
    if lead > 0:
        copy_plan(arena, arena.best, plan)
    return lead > tuning.CLEAR * cost_size(arena)


def restart(arena: Arena, count: int, iterations: int) -> bool:
    """With that many candidates, or for 0 the first guess alone. True if one has won clearly."""
    multistart, is_failure, has_won = arena.multistart, has_failed(arena), False
    unit = cost_unit(arena) if arena.plan.cost < math.inf else arena.scales.cost
    copy_plan(arena, arena.best, arena.plan)
    cost_scale = arena.scales.cost
    arena.search.renews_scales &= is_failure
    _set_random_range(arena)
    if count:
        _make_regulator(arena)
    _draw_shortlist(arena, count, is_failure, unit)
    for place in range(REFINED_COUNT if count else 1):
        is_over = is_aborted(arena) or (place and is_late(arena, 0.0))
        if is_over or multistart.merits[place] == math.inf:
            break
        if count or is_failure:
            _roll_out_candidates(arena, multistart.shortlist[place], 1, unit)
        adopt(arena, 0, 1.0)
        has_won |= _compete(arena, iterations, unit)
    copy_plan(arena, arena.plan, arena.best)
    if arena.scales.cost > cost_scale and arena.plan.cost < math.inf:
        measure_scales(arena)  # a loser's would loosen every tolerance from here on
    return has_won


def start_over(arena: Arena) -> None:
    """Give a lost plan up for the first guess, unless that is far further from the limits."""
    plan, best = arena.plan, arena.best
    copy_plan(arena, best, plan)
    _roll_out_candidates(arena, _GUESS, 1, cost_unit(arena))
    adopt(arena, 0, 1.0)
    begin_solve(arena, RUNNING)
    bar = tuning.RANKING_PENALTY * worst_excess(best)
    if not (plan.violation < bar and plan.cost < math.inf):
        copy_plan(arena, plan, best)


def keep_restarting(arena: Arena, iterations: int) -> None:
    """While that wins and the step has iterations left. A first action commits the episode to one
    way of reaching the goal, so a better way is of no use a step later."""
    while not (is_aborted(arena) or is_late(arena, 0.0)):
        each = (iterations - arena.episode.iterations) // REFINED_COUNT
        if each < tuning.PATIENCE or not restart(arena, arena.multistart.count, each):
            return
