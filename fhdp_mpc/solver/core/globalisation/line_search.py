"""Tries several step lengths at once, and adopts the longest that lowers the merit."""

import math

from fhdp_mpc.solver.arena import BLOCKED, RUNNING, STALLED, STEP_LENGTH_COUNT, Arena
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.forward import STEPPING, adopt, find_fault, roll_out
from fhdp_mpc.solver.core.globalisation.feasibility import weigh_violations
from fhdp_mpc.solver.core.globalisation.merit import add_merit_terms
from fhdp_mpc.solver.core.globalisation.penalty import is_elastic
from fhdp_mpc.solver.core.globalisation.termination import is_stationary
from fhdp_mpc.solver.core.qp.box import check_active_set
from fhdp_mpc.solver.core.qp.inequalities import is_any_constraint_active, update_multipliers

_BACKTRACKING = 10**-0.3  # part of Algorithm 2: the paper's curves depend on it


def _allowance(arena: Arena) -> float:
    """How much higher a full step may leave the cost and its penalties.

    A step of length α closes that share of the gaps, so they count in the merit as a constant:
    twice the rise that closing them is expected to cause (Nocedal and Wright, section 18.3).
    """
    plan, search = arena.plan, arena.search
    if plan.has_gaps:
        return 2 * max(-search.expected_reduction, 0.0) + search.negligible
    return search.negligible if plan.last_violated >= 0 else 0.0


def _backtrack(arena: Arena, length: float, candidates: int, allowance: float, checks: bool) -> int:
    """STALLED if no length will do. BLOCKED if a step meets a limit that its model left out."""
    model, plan, trials, search = arena.model, arena.plan, arena.trials, arena.search
    search.actual_reduction = search.step_length = 0.0
    while candidates:
        count = min(arena.options.search_batch, candidates)
        for trial in range(count):
            trials.lengths[trial], length = length, _BACKTRACKING * length
        roll_out(arena, count, STEPPING)
        if plan.is_constrained:
            add_merit_terms(arena, count)
        else:
            weigh_violations(arena, count, 1.0)
            if checks and not check_active_set(arena) and model.is_linear:
                return BLOCKED
        for trial in range(count):
            if trials.penalties[trial] > 0 and not plan.is_constrained:
                return BLOCKED
            reduction = plan.cost - plan.soft_cost - trials.costs[trial] - trials.penalties[trial]
            if reduction + trials.lengths[trial] * allowance > 0:
                search.actual_reduction, search.step_length = reduction, trials.lengths[trial]
                adopt(arena, trial, search.step_length)
                return RUNNING
        candidates, checks = candidates - count, False
    if trials.costs[0] == math.inf:
        find_fault(arena)
    return STALLED


def search_line(arena: Arena) -> int:
    """At a stationary plan only the full step is tried: it polishes, and shows the active set."""
    plan, search, is_last = arena.plan, arena.search, is_stationary(arena)
    is_settled = is_last and (plan.last_violated <= 0 or is_elastic(arena))
    candidates = 1 if is_settled else STEP_LENGTH_COUNT
    checks = is_last or arena.model.is_linear != 0
    outcome = _backtrack(arena, 1.0, candidates, _allowance(arena), checks)
    if outcome == BLOCKED:
        plan.is_constrained = 1
    elif plan.is_constrained:
        update_multipliers(arena, 1.0 if is_last else search.step_length)
        is_touching = plan.has_gaps or plan.soft_cost or plan.violation
        has_arrived = is_last or search.step_length == 1
        plan.is_clear = has_arrived and not (is_touching or is_any_constraint_active(arena))
    return outcome


def search_negative_curvature(arena: Arena) -> bool:
    """Either way along the feedforward, since a limit may bar one. True if that gains enough."""
    for side in range(2):
        outcome = _backtrack(arena, 1.0 - 2 * side, STEP_LENGTH_COUNT, 0.0, False)
        if outcome == RUNNING and arena.search.actual_reduction > arena.search.negligible:
            arena.plan.regularisation = tuning.FIRST_REGULARISATION
            return True
    return False
