"""Predicts w = (parameters, x) over a step, and corrects it by the readings y.

The joint covariance of (w, y) is held as GᵀG, with a row of G for each axis and each noise.
Readings are taken one at a time, so that any may be missing. With g the column of one, and e its
error,

    mean += Gᵀg · e / gᵀg        G −= g gᵀG / gᵀg

which is Kalman's update, and leaves a sum of squares. Without an observer the readings are the
state itself, with no noise. Then x has no variance of its own, and its axes need no samples.
"""

import math

from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import add_combination, add_scaled, cholesky, fill, multiply
from fhdp_mpc.solver.core.estimation.domain import keep_in_domain
from fhdp_mpc.solver.core.estimation.excitation import find_excited
from fhdp_mpc.solver.core.estimation.outliers import (
    follow_drift,
    judge_reading,
    judge_transition,
    reopen_parameters,
)
from fhdp_mpc.solver.core.estimation.points import publish_parameters, transform
from fhdp_mpc.solver.core.mpc.tables import follow_parameters
from fhdp_mpc.solver.core.native import stride, tail
from fhdp_mpc.solver.core.outside import is_aborted
from fhdp_mpc.solver.core.state import retract, wrapped

# These keep rounding from making the covariance singular: a share of each variance, and a noise
# of this many times the model's rounding.
_RIDGE = 1e-12
_ROUNDINGS = 100.0


def _swap_held_parameters(arena: Arena) -> None:
    """Between those that are set now, and those under which the last step was taken."""
    row, held = arena.model.parameters.rows[0], arena.filter.held_values
    for i in range(arena.filter.held_count):
        column = arena.sensors.held_columns[i]
        row[column], held[i] = held[i], row[column]


def note_transition(arena: Arena) -> None:
    """At the end of a step. It is predicted only at the next, when the applied control is known."""
    estimates, sensors = arena.filter, arena.sensors
    if sensors.is_observer or (estimates.size and arena.scales.is_measured):
        estimates.has_transition, estimates.held_count = 1, sensors.held_count
        for i in range(sensors.held_count):
            estimates.held_values[i] = arena.model.parameters.rows[0, sensors.held_columns[i]]


def _start_factor(arena: Arena, axes: int, rows: int) -> None:
    """G becomes Lᵀ in the columns of w, and zero elsewhere."""
    size, work = arena.filter.size + arena.model.observed_size, arena.filter_scratch
    cholesky(work.root, arena.filter.covariance, size)
    fill(work.factor[0], 0.0, rows * stride(work.factor))
    for axis in range(axes):
        work.factor[axis, axis:size] = work.root[axis:size, axis]


def _process_noise(arena: Arena, i: int) -> float:
    estimates, scales = arena.filter, arena.scales
    if not arena.sensors.is_observer:
        estimates.noise[i] = estimates.noise[i] or (tuning.FIRST_NOISE * scales.slots[i]) ** 2
    least = _ROUNDINGS * scales.rounding * scales.slots[i] if scales.is_measured else 0.0
    return max(estimates.noise[i], least * least)


def _predict_step(arena: Arena, axes: int, share: float) -> bool:
    """Over that share of a step. False where the model gives nothing: the state then stays."""
    model, estimates, sensors, work = arena.model, arena.filter, arena.sensors, arena.filter_scratch
    first, n, covariance = estimates.size, model.observed_size, estimates.covariance
    _start_factor(arena, axes, 2 * axes)
    work.share = share
    has_moved = transform(arena, model.dynamics, n, sensors.state_periods, axes, first)
    if is_aborted(arena) or not (has_moved or sensors.is_observer):
        return False
    multiply(covariance, work.factor, work.factor, first + n, 2 * axes, first + n, False)
    for i in range(n):
        if has_moved:
            estimates.mean[first + i] = work.expected[i]
        for j in range(n):
            noise = _process_noise(arena, i) if i == j else sensors.process_covariance[i, j]
            covariance[first + i, first + j] *= 1 + _RIDGE * (i == j)
            covariance[first + i, first + j] += share * noise
    return has_moved


def predict(arena: Arena) -> None:
    """Over the steps that the last one took, while the tables are still its own."""
    estimates, sensors, left = arena.filter, arena.sensors, arena.episode.elapsed
    first, n = estimates.size, arena.model.observed_size
    estimates.mean[first : first + n] = arena.episode.last_point[:n]
    _swap_held_parameters(arena)
    has_moved = _predict_step(arena, first + n if sensors.is_observer else first, min(left, 1.0))
    began = arena.episode.time - arena.episode.skipped
    for step in range(1, int(left) + (left > int(left)) if has_moved else 0):
        follow_parameters(arena.model, began + step)
        _predict_step(arena, first + n, min(left - step, 1.0))
        follow_parameters(arena.model, began)
    _swap_held_parameters(arena)
    if not is_aborted(arena):
        estimates.has_transition, estimates.awaits_reading = 0, has_moved or sensors.is_observer
    publish_parameters(arena)


