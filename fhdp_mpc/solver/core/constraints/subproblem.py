"""The plan's quadratic model, stored once an iteration, and the Riccati passes over it.

    minimise    Σ gₖᵀδzₖ + ½ δzₖᵀHₖδzₖ + ½ β δuₖᵀD δuₖ + what the rows add
    subject to  δx₀ = 0,  δxₖ₊₁ = Fₖδzₖ + gapₖ

H is the Hessian of the Lagrangian. Each row adds pull · δc + ½ stiffness · δc² for its change δc.
"""

from fhdp_mpc.solver.arena import INDEFINITE, NOT_FINITE, RUNNING, Arena
from fhdp_mpc.solver.core.algebra import (
    add_combination,
    add_product,
    add_scaled,
    copy,
    dot,
    fill,
)
from fhdp_mpc.solver.core.backward import eliminate_control, set_value
from fhdp_mpc.solver.core.box_qp import solve_without_limits
from fhdp_mpc.solver.core.expansions.curvature import linearise_dynamics
from fhdp_mpc.solver.core.expansions.functions import (
    add_value_curvature,
    expand_cost,
    is_finite,
    linearise,
)
from fhdp_mpc.solver.core.expansions.placement import (
    choose_centre,
    move_into_domain,
    place_samples,
    return_to_plan,
)
from fhdp_mpc.solver.core.native import native, stride, tail
from fhdp_mpc.solver.core.stage import first_output_at, outputs_at
from fhdp_mpc.solver.records import Vector


@native
def _expand(arena: Arena, k: int) -> bool:
    """Store stage k. False if it is not finite."""
    model, stage, stored, plan = arena.model, arena.stage, arena.subproblem, arena.plan
    m, is_last, zeros = model.point_size, k == model.horizon, arena.scratch.zeros
    expand_cost(arena, k)
    cost = model.terminal_cost if is_last else model.cost
    if cost.values and not is_finite(arena, cost, k):
        return False
    outputs, first = outputs_at(model, k), first_output_at(model, k)
    if outputs.values and model.rows.reads_outputs:
        below, above = (
            tail(plan.multipliers[k], first),
            tail(plan.multipliers[k], model.slot_stride + first),
        )
        for i in range(outputs.size):
            stage.forces[i] = above[i] - below[i]
        slopes = stored.output_jacobians[k]
        linearise(arena, outputs, k, tail(plan.points[k], first), stage.forces, slopes)
        add_combination(stage.gradient, zeros, slopes, outputs.size, m)  # so that a NaN shows
        if not is_finite(arena, outputs, k):
            return False
    if not is_last:
        slopes = stored.jacobians[k]
        linearise_dynamics(arena, k, plan.costates[k + 1], slopes)
        add_combination(stage.gradient, zeros, slopes, model.state_size, m)
    return_to_plan(arena, k)
    copy(stored.gradients[k], stage.gradient, m)
    copy(stored.hessians[k, 0], stage.hessian[0], m * stride(stage.hessian))
    return is_finite(arena, model.dynamics, k)


@native
def store_subproblem(arena: Arena) -> int:
    place_samples(arena)
    for k in range(arena.model.horizon + 1):
        choose_centre(arena, k)
        if not _expand(arena, k):
            dropped = move_into_domain(arena, k)
            is_usable = _expand(arena, k)
            arena.search.drops_curvature = dropped
            if not is_usable:
                return NOT_FINITE
    return RUNNING


@native
def _add_rows(arena: Arena, k: int) -> None:
    model, stage, entries, m = arena.model, arena.stage, arena.entries, arena.model.point_size
    for entry in range(entries.stage_starts[k], entries.stage_starts[k + 1]):
        slot, stiffness = entries.slots[entry], entries.stiffnesses[entry]
        pull = entries.signs[entry] * entries.pulls[entry]
        if slot < m:
            stage.gradient[slot] += pull
            stage.hessian[slot, slot] += stiffness
            continue
        slopes = arena.subproblem.output_jacobians[k, slot - first_output_at(model, k)]
        add_scaled(stage.gradient, pull, slopes, m)
        for i in range(m):
            if slopes[i]:
                add_scaled(stage.hessian[i], stiffness * slopes[i], slopes, m)


