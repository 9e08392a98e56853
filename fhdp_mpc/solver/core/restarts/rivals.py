"""A restart: many candidates are rolled out, the best few are refined, and the cheapest wins."""

import math

from fhdp_mpc.solver.arena import (
    NOT_FINITE,
    RIVAL_COUNT,
    RUNNING,
    STALLED,
    TRIAL_COUNT,
    Arena,
)
from fhdp_mpc.solver.core.algebra import copy, fill
from fhdp_mpc.solver.core.backward import backward_pass
from fhdp_mpc.solver.core.constraints.rows import ranking_unit, score, weigh_rows
from fhdp_mpc.solver.core.forward import GIVEN, adopt, roll_out
from fhdp_mpc.solver.core.iterate import improve
from fhdp_mpc.solver.core.native import native, stride
from fhdp_mpc.solver.core.outside import is_aborted, is_late, now
from fhdp_mpc.solver.core.plans import (
    copy_plan,
    forget,
    guess_controls,
    release_constraints,
)
from fhdp_mpc.solver.core.regularisation import FIRST_REGULARISATION
from fhdp_mpc.solver.core.restarts.goal import find_resting_point
from fhdp_mpc.solver.core.restarts.policy import is_trapped, note_restart
from fhdp_mpc.solver.core.restarts.random_plans import write_random_plans
from fhdp_mpc.solver.core.scales import are_scales_stale, forget_scales, measure_scales
from fhdp_mpc.solver.core.stage import highs_at, lows_at, write_goal
from fhdp_mpc.solver.core.start import follow, guess_elsewhere
from fhdp_mpc.solver.core.tolerances import cost_size, row_tolerance

# A rival must be this much cheaper to count as a different optimum.
_CLEAR_WIN = 0.01
# A rival's excess, as a share of the incumbent's: mended below the one, worse above the other.
_MENDED = 0.1
_SAME_EXCESS = 1.1
# A rival is refined in rounds, and dropped if this many more like its last would not win.
ROUND_ITERATIONS = 10
_HOPEFUL_ROUNDS = 5
# Against a deadline, a restart needs time for this many iterations, and a batch of candidates
# should take no longer than one.
_LEAST_TIME = 5
_SMALL_BATCH = 8
_WAIT_AFTER_PROBE = 3  # it may have taken the place of an iteration

# The candidates that are not random. The others are numbered from 0.
_REFERENCE, _REGULATOR = -1, -2


@native
def _set_random_range(arena: Arena) -> None:
    """The control limits; where there is none, a scale beyond the present plan."""
    model, restarts = arena.model, arena.restarts
    for j in range(model.control_size):
        slot, low, high = model.state_size + j, math.inf, -math.inf
        for k in range(model.horizon):
            low, high = min(low, arena.plan.points[k, slot]), max(high, arena.plan.points[k, slot])
        size = arena.scales.slots[slot]
        is_boxed = highs_at(model, 0)[slot] - lows_at(model, 0)[slot] < 100 * size
        restarts.random_low[j] = max(lows_at(model, 0)[slot], -math.inf if is_boxed else low - size)
        restarts.random_high[j] = min(
            highs_at(model, 0)[slot], math.inf if is_boxed else high + size
        )


@native
def _make_regulator(arena: Arena) -> None:
    """A plan that sits at the goal, so that a backward pass along it gives the goal's LQR."""
    model, plan, restarts = arena.model, arena.plan, arena.restarts
    restarts.has_goal = model.has_goal or (plan.cost < math.inf and find_resting_point(arena))
    for k in range(model.horizon + 1):
        write_goal(model, k, plan.points[k])
    guess_controls(arena)
    if restarts.has_goal and not model.has_goal:
        for k in range(model.horizon + 1):
            copy(plan.points[k], restarts.goal, model.point_size)
    forget(arena)
    if restarts.has_goal:
        plan.regularisation, arena.search.drops_curvature = 1e-9, 1
        if backward_pass(arena) != RUNNING:
            forget(arena)
        release_constraints(arena)
        plan.regularisation = FIRST_REGULARISATION
    copy_plan(arena, arena.regulator, plan)


@native
def _try_random(arena: Arena, first: int, count: int, unit: float) -> None:
    write_random_plans(arena, first, count)
    roll_out(arena, count, GIVEN)
    weigh_rows(arena, count, unit)


@native
def _try_candidate(arena: Arena, candidate: int, unit: float) -> float:
    """Roll it out as the first trial, and return its merit."""
    copy_plan(arena, arena.plan, arena.regulator)
    if candidate == _REFERENCE:
        fill(arena.plan.gains[0, 0], 0.0, arena.model.horizon * stride(arena.plan.gains))
    if candidate < 0:
        return follow(arena, unit)
    _try_random(arena, candidate, 1, unit)
    return arena.trials.costs[0] + arena.trials.penalties[0]


@native
def _consider(arena: Arena, candidate: int, merit: float) -> None:
    """Keep the shortlist sorted, cheapest first."""
    rivals, merits = arena.restarts.rivals, arena.restarts.rival_merits
    for place in range(RIVAL_COUNT):
        if merit < merits[place]:
            merit, merits[place] = merits[place], merit
            candidate, rivals[place] = rivals[place], candidate