def _expect_readings(arena: Arena, column: int) -> int:
    """Fill G and `errors`. Returns G's number of rows, or 0 if the readings have no value."""
    model, sensors, work = arena.model, arena.sensors, arena.filter_scratch
    first = arena.filter.size
    size, count = first + model.observed_size, sensors.count
    rows = 2 * size if model.measurement.values else size
    _start_factor(arena, size, rows + (count if sensors.is_observer else 0))
    work.share = 1.0
    if not model.measurement.values:
        work.expected[:count] = arena.filter.mean[first:size]
        work.factor[:size, column : column + count] = work.factor[:size, first:size]
    elif not transform(arena, model.measurement, count, sensors.periods, size, column):
        return 0
    readings = sensors.reading if sensors.is_observer else arena.episode.observation
    work.errors[:count] = wrapped(readings[:] - work.expected[:], sensors.periods[:])
    for number in range(model.quaternion_count):  # a tracker may give −q for q
        is_odd, terms = sensors.is_odd[number], work.gains
        terms[:count] = is_odd[:] * readings[:] * work.expected[:]
        if sum(terms[i] if math.isfinite(terms[i]) else 0.0 for i in range(count)) < 0:
            work.errors[:count] -= 2 * is_odd[:] * readings[:]
    return rows


def _absorb(arena: Arena, rows: int, column: int, judges: bool) -> bool:
    """Find the `change` of the mean, and update G. True if a reading shows a lasting change."""
    sensors, work, has_changed = arena.sensors, arena.filter_scratch, False
    width = column + sensors.count
    fill(work.change, 0.0, width)
    fill(work.inflation, 0.0, width)
    find_excited(arena, rows, column)
    for i in range(sensors.count if rows else 0):
        own, noise = column + i, sensors.noise_root[i, i]
        if sensors.is_observer:  # a row for this noise, which later readings may share
            work.factor[rows, own + 1 : width] = sensors.noise_root[i, i + 1 :]
            rows += 1
        error = wrapped(work.errors[i] - work.change[own], sensors.periods[i])
        if not abs(error) < 1e100:
            continue
        work.shares[:rows] = work.factor[:rows, own]
        fill(work.gains, 0.0, width)
        add_combination(work.gains, work.shares, work.factor, rows, width)
        variance = work.gains[own] + noise * noise
        if not variance > 1e-300:
            continue
        if sensors.is_observer:
            has_changed |= judges and judge_reading(arena, i, error, work.gains[own])
            is_outlier = error * error > tuning.OUTLIER**2 * variance
            if is_outlier and arena.filter.outlier_runs[i] < tuning.CHANGE_STEPS:
                continue
            work.shares[rows - 1] = noise
            add_scaled(work.gains, noise, work.factor[rows - 1], width)
        work.gains[: arena.filter.size] *= work.is_excited[:]  # G's update holds for any gain
        add_scaled(work.change, error / variance, work.gains, width)
        inverse = -1 / variance
        for row in range(rows):
            add_scaled(work.factor[row], work.shares[row] * inverse, work.gains, width)
    work.row_count = rows
    return has_changed


def _accept(arena: Arena) -> None:
    estimates, work = arena.filter, arena.filter_scratch
    first, covariance, before = estimates.size, estimates.covariance, work.inflation
    size = first + arena.model.observed_size if arena.sensors.is_observer else first
    estimates.mean[:first] += work.change[:first]
    if arena.sensors.is_observer:
        retract(arena.model, tail(estimates.mean, first), tail(work.change, first), size - first)
    for i in range(size):
        before[i] = covariance[i, i]
    multiply(covariance, work.factor, work.factor, size, work.row_count, size, False)
    for i in range(size):
        covariance[i, i] += _RIDGE * (covariance[i, i] + _RIDGE * before[i])
        if i < first:
            follow_drift(arena, i, before[i] - covariance[i, i])


def _correct_by_sensors(arena: Arena, column: int) -> None:
    estimates, work = arena.filter, arena.filter_scratch
    rows = _expect_readings(arena, column)
    if not rows:
        keep_in_domain(arena)
        rows = _expect_readings(arena, column)
    if is_aborted(arena):
        return
    if _absorb(arena, rows, column, True):
        reopen_parameters(arena)
        for i in range(estimates.size + arena.model.observed_size):
            estimates.covariance[i, i] += work.inflation[i]
        _absorb(arena, _expect_readings(arena, column), column, False)
    if work.row_count and not is_aborted(arena):
        _accept(arena)


def _correct_by_state(arena: Arena, column: int) -> None:
    estimates, first = arena.filter, arena.filter.size
    size = first + arena.model.observed_size
    _absorb(arena, _expect_readings(arena, column), column, False)
    if judge_transition(arena):
        _accept(arena)
    estimates.covariance[:size, first:size] = 0.0
    estimates.covariance[first:size, :size] = 0.0


def correct(arena: Arena) -> None:
    """By this step's readings, once its tables are in place."""
    estimates = arena.filter
    column = stride(estimates.covariance)  # the readings start a block of their own
    if arena.sensors.is_observer:
        _correct_by_sensors(arena, column)
    else:
        _correct_by_state(arena, column)
    publish_parameters(arena)
    if not is_aborted(arena):
        estimates.awaits_reading = 0
        estimates.updates += 1
        arena.episode.rules_are_stale |= estimates.size != 0


def observe(arena: Arena) -> None:
    """The estimate becomes the state to plan from."""
    keep_in_domain(arena)
    arena.episode.observation[: arena.model.observed_size] = arena.filter.mean[arena.filter.size :]
