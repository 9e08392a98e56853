"""A quadratic program within a box, by active sets, and a stage's control step as one.

That is the control-limited DDP of Tassa, Mansard and Todorov. It settles each stage's active set
as if the state there stayed put, so `check_active_set` tests the guess once the states have moved.
"""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import INDEFINITE, NOT_FINITE, RUNNING, Arena, Stage
from fhdp_mpc.solver.core.algebra import add_scaled, blocks_in, copy, put_tile, solve_definite
from fhdp_mpc.solver.core.factors import factor_tile, solve_tile
from fhdp_mpc.solver.core.native import block_of, lane_in, lane_of, lanes, splat, with_lane
from fhdp_mpc.solver.core.qp.riccati import eliminate_control
from fhdp_mpc.solver.core.stage import highs_at, lows_at


def _solve_few(arena: Arena, first: int, beta: float) -> bool:
    """`_solve_free` for one tile of variables, none of them clamped. False unless it is convex."""
    stage, system, m = arena.stage, arena.scratch.system, arena.model.point_size
    shift = beta * lanes(arena.scales.damping)[0]
    multipliers, inverses = factor_tile(stage.hessian, first, m - first, shift)
    i, j, k, last = first, min(first + 1, m - 1), min(first + 2, m - 1), m - 1
    rows, slopes = lanes(stage.hessian), stage.gradient
    for block in range(blocks_in(first)):
        tile = rows[i, block], rows[j, block], rows[k, block], rows[last, block]
        put_tile(system, 0, block, solve_tile(multipliers, inverses, tile), False)
    tile = splat(slopes[i]), splat(slopes[j]), splat(slopes[k]), splat(slopes[last])
    a, b, c, d = solve_tile(multipliers, inverses, tile)
    system[0, m], system[1, m] = lane_of(a, 0), lane_of(b, 0)
    system[2, m], system[3, m] = lane_of(c, 0), lane_of(d, 0)
    return min(*inverses) > 0 and inverses[0] + inverses[1] + inverses[2] + inverses[3] < math.inf


def _solve_free(arena: Arena, first: int, beta: float) -> int:
    """Row j of `system` becomes (K_j, ·, −d_j), with the clamped variables held where they are.

    Returns the first variable at which the curvature is not positive, or −1.
    """
    stage, system, m = arena.stage, arena.scratch.system, arena.model.point_size
    if m - first == 1 and not stage.clamps[0]:  # a division is all that it takes
        curvature = stage.hessian[first, first] + beta * arena.scales.damping[0]
        for block in range(blocks_in(first)):
            lanes(system)[0, block] = lanes(stage.hessian)[first, block] * (1 / curvature)
        system[0, m] = stage.gradient[first] * (1 / curvature)
        return -1 if 0 < curvature < math.inf else 0
    is_few = m - first <= LANES and not any(stage.clamps[j] for j in range(m - first))
    if is_few and _solve_few(arena, first, beta):
        return -1
    for j in range(m - first):
        row, unit = lanes(system)[j], lanes(arena.scratch.identity)[first + j]
        damping = beta * arena.scales.damping[j] if beta else 0.0
        row[block_of(m)] = 0.0
        for block in range(blocks_in(m)):
            free = lanes(stage.hessian)[first + j, block] + damping * unit[block]
            row[block] = unit[block] if stage.clamps[j] else free
        slope = -stage.control_step[j] if stage.clamps[j] else stage.gradient[first + j]
        row[block_of(m)] = with_lane(row[block_of(m)], lane_in(m), slope)
    return solve_definite(system, m - first, first, m + 1)


def _move(arena: Arena, count: int) -> bool:
    """Go towards the solution in `system`. False if a limit is in the way; it is then clamped."""
    stage, system, m = arena.stage, arena.scratch.system, arena.model.point_size
    step, reach, blocker, side = stage.control_step, 1.0, -1, 0.0
    for j in range(count):
        target = -system[j, m]
        allowed = min(max(target, stage.lows[j]), stage.highs[j])
        if allowed != target and not stage.clamps[j]:
            fraction = (allowed - step[j]) / (target - step[j])
            if fraction <= reach:
                reach, blocker, side = fraction, j, 1.0 if target > allowed else -1.0
    for j in range(count):
        step[j] = -system[j, m] if blocker < 0 else step[j] + reach * (-system[j, m] - step[j])
    if blocker >= 0:
        stage.clamps[blocker] = side
        step[blocker] = (stage.highs if side > 0 else stage.lows)[blocker]
    return blocker < 0


def _slope(stage: Stage, first: int, count: int, j: int) -> float:
    """Along variable j, at the end of the step."""
    slope = stage.gradient[first + j]
    for i in range(count):
        slope += stage.hessian[first + j, first + i] * stage.control_step[i]
    return slope


def _release(arena: Arena, first: int, beta: float) -> bool:
    """Free the first clamped variable whose multiplier has the wrong sign, if one has."""
    stage, count = arena.stage, arena.model.point_size - first
    for j in range(count):
        if stage.clamps[j] and stage.lows[j] < stage.highs[j]:
            damping = beta * arena.scales.damping[j] * stage.control_step[j] if beta else 0.0
            if (_slope(stage, first, count, j) + damping) * stage.clamps[j] > 0:
                stage.clamps[j] = 0.0
                return True
    return False


