"""One iteration of the solver, and the core's single entry point."""

import math

from fhdp_mpc.solver.core.backward import backward_pass
from fhdp_mpc.solver.core.forward import adopt, follow, roll_out
from fhdp_mpc.solver.core.native import inlined, native
from fhdp_mpc.solver.core.random_plans import write_random_plans
from fhdp_mpc.solver.workspace import (
    ADOPT,
    BACKWARD,
    BAD_START,
    CONVERGED,
    FOLLOW,
    INDEFINITE,
    RUNNING,
    STALLED,
    STEP,
    STEP_LENGTH_COUNT,
    TRY_RANDOM,
    TRY_STEPS,
    Workspace,
)

_LEAST_REGULARISATION = 1e-3
_MOST_REGULARISATION = 1e10


@native
def _raise_regularisation(ws: Workspace) -> bool:
    """False once it is so large that no step is left."""
    ws.regularisation = max(4 * ws.regularisation, _LEAST_REGULARISATION)
    if ws.regularisation < _MOST_REGULARISATION:
        return True
    ws.regularisation = 1.0
    return False


@native
def _search_line(ws: Workspace, candidates: int) -> bool:
    """Adopt the longest of the first `candidates` steps that lowers the merit."""
    first, lengths = 0, ws.batch_lengths
    while first < candidates:
        count = min(ws.search_batch, candidates - first)
        for trial in range(count):
            lengths[trial] = ws.step_lengths[first + trial]
        roll_out(ws, count, lengths, True)
        for trial in range(count):
            if ws.trial_merits[trial] < ws.merit:
                ws.step_length = lengths[trial]
                adopt(ws, trial)
                return True
        first += count
    return False


@inlined
def _iterate(ws: Workspace) -> int:
    if ws.regularisation < 1e-30:  # before halving makes it subnormal, and slow
        ws.regularisation = 0.0
    outcome = backward_pass(ws)
    if outcome == INDEFINITE and ws.is_hurried + ws.constraints.size + ws.bound_count:
        # The search for enough regularisation takes many passes. And where a penalty's forces
        # scale the curvature, it ends with so much that no feedback is left.
        ws.drops_curvature = 1
        outcome = backward_pass(ws)
        ws.drops_curvature = 0
    was_indefinite = outcome == INDEFINITE
    while outcome == INDEFINITE:
        outcome = backward_pass(ws) if _raise_regularisation(ws) else STALLED
    if outcome != RUNNING:
        return RUNNING if ws.is_blurred else outcome

    before = ws.merit
    negligible = ws.tolerance * max(abs(ws.plan_cost), ws.negligible_cost)
    settled = ws.predicted_gain <= negligible and not ws.is_blurred
    accepted = _search_line(ws, 1 if settled else STEP_LENGTH_COUNT)
    if settled and before - ws.merit <= 2 * negligible:
        # A short step proves nothing if regularisation is what made it short.
        if not ws.is_damped or (was_indefinite and ws.regularisation <= 1):
            ws.regularisation /= 2
            return CONVERGED
        if was_indefinite or ws.rejections:
            ws.regularisation = min(ws.regularisation, 1.0)
            return STALLED
        ws.regularisation /= 10
    elif accepted:
        # Where the quadratic model proves right, there is little to guard against.
        miss = abs(before - ws.merit - ws.predicted_gain)
        ws.regularisation /= 10 if miss < 0.01 * ws.predicted_gain else 2
        ws.rejections = 0
    elif not ws.is_blurred:  # a blurred step is cured by a narrower covariance instead
        ws.rejections += 1
        if not _raise_regularisation(ws):
            return STALLED
    return RUNNING


@native
def run(ws: Workspace, command: int, argument: int) -> int:
    """Carry out one of the commands in `solver.workspace`."""
    if command == FOLLOW:
        return follow(ws, argument != 0)
    if command == BACKWARD:
        return backward_pass(ws)
    if command == ADOPT:
        adopt(ws, argument)
        return RUNNING
    if command == TRY_STEPS:
        roll_out(ws, argument, ws.step_lengths, True)
        return RUNNING
    if command == TRY_RANDOM:
        write_random_plans(ws, argument)
        roll_out(ws, argument, ws.step_lengths, False)
        return RUNNING

    outcome, last = RUNNING, ws.iterations + 1
    if command == STEP:
        for i in range(ws.state_size):
            if not math.isfinite(ws.start[i]):
                return BAD_START
        outcome, last = follow(ws, True), argument
        ws.iterations, ws.history[0] = 0, ws.plan_cost
    while outcome == RUNNING and ws.iterations < last:
        outcome = _iterate(ws)
        ws.iterations += 1
        ws.history[ws.iterations] = ws.plan_cost
    return outcome
