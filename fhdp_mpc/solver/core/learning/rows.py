"""Solves and differentiates the rows of a batch, one after another."""

import math

from fhdp_mpc.solver.arena import BAD_START, CHAIN_RULE, ITERATED, Arena, Table
from fhdp_mpc.solver.core.algebra import copy
from fhdp_mpc.solver.core.gaps import take_with_gaps
from fhdp_mpc.solver.core.learning.layouts import PULL_BACK, REFINE, Batch
from fhdp_mpc.solver.core.learning.newton import expand, find_duals, refine, solve_adjoint
from fhdp_mpc.solver.core.learning.slopes import add_slopes
from fhdp_mpc.solver.core.mpc.start import close_gaps, reset
from fhdp_mpc.solver.core.mpc.step import step
from fhdp_mpc.solver.core.mpc.tables import update_goals
from fhdp_mpc.solver.core.native import stride, take_turn
from fhdp_mpc.solver.core.outside import is_aborted, report
from fhdp_mpc.solver.core.state import align
from fhdp_mpc.solver.records import Matrix, Vector

_MOST_BARRIERS = 30
_ROWS_BETWEEN_REPORTS = 64  # Python notices Ctrl-C only while it runs


def _load_table(table: Table, rows: Vector) -> None:
    copy(table.rows[0], rows, (table.last_row + 1) * stride(table.rows))


def _pose(batch: Batch, arena: Arena, row: int) -> None:
    """Start an episode of that row's problem."""
    model, episode, last = arena.model, arena.episode, batch.last_tables
    reset(arena)
    _load_table(model.parameters, batch.parameters[min(row, last[0])])
    _load_table(model.weights, batch.weights[min(row, last[1])])
    _load_table(model.limits, batch.limits[min(row, last[2])])
    update_goals(arena)
    episode.knows_last_control = batch.knows_last_control
    episode.observation[: model.observed_size] = batch.starts[row, :]
    for j in range(model.memory_size):
        slot, i = model.state_size + j, model.observed_size + j
        reference = model.parameters.rows[0, model.goal_columns[slot]]
        episode.observation[i] = batch.starts[row, i] if batch.knows_last_control else reference
        episode.last_point[slot] = episode.observation[i]
    copy(episode.start, episode.observation, model.state_size)


def _copy_stages(arena: Arena, target: Matrix, source: Matrix) -> None:
    copy(target[0], source[0], (arena.model.horizon + 1) * stride(source))


def _load_plan(batch: Batch, row: int) -> None:
    arena, plan = batch.exact, batch.exact.plan
    _pose(batch, arena, row)
    _copy_stages(arena, plan.points, batch.points[row])
    _copy_stages(arena, plan.multipliers, batch.multipliers[row])
    _copy_stages(arena, plan.costates, batch.costates[row])
    _copy_stages(arena, batch.own_elastics, batch.elastics[row])
    copy(arena.scales.slots, batch.scales[row], arena.model.slot_count)
    arena.scales.cost = batch.scales[row, arena.model.slot_stride]


def _keep_plan(batch: Batch, arena: Arena, row: int) -> None:
    _copy_stages(arena, batch.points[row], arena.plan.points)
    _copy_stages(arena, batch.multipliers[row], arena.plan.multipliers)
    _copy_stages(arena, batch.costates[row], arena.plan.costates)
    copy(batch.scales[row], arena.scales.slots, arena.model.slot_count)
    batch.scales[row, arena.model.slot_stride] = arena.scales.cost
    batch.costs[row] = arena.plan.cost


def _refine_row(batch: Batch, row: int, smoothing: float, has_duals: bool) -> bool:
    """If that fails, the row keeps the plan that it had."""
    _load_plan(batch, row)
    align(batch.exact.model, batch.exact.plan.points, batch.exact.episode.start)
    if not take_with_gaps(batch.exact):
        return False
    if not has_duals:
        find_duals(batch.exact, batch.own_elastics)
    if not refine(batch.exact, batch.own_elastics, smoothing):
        return False
    _keep_plan(batch, batch.exact, row)
    _copy_stages(batch.exact, batch.elastics[row], batch.own_elastics)
    return True


def _follow_barrier(batch: Batch, row: int) -> bool:
    """From a solver's plan, which knows none, in steps that Newton's method keeps up with."""
    reached, trial = 0.0, batch.smoothing
    for _ in range(_MOST_BARRIERS if trial else 1):
        if not _refine_row(batch, row, trial, reached > 0):
            trial = math.sqrt(reached * trial) if reached else 0.01 * trial
        elif trial == batch.smoothing:
            return True
        else:
            reached, trial = trial, min(10 * trial, batch.smoothing)
    return False


def _solve_row(batch: Batch, row: int) -> bool:
    if batch.converged[row] and _refine_row(batch, row, batch.smoothing, True):
        return True
    arena, model = batch.arena, batch.arena.model
    _pose(batch, arena, row)
    arena.episode.guesses_controls = batch.has_guesses
    if batch.has_guesses:
        first, end = model.state_size, model.state_size + stride(batch.guesses[row])
        arena.plan.points[: model.horizon, first:end] = batch.guesses[row, :, :]
    if step(arena) == BAD_START:
        return False
    close_gaps(arena)
    _keep_plan(batch, arena, row)
    return arena.plan.cost < math.inf and _follow_barrier(batch, row)


def _pull_back_row(batch: Batch, row: int) -> bool:
    _load_plan(batch, row)
    if not expand(batch.exact, CHAIN_RULE, batch.own_elastics, batch.smoothing):
        return False
    if not solve_adjoint(batch, row):
        return False
    add_slopes(batch, row)
    return True


def run_batch(batch: Batch, command: int, argument: int) -> int:
    """Carry out a command on each row that this thread can take, and note where it succeeded."""
    taken = 0
    while True:
        row, taken = take_turn(batch.next_row), taken + 1
        if not taken % _ROWS_BETWEEN_REPORTS:
            report(batch.arena.options, ITERATED)
        if row >= batch.count or is_aborted(batch.arena):
            return 0
        if batch.converged[row] < 0:
            continue
        if command == PULL_BACK:
            batch.converged[row] = batch.converged[row] and _pull_back_row(batch, row)
        elif command == REFINE:
            batch.converged[row] = _follow_barrier(batch, row)
        else:
            batch.converged[row] = _solve_row(batch, row)
