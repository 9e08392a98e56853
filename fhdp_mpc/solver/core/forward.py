"""Rollouts, with one trial in each lane."""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.core.algebra import blocks_in, copy
from fhdp_mpc.solver.core.native import (
    Lanes,
    call_kernel,
    clip,
    first_lane,
    lanes,
    native,
    splat,
    stride,
)
from fhdp_mpc.solver.core.random_plans import fill_open_controls
from fhdp_mpc.solver.core.stage import parameters_at, whole_turns
from fhdp_mpc.solver.records import Matrix, Vector
from fhdp_mpc.solver.workspace import ABSENT, NOT_FINITE, QUADRATIC, RUNNING, Workspace


@native
def _quadratic_cost(
    ws: Workspace, point: Vector, goal: Vector, weight: Matrix, size: int, diagonal: bool
) -> Lanes:
    errors = lanes(ws.errors)
    for i in range(size):
        errors[i] = lanes(point)[i] - goal[i]
    for angle in range(ws.angle_count):
        errors[ws.angles[angle]] -= whole_turns(errors[ws.angles[angle]])
    total = splat(0.0)
    for i in range(size):
        pull = weight[i, i] * errors[i]
        if not diagonal:
            for j in range(i):
                pull += 2 * weight[i, j] * errors[j]
        total += pull * errors[i]
    return 0.5 * total


@native
def _add_cost(ws: Workspace, k: int, count: int) -> None:
    last = k == ws.horizon
    function = ws.terminal_cost if last else ws.cost
    costs, parameters = lanes(ws.trial_costs), parameters_at(ws, k)
    if function.expansion == QUADRATIC:
        weight = ws.terminal_weight if last else ws.stage_weight
        size = ws.state_size + (0 if last else ws.control_size)
        diagonal = ws.weight_is_diagonal != 0 and not last
        for block in range(blocks_in(count)):
            point = ws.trials[block, k]
            costs[block] += _quadratic_cost(ws, point, parameters, weight, size, diagonal)
    elif function.expansion != ABSENT:
        points = ws.trials[0, k]
        call_kernel(
            function.values, (parameters, points, stride(ws.trials), ws.scores, LANES, count)
        )
        for block in range(blocks_in(count)):
            costs[block] += lanes(ws.scores)[block]


@native
def _penalty(ws: Workspace, multiplier: float, excess: Lanes) -> Lanes:
    force = clip(multiplier + ws.penalty * excess, 0.0, math.inf)
    return (force * force - multiplier * multiplier) * (0.5 / ws.penalty)


@native
def _add_penalties(ws: Workspace, k: int, count: int) -> None:
    merits, multipliers, size = lanes(ws.trial_merits), ws.multipliers[k], ws.constraints.size
    if size and k < ws.horizon:
        points, excess = ws.trials[0, k], ws.trial_excess[0, k]
        strides = stride(ws.trials), stride(ws.trial_excess)
        call_kernel(
            ws.constraints.values,
            (parameters_at(ws, k), points, strides[0], excess, strides[1], count),
        )
        for block in range(blocks_in(count)):
            for j in range(size):
                merits[block] += _penalty(ws, multipliers[j], lanes(ws.trial_excess)[block, k, j])
    for block in range(blocks_in(count) if k else 0):
        for j in range(ws.bound_count):
            beyond = lanes(ws.trials)[block, k, ws.bound_states[j]] - ws.bounds[j]
            merits[block] += _penalty(ws, multipliers[size + j], ws.bound_signs[j] * beyond)


@native
def _choose_controls(ws: Workspace, k: int, point: Vector, step_length: Lanes) -> None:
    """u = û + α d − K (x − x̂), within the limits."""
    n, trial, nominal = ws.state_size, lanes(point), ws.plan[k]
    for j in range(ws.control_size):
        control, gain = nominal[n + j] + step_length * ws.feedforward[k, j], ws.gains[k, j]
        for i in range(n):
            control -= gain[i] * (trial[i] - nominal[i])
        trial[n + j] = clip(control, ws.control_low[j], ws.control_high[j])


