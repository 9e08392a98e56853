"""The Riccati recursion: one stage of it, and whole sweeps over the stored model.

    Vx = Qx + Cᵀd        S = Qxx − CᵀK        C = Qux + βDK

That is Hassan and Särkkä's regularised update of V, shortened. D is `Scales.damping`.
"""

from fhdp_mpc.solver.arena import Arena, Model, Stage
from fhdp_mpc.solver.core.algebra import (
    add_combination,
    add_product,
    add_scaled,
    blocks_in,
    copy,
    dot,
    fill,
    symmetric_sum,
)
from fhdp_mpc.solver.core.native import lanes, stride
from fhdp_mpc.solver.core.stage import first_output_at
from fhdp_mpc.solver.records import Vector


def set_value(arena: Arena, controls: int) -> None:
    """V becomes the state part of `gradient` and `hessian`, with so many controls eliminated."""
    stage, scratch, n = arena.stage, arena.scratch, arena.model.state_size
    copy(stage.value_gradient, stage.gradient, n)
    symmetric_sum(stage.value_hessian, stage.hessian, scratch.system, scratch.product, controls, n)


def cross_gap(stage: Stage, gap: Vector, model: Model) -> float:
    """Expand V about f(ẑ) = x̂ + gap instead of about x̂. Returns how much higher it is there."""
    n = model.state_size
    slope = dot(gap, stage.value_gradient, n)
    add_combination(stage.value_gradient, gap, stage.value_hessian, n, n)
    return 0.5 * (slope + dot(gap, stage.value_gradient, n))


def eliminate_control(arena: Arena, k: int, beta: float) -> None:
    """Store the stage's d and K. For `set_value`, leave Vx in `gradient` and −C in `product`."""
    stage, n, s = arena.stage, arena.model.state_size, arena.model.control_size
    gains, slopes = lanes(arena.scratch.system), lanes(stage.gradient)
    for j in range(s):
        step = arena.search.feedforward[k, j] = stage.control_step[j]
        damping, row, stored = (
            beta * arena.scales.damping[j],
            stage.hessian[n + j],
            arena.plan.gains[k, j],
        )
        for block in range(blocks_in(n)):
            gain = lanes(stored)[block] = gains[j, block]
            coupling = lanes(row)[block] + damping * gain
            slopes[block] += step * coupling
            lanes(arena.scratch.product)[j, block] = 0.0 - coupling


def add_slot_gradient(arena: Arena, k: int, slot: int, factor: float, gradient: Vector) -> None:
    """gradient += factor · ∂slot/∂z."""
    model = arena.model
    if slot < model.point_size:
        gradient[slot] += factor
    else:
        slopes = arena.subproblem.output_jacobians[k, slot - first_output_at(model, k)]
        add_scaled(gradient, factor, slopes, model.point_size)


def load_stage(arena: Arena, k: int) -> None:
    """The stored stage, with the barrier of each inequality, becomes `gradient` and `hessian`."""
    model, stage, stored, listed = arena.model, arena.stage, arena.subproblem, arena.inequalities
    m = model.point_size
    copy(stage.gradient, stored.gradients[k], m)
    copy(stage.hessian[0], stored.hessians[k, 0], m * stride(stage.hessian))
    for entry in range(listed.stage_starts[k], listed.stage_starts[k + 1]):
        slot, curvature = listed.slots[entry], listed.hessians[entry]
        add_slot_gradient(
            arena, k, slot, listed.signs[entry] * listed.gradients[entry], stage.gradient
        )
        if slot < m:
            stage.hessian[slot, slot] += curvature
            continue
        slopes = stored.output_jacobians[k, slot - first_output_at(model, k)]
        for i in range(m):
            if slopes[i]:
                add_scaled(stage.hessian[i], curvature * slopes[i], slopes, m)


def sweep_forward(arena: Arena) -> None:
    """Fill `steps` and each inequality's value after them, with δu = d − K δx."""
    model, stored, plan, listed = arena.model, arena.subproblem, arena.plan, arena.inequalities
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
        for entry in range(listed.stage_starts[k], listed.stage_starts[k + 1]):
            slot = listed.slots[entry]
            if slot < m:
                change = step[slot]
            else:
                change = dot(stored.output_jacobians[k, slot - first_output_at(model, k)], step, m)
            listed.moved[entry] = listed.values[entry] + listed.signs[entry] * change
    stored.slope = slope


def find_costates(arena: Arena) -> float:
    """Fill the solution's `costates`, and return what its cost differs by from the plan's.

    A costate is the Lagrangian's gradient Lx. Lu is zero but for rounding, which an unstable plant
    would multiply at each stage, so it is taken as Lx − KᵀLu.
    """
    model, stored, listed = arena.model, arena.subproblem, arena.inequalities
    n, m, change, gradient = model.state_size, model.point_size, stored.slope, arena.stage.gradient
    for done in range(model.horizon + 1):
        k = model.horizon - done
        step, costate = stored.steps[k], stored.costates[k]
        fill(gradient, 0.0, m)
        add_combination(gradient, step, stored.hessians[k], m, m)
        change += 0.5 * dot(gradient, step, m)
        add_scaled(gradient, 1.0, stored.gradients[k], m)
        for entry in range(listed.stage_starts[k], listed.stage_starts[k + 1]):
            multiplier = listed.signs[entry] * (listed.next_duals[entry] + listed.floors[entry])
            add_slot_gradient(arena, k, listed.slots[entry], multiplier, gradient)
        if done:
            add_combination(gradient, stored.costates[k + 1], stored.jacobians[k], n, m)
        copy(costate, gradient, n)
        if done:
            for j in range(model.control_size):
                damping = arena.plan.regularisation * arena.scales.damping[j]
                slope = gradient[n + j] + damping * step[n + j]
                add_scaled(costate, -slope, arena.plan.gains[k, j], n)
    return change
