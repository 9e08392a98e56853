"""From the relaxed plan, whose controls may lie between their levels, to one that keeps to them.

A beam search settles the stages in order. It judges each start of a sequence by a rollout in which
the open stages follow the relaxed plan's feedback law, so a choice is seen with its consequences
and with much of their remedy. The sequences that it ends on compete with the relaxed plan rounded
by its running sum, and with the last step's. Then the continuous controls are solved again.
"""

import math

from fhdp_mpc.solver.arena import (
    BEAM,
    BEAM_WIDTH,
    CARRIED,
    CHILD,
    CHOSEN,
    CONVERGED,
    INFEASIBLE,
    LATE,
    NOT_FINITE,
    OFFSPRING,
    ROUNDED,
    RUNNING,
    SETTLED,
    STALLED,
    TRIAL_COUNT,
    Arena,
    Levels,
)
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import fill, shortlist
from fhdp_mpc.solver.core.forward import GIVEN, adopt, find_fault, follow, roll_out
from fhdp_mpc.solver.core.globalisation.feasibility import weigh_violations
from fhdp_mpc.solver.core.globalisation.tolerances import cost_unit, negligible_reduction
from fhdp_mpc.solver.core.mpc.sequences import (
    carry_over,
    copy_sequence,
    extend,
    pin_sequence,
    round_by_sum,
)
from fhdp_mpc.solver.core.native import in_lane
from fhdp_mpc.solver.core.optimise import begin_solve, optimise
from fhdp_mpc.solver.core.outside import is_aborted, is_late, now, report_iteration
from fhdp_mpc.solver.core.plans import copy_plan, release_constraints
from fhdp_mpc.solver.core.stage import limit_at


def _write_trial(arena: Arena, trial: int, sequence: int) -> None:
    model, levels, path = arena.model, arena.levels, in_lane(arena.trials.points, trial)
    for slot in range(model.state_size, model.point_size):
        path[: model.horizon, slot] = math.nan
    for d in range(levels.count):
        slot = model.state_size + levels.controls[d]
        path[: model.horizon, slot] = levels.sequences[sequence, d, 1:]


def _settled_excess(arena: Arena, trial: int, settled: int) -> float:
    """Over the hard limits, in scales, as far as that many stages decide it."""
    model, sides, total = arena.model, arena.model.constraints, 0.0
    path = in_lane(arena.trials.points, trial)
    for side in range(sides.watched):
        slot = sides.slots[side]
        last = settled if slot < model.state_size or settled == model.horizon else settled - 1
        if sides.linear[slot] == math.inf:
            for k in range(sides.first_stages[side], min(sides.last_stages[side], last) + 1):
                beyond = path[k, slot] - limit_at(model, k, side)
                excess = sides.signs[side] * beyond / arena.scales.slots[slot]
                total += max(excess - tuning.TIGHTEST_FEASIBILITY, 0.0)
    return total


def _judge(arena: Arena, count: int, settled: int, unit: float) -> None:
    """Leaves the trials' merits as their `costs`.

    With no continuous control, nothing can mend an excess within the settled stages.
    """
    roll_out(arena, count, GIVEN)
    weigh_violations(arena, count, unit)
    for trial in range(count):
        penalty = arena.trials.penalties[trial]
        if penalty > 0 and arena.levels.count == arena.model.control_size:
            penalty += unit / tuning.TIGHTEST_FEASIBILITY * _settled_excess(arena, trial, settled)
        arena.trials.costs[trial] += penalty


def _shortlist(levels: Levels, choice: int, merit: float) -> None:
    """A choice is BEAM_WIDTH times a level's index, plus a member."""
    shortlist(levels.next_merits, levels.choices, levels.width, merit, choice)


def _shortlist_trials(arena: Arena, count: int, settled: int, unit: float) -> None:
    _judge(arena, count, settled, unit)
    for trial in range(count):
        _shortlist(arena.levels, arena.levels.tried[trial], arena.trials.costs[trial])


