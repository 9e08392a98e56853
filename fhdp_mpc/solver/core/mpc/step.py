"""One control step, from an observation to a control. A lone solve is an episode's first step."""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import (
    ABORTED,
    BAD_START,
    ESTIMATED,
    LATE,
    NO_INVERSE,
    NOT_FINITE,
    RUNNING,
    Arena,
)
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import copy
from fhdp_mpc.solver.core.estimation.kalman import correct, note_transition, observe, predict
from fhdp_mpc.solver.core.globalisation.penalty import hand_on_penalty
from fhdp_mpc.solver.core.globalisation.tolerances import EPSILON
from fhdp_mpc.solver.core.mpc.levels import keep_to_levels
from fhdp_mpc.solver.core.mpc.margins import reassess, renew_margins, settle_margins
from fhdp_mpc.solver.core.mpc.multistart import keep_restarting, restart, start_over
from fhdp_mpc.solver.core.mpc.pins import pin_late_controls, unpin
from fhdp_mpc.solver.core.mpc.prediction import compare_state, follow_mismatch, predict_state
from fhdp_mpc.solver.core.mpc.scenarios import renew_copies, spread_tables
from fhdp_mpc.solver.core.mpc.sequences import note_levels, pin_settled_levels
from fhdp_mpc.solver.core.mpc.start import start_cold, start_warm
from fhdp_mpc.solver.core.mpc.tables import follow_tracks, update_goals
from fhdp_mpc.solver.core.mpc.triggers import is_restart_due, must_start_over, note_restart
from fhdp_mpc.solver.core.native import call_kernel, lanes, stride
from fhdp_mpc.solver.core.optimise import begin_solve, optimise
from fhdp_mpc.solver.core.outside import is_aborted, now, report
from fhdp_mpc.solver.core.plans import copy_plan, guess_controls, shift
from fhdp_mpc.solver.core.scales import follow_scales
from fhdp_mpc.solver.core.stage import clipped_control, highs_at, lows_at, row_of
from fhdp_mpc.solver.core.state import choose_signs, count_turns, is_valid


def set_terms(arena: Arena) -> int:
    """Returns the step's budget of iterations."""
    options, search, is_first = arena.options, arena.search, not arena.episode.has_plan
    budget = options.first_time_budget if is_first else options.time_budget
    search.tolerance = options.first_tolerance if is_first else options.tolerance
    search.deadline = now(options) + budget if budget else 0.0
    search.is_cold = search.renews_scales = is_first
    search.reported_at, search.has_jumped = 0.0, 0
    return options.first_iterations if is_first else options.max_iterations


def _pass_time(arena: Arena) -> None:
    episode, steps = arena.episode, 1 + arena.episode.skipped
    episode.time += 1
    episode.remainder += episode.elapsed - steps
    episode.has_acted, episode.skipped, episode.elapsed = 0, 0, 1.0
    note_levels(arena)
    if arena.levels.has_chosen:
        copy_plan(arena, arena.plan, arena.relaxed)
    for _ in range(min(steps, arena.model.period)):
        shift(arena)
    if arena.model.has_scenarios:
        renew_copies(arena)


def _move_on(arena: Arena) -> None:
    """Leave the last step behind. Each part is done once, even if the step has to be repeated."""
    episode = arena.episode
    if arena.sensors.count and arena.filter.has_transition:
        predict(arena)
        if is_aborted(arena):
            return
    if episode.has_acted:
        if not arena.sensors.is_observer:
            compare_state(arena)
            follow_mismatch(arena)
        _pass_time(arena)
    follow_tracks(arena)
    if arena.sensors.count and arena.filter.awaits_reading:
        correct(arena)
        if arena.sensors.is_observer and not is_aborted(arena):
            for i in range(arena.sensors.count):
                arena.monitor.error[i] = arena.filter_scratch.errors[i]
            follow_mismatch(arena)
    update_goals(arena)
    if arena.options.reports_estimates and arena.filter.size and not is_aborted(arena):
        report(arena.options, ESTIMATED)
        follow_tracks(arena)  # the weights have been written anew
    if arena.model.has_scenarios:
        spread_tables(arena)
    episode.rules_are_stale = episode.rules_are_stale and is_aborted(arena)
    episode.iterations = episode.fault_function = 0


def _assume_reference_controls(arena: Arena) -> None:
    """Before the first action, the last control and those on their way are the reference.

    If the last control is known, it is held until the first action takes effect.
    """
    model, episode, n = arena.model, arena.episode, arena.model.state_size
    for slot in range(n, model.point_size):
        for step in range(model.delay + model.lags[slot - n]):
            reference, limits = row_of(model.parameters, step), row_of(model.limits, step)
            control = reference[model.goal_columns[slot]]
            if episode.knows_last_control:
                control = episode.last_point[slot]
            control = max(control, limits[slot])
            episode.pending[step, slot - n] = min(control, limits[model.slot_stride + slot])
        if not episode.knows_last_control:
            episode.last_point[slot] = model.parameters.rows[0, model.goal_columns[slot]]


def _look_ahead(arena: Arena) -> None:
    """The plan starts where the pending controls lead, as far as the model stays finite."""
    model, episode, n = arena.model, arena.episode, arena.model.state_size
    start, point, image = episode.start, arena.scratch.points[0], arena.scratch.images[0]
    for j in range(model.memory_size):
        episode.observation[model.observed_size + j] = episode.last_point[n + j]
    copy(start, episode.observation, n)
    for step in range(model.delay):
        for i in range(model.point_size):
            lanes(point)[i] = start[i] if i < n else episode.pending[step, i - n]
        call_kernel(model.dynamics.values, (row_of(model.parameters, step), point, 0, image, 0, 1))
        taint = 0.0
        for i in range(n):
            taint += 0.0 * image[LANES * i]
        for i in range(n):
            if taint == 0 or i >= model.observed_size:
                start[i] = image[LANES * i]