@native
def _draw_shortlist(arena: Arena, unit: float) -> None:
    """It takes at most half of the time that is left."""
    restarts, trials = arena.restarts, arena.trials
    half = 0.5 * (arena.search.deadline - now(arena)) if arena.search.deadline else 0.0
    fill(restarts.rival_merits, math.inf, RIVAL_COUNT)
    left = restarts.count
    for candidate in range(_REGULATOR if restarts.has_goal else _REFERENCE, 0):
        if left and not is_late(arena, half):
            _consider(arena, candidate, _try_candidate(arena, candidate, unit))
            left -= 1
    copy_plan(arena, arena.plan, arena.regulator)
    while left > 0 and not (is_late(arena, half) or is_aborted(arena)):
        count = min(left, _SMALL_BATCH if arena.search.deadline else TRIAL_COUNT)
        _try_random(arena, restarts.next_plan, count, unit)
        for trial in range(count):
            merit = trials.costs[trial] + trials.penalties[trial]
            _consider(arena, restarts.next_plan + trial, merit)
        restarts.next_plan += count
        left -= count


@native
def _lead(arena: Arena, unit: float) -> float:
    """How much better the plan is than the best so far.
    No saving makes up for a further excess, and mending one is worth whatever it costs.
    """
    plan, best = arena.plan, arena.best
    if plan.outcome >= NOT_FINITE or best.outcome >= NOT_FINITE:
        return -math.inf if plan.outcome >= NOT_FINITE else math.inf
    if plan.violation > max(row_tolerance(arena), _SAME_EXCESS * best.violation):
        return min(score(best, unit) - score(plan, unit), -_CLEAR_WIN * unit)
    if plan.violation <= _MENDED * best.violation:
        unit = max(unit, plan.cost - best.cost)
    return score(best, unit) - score(plan, unit)


@native
def _compete(arena: Arena, iterations: int, unit: float) -> bool:
    """Improve the plan for as long as it leads or may yet. True if it has won clearly."""
    plan = arena.plan
    plan.history[0], plan.outcome = plan.cost, RUNNING
    if are_scales_stale(arena):  # the plan that they were measured on may have gone nowhere
        forget_scales(arena)
        measure_scales(arena)
    lead, margin = _lead(arena, unit), 0.0
    while plan.outcome == RUNNING and plan.iterations < iterations:
        improve(arena, min(iterations, plan.iterations + ROUND_ITERATIONS))
        before, lead, margin = lead, _lead(arena, unit), _CLEAR_WIN * cost_size(arena)
        if lead <= 0 and lead + _HOPEFUL_ROUNDS * abs(lead - before) < margin:
            break
    if lead > 0:
        copy_plan(arena, arena.best, plan)
    return lead > margin


@native
def _set_aside(arena: Arena) -> float:
    """Make the plan the best so far. Returns the unit by which its rivals are ranked."""
    copy_plan(arena, arena.best, arena.plan)
    arena.search.measures = arena.search.insists_on_inverse = arena.search.patience = 0
    return ranking_unit(arena)


@native
def restart(arena: Arena, iterations: int) -> None:
    """Leave the best plan in the arena. Each rival gets up to that many iterations."""
    restarts, has_won = arena.restarts, False
    if is_late(arena, _LEAST_TIME * arena.search.iteration_seconds):
        restarts.is_starved = 1
        return
    unit = _set_aside(arena)
    _set_random_range(arena)
    _make_regulator(arena)
    _draw_shortlist(arena, unit)
    for place in range(RIVAL_COUNT):
        if restarts.rival_merits[place] == math.inf or is_late(arena, 0.0) or is_aborted(arena):
            break
        _try_candidate(arena, restarts.rivals[place], unit)
        adopt(arena, 0, 1.0)
        has_won |= _compete(arena, iterations, unit)
    copy_plan(arena, arena.plan, arena.best)
    note_restart(arena, has_won)


@native
def _compete_with_guess(arena: Arena, iterations: int, unit: float) -> None:
    forget(arena)
    if follow(arena, unit) < math.inf:
        adopt(arena, 0, 1.0)
        _compete(arena, iterations, unit)
    copy_plan(arena, arena.plan, arena.best)


@native
def leave_edge(arena: Arena, iterations: int) -> None:
    """A cold solve that NaN has stopped tries again from the middle of the control limits."""
    left = iterations - arena.episode.iterations
    if arena.plan.outcome != STALLED or not arena.episode.fault_function or left <= 0:
        return
    unit = _set_aside(arena)
    guess_elsewhere(arena, 0)
    _compete_with_guess(arena, left, unit)


@native
def escape(arena: Arena, iterations: int) -> None:
    """A trapped plan competes with the first guess, which gets what is left of the iterations."""
    left = iterations - arena.episode.iterations
    if (
        left < arena.search.patience
        or not is_trapped(arena)
        or is_late(arena, arena.search.iteration_seconds)
    ):
        return
    unit = _set_aside(arena)
    guess_controls(arena)
    _compete_with_guess(arena, left, unit)


@native
def probe(arena: Arena) -> None:
    """All of a restart that fits in a tight time budget: a few plans compete unrefined."""
    restarts, trials, unit = arena.restarts, arena.trials, ranking_unit(arena)
    restarts.is_starved = restarts.is_urgent = 0
    restarts.wait = _WAIT_AFTER_PROBE
    _set_random_range(arena)
    _try_random(arena, restarts.next_plan, _SMALL_BATCH, unit)
    restarts.next_plan += _SMALL_BATCH
    best, least = -1, score(arena.plan, unit) - unit * arena.plan.has_gaps
    for trial in range(_SMALL_BATCH):
        if trials.costs[trial] + trials.penalties[trial] < least:
            best, least = trial, trials.costs[trial] + trials.penalties[trial]
    if best >= 0:
        release_constraints(arena)
        adopt(arena, best, 1.0)
        arena.plan.regularisation = FIRST_REGULARISATION
