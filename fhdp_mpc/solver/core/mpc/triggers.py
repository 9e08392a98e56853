"""When to restart: at once after a reset, a failure or a surprise, and ever more seldom for as long
as the plan falls short."""

import math

from fhdp_mpc.solver.arena import NOT_FINITE, REFINED_COUNT, STALLED, Arena
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.costs import resting_costs
from fhdp_mpc.solver.core.globalisation.feasibility import worst_excess
from fhdp_mpc.solver.core.globalisation.penalty import first_excess
from fhdp_mpc.solver.core.globalisation.tolerances import cost_size, least_cost
from fhdp_mpc.solver.core.native import in_lane, lanes
from fhdp_mpc.solver.core.outside import is_late
from fhdp_mpc.solver.core.stage import write_goal


def has_failed(arena: Arena) -> bool:
    """Whether NaN or inf has stopped the plan."""
    is_stopped = arena.plan.outcome == STALLED and arena.episode.fault_function != 0
    return is_stopped or arena.plan.outcome == NOT_FINITE


def _is_surprising(arena: Arena) -> bool:
    """Whether the cost has risen by more than noise makes it. Keeps the statistics for that."""
    multistart, memory = arena.multistart, tuning.MEMORY
    rise, multistart.last_cost = arena.plan.cost - multistart.last_cost, arena.plan.cost
    bar = tuning.SURPRISE * multistart.peak_cost + tuning.SURPRISE_RISES * multistart.usual_rise
    most = tuning.SCALE_SLACK * arena.scales.cost  # so that an outlier is forgotten with its scales
    usual = memory * multistart.usual_rise + (1 - memory) * max(rise, 0.0)
    multistart.usual_rise = min(usual, most)
    multistart.peak_cost = min(max(memory * multistart.peak_cost, cost_size(arena)), most)
    return rise > bar + least_cost(arena)


def _miss(arena: Arena, k: int) -> float:
    """How much dearer it is to rest at the plan's state k than at the goal."""
    model, point, goal = arena.model, arena.scratch.points[0], arena.multistart.goal
    if model.has_goal:
        write_goal(model, k, goal)
    lanes(point)[: model.point_size] = goal[:]
    in_lane(arena.scratch.points, 0)[: model.observed_size] = arena.plan.points[k, :]
    costs = resting_costs(arena, k, 2)
    return costs[0] - costs[1]


def _falls_short(arena: Arena) -> bool:
    """Of the goal. With no goal, a plan is in doubt until several restarts have failed."""
    multistart, plan, horizon = arena.multistart, arena.plan, arena.model.horizon
    if not multistart.has_goal:
        return multistart.interval < tuning.LONGEST_WAIT
    miss, left = _miss(arena, 0), _miss(arena, horizon)
    peak = max(tuning.MEMORY * multistart.peak_miss, miss)
    multistart.peak_miss = min(peak, miss + tuning.SCALE_SLACK * arena.scales.cost)
    # A limit may keep the goal beyond the horizon. Then what is left falls from step to step.
    multistart.miss_to_beat *= 1 - 1 / horizon
    is_closing_in = plan.is_constrained and left < multistart.miss_to_beat
    multistart.miss_to_beat = max(multistart.miss_to_beat, left)
    if is_closing_in or left <= tuning.CLEAR * multistart.peak_miss + least_cost(arena):
        return False
    return arena.model.has_goal != 0 or multistart.interval < tuning.LONGEST_WAIT


def _is_lost(arena: Arena, is_surprising: bool) -> bool:
    """The plan is about to break a limit that a plan of another kind may keep."""
    plan = arena.plan
    if arena.search.is_cold or not plan.is_constrained or arena.sampler.count:
        return False
    excess = worst_excess(plan) - first_excess(arena)
    return excess > (tuning.CLEAR if is_surprising else tuning.LOST_EXCESS)


def must_start_over(arena: Arena) -> bool:
    """With few iterations a step, a fresh plan would never get far enough to beat a lost one.

    It is not given up in turn: the excess may be one that nothing can prevent.
    """
    is_short = not arena.multistart.count and arena.options.max_iterations < tuning.PATIENCE
    return is_short and arena.multistart.steps_lost == 1


def is_restart_due(arena: Arena) -> bool:
    """With no candidates to draw, only a plan that has failed or is lost gets one."""
    multistart = arena.multistart
    is_due = has_failed(arena)
    if arena.plan.cost < math.inf:
        is_surprising = _is_surprising(arena)
        is_lost = _is_lost(arena, is_surprising)
        is_due |= is_lost and not (multistart.steps_lost and multistart.count)  # many are dear
        multistart.steps_lost = (multistart.steps_lost + 1) * is_lost
        if multistart.count:
            multistart.is_urgent |= is_surprising or is_due
            multistart.wait -= _falls_short(arena)
            is_due |= multistart.is_urgent != 0 or multistart.wait < 0
    if multistart.is_deferred:
        return True
    seconds = (1 + REFINED_COUNT) * arena.search.iteration_seconds
    multistart.is_deferred = is_due and is_late(arena, seconds)
    return is_due and not multistart.is_deferred


def note_restart(arena: Arena, has_won: bool) -> None:
    """A better optimum suggests that there are more to be found."""
    multistart = arena.multistart
    longer = min(4 * multistart.interval, tuning.LONGEST_WAIT)
    multistart.interval = 1 if multistart.is_urgent else longer
    multistart.is_urgent = has_won and not multistart.is_deferred
    multistart.wait = multistart.interval - 1
    multistart.last_cost, multistart.is_deferred = arena.plan.cost, 0
    multistart.total += 1
    if multistart.has_goal and arena.plan.cost < math.inf:
        multistart.miss_to_beat = _miss(arena, arena.model.horizon)
