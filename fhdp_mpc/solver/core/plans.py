"""Whole plans: copying, forgetting and moving on by a step."""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import RUNNING, Arena, Plan
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import copy, fill
from fhdp_mpc.solver.core.expansions.curvature import shift_curvature
from fhdp_mpc.solver.core.native import call_kernel, lanes, stride
from fhdp_mpc.solver.core.stage import clipped_control, parameters_at


def copy_plan(arena: Arena, target: Plan, source: Plan) -> None:
    horizon = arena.model.horizon
    copy(target.points[0], source.points[0], (horizon + 1) * stride(source.points))
    copy(target.gains[0, 0], source.gains[0, 0], horizon * stride(source.gains))
    copy(target.gaps[0], source.gaps[0], horizon * stride(source.gaps))
    copy(target.costates[0], source.costates[0], (horizon + 1) * stride(source.costates))
    copy(target.multipliers[0], source.multipliers[0], (horizon + 1) * stride(source.multipliers))
    copy(target.history, source.history, min(source.iterations, arena.options.history_size) + 1)
    target.has_gaps, target.is_constrained = source.has_gaps, source.is_constrained
    target.cost, target.soft_cost = source.cost, source.soft_cost
    target.violation, target.total_violation = source.violation, source.total_violation
    target.last_violated, target.regularisation = source.last_violated, source.regularisation
    target.penalty, target.was_infeasible = source.penalty, source.was_infeasible
    target.barrier, target.foreseen_excess = source.barrier, source.foreseen_excess
    target.iterations, target.has_curvature = source.iterations, source.has_curvature
    target.outcome, target.is_clear = source.outcome, source.is_clear


def release_constraints(arena: Arena) -> None:
    """Go back to iterations that ignore the constraints until they meet one."""
    plan = arena.plan
    fill(plan.multipliers[0], 0.0, (arena.model.horizon + 1) * stride(plan.multipliers))
    fill(plan.costates[0], 0.0, (arena.model.horizon + 1) * stride(plan.costates))
    plan.is_constrained = plan.is_clear = plan.was_infeasible = 0
    plan.barrier = plan.foreseen_excess = 0.0


def forget(arena: Arena) -> None:
    """Keep nothing of the plan but its points."""
    plan = arena.plan
    fill(plan.gains[0, 0], 0.0, arena.model.horizon * stride(plan.gains))
    release_constraints(arena)
    plan.has_curvature = 0
    # A linear problem's model holds however long the step, unless its points smooth it.
    is_exact = arena.model.is_linear and not arena.model.has_own_points
    plan.regularisation = 0.0 if is_exact else tuning.FIRST_REGULARISATION
    plan.penalty, plan.has_gaps, plan.iterations = 0.0, 0, 0
    plan.cost = plan.history[0] = math.inf
    plan.soft_cost = plan.violation = plan.total_violation = 0.0
    plan.last_violated, plan.outcome = -1, RUNNING


def hold_start(arena: Arena) -> None:
    """Every state of the plan becomes the start."""
    for k in range(arena.model.horizon + 1):
        arena.plan.points[k, : arena.model.state_size] = arena.episode.start[:]


def guess_controls(arena: Arena, follows_rule: bool) -> None:
    """The problem's own guess, or else the reference (for a cost function 0), within the limits."""
    model, n, rule = arena.model, arena.model.state_size, arena.model.guess_rule
    point, image = arena.scratch.points[0], arena.scratch.images[0]
    guessed = rule.size if follows_rule else 0
    if guessed:
        lanes(point)[:n] = arena.episode.start[:n]
        lanes(point)[n : model.point_size] = 0.0
        call_kernel(rule.values, (parameters_at(model, 0), point, 0, image, 0, 1))
    for k in range(model.horizon):
        for j in range(model.control_size):
            control = parameters_at(model, k)[model.goal_columns[n + j]]
            if j < guessed and math.isfinite(image[LANES * j]):
                control = image[LANES * j]
            arena.plan.points[k, n + j] = clipped_control(model, k, j, control)


def shift(arena: Arena) -> None:
    """Drop the first stage. The last keeps its feedback law, which suits a plan at rest.

    On an uneven grid a long stage still covers much the same time, and stays.
    """
    model, plan = arena.model, arena.plan
    count = model.shifted_stages
    shift_curvature(arena)
    for number in range((model.horizon + 1) // model.period):  # of the scenario
        k = number * model.period
        copy(plan.points[k], plan.points[k + 1], count * stride(plan.points))
        copy(plan.gains[k, 0], plan.gains[k + 1, 0], count * stride(plan.gains))
        if model.has_margins:
            copy(model.margins[k], model.margins[k + 1], count * stride(model.margins))
            fill(model.margins[k], 0.0, stride(model.margins))  # nothing can move the start
        if plan.is_constrained:
            copy(plan.multipliers[k], plan.multipliers[k + 1], count * stride(plan.multipliers))
            copy(plan.costates[k], plan.costates[k + 1], count * stride(plan.costates))
            if count == model.period - 2 > 0:
                plan.points[k + count, : model.state_size] = plan.points[k + count + 1, :]
