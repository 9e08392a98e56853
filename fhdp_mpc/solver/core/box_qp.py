"""The control step of one stage, within the control limits (Tassa, Mansard and Todorov)."""

import math

from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core.algebra import blocks_in, solve_definite
from fhdp_mpc.solver.core.native import block_of, lane_in, lanes, native, with_lane
from fhdp_mpc.solver.core.stage import highs_at, lows_at


@native
def _solve_free(arena: Arena) -> bool:
    """Row j of `system` becomes (K_j, ·, −d_j), with the clamped controls held where they are."""
    model, stage, system = arena.model, arena.stage, arena.scratch.system
    n, m, units = model.state_size, model.point_size, lanes(arena.scratch.identity)
    if model.control_size == 1 and not stage.clamps[0]:  # a division is all that it takes
        curvature = stage.hessian[n, n] + arena.plan.regularisation * arena.scales.damping[0]
        for block in range(blocks_in(n)):
            lanes(system)[0, block] = lanes(stage.hessian)[n, block] * (1 / curvature)
        system[0, m] = stage.gradient[n] * (1 / curvature)
        return 0 < curvature < math.inf
    for j in range(model.control_size):
        row, damping = lanes(system)[j], arena.plan.regularisation * arena.scales.damping[j]
        row[block_of(m)] = 0.0
        for block in range(blocks_in(m)):
            free = lanes(stage.hessian)[n + j, block] + damping * units[n + j, block]
            row[block] = units[n + j, block] if stage.clamps[j] else free
        slope = -stage.control_step[j] if stage.clamps[j] else stage.gradient[n + j]
        row[block_of(m)] = with_lane(row[block_of(m)], lane_in(m), slope)
    return solve_definite(system, model.control_size, n, m + 1)


@native
def _move(arena: Arena, k: int) -> bool:
    """Go towards the solution in `system`. False if a limit is in the way; it is then clamped."""
    model, stage, system = arena.model, arena.stage, arena.scratch.system
    n, m, step = model.state_size, model.point_size, stage.control_step
    point, lows, highs = arena.plan.points[k], lows_at(model, k), highs_at(model, k)
    reach, blocker, side = 1.0, -1, 0.0
    for j in range(model.control_size):
        target = -system[j, m]
        allowed = min(max(target, lows[n + j] - point[n + j]), highs[n + j] - point[n + j])
        if allowed != target and not stage.clamps[j]:
            fraction = (allowed - step[j]) / (target - step[j])
            if fraction <= reach:
                reach, blocker, side = fraction, j, 1.0 if target > allowed else -1.0
    for j in range(model.control_size):
        step[j] = -system[j, m] if blocker < 0 else step[j] + reach * (-system[j, m] - step[j])
    if blocker < 0:
        return True
    stage.clamps[blocker] = side
    step[blocker] = (highs if side > 0 else lows)[n + blocker] - point[n + blocker]
    return False


@native
def control_slope(arena: Arena, j: int) -> float:
    """Of Q along control j, at the end of the step."""
    n, stage = arena.model.state_size, arena.stage
    slope = stage.gradient[n + j]
    for i in range(arena.model.control_size):
        slope += stage.hessian[n + j, n + i] * stage.control_step[i]
    return slope


@native
def _release(arena: Arena, k: int) -> bool:
    """Free the clamped control that most wants to leave its limit, if one does."""
    model, stage, n = arena.model, arena.stage, arena.model.state_size
    strongest, chosen = 0.0, -1
    for j in range(model.control_size):
        if stage.clamps[j] and lows_at(model, k)[n + j] < highs_at(model, k)[n + j]:
            damping = arena.plan.regularisation * arena.scales.damping[j]
            slope = control_slope(arena, j) + damping * stage.control_step[j]
            pull = slope * stage.clamps[j] * arena.scales.slots[n + j]
            if pull > strongest:
                strongest, chosen = pull, j
    if chosen >= 0:
        stage.clamps[chosen] = 0.0
    return chosen >= 0


@native
def solve_box_qp(arena: Arena, k: int) -> bool:
    """Minimise Quᵀd + ½ dᵀ(Quu + βD)d by active sets. False if that is not convex.

    Leaves d in `control_step`, and the gains in the first columns of `system`.
    """
    model, stage, n = arena.model, arena.stage, arena.model.state_size
    point, lows, highs = arena.plan.points[k], lows_at(model, k), highs_at(model, k)
    for j in range(model.control_size):
        stage.control_step[j] = stage.clamps[j] = 0.0
        if point[n + j] <= lows[n + j] and stage.gradient[n + j] >= 0:
            stage.clamps[j] = -1.0
        elif point[n + j] >= highs[n + j] and stage.gradient[n + j] <= 0:
            stage.clamps[j] = 1.0
    for _ in range(4 * model.control_size + 4):  # only rounding can make the active set cycle
        if not _solve_free(arena):
            return False
        if _move(arena, k) and not _release(arena, k):
            return True
    return _solve_free(arena)


@native
def solve_without_limits(arena: Arena, k: int) -> bool:
    """The same where Q has the limits in it already. It holds just the controls with no room."""
    model, stage, n = arena.model, arena.stage, arena.model.state_size
    for j in range(model.control_size):
        stage.control_step[j] = 0.0
        stage.clamps[j] = lows_at(model, k)[n + j] == highs_at(model, k)[n + j]
    is_convex = _solve_free(arena)
    for j in range(model.control_size):
        stage.control_step[j] = -arena.scratch.system[j, model.point_size]
    return is_convex
