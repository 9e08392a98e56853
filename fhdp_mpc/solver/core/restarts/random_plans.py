"""Seeded random control sequences for restarts. A plan's number alone decides what it is."""

import math

from numba import uint64

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core.native import block_of, lane_in, native
from fhdp_mpc.solver.core.stage import wrap_angles
from fhdp_mpc.solver.records import Vector


@native
def uniform(plan: int, draw: int) -> float:
    """A number in [0, 1), by SplitMix64's mixing of the two counters."""
    bits = uint64((plan << 20) + draw) * uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> uint64(27))) * uint64(0x94D049BB133111EB)
    return (bits >> uint64(11)) * 2.0**-53


@native
def write_random_plans(arena: Arena, first_plan: int, count: int) -> None:
    """Fill the trials' controls with the plans from `first_plan` on.

    Each holds its controls for a time of its own, since no one length suits every system. Most jump
    between the ends of the range, as a swing-up does; the rest keep to a part of it. Where there is
    a goal, most are left open (NaN) from some stage on, for `fill_open_controls`: a plan that comes
    near an unstable goal looks good only if something holds it there.
    """
    n, horizon, has_goal = arena.model.state_size, arena.model.horizon, arena.restarts.has_goal
    for trial in range(count):
        plan, draw = first_plan + trial, 4
        hold = 1 + horizon * (0.04 + 0.5 * uniform(plan, 0) ** 2)
        reach = 1.0 if uniform(plan, 1) < 0.75 else uniform(plan, 2)
        handover = horizon * (1.5 * uniform(plan, 3) ** 2 if has_goal else 1.0)
        for j in range(arena.model.control_size):
            low, high = arena.restarts.random_low[j], arena.restarts.random_high[j]
            centre = (1 - reach) * (2 * uniform(plan, draw + 1) - 1)
            side, left, control = 1.0 if uniform(plan, draw) < 0.5 else -1.0, 0.0, 0.0
            for k in range(horizon):
                if left <= 0:
                    draw += 2
                    side = -side
                    left = hold * (0.7 + 0.6 * uniform(plan, draw) if k else uniform(plan, draw))
                    level = centre + (side * reach if uniform(plan, draw + 1) < 0.85 else 0.0)
                    control = min(max(0.5 * (low + high + level * (high - low)), low), high)
                left -= 1
                chosen = control if k < handover else math.nan
                arena.trials.points[block_of(trial), k, LANES * (n + j) + lane_in(trial)] = chosen
            draw += 2


@native
def fill_open_controls(arena: Arena, k: int, point: Vector) -> None:
    """Where a trial's controls are open, apply the plan's feedback law."""
    n, nominal, errors = arena.model.state_size, arena.plan.points[k], arena.scratch.errors
    for lane in range(LANES):
        if not math.isnan(point[LANES * n + lane]):
            continue
        for i in range(n):
            errors[i] = point[LANES * i + lane] - nominal[i]
        wrap_angles(arena.model, errors)
        for j in range(arena.model.control_size):
            control = nominal[n + j]
            for i in range(n):
                control -= arena.plan.gains[k, j, i] * errors[i]
            point[LANES * (n + j) + lane] = control
