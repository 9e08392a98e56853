"""Seeded random control sequences for restarts. A plan's number alone decides what it is."""

from numba import uint64

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.core.native import native
from fhdp_mpc.solver.workspace import Workspace


@native
def _uniform(plan: int, draw: int) -> float:
    """A number in [0, 1), by SplitMix64's mixing of the two counters."""
    bits = uint64((plan << 20) + draw) * uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> uint64(27))) * uint64(0x94D049BB133111EB)
    return (bits >> uint64(11)) * 2.0**-53


@native
def write_random_plans(ws: Workspace, count: int) -> None:
    """Fill the trials' controls with the plans from `first_plan` on.

    Each holds its controls for a time of its own, since no one length suits every system. Most
    jump between the ends of the range, as a swing-up does; the rest stay inside it.
    """
    n, horizon = ws.state_size, ws.horizon
    for trial in range(count):
        plan, draw = ws.first_plan + trial, 3
        hold = 1 + horizon * (0.04 + 0.5 * _uniform(plan, 0) ** 2)
        reach = 1.0 if _uniform(plan, 1) < 0.75 else _uniform(plan, 2)
        for j in range(ws.control_size):
            low, high = ws.random_low[j], ws.random_high[j]
            side, left, control = 1.0 if _uniform(plan, draw) < 0.5 else -1.0, 0.0, 0.0
            for k in range(horizon):
                if left <= 0:
                    draw += 2
                    side = -side
                    left = hold * (0.7 + 0.6 * _uniform(plan, draw) if k else _uniform(plan, draw))
                    level = side * reach if _uniform(plan, draw + 1) < 0.85 else 0.0
                    control = min(max(0.5 * (low + high + level * (high - low)), low), high)
                left -= 1
                ws.trials[trial >> 2, k, LANES * (n + j) + (trial & 3)] = control
            draw += 2
