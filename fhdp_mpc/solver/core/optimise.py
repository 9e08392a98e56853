"""Iterates on the plan, by any method, for as long as its budget lasts."""

import math

from fhdp_mpc.solver.arena import (
    ABORTED,
    CHAIN_RULE,
    CONVERGED,
    LATE,
    LINEAR_DYNAMICS,
    RUNNING,
    STALLED,
    UNBOUNDED,
    Arena,
)
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.ddp import iterate
from fhdp_mpc.solver.core.expansions.curvature import is_reusing_curvature
from fhdp_mpc.solver.core.expansions.placement import is_smoothing, narrow_points
from fhdp_mpc.solver.core.globalisation.penalty import adapt_penalty
from fhdp_mpc.solver.core.outside import is_aborted, now, report_iteration
from fhdp_mpc.solver.core.plans import release_constraints
from fhdp_mpc.solver.core.sampling.rounds import sample_iteration
from fhdp_mpc.solver.core.scales import follow_scales, renew_scales


def begin_solve(arena: Arena, outcome: int) -> None:
    """The present plan has had no iterations."""
    plan, search = arena.plan, arena.search
    plan.history[0], plan.iterations, plan.outcome = plan.cost, 0, outcome
    search.avoids_bias = search.rejections = search.short_steps = 0
    search.widened_cost = math.inf


def choose_way(arena: Arena) -> None:
    """How the next iteration expands Q: see the ways in `solver.arena`."""
    model, search = arena.model, arena.search
    is_coarse = arena.scales.rounding > tuning.COARSE_ROUNDING and not model.has_own_points
    search.way = model.value_expansion
    if is_smoothing(arena):
        return
    if search.is_cold and arena.plan.iterations < arena.options.gauss_newton_iterations:
        search.way = LINEAR_DYNAMICS
    elif search.avoids_bias or is_coarse or is_reusing_curvature(arena):
        search.way = CHAIN_RULE


def _iterate_by_model(arena: Arena) -> int:
    plan, search = arena.plan, arena.search
    if plan.is_clear:
        release_constraints(arena)
    search.passes = 0
    choose_way(arena)
    outcome = iterate(arena)
    if outcome == STALLED and is_smoothing(arena):
        outcome = RUNNING
    narrow_points(arena)
    if outcome == RUNNING and plan.is_constrained:
        adapt_penalty(arena)
    # A solve's plan changes most at first, so its scales are renewed ever more seldom.
    is_power_of_two = not (plan.iterations + 1) & plan.iterations
    if outcome == RUNNING and search.renews_scales and is_power_of_two:
        renew_scales(arena)
    elif outcome <= CONVERGED and follow_scales(arena):
        return RUNNING  # the test of optimality was made in scales of another order
    return outcome


def optimise(arena: Arena, iterations: int) -> None:
    """Iterate until the plan has had that many, and at least once. Sets its `outcome`.

    No further iteration starts that, judged by the last one, would end after the deadline.
    """
    plan, search, options = arena.plan, arena.search, arena.options
    time = now(options) if search.deadline else 0.0
    while True:
        plan.outcome = sample_iteration(arena) if arena.sampler.count else _iterate_by_model(arena)
        plan.iterations += 1
        arena.episode.iterations += 1
        plan.history[min(plan.iterations, options.history_size)] = plan.cost
        fall = plan.history[0] - plan.cost
        if plan.cost < 0 < tuning.BOTTOMLESS * arena.scales.least_cost < fall:
            plan.outcome = UNBOUNDED
        is_over = plan.outcome != RUNNING or plan.iterations >= iterations
        if search.deadline or options.reports_iterations or not is_over:
            began, time = time, now(options)
            search.iteration_seconds = time - began if search.deadline else 0.0
            report_iteration(options, search, time)
        if is_aborted(arena):
            plan.outcome = ABORTED
        elif not is_over and search.deadline and time + search.iteration_seconds >= search.deadline:
            plan.outcome = LATE
        if is_over or plan.outcome != RUNNING:
            return
