"""Tries the step lengths 1, ½, ¼ and so on, several at once, and adopts the longest that gains."""

import math

from fhdp_mpc.solver.arena import BLOCKED, RUNNING, STALLED, Arena
from fhdp_mpc.solver.core.constraints.merit import add_merit_terms
from fhdp_mpc.solver.core.constraints.rows import weigh_rows
from fhdp_mpc.solver.core.forward import STEPPING, adopt, find_fault, roll_out
from fhdp_mpc.solver.core.native import native
from fhdp_mpc.solver.core.tolerances import cost_size, negligible_gain

# Closing the gaps is worth a rise of this many times the predicted one, and this share of the cost.
_GAP_RISE = 2.0
_GAP_ALLOWANCE = 0.1
_ARMIJO = 0.1  # the share of its predicted gain that a step with rows must make


@native
def _allowance(arena: Arena) -> float:
    """How much worse a full step may leave the merit."""
    plan, predicted = arena.plan, arena.search.predicted_gain
    if plan.has_gaps:
        return _GAP_RISE * max(-predicted, 0.0) + _GAP_ALLOWANCE * cost_size(arena)
    if not plan.is_constrained:
        return 0.0
    for_feasibility = 0.1 * negligible_gain(arena) if plan.last_violated >= 0 else 0.0
    return for_feasibility - _ARMIJO * max(predicted, 0.0)


@native
def search_line(arena: Arena, candidates: int) -> int:
    """STALLED if no length gains. BLOCKED if a step meets a row that its direction has ignored."""
    plan, trials, search = arena.plan, arena.trials, arena.search
    before, allowance = plan.cost - plan.soft_cost, _allowance(arena)
    search.actual_gain = search.step_length = 0.0
    first, length = 0, 1.0
    while first < candidates:
        count = min(arena.options.search_batch, candidates - first)
        for trial in range(count):
            trials.lengths[trial], length = length, 0.5 * length
        roll_out(arena, count, STEPPING)
        if plan.is_constrained:
            add_merit_terms(arena, count)
        else:
            weigh_rows(arena, count, 1.0)
        for trial in range(count):
            if trials.penalties[trial] > 0 and not plan.is_constrained:
                plan.is_constrained = 1
                return BLOCKED
            gain = before - trials.costs[trial] - trials.penalties[trial]
            if gain + trials.lengths[trial] * allowance > 0:
                search.actual_gain, search.step_length = gain, trials.lengths[trial]
                adopt(arena, trial, search.step_length)
                return RUNNING
        first += count
    if trials.costs[0] == math.inf:
        find_fault(arena)
    return STALLED
