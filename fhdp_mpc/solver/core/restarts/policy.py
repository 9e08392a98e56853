"""When to restart: after a reset, a failure or a surprise, and ever more seldom otherwise."""

from fhdp_mpc.solver.arena import NOT_FINITE, Arena
from fhdp_mpc.solver.core.constraints.prices import is_far_from_feasible, starts_outside
from fhdp_mpc.solver.core.native import native
from fhdp_mpc.solver.core.restarts.goal import miss
from fhdp_mpc.solver.core.tolerances import least_cost

_WAIT_GROWTH = 4
_LONGEST_WAIT = 32
# With no goal that it should reach, a plan is left alone once this many restarts found nothing.
_MOST_FRUITLESS = 6
# A plan ends far from the goal if this share of the recent miss is left.
_FAR_SHARE = 0.01
_SLACK = 1.25  # for noise, on a miss that has been falling
# A surprise raises the cost by more than this share of its recent peak, plus this many times
# its usual rise: noise that is always there is no surprise.
_SURPRISE_SHARE = 0.15
_SURPRISE_RISES = 12
_PEAK_MEMORY = 0.99
_RISE_MEMORY = 0.97
_BEYOND_NOISE = 0.5  # an excess, in scales


@native
def _is_surprising(arena: Arena) -> bool:
    restarts = arena.restarts
    bar = _SURPRISE_SHARE * restarts.peak_cost + _SURPRISE_RISES * restarts.usual_rise
    return arena.plan.cost - restarts.last_cost > bar + least_cost(arena)


@native
def is_trapped(arena: Arena) -> bool:
    """The plan is about to break a limit, which a plan of another kind may not have to."""
    if not is_far_from_feasible(arena) or starts_outside(arena):
        return False
    return arena.plan.violation > _BEYOND_NOISE or _is_surprising(arena)


@native
def is_lost(arena: Arena) -> bool:
    """Whether to give up a plan that has too few iterations a step to compete with another.

    Its last subproblem saw no way to keep near a limit. The plan that replaces it is not given up
    in turn: the excess may be one that nothing can prevent.
    """
    plan, restarts = arena.plan, arena.restarts
    if not (plan.has_gaps or is_far_from_feasible(arena)):
        restarts.has_started_over = 0
        return False
    if arena.search.patience or arena.sampler.count or restarts.has_started_over:
        return False
    restarts.has_started_over = plan.looming_excess > _BEYOND_NOISE
    return restarts.has_started_over != 0


@native
def _notice_surprise(arena: Arena) -> None:
    restarts, cost = arena.restarts, arena.plan.cost
    if _is_surprising(arena):
        restarts.is_urgent = 1
    restarts.usual_rise += (1 - _RISE_MEMORY) * max(cost - restarts.last_cost, 0.0)
    restarts.last_cost = cost
    restarts.usual_rise *= _RISE_MEMORY
    size = min(abs(cost), 10 * arena.scales.cost)  # an offset is no part of the peak
    restarts.peak_cost = max(_PEAK_MEMORY * restarts.peak_cost, size)


@native
def _is_closing_in(arena: Arena, left: float) -> bool:
    """A goal may be beyond the horizon. Then the miss that is `left` falls from step to step."""
    restarts = arena.restarts
    bar = restarts.miss_to_beat * (1 - 1 / arena.model.horizon)
    restarts.miss_to_beat = min(bar, _SLACK * left) if left < bar else left
    return left < bar


@native
def _ends_well(arena: Arena) -> bool:
    """Whether the plan gets to the goal, and meets its constraints well before then."""
    restarts, horizon = arena.restarts, arena.model.horizon
    if not restarts.has_goal:
        return False
    restarts.peak_miss = max(_PEAK_MEMORY * restarts.peak_miss, miss(arena, 0))
    left = miss(arena, horizon)
    arrives = left <= _FAR_SHARE * restarts.peak_miss + least_cost(arena)
    arrives |= _is_closing_in(arena, left) and arena.plan.is_constrained != 0
    return arrives and not (2 * arena.plan.last_violated > horizon and is_far_from_feasible(arena))


@native
def is_restart_due(arena: Arena) -> bool:
    restarts = arena.restarts
    if arena.plan.outcome == NOT_FINITE:
        restarts.is_urgent = 1
        return restarts.count != 0
    _notice_surprise(arena)
    if not restarts.count:
        return False
    ends_well = _ends_well(arena)
    if restarts.is_urgent:
        return True
    if ends_well or (restarts.fruitless >= _MOST_FRUITLESS and not arena.model.has_goal):
        return False
    restarts.wait -= 1
    return restarts.wait < 0


@native
def note_restart(arena: Arena, has_won: bool) -> None:
    """A better optimum suggests that there are more to be found."""
    restarts = arena.restarts
    longer = min(_WAIT_GROWTH * restarts.interval, _LONGEST_WAIT)
    restarts.interval = 1 if restarts.is_urgent else longer
    restarts.fruitless = 0 if has_won or restarts.is_urgent else restarts.fruitless + 1
    restarts.is_urgent, restarts.wait = has_won, restarts.interval - 1
    restarts.last_cost = arena.plan.cost
    if restarts.has_goal:
        restarts.miss_to_beat = miss(arena, arena.model.horizon)
    restarts.total += 1