@native
def roll_out(ws: Workspace, count: int, step_lengths: Vector, closed_loop: bool) -> None:
    """Simulate `count` trials from `start`. One that is not finite gets an infinite merit.

    In closed loop each follows the plan with its own step length. In open loop each applies
    the controls that are already in it, as far as it has any.
    """
    n, trials, distance = ws.state_size, ws.trials, stride(ws.trials)
    constrained = ws.constraints.size + ws.bound_count > 0
    costs, merits = lanes(ws.trial_costs), lanes(ws.trial_merits)
    for block in range(blocks_in(count)):
        costs[block] = merits[block] = 0.0
        for i in range(n):
            lanes(trials)[block, 0, i] = ws.start[i]
    for k in range(ws.horizon + 1):
        if k < ws.horizon:
            for block in range(blocks_in(count)):
                if closed_loop:
                    _choose_controls(ws, k, trials[block, k], lanes(step_lengths)[block])
                else:
                    fill_open_controls(ws, k, trials[block, k])
            call_kernel(
                ws.dynamics.values,
                (parameters_at(ws, k), trials[0, k], distance, trials[0, k + 1], distance, count),
            )
        _add_cost(ws, k, count)
        if constrained:
            _add_penalties(ws, k, count)
    for block in range(blocks_in(count)):
        merits[block] += costs[block]
        if ws.cost.expansion != QUADRATIC:  # a cost function may not read every state
            for k in range(ws.horizon + 1):
                for i in range(n + ws.control_size):
                    merits[block] += 0.0 * lanes(trials)[block, k, i]
    for trial in range(count):
        if not math.isfinite(ws.trial_merits[trial]):
            ws.trial_merits[trial] = math.inf


@native
def _miss(ws: Workspace, k: int) -> float:
    for i in range(ws.state_size):
        lanes(ws.errors)[i] = ws.plan[k, i]
    goal = parameters_at(ws, k)
    return first_lane(_quadratic_cost(ws, ws.errors, goal, ws.goal_weight, ws.state_size, False))


@native
def adopt(ws: Workspace, trial: int) -> None:
    """Make a trial the plan."""
    block, lane = trial >> 2, trial & (LANES - 1)
    for k in range(ws.horizon + 1):
        for i in range(ws.state_size + ws.control_size):
            ws.plan[k, i] = ws.trials[block, k, LANES * i + lane]
        for j in range(ws.constraints.size):
            ws.excess[k, j] = ws.trial_excess[block, k, LANES * j + lane]
    ws.plan_cost, ws.merit = ws.trial_costs[trial], ws.trial_merits[trial]
    if ws.cost.expansion == QUADRATIC:
        ws.start_miss, ws.end_miss = _miss(ws, 0), _miss(ws, ws.horizon)


@native
def _shift(ws: Workspace) -> None:
    """Drop the first stage. The last keeps its feedback law, which suits a plan at rest."""
    n, s = ws.state_size, ws.control_size
    ws.clock += 1
    for k in range(ws.horizon - 1):
        copy(ws.plan[k], ws.plan[k + 1], n + s)
        for j in range(s):
            copy(ws.gains[k, j], ws.gains[k + 1, j], n)
    for k in range(ws.horizon):
        for j in range(ws.constraints.size + ws.bound_count):
            if k + 1 < ws.horizon or j >= ws.constraints.size:
                ws.multipliers[k, j] = ws.multipliers[k + 1, j]


@native
def follow(ws: Workspace, shift: bool) -> int:
    """Roll the plan out from `start` under its gains. If that fails, the old plan stays."""
    if shift:
        _shift(ws)
    for angle in range(ws.angle_count):  # observed angles may come wrapped
        i = ws.angles[angle]
        turns = first_lane(whole_turns(splat(ws.start[i] - ws.plan[0, i])))
        for k in range(ws.horizon + 1 if turns else 0):
            ws.plan[k, i] += turns
    roll_out(ws, 1, ws.zeros, True)
    ws.rejections = 0
    if ws.trial_merits[0] == math.inf:
        ws.plan_cost = ws.merit = math.inf
        return NOT_FINITE
    adopt(ws, 0)
    return RUNNING
