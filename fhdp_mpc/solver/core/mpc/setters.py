"""What an exported controller does in place of `solver.tables`, whose layout it cannot change."""

import math

from fhdp_mpc.solver.arena import COLUMN, LENGTH, ORIGIN, START, TRACK_SIZE, Arena, Table
from fhdp_mpc.solver.core.native import tail
from fhdp_mpc.solver.records import Vector


def are_finite(values: Vector, count: int) -> bool:
    return all(math.isfinite(values[i]) for i in range(count))


def set_columns(
    arena: Arena, table: Table, column: int, width: int, values: Vector, steps: int
) -> None:
    """From the next step on. Values for more than one step need a track with room for them."""
    for number in range(table.track_count):
        track = tail(table.tracks, TRACK_SIZE * number)
        if track[COLUMN] == column:
            track[LENGTH], track[ORIGIN] = steps, arena.episode.time + arena.episode.has_acted
            table.samples[track[START] : track[START] + steps * width] = values[:]
    table.rows[: table.last_row + 1, column : column + width] = values[:]
    arena.episode.rules_are_stale = 1


def set_limits(arena: Arena, slot: int, width: int, lows: Vector, highs: Vector) -> bool:
    """False, with nothing changed, if they cross or if one that is finite is not listed."""
    model, unlisted = arena.model, 0
    for i in range(width):
        if not (lows[i] <= highs[i] and lows[i] < math.inf and highs[i] > -math.inf):
            return False
        is_move = model.move_slot <= slot < model.move_slot + model.memory_size
        if is_move and not lows[i] <= 0 <= highs[i]:
            return False
        unlisted += (lows[i] > -math.inf) + (highs[i] < math.inf)
    for side in range(model.constraints.count):
        i = model.constraints.slots[side] - slot
        limits = highs if model.constraints.signs[side] > 0 else lows
        unlisted -= 0 <= i < width and math.isfinite(limits[i])
    if unlisted:
        return False
    set_columns(arena, model.limits, slot, width, lows, 1)
    set_columns(arena, model.limits, model.slot_stride + slot, width, highs, 1)
    return True


def estimate_afresh(arena: Arena) -> None:
    """Forget what has been learnt of the parameters."""
    estimates, n = arena.filter, arena.model.observed_size
    estimates.covariance[: estimates.size, : estimates.size + n] = 0.0
    for i in range(estimates.size):
        value = arena.model.parameters.rows[0, estimates.columns[i]]
        spread = estimates.spreads[i, 0] + estimates.spreads[i, 1] * abs(value)
        is_positive = value > 0 and spread / value <= estimates.widest_logarithm[i]
        estimates.is_positive[i], estimates.trends[i] = is_positive, 0.0
        estimates.mean[i] = math.log(value) if is_positive else value
        spread = min(spread / value, 2.0) if is_positive else spread
        estimates.covariance[: estimates.size + n, i] = 0.0
        estimates.covariance[i, i] = estimates.prior[i] = spread * spread
    if not arena.sensors.is_observer:
        estimates.noise[:n] = 0.0
        estimates.updates = estimates.outliers = 0


def set_estimate(arena: Arena, column: int, width: int, values: Vector) -> bool:
    """False, with nothing changed, if a prior would have no width."""
    for i in range(arena.filter.size):
        j = arena.filter.columns[i] - column
        if 0 <= j < width and values[j] == 0 and arena.filter.spreads[i, 0] == 0:
            return False
    set_columns(arena, arena.model.parameters, column, width, values, 1)
    estimate_afresh(arena)
    return True
