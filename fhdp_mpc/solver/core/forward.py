"""The forward pass: rollouts with one trial in each lane.

A trial of length α applies u = û + α d − K (x − x̂), within the control limits. Where the plan
has gaps, it keeps the share 1 − α of each (Mastalli et al.'s feasibility-driven DDP):

    x_{k+1} = f(x_k, u_k) − (1 − α) gap_k
"""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core.algebra import add_scaled, blocks_in, fill
from fhdp_mpc.solver.core.costs import add_costs, fill_outputs, is_cost_uniform, uniform_costs
from fhdp_mpc.solver.core.globalisation.feasibility import assess, weigh_violations
from fhdp_mpc.solver.core.native import (
    Lanes,
    Tile,
    as_matrix,
    call_kernel,
    clip,
    in_lane,
    lane_in,
    lanes,
    larger,
    splat,
    stride,
)
from fhdp_mpc.solver.core.sampling.batches import add_law_to_offsets
from fhdp_mpc.solver.core.stage import (
    cost_at,
    first_output_at,
    highs_at,
    lows_at,
    note_fault,
    outputs_at,
    parameters_at,
)
from fhdp_mpc.solver.core.state import differences
from fhdp_mpc.solver.records import Matrix, Vector

# Where a rollout takes its controls from.
STEPPING = 0  # the plan's law, with each trial's own length of the search direction
FOLLOWING = 1  # the plan's law alone
GIVEN = 2  # the trial itself, as far as it has any
OFFSET = 3  # the plan's law, plus what the trial has for controls


def _feedback(gains: Matrix, rows: int, point: Vector, nominal: Vector, n: int) -> Tile:
    """The first four entries of K (x − x̂), or with fewer `rows` the first alone."""
    trial, a = lanes(point), splat(0.0)
    b = c = d = a
    if rows < LANES:
        for i in range(n):  # two sums by turns, which need not wait for each other
            a, b = b, a + gains[0, i] * (trial[i] - nominal[i])
        return a + b, b, c, d
    for i in range(n):
        error = trial[i] - nominal[i]
        a, b = a + gains[0, i] * error, b + gains[1, i] * error
        c, d = c + gains[2, i] * error, d + gains[3, i] * error
    return a, b, c, d


def _choose_controls(arena: Arena, k: int, point: Vector, length: Lanes, source: int) -> None:
    model, trial, nominal = arena.model, lanes(point), arena.plan.points[k]
    n, lows, highs = model.state_size, lows_at(model, k), highs_at(model, k)
    a = b = c = d = splat(0.0)
    for j in range(model.control_size):
        control, rows = splat(nominal[n + j]), model.control_size - j + lane_in(j)
        if source == STEPPING:
            control += length * arena.search.feedforward[k, j]
        if source >= GIVEN:
            control = trial[n + j]
        else:
            if rows < LANES or not lane_in(j):
                gains = as_matrix(arena.plan.gains[k, j], stride(arena.plan.gains[k]))
                a, b, c, d = _feedback(gains, rows, point, nominal, n)
            control, a, b, c = control - a, b, c, d
        if j < model.memory_size:
            last, move = trial[model.observed_size + j], model.move_slot + j
            control = clip(control, last + lows[move], last + highs[move])
        trial[n + j] = clip(control, lows[n + j], highs[n + j])


def _fill_open_controls(arena: Arena, k: int, point: Vector) -> None:
    """Where a trial's controls are open (NaN), apply the plan's feedback law."""
    n, nominal, errors = arena.model.state_size, arena.plan.points[k], arena.scratch.errors
    differences(arena.model, errors, point, nominal)
    for j in range(arena.model.control_size):
        control = splat(nominal[n + j])
        for i in range(n):
            control -= arena.plan.gains[k, j, i] * lanes(errors)[i]
        given = lanes(point)[n + j]  # as a limit, NaN is none
        lanes(point)[n + j] = clip(larger(splat(-math.inf), control), given, given)