def solve_box_qp(arena: Arena, first: int, beta: float) -> int:
    """Minimise the stage's model over the entries of z from `first` on, within `lows` and `highs`.

    Leaves the step in `control_step`, and the gains in `system`. Returns as `_solve_free` does.
    """
    stage, count = arena.stage, arena.model.point_size - first
    for j in range(count):
        stage.control_step[j] = stage.clamps[j] = 0.0
        if stage.lows[j] >= 0 and stage.gradient[first + j] >= 0:
            stage.clamps[j] = -1.0
        elif stage.highs[j] <= 0 and stage.gradient[first + j] <= 0:
            stage.clamps[j] = 1.0
    for _ in range(4 * count + 4):  # only rounding can make the active set cycle
        failed = _solve_free(arena, first, beta)
        if failed >= 0 or (_move(arena, count) and not _release(arena, first, beta)):
            return failed
    return _solve_free(arena, first, beta)


def _note_negative_curvature(arena: Arena, k: int, failed: int) -> None:
    """The feedforward becomes a direction of it, which the elimination has left in `system`."""
    search, n = arena.search, arena.model.state_size
    size = arena.scales.slots[n + failed]
    search.feedforward[: arena.model.horizon, : arena.model.control_size] = 0.0
    search.feedforward[k, failed] = size
    search.feedforward[k, :failed] = -size * arena.scratch.system[:failed, n + failed]


def minimise_over_control(arena: Arena, k: int) -> int:
    """One stage of a backward pass, within the control limits."""
    model, stage, search, beta = arena.model, arena.stage, arena.search, arena.plan.regularisation
    n, s, point = model.state_size, model.control_size, arena.plan.points[k]
    for j in range(s):
        stage.lows[j] = lows_at(model, k)[n + j] - point[n + j]
        stage.highs[j] = highs_at(model, k)[n + j] - point[n + j]
        if arena.plan.has_gaps and stage.lows[j] < stage.highs[j]:
            # The state will be far from here, so the rollout alone keeps the limits (Box-FDDP).
            stage.lows[j], stage.highs[j] = -math.inf, math.inf
    failed = solve_box_qp(arena, n, beta)
    if failed >= 0:
        _note_negative_curvature(arena, k, failed)
        return INDEFINITE
    multipliers = arena.plan.multipliers[k]
    for j in range(s):
        step, side = stage.control_step[j], stage.clamps[j]
        slope = _slope(stage, n, s, j) if side else -beta * arena.scales.damping[j] * step
        search.expected_reduction -= 0.5 * (stage.gradient[n + j] + slope) * step
        multipliers[n + j] = max(slope, 0.0) if side else 0.0
        multipliers[model.slot_stride + n + j] = max(-slope, 0.0) if side else 0.0
        search.clamps[k, j] = side
        if side:  # its multiplier changes with the state, by Qux − Quu K
            copy(search.multiplier_gains[k, j], stage.hessian[n + j], n)
            for i in range(s):
                coupling = -stage.hessian[n + j, n + i]
                add_scaled(search.multiplier_gains[k, j], coupling, arena.scratch.system[i], n)
    if not math.isfinite(search.expected_reduction):
        return NOT_FINITE
    eliminate_control(arena, k, beta)
    return RUNNING


def minimise_with_barrier(arena: Arena, k: int, beta: float) -> int:
    """The same where the model has the limits in it. It holds the controls with no room."""
    model, stage, n = arena.model, arena.stage, arena.model.state_size
    for j in range(model.control_size):
        stage.control_step[j] = 0.0
        stage.clamps[j] = lows_at(model, k)[n + j] == highs_at(model, k)[n + j]
    failed = _solve_free(arena, n, beta)
    if failed >= 0:
        _note_negative_curvature(arena, k, failed)
        return INDEFINITE
    stage.control_step[: model.control_size] = -arena.scratch.system[:, model.point_size]
    eliminate_control(arena, k, 0.0)
    return RUNNING


def check_active_set(arena: Arena) -> bool:
    """Whether the first trial, a full step, keeps the active set that the backward pass assumed.

    A limit whose multiplier has changed sign should let go. The most that this could gain within
    one scale is the `duality_gap`.
    """
    model, search, plan, n = arena.model, arena.search, arena.plan, arena.model.state_size
    is_clipped, search.duality_gap = False, 0.0
    for k in range(model.horizon):
        trial, lows, highs = arena.trials.points[0, k], lows_at(model, k), highs_at(model, k)
        for j in range(model.control_size):
            slot, side = n + j, search.clamps[k, j]
            if not side:
                is_clipped |= not lows[slot] < trial[LANES * slot] < highs[slot]
            elif lows[slot] < highs[slot]:
                slope = plan.multipliers[k, slot] - plan.multipliers[k, model.slot_stride + slot]
                gains, point = search.multiplier_gains[k, j], plan.points[k]
                slope += sum(gains[i] * (trial[LANES * i] - point[i]) for i in range(n))
                search.duality_gap += max(side * slope, 0.0) * arena.scales.slots[slot]
    return not (is_clipped or search.duality_gap)
