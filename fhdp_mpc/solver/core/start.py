"""The plan from which a solve starts. It need not be a simulation: it may have gaps."""

import math

from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core.algebra import fill
from fhdp_mpc.solver.core.constraints.rows import score, weigh_rows
from fhdp_mpc.solver.core.forward import FOLLOWING, adopt, find_fault, roll_out
from fhdp_mpc.solver.core.gaps import take_with_gaps
from fhdp_mpc.solver.core.native import lane_of, native, splat
from fhdp_mpc.solver.core.plans import (
    copy_plan,
    forget,
    guess_controls,
    release_constraints,
)
from fhdp_mpc.solver.core.scales import forget_scales, measure_scales
from fhdp_mpc.solver.core.stage import (
    clipped_control,
    highs_at,
    lows_at,
    whole_turns,
)

# A simulated guess has run away if it costs this many times more than staying at the start.
_RUNAWAY = 1e3
_OTHER_GUESSES = 3


@native
def follow(arena: Arena, unit: float) -> float:
    """Roll the plan out from the start under its gains, as the first trial. Returns its merit."""
    roll_out(arena, 1, FOLLOWING)
    if arena.trials.costs[0] == math.inf:
        find_fault(arena)
        return math.inf
    weigh_rows(arena, 1, unit)
    return arena.trials.costs[0] + arena.trials.penalties[0]


@native
def _start_from_controls(arena: Arena) -> bool:
    """Simulate the plan's controls, or if that runs away hold the start and leave gaps."""
    model, plan = arena.model, arena.plan
    for k in range(model.horizon + 1):
        for i in range(model.state_size):
            plan.points[k, i] = arena.episode.start[i]
    forget_scales(arena)
    is_held = take_with_gaps(arena)
    ceiling, unit = math.inf, 1.0
    if is_held:
        measure_scales(arena)
        unit = arena.scales.cost
        ceiling = plan.cost + _RUNAWAY * (score(plan, unit) - plan.cost)
    else:
        fill(arena.scales.slots, 1.0, model.slot_count)
    if not follow(arena, unit) < ceiling:
        return is_held
    release_constraints(arena)
    adopt(arena, 0, 1.0)
    forget_scales(arena)
    measure_scales(arena)
    return True


@native
def _start_from_states(arena: Arena) -> bool:
    """The states that are not the user's remember a control, or else stay as they start."""
    model, points = arena.model, arena.plan.points
    for k in range(1, model.horizon + 1):
        for i in range(model.observed_size, model.state_size):
            j = i - model.observed_size
            is_memory = j < model.memory_size
            points[k, i] = (
                points[k - 1, model.state_size + j] if is_memory else arena.episode.start[i]
            )
    return take_with_gaps(arena)


@native
def guess_elsewhere(arena: Arena, attempt: int) -> None:
    """The middle of the control limits, then either side of it."""
    model, n = arena.model, arena.model.state_size
    side = 0.0 if attempt == 0 else 3.0 - 2 * attempt
    for k in range(model.horizon):
        for slot in range(n, model.point_size):
            low, high = lows_at(model, k)[slot], highs_at(model, k)[slot]
            control = 0.5 * (low + high) + 0.4 * side * (high - low)
            if not math.isfinite(control):
                control = clipped_control(model, k, slot - n, 0.0) + side
            arena.plan.points[k, slot] = control


@native
def start_cold(arena: Arena) -> bool:
    """Make a plan of the guess, or failing that of other controls. False if none is finite."""
    forget(arena)
    if arena.episode.guesses_states and _start_from_states(arena):
        forget_scales(arena)
        measure_scales(arena)
        return True
    if _start_from_controls(arena):
        return True
    copy_plan(arena, arena.regulator, arena.plan)
    for attempt in range(_OTHER_GUESSES):
        guess_elsewhere(arena, attempt)
        if _start_from_controls(arena):
            return True
    copy_plan(arena, arena.plan, arena.regulator)
    _start_from_controls(arena)  # so that the fault is that of the guess
    return False


@native
def start_over(arena: Arena) -> bool:
    """From a simulation of the first guess. If that runs away, the plan stays."""
    copy_plan(arena, arena.best, arena.plan)
    guess_controls(arena)
    forget(arena)
    follow(arena, 1.0)
    if arena.trials.costs[0] - arena.best.cost < _RUNAWAY * arena.scales.cost:
        adopt(arena, 0, 1.0)
        return True
    copy_plan(arena, arena.plan, arena.best)
    return False


@native
def _turn_angles(arena: Arena) -> None:
    """Observed angles may come wrapped, so the plan turns with them."""
    model, points = arena.model, arena.plan.points
    for angle in range(model.angle_count):
        i = model.angles[angle]
        turns = lane_of(whole_turns(splat(arena.episode.start[i] - points[0, i])), 0)
        if turns:
            for k in range(model.horizon + 1):
                points[k, i] += turns


@native
def start_warm(arena: Arena) -> bool:
    """Carry the last plan over to the new start. If nothing finite comes of it, it stays.

    Near a constraint the gains are too stiff to absorb a disturbance, so there it is left as a
    gap, which the subproblem closes with the constraints in view.
    """
    plan, first = arena.plan, arena.stage.others
    _turn_angles(arena)
    plan.rejections = 0
    if plan.is_clear:
        release_constraints(arena)
    if not plan.is_constrained and follow(arena, 1.0) < math.inf:
        adopt(arena, 0, 1.0)
        return True
    for i in range(arena.model.state_size):
        first[i] = plan.points[0, i]
    if take_with_gaps(arena):
        return True
    for i in range(arena.model.state_size):
        plan.points[0, i] = first[i]
    copy_plan(arena, arena.best, plan)
    guess_controls(arena)
    if start_cold(arena):
        return True
    copy_plan(arena, plan, arena.best)
    return False