def _advance(arena: Arena, k: int, count: int, source: int) -> None:
    model, points, lengths = arena.model, arena.trials.points, lanes(arena.trials.lengths)
    is_sampled = arena.sampler.count != 0 and source == OFFSET
    if is_sampled:
        add_law_to_offsets(arena, k, count)
    if model.memory_size or not is_sampled:
        for block in range(blocks_in(count)):
            if source == GIVEN:
                _fill_open_controls(arena, k, points[block, k])
            _choose_controls(arena, k, points[block, k], lengths[block], source)
    distance = stride(points)
    call_kernel(
        model.dynamics.values,
        (parameters_at(model, k), points[0, k], distance, points[0, k + 1], distance, count),
    )
    if source == STEPPING and arena.plan.has_gaps:
        for block in range(blocks_in(count)):
            for i in range(model.state_size):
                lanes(points)[block, k + 1, i] -= (1.0 - lengths[block]) * arena.plan.gaps[k, i]


def roll_out(arena: Arena, count: int, source: int) -> None:
    """Simulate `count` trials from the start. One that is not finite gets an infinite cost."""
    model, points, costs = arena.model, arena.trials.points, arena.trials.costs
    fill(costs, 0.0, count)
    n, sums_later = model.state_size, source != OFFSET and is_cost_uniform(arena)
    for block in range(blocks_in(count)):
        lanes(points)[block, 0, :n] = arena.episode.start[:n]
        lanes(points)[block, model.horizon, n : model.point_size] = 0.0
    for k in range(model.horizon + 1):
        if k < model.horizon:
            _advance(arena, k, count, source)
        if k == model.horizon or not sums_later:
            add_costs(arena, k, k == model.horizon, points[0, k], stride(points), count, costs)
        if source == OFFSET:  # so stage k counts N − k times, and the terminal cost N times
            times = 1.0 - model.horizon if k == model.horizon - 1 else 1.0
            times = float(model.horizon) if k == model.horizon else times
            add_scaled(arena.sampler.early_costs, times, costs, count)
        if model.constraints.reads_outputs:
            fill_outputs(arena, k, points[0, k], stride(points), count)
    if sums_later:
        for block in range(blocks_in(count)):
            lanes(costs)[block] += uniform_costs(arena, points[block])
    if not model.has_goal or model.constraints.reads_outputs:  # the cost has not read every slot
        for block in range(blocks_in(count)):
            for k in range(model.horizon + 1):
                taint = splat(0.0)
                for slot in range(model.slot_count):
                    taint += 0.0 * lanes(points)[block, k, slot]
                lanes(costs)[block] += taint
    for trial in range(count):
        if not math.isfinite(costs[trial]):
            costs[trial] = math.inf


def follow(arena: Arena, unit: float) -> float:
    """Roll the plan out from the start under its gains, as the first trial. Returns its merit."""
    roll_out(arena, 1, FOLLOWING)
    weigh_violations(arena, 1, unit)
    merit = arena.trials.costs[0] + arena.trials.penalties[0]
    return merit if merit < math.inf else math.inf


def adopt(arena: Arena, trial: int, length: float) -> None:
    """Make a trial the plan. Its penalty tells whether it is near a constraint."""
    model, plan, trials = arena.model, arena.plan, arena.trials
    path, size = in_lane(trials.points, trial), model.slot_count
    plan.points[: model.horizon + 1, :size] = path[:, :size]
    if length == 1:
        plan.has_gaps = 0
    if plan.has_gaps:
        lanes(plan.gaps)[: model.horizon, : blocks_in(model.state_size)] *= 1 - length
    if trials.penalties[trial] != 0:
        plan.is_constrained = 1
    assess(arena, trials.costs[trial])


def note_first_fault(arena: Arena, k: int, point: Vector, following: Vector) -> bool:
    """Note what is not finite at stage k, in the first lane of a point and of its image."""
    model, cost = arena.model, arena.scratch.vector
    fill(cost, 0.0, LANES)
    add_costs(arena, k, k == model.horizon, point, 0, 1, cost)
    if not math.isfinite(cost[0]):
        note_fault(arena, cost_at(model, k), k, 0, False)
        return True
    for i in range(outputs_at(model, k).size):
        if not math.isfinite(point[LANES * (first_output_at(model, k) + i)]):
            note_fault(arena, outputs_at(model, k), k, i, False)
            return True
    for i in range(model.state_size if k < model.horizon else 0):
        if not math.isfinite(following[LANES * i]):
            note_fault(arena, model.dynamics, k, i, False)
            return True
    return False


def find_fault(arena: Arena) -> None:
    """Note where the first trial stopped being finite."""
    points = arena.trials.points[0]
    for k in range(arena.model.horizon + 1):
        if note_first_fault(arena, k, points[k], points[min(k + 1, arena.model.horizon)]):
            return
