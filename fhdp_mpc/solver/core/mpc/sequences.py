"""Sequences of levels, which keep their dwell by the way that they grow.

Row d of a sequence is for control `Levels.controls[d]`. Its entry k + 1 is stage k's level, or NaN
while that is open, and entry 0 is the value before the plan. A switch fills its whole dwell.
"""

import math

from fhdp_mpc.solver.arena import SETTLED, Arena, Levels, Model
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import copy, fill
from fhdp_mpc.solver.core.mpc.pins import pin
from fhdp_mpc.solver.core.native import stride
from fhdp_mpc.solver.core.stage import clipped_control, highs_at, lows_at
from fhdp_mpc.solver.records import Vector


def copy_sequence(levels: Levels, target: int, source: int) -> None:
    copy(levels.sequences[target, 0], levels.sequences[source, 0], stride(levels.sequences))


def _nearest_level(levels: Levels, d: int, value: float) -> float:
    nearest = levels.values[levels.value_starts[d]]
    for i in range(levels.value_starts[d], levels.value_starts[d + 1]):
        if abs(levels.values[i] - value) < abs(nearest - value):
            nearest = levels.values[i]
    return nearest


def _hold(model: Model, row: Vector, j: int, first: int, level: float, steps: int) -> bool:
    """Fill the stages that start within that many steps. False if the bounds cut it short."""
    end = model.starts[model.delay + first] + steps - tuning.NEGLIGIBLE
    for k in range(first, model.horizon):
        if model.starts[model.delay + k] >= end:
            break
        if clipped_control(model, k, j, level) != level:
            return False
        row[k + 1] = level
    return True


def extend(arena: Arena, sequence: int, d: int, k: int, level: float) -> bool:
    """Choose the level of an open stage. False if it breaks a bound on the control or its move."""
    model, levels = arena.model, arena.levels
    row, j = levels.sequences[sequence, d], levels.controls[d]
    move, row[k + 1] = level - row[k], level
    is_allowed = clipped_control(model, k, j, level) == level
    if move:
        is_allowed &= _hold(model, row, j, k, level, levels.dwells[d])
    if model.memory_size:
        slot, slack = model.move_slot + j, tuning.NEGLIGIBLE * abs(move)
        is_allowed &= lows_at(model, k)[slot] - slack <= move <= highs_at(model, k)[slot] + slack
    return is_allowed


def _choose_nearest(arena: Arena, sequence: int, d: int, k: int, wanted: float) -> None:
    """Of the levels that are allowed. If there is none, of those within the control's bounds."""
    model, levels = arena.model, arena.levels
    row, j = levels.sequences[sequence, d], levels.controls[d]
    chosen, least = _nearest_level(levels, d, clipped_control(model, k, j, wanted)), math.inf
    for i in range(levels.value_starts[d], levels.value_starts[d + 1]):
        level = levels.values[i]
        if abs(level - wanted) < least and extend(arena, sequence, d, k, level):
            chosen, least = level, abs(level - wanted)
        row[k + 1 : model.horizon + 1] = math.nan
    extend(arena, sequence, d, k, chosen)


def round_by_sum(arena: Arena, sequence: int) -> None:
    """Fill the open stages, so that the integral of each control follows the plan's (Sager)."""
    model, levels = arena.model, arena.levels
    for d in range(levels.count):
        row, slot, owed = levels.sequences[sequence, d], model.state_size + levels.controls[d], 0.0
        for k in range(model.horizon):
            length = model.starts[model.delay + k + 1] - model.starts[model.delay + k]
            planned = arena.plan.points[k, slot]
            planned = planned if math.isfinite(planned) else 0.0
            if math.isnan(row[k + 1]):
                _choose_nearest(arena, sequence, d, k, planned + owed / length)
            owed += (planned - row[k + 1]) * length


def carry_over(arena: Arena, sequence: int, last: int) -> None:
    """Fill the open stages from the last step's sequence, moved on as its plan is."""
    model, levels = arena.model, arena.levels
    for d in range(levels.count):
        for k in range(model.horizon):
            if math.isnan(levels.sequences[sequence, d, k + 1]):
                wanted = levels.sequences[last, d, k + 1 + (k < model.shifted_stages)]
                _choose_nearest(arena, sequence, d, k, wanted)


def pin_sequence(arena: Arena, sequence: int) -> None:
    model, levels = arena.model, arena.levels
    for d in range(levels.count):
        for k in range(model.horizon):
            if not math.isnan(levels.sequences[sequence, d, k + 1]):
                pin(model, k, levels.controls[d], levels.sequences[sequence, d, k + 1])


def note_levels(arena: Arena) -> None:
    """Count the step that has passed. What the plant got counts as the level nearest to it."""
    levels = arena.levels
    for d in range(levels.count):
        acted = arena.episode.last_point[arena.model.state_size + levels.controls[d]]
        level = _nearest_level(levels, d, acted)
        wait = levels.waits[d] if level == levels.held[d] else levels.dwells[d]
        levels.held[d], levels.waits[d] = level, max(wait - 1, 0)


def pin_settled_levels(arena: Arena) -> None:
    """Those that are on their way, and what is left of the last one's dwell."""
    model, levels, episode = arena.model, arena.levels, arena.episode
    for d in range(levels.count):
        j, row = levels.controls[d], levels.sequences[SETTLED, d]
        if not episode.time:
            levels.held[d], levels.waits[d] = episode.last_point[model.state_size + j], 0
        fill(row, math.nan, model.horizon + 1)
        level, wait = levels.held[d], levels.waits[d]
        row[0] = level
        for step in range(model.delay + model.lags[j]):
            if episode.pending[step, j] != level:
                level = episode.pending[step, j]
                wait = levels.dwells[d] if level == _nearest_level(levels, d, level) else 0
            row[max(step + 1 - model.delay, 0)], wait = level, max(wait - 1, 0)
        _hold(model, row, j, model.lags[j], level, wait)
    pin_sequence(arena, SETTLED)