@native
def sweep_backward(arena: Arena) -> int:
    """The backward pass of `core.backward` on the stored model, with β as a part of its cost."""
    model, stage, stored, plan = arena.model, arena.stage, arena.subproblem, arena.plan
    n, m = model.state_size, model.point_size
    arena.search.is_damped = 0
    for done in range(model.horizon + 1):
        k = model.horizon - done
        copy(stage.gradient, stored.gradients[k], m)
        copy(stage.hessian[0], stored.hessians[k, 0], m * stride(stage.hessian))
        _add_rows(arena, k)
        if done:
            if plan.has_gaps:
                add_combination(stage.value_gradient, plan.gaps[k], stage.value_hessian, n, n)
            add_combination(stage.gradient, stage.value_gradient, stored.jacobians[k], n, m)
            add_value_curvature(arena, stored.jacobians[k])
            if not solve_without_limits(arena, k):
                return INDEFINITE
            eliminate_control(arena, k, 0.0)
        set_value(arena)
    return RUNNING


@native
def sweep_forward(arena: Arena) -> None:
    """Fill `steps` and each row's value after them, with δu = d − K δx."""
    model, stored, plan, entries = arena.model, arena.subproblem, arena.plan, arena.entries
    n, m, slope = model.state_size, model.point_size, 0.0
    fill(stored.steps[0], 0.0, (model.horizon + 1) * stride(stored.steps))
    for k in range(model.horizon + 1):
        step = stored.steps[k]
        if k < model.horizon:
            controls = arena.stage.control_step
            for j in range(model.control_size):
                controls[j] = arena.search.feedforward[k, j] - dot(plan.gains[k, j], step, n)
            for j in range(model.control_size):
                step[n + j] = controls[j]
            if plan.has_gaps:
                copy(stored.steps[k + 1], plan.gaps[k], n)
            add_product(stored.steps[k + 1], stored.jacobians[k], step, n, m)
        slope += dot(stored.gradients[k], step, m)
        for entry in range(entries.stage_starts[k], entries.stage_starts[k + 1]):
            slot = entries.slots[entry]
            if slot < m:
                change = step[slot]
            else:
                change = dot(stored.output_jacobians[k, slot - first_output_at(model, k)], step, m)
            entries.moved[entry] = entries.values[entry] + entries.signs[entry] * change
    stored.slope = slope


@native
def _add_forces(arena: Arena, k: int, gradient: Vector) -> None:
    model, entries, m = arena.model, arena.entries, arena.model.point_size
    for entry in range(entries.stage_starts[k], entries.stage_starts[k + 1]):
        slot = entries.slots[entry]
        force = entries.signs[entry] * (entries.next_duals[entry] + entries.floors[entry])
        if slot < m:
            gradient[slot] += force
        else:
            slopes = arena.subproblem.output_jacobians[k, slot - first_output_at(model, k)]
            add_scaled(gradient, force, slopes, m)


@native
def conclude(arena: Arena) -> float:
    """Fill the solution's `costates`, and return what its cost differs by from the plan's.

    A costate is the Lagrangian's gradient Lx. Lu is zero but for rounding, which an unstable plant
    would multiply at each stage, so it is taken as Lx − KᵀLu.
    """
    model, stored, gradient = arena.model, arena.subproblem, arena.stage.gradient
    n, m, change = model.state_size, model.point_size, stored.slope
    for done in range(model.horizon + 1):
        k = model.horizon - done
        step, costate = stored.steps[k], stored.costates[k]
        fill(gradient, 0.0, m)
        add_combination(gradient, step, stored.hessians[k], m, m)
        change += 0.5 * dot(gradient, step, m)
        add_scaled(gradient, 1.0, stored.gradients[k], m)
        _add_forces(arena, k, gradient)
        if done:
            add_combination(gradient, stored.costates[k + 1], stored.jacobians[k], n, m)
        copy(costate, gradient, n)
        if done:
            for j in range(model.control_size):
                damping = arena.plan.regularisation * arena.scales.damping[j]
                slope = gradient[n + j] + damping * step[n + j]
                add_scaled(costate, -slope, arena.plan.gains[k, j], n)
    return change
