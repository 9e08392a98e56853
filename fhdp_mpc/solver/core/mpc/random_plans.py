"""Seeded random control sequences for restarts. A plan's number alone decides what it is."""

import math

from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core.native import in_lane, shifted


def uniform(plan: int, draw: int) -> float:
    """A number in [0, 1), by SplitMix64's mixing of the two counters."""
    bits = ((plan << 20) + draw) * 0x9E3779B97F4A7C15
    bits = (bits ^ shifted(bits, 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ shifted(bits, 27)) * 0x94D049BB133111EB
    return shifted(bits, 11) / (1 << 53)


def write_random_plans(arena: Arena, first_plan: int, count: int) -> None:
    """Fill the trials' controls with the plans from `first_plan` on.

    Each holds its controls for a time of its own, since no one length suits every system. Half jump
    between the ends of the range, as a swing-up does; the rest keep to a part of it. Where there is
    a goal they are left open (NaN) from some stage on, for the plan's feedback law: a plan that
    comes near an unstable goal looks good only if something holds it there.
    """
    n, horizon, multistart = arena.model.state_size, arena.model.horizon, arena.multistart
    for trial in range(count):
        plan, draw, path = first_plan + trial, 3, in_lane(arena.trials.points, trial)
        hold = 1 + 0.5 * horizon * uniform(plan, 0) ** 2
        reach = min(2 * uniform(plan, 1), 1.0)
        handover = horizon * (uniform(plan, 2) if multistart.has_goal else 1.0)
        for j in range(arena.model.control_size):
            low, high = multistart.random_low[j], multistart.random_high[j]
            centre = (1 - reach) * (2 * uniform(plan, draw + 1) - 1)
            side = 1.0 if uniform(plan, draw) < 0.5 else -1.0
            left, draw = hold * uniform(plan, draw + 2), draw + 3
            for k in range(horizon):
                if left <= 0:
                    side, left, draw = -side, hold * (0.5 + uniform(plan, draw)), draw + 1
                left -= 1
                control = 0.5 * (low + high + (centre + side * reach) * (high - low))
                path[k, n + j] = control if k < handover else math.nan