def _branch(arena: Arena, size: int, d: int, k: int, unit: float) -> int:
    """Settle one control at one stage. Returns the beam's new size, or 0 if it is unchanged."""
    levels, count, settled = arena.levels, 0, k + (d == arena.levels.count - 1)
    fill(levels.next_merits, math.inf, BEAM_WIDTH)
    for member in range(size):
        if not math.isnan(levels.sequences[BEAM + member, d, k + 1]):
            _shortlist(levels, member, levels.merits[member])
            continue
        for i in range(levels.value_starts[d], levels.value_starts[d + 1]):
            copy_sequence(levels, CHILD, BEAM + member)
            if extend(arena, CHILD, d, k, levels.values[i]):
                _write_trial(arena, count, CHILD)
                levels.tried[count], count = BEAM_WIDTH * i + member, count + 1
            if count == TRIAL_COUNT:
                _shortlist_trials(arena, count, settled, unit)
                count = 0
    if count:
        _shortlist_trials(arena, count, settled, unit)
    size = 0
    while size < levels.width and levels.next_merits[size] < math.inf:
        choice, child = levels.choices[size], OFFSPRING + size
        copy_sequence(levels, child, BEAM + (choice & (BEAM_WIDTH - 1)))
        if math.isnan(levels.sequences[child, d, k + 1]):
            extend(arena, child, d, k, levels.values[choice // BEAM_WIDTH])
        size += 1
    for member in range(size):
        copy_sequence(levels, BEAM + member, OFFSPRING + member)
        levels.merits[member] = levels.next_merits[member]
    return size


def _search(arena: Arena, stages: int, unit: float) -> int:
    """Returns the beam's size. A deadline or a dead end leaves its later stages open."""
    levels, options, size = arena.levels, arena.options, 1
    copy_sequence(levels, BEAM, SETTLED)
    levels.merits[0] = 0.0
    for k in range(stages):
        for d in range(levels.count):
            before, size = size, _branch(arena, size, d, k, unit)
            if not size:
                return before
        if not options.reports_iterations:
            report_iteration(options, arena.search, now(options))  # for Ctrl-C
        if is_late(arena, 0.0) or is_aborted(arena):
            levels.was_late = k + 1 < stages
            break
    return size


def _choose(arena: Arena, size: int, unit: float) -> float:
    """Of the rounded plan, the last step's sequence, and a beam of that size. Returns its merit."""
    levels = arena.levels
    for sequence in range(ROUNDED, BEAM + size):
        round_by_sum(arena, sequence)
        _write_trial(arena, sequence - ROUNDED, sequence)
    _judge(arena, BEAM + size - ROUNDED, arena.model.horizon, unit)
    best, merits = 0, arena.trials.costs
    for trial in range(BEAM + size - ROUNDED):
        best = trial if merits[trial] < merits[best] or not merits[best] < math.inf else best
    copy_sequence(levels, CHOSEN, ROUNDED + best)
    return merits[best]


def _is_tight(arena: Arena, cost: float) -> bool:
    """Whether the levels cost nothing, so that no sequence near the relaxed plan is better."""
    is_bound = arena.relaxed.outcome == CONVERGED and not arena.levels.was_misled
    negligible = negligible_reduction(arena, arena.search.tolerance)
    return is_bound and cost - arena.relaxed.cost <= negligible


def _take_chosen(arena: Arena) -> None:
    """A level has no feedback."""
    model, levels, plan = arena.model, arena.levels, arena.plan
    for d in range(levels.count):
        j = levels.controls[d]
        plan.points[: model.horizon, model.state_size + j] = levels.sequences[CHOSEN, d, 1:]
        plan.gains[: model.horizon, j, : model.state_size] = 0.0


def _search_while_it_gains(arena: Arena, iterations: int, unit: float) -> None:
    """A sequence that beats the plan that guided its search is the better guide for another.

    So a model that is flat between its levels, or a poor local optimum, still gets a good one.
    """
    levels, guide = arena.levels, arena.relaxed.cost
    for _ in range(iterations):
        merit = _choose(arena, _search(arena, arena.model.horizon, unit), unit)
        if levels.was_late or not merit < guide - tuning.CLEAR * unit:
            return
        levels.was_misled |= arena.relaxed.outcome == CONVERGED
        guide = merit
        _take_chosen(arena)
        copy_sequence(levels, CARRIED, CHOSEN)


def _needs_no_search(arena: Arena, unit: float) -> bool:
    """The levels cost nothing, and no choice of the one action that is due beats the relaxed plan.

    That is a step of Bertsekas's rollout algorithm. It exposes a model that is flat between levels.
    """
    merit = _choose(arena, _search(arena, 1, unit), unit)
    return _is_tight(arena, merit) and merit >= arena.relaxed.cost - tuning.CLEAR * unit


def keep_to_levels(arena: Arena, iterations: int, is_in_doubt: bool) -> None:
    """The outcome is CONVERGED only where the levels cost nothing, since no search shows more."""
    levels, plan, relaxed = arena.levels, arena.plan, arena.relaxed
    unit = cost_unit(arena) if plan.cost < math.inf else arena.scales.cost
    copy_plan(arena, relaxed, plan)
    levels.was_late, levels.was_misled = 0, levels.was_misled and levels.has_chosen
    copy_sequence(levels, ROUNDED, SETTLED)
    copy_sequence(levels, CARRIED, SETTLED)
    if levels.has_chosen:
        carry_over(arena, CARRIED, CHOSEN)
    if is_in_doubt or not (levels.has_chosen and _needs_no_search(arena, unit)):
        _search_while_it_gains(arena, iterations, unit)
    levels.has_chosen = 1
    pin_sequence(arena, CHOSEN)
    _take_chosen(arena)
    if not follow(arena, unit) < math.inf:
        find_fault(arena)
        plan.cost, plan.outcome = math.inf, NOT_FINITE
        return
    release_constraints(arena)
    adopt(arena, 0, 1.0)
    begin_solve(arena, INFEASIBLE if plan.last_violated >= 0 else CONVERGED)
    if levels.count < arena.model.control_size:
        arena.search.renews_scales = 0
        optimise(arena, iterations)
        _take_chosen(arena)
    if plan.outcome == CONVERGED and not _is_tight(arena, plan.cost):
        plan.outcome = LATE if levels.was_late or relaxed.outcome == LATE else STALLED
        plan.outcome = RUNNING if relaxed.outcome == RUNNING else plan.outcome
