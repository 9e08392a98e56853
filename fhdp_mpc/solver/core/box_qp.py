"""The control step of one stage: a quadratic programme within the control limits."""

from fhdp_mpc.solver.core.algebra import copy, solve_definite
from fhdp_mpc.solver.core.native import native
from fhdp_mpc.solver.records import Vector
from fhdp_mpc.solver.workspace import Workspace


@native
def _solve_free(ws: Workspace) -> bool:
    """Row j of `system` becomes (K_j, ·, −d_j), with the clamped controls held where they are."""
    n, m, system = ws.state_size, ws.state_size + ws.control_size, ws.system
    for j in range(ws.control_size):
        if ws.clamps[j]:
            copy(system[j], ws.identity[n + j], m)
            system[j, m] = -ws.control_step[j]
        else:
            copy(system[j], ws.hessian[n + j], m)
            system[j, n + j] += ws.regularisation
            system[j, m] = ws.gradient[n + j]
    return solve_definite(system, ws.control_size, n, m + 1)


@native
def _move(ws: Workspace, point: Vector) -> bool:
    """Go towards the solution in `system`. False if a limit is in the way; it is then clamped."""
    n, s, step = ws.state_size, ws.control_size, ws.control_step
    reach, blocker, side = 1.0, -1, 0.0
    for j in range(s):
        target = -ws.system[j, n + s]
        allowed = min(
            max(target, ws.control_low[j] - point[n + j]), ws.control_high[j] - point[n + j]
        )
        if allowed != target and not ws.clamps[j]:
            fraction = (allowed - step[j]) / (target - step[j])
            if fraction <= reach:
                reach, blocker, side = fraction, j, 1.0 if target > allowed else -1.0
    for j in range(s):
        step[j] += reach * (-ws.system[j, n + s] - step[j])
    if blocker < 0:
        return True
    ws.clamps[blocker] = side
    limit = ws.control_high[blocker] if side > 0 else ws.control_low[blocker]
    step[blocker] = limit - point[n + blocker]
    return False


@native
def _release(ws: Workspace) -> bool:
    """Free the clamped control that most wants to leave its limit, if one does."""
    n, s = ws.state_size, ws.control_size
    strongest, chosen = 0.0, -1
    for j in range(s):
        if ws.clamps[j] and ws.control_low[j] < ws.control_high[j]:
            slope = ws.gradient[n + j] + ws.regularisation * ws.control_step[j]
            for i in range(s):
                slope += ws.hessian[n + j, n + i] * ws.control_step[i]
            if slope * ws.clamps[j] > strongest:
                strongest, chosen = slope * ws.clamps[j], j
    if chosen >= 0:
        ws.clamps[chosen] = 0.0
    return chosen >= 0


@native
def solve_box_qp(ws: Workspace, point: Vector) -> bool:
    """Minimise Quᵀd + ½ dᵀ(Quu + βI)d by active sets. False if that is not convex.

    Leaves d in `control_step`, and the gains in the first columns of `system`.
    """
    n, s = ws.state_size, ws.control_size
    for j in range(s):
        ws.control_step[j] = ws.clamps[j] = 0.0
        if point[n + j] <= ws.control_low[j] and ws.gradient[n + j] >= 0:
            ws.clamps[j] = -1.0
        elif point[n + j] >= ws.control_high[j] and ws.gradient[n + j] <= 0:
            ws.clamps[j] = 1.0
    for _ in range(4 * s + 4):  # only rounding can make the active set cycle
        if not _solve_free(ws):
            return False
        if _move(ws, point) and not _release(ws):
            return True
    return _solve_free(ws)