def begin(arena: Arena) -> bool:
    """Make the plan from which this step starts. False if no finite one is found."""
    model, episode, plan = arena.model, arena.episode, arena.plan
    _move_on(arena)
    if not (episode.time or episode.has_acted):
        _assume_reference_controls(arena)
    if arena.sensors.is_observer:
        observe(arena)
    if is_aborted(arena):
        plan.outcome = ABORTED
        return False
    _look_ahead(arena)
    if episode.has_plan:
        count_turns(model, episode.start, plan.points)
    if model.has_pins:
        pin_late_controls(arena)
        pin_settled_levels(arena)
    if episode.has_plan:
        if model.has_margins:
            renew_margins(arena, model.horizon, False)
        is_finite = start_warm(arena)
    else:
        if not episode.guesses_controls:
            guess_controls(arena, True)
        is_finite = start_cold(arena)
        if is_finite and model.has_margins and renew_margins(arena, model.horizon, True):
            reassess(arena)
    plan.cost = plan.cost if is_finite else math.inf
    begin_solve(arena, RUNNING if is_finite else NOT_FINITE)
    if arena.search.has_jumped and not arena.sampler.count:  # the last plan may be no guide at all
        restart(arena, 0, 0)
    elif is_finite and must_start_over(arena):
        start_over(arena)
    if plan.outcome == RUNNING:
        follow_scales(arena)
    return plan.outcome == RUNNING


def _choose_control(arena: Arena) -> None:
    """The plan's feedback law at the start. That is its first control, unless it has failed.

    A late control is that of the stage at which it will take effect.
    """
    model, episode, plan = arena.model, arena.episode, arena.plan
    n = model.state_size
    for j in range(model.control_size):
        k = model.lags[j]
        lows, highs = lows_at(model, k), highs_at(model, k)
        control = planned = plan.points[k, n + j]
        if plan.outcome == NOT_FINITE and not k:
            for i in range(n):
                control -= plan.gains[0, j, i] * (episode.start[i] - plan.points[0, i])
            control = control if math.isfinite(control) else planned
        if plan.is_constrained:  # an interior-point step ends a hair inside the limit it presses on
            hair = tuning.TIGHTEST_FEASIBILITY * min(arena.scales.slots[n + j], abs(control))
            control = lows[n + j] if control - lows[n + j] < hair else control
            control = highs[n + j] if highs[n + j] - control < hair else control
        if j < model.memory_size:  # a move must be within its limits after rounding too
            last, move = episode.start[model.observed_size + j], model.move_slot + j
            last = episode.pending[model.delay + k - 1, j] if k else last
            control = min(max(control, last + lows[move]), last + highs[move])
            rounding = EPSILON * (abs(control) + abs(last))
            control -= rounding if control - last > highs[move] else 0.0
            control += rounding if control - last < lows[move] else 0.0
        episode.control[j] = clipped_control(model, k, j, control)


def _commit(arena: Arena) -> None:
    """Send the control on its way, and remember the one that acts now."""
    model, episode, n = arena.model, arena.episode, arena.model.state_size
    copy(episode.last_point, episode.observation, n)
    for j in range(model.control_size):
        episode.pending[model.delay + model.lags[j], j] = episode.control[j]
        episode.last_point[n + j] = episode.pending[0, j]
    if model.delay or model.most_lag:
        waiting = model.delay + model.most_lag
        copy(episode.pending[0], episode.pending[1], waiting * stride(episode.pending))
    note_transition(arena)
    predict_state(arena)
    episode.has_acted, episode.guesses_controls, episode.guesses_states = 1, 0, 0
    episode.repeats_left = arena.options.repeats
    episode.has_plan = episode.has_plan or arena.plan.cost < math.inf


def _plan_and_act(arena: Arena) -> int:
    plan, multistart = arena.plan, arena.multistart
    iterations = set_terms(arena)
    if begin(arena):
        if multistart.is_deferred:  # it takes the place of the iterations
            plan.outcome = LATE
        else:
            optimise(arena, iterations)
            settle_margins(arena, iterations)
    if plan.outcome == NO_INVERSE:
        return NO_INVERSE
    if plan.is_constrained:
        hand_on_penalty(arena)
    is_in_doubt = not is_aborted(arena) and is_restart_due(arena)
    if is_in_doubt:
        left = iterations - arena.episode.iterations
        each = max(iterations, tuning.PATIENCE) if multistart.count else left
        has_won = restart(arena, multistart.count, each)
        if has_won and arena.search.is_cold and multistart.count:
            keep_restarting(arena, iterations)
        note_restart(arena, has_won)
        settle_margins(arena, iterations)
    if arena.levels.count and not is_aborted(arena):
        keep_to_levels(arena, iterations, is_in_doubt)
    if is_aborted(arena):
        return ABORTED
    _choose_control(arena)
    _commit(arena)
    return plan.outcome


def step(arena: Arena) -> int:
    """Returns the plan's outcome. After BAD_START, ABORTED or NO_INVERSE there is no control."""
    if not (arena.sensors.is_observer or is_valid(arena.model, arena.episode.observation)):
        return BAD_START
    choose_signs(arena.model, arena.episode.observation, arena.episode.last_point)
    if arena.episode.repeats_left:
        arena.episode.repeats_left -= 1
        return arena.plan.outcome
    outcome = _plan_and_act(arena)
    if arena.model.has_pins and arena.episode.is_pinned:
        unpin(arena)
    return outcome
