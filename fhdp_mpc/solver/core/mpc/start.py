"""The plan from which a solve starts. It need not be a simulation: it may have gaps."""

import math

from fhdp_mpc.solver.arena import NOT_FINITE, REACHED, STALLED, Arena
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import copy, fill
from fhdp_mpc.solver.core.forward import adopt, find_fault, follow
from fhdp_mpc.solver.core.gaps import take_with_gaps
from fhdp_mpc.solver.core.globalisation.feasibility import score
from fhdp_mpc.solver.core.mpc.prediction import forget_predictions
from fhdp_mpc.solver.core.native import stride
from fhdp_mpc.solver.core.plans import forget, hold_start, release_constraints
from fhdp_mpc.solver.core.scales import measure_scales
from fhdp_mpc.solver.core.state import align, join_signs


def reset(arena: Arena) -> None:
    """Forget the episode. A guess, and the estimates, are for the caller to write."""
    model, episode, scales, multistart = arena.model, arena.episode, arena.scales, arena.multistart
    episode.time = episode.has_acted = episode.has_plan = episode.repeats_left = 0
    episode.guesses_controls = episode.guesses_states = episode.knows_last_control = 0
    arena.levels.has_chosen = 0
    episode.rules_are_stale, arena.equilibrium.outcome = 1, REACHED
    fill(episode.last_point, 0.0, model.point_size)
    fill(arena.plan.points[0], 0.0, (model.horizon + 1) * stride(arena.plan.points))
    forget_predictions(arena)
    if model.has_margins:
        fill(model.margins[0], 0.0, (model.horizon + 1) * stride(model.margins))
    fill(scales.slots, 1.0, model.slot_count)
    scales.is_measured, arena.stage.placed_width = 0, 0.0
    scales.width = scales.cost = scales.least_cost = 1.0
    scales.rounding = scales.cost_floor = scales.cost_noise = 0.0
    multistart.next_plan, multistart.last_cost = multistart.seed, math.inf
    multistart.is_urgent = multistart.interval = 1
    multistart.wait = multistart.total = multistart.is_deferred = 0
    multistart.has_goal = multistart.steps_lost = 0
    multistart.peak_cost = multistart.peak_miss = multistart.usual_rise = 0.0
    multistart.miss_to_beat = 0.0


def _start_from_controls(arena: Arena) -> bool:
    """Simulate the controls, or if that is the worse guess, hold the start and leave gaps."""
    plan = arena.plan
    hold_start(arena)
    is_held, ceiling = take_with_gaps(arena), math.inf
    if is_held:
        measure_scales(arena)
        # The user's own guess is kept unless it has run away, to where it would spoil the scales.
        patience = tuning.SCALE_SLACK**2 if arena.episode.guesses_controls else 1.0
        ceiling = plan.cost + patience * (score(plan, arena.scales.cost) - plan.cost)
    merit = follow(arena, arena.scales.cost)
    if merit < ceiling:
        release_constraints(arena)
        adopt(arena, 0, 1.0)
        measure_scales(arena)
    elif is_held:
        plan.regularisation = 0.0  # β would weaken the feedback that is to hold the plan
    else:
        find_fault(arena)
    return is_held or merit < ceiling


def _start_from_states(arena: Arena) -> bool:
    """The states that are not the user's remember a control, or else stay as they start."""
    model, points = arena.model, arena.plan.points
    for k in range(1, model.horizon + 1):
        for i in range(model.observed_size, model.state_size):
            j = i - model.observed_size
            control, start = model.state_size + j, arena.episode.start[i]
            points[k, i] = points[k - 1, control] if j < model.memory_size else start
    join_signs(model, points, arena.episode.start)
    if not take_with_gaps(arena):
        return False
    measure_scales(arena)
    return True


def start_cold(arena: Arena) -> bool:
    """Make a plan of the guess. False if it is not finite."""
    forget(arena)
    is_finite = arena.episode.guesses_states != 0 and _start_from_states(arena)
    is_finite = is_finite or _start_from_controls(arena)
    # β has to restrain the pull of the violations too, which outweighs that of the cost.
    arena.plan.regularisation *= 1 + tuning.RANKING_PENALTY * min(arena.plan.violation, 1.0)
    return is_finite


def start_warm(arena: Arena) -> bool:
    """Carry the last plan over to the new start. If nothing finite comes of it, it stays.

    Near a constraint the gains are too stiff to absorb a disturbance, so there it is left as a
    gap, which the subproblem closes with the constraints in view.
    """
    model, plan, start, expected = arena.model, arena.plan, arena.episode.start, arena.stage.lows
    align(model, plan.points, start)
    copy(expected, plan.points[0], model.point_size)
    # Beside a plan that has come to nothing, any start is a new one.
    arena.search.has_jumped = plan.outcome == STALLED or plan.outcome == NOT_FINITE
    arena.scales.is_measured &= plan.outcome != NOT_FINITE
    for i in range(model.state_size):
        arena.search.has_jumped |= abs(start[i] - expected[i]) > arena.scales.slots[i]
    if plan.is_clear:
        release_constraints(arena)
    if not plan.is_constrained and follow(arena, 1.0) < math.inf:
        adopt(arena, 0, 1.0)
        return True
    if take_with_gaps(arena):
        return True
    copy(plan.points[0], expected, model.point_size)
    return False


def close_gaps(arena: Arena) -> None:
    """A lone solve returns a simulation, even where its budget ends before the gaps are closed."""
    plan = arena.plan
    if plan.has_gaps and plan.cost < math.inf and follow(arena, 1.0) < math.inf:
        adopt(arena, 0, 1.0)
        plan.history[min(plan.iterations, arena.options.history_size)] = plan.cost
