"""Runs the core's Kalman filter over logs, for given parameters and noises."""

import ctypes
from typing import NamedTuple

import numpy as np

from fhdp_mpc.compiler.evaluator import Evaluator
from fhdp_mpc.compiler.noise import is_noisy
from fhdp_mpc.compiler.seam import LANES, padded
from fhdp_mpc.fitting.logs import Logs
from fhdp_mpc.lowering.program import Program
from fhdp_mpc.problem.parameters import rows_from
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import library
from fhdp_mpc.solver.allocation import MAX_ARENA_BYTES
from fhdp_mpc.solver.core.learning.layouts import FILTER, SMOOTH, Log
from fhdp_mpc.solver.core.tuning import OUTLIER
from fhdp_mpc.solver.records import Indices, aligned_zeros

_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_SAMPLED_STEPS = 32


class Innovations(NamedTuple):
    """Each reading less its prediction from those before it, and the variance of that."""

    errors: Array
    variances: Array

    def cost(self) -> float:
        """Minus the logarithm of the likelihood."""
        total = np.sum(self.errors**2 / self.variances + np.log(self.variances)) / 2
        return float(total) if np.isfinite(total) else np.inf


class LogFilter:
    """`values` are the entries of the parameters at `columns`. `noises` are variances: the
    process's by state, then the readings'.

    Attributes:
        used: By step and reading, whether it is there and is no outlier.
        precision: The model's relative rounding error.
        finite_steps: How far the last pass got.
    """

    def __init__(self, program: Program, table: Array, columns: Indices, logs: Logs) -> None:
        self._program, self._columns = program, columns
        self.record = log = _allocate(program, logs)
        if program.has_clock:
            table = rows_from(table, 0, max(logs.lengths))
            table[:, program.layout.time_column] = program.grid.dt * np.arange(len(table))
        log.parameters, log.last_row = table.copy(), len(table) - 1
        self._evaluate = Evaluator(program.kernels("dynamics"), program.point_size, table.shape[1])
        self._run = library.load(entry=library.FILTER_LOG)
        self.present = self.used = ~np.isnan(logs.readings)
        self.precision, self.finite_steps = float(np.finfo(float).eps), 0
        log.least_step = self.precision**0.5

    def innovations(self, values: Array, noises: Array, command: int = FILTER) -> Innovations:
        """Of the readings that are `used`. They are NaN if the filter did not stay finite."""
        log, n = self.record, self.record.state_size
        log.parameters[:, self._columns] = values
        np.fill_diagonal(log.process_covariance[:n], noises[:n])
        np.fill_diagonal(log.reading_covariance, noises[n:])
        self.finite_steps = self._run(ctypes.addressof(log), command, 0)
        self._program.mailbox.raise_errors()
        if self.finite_steps < log.length:
            log.innovations[self.finite_steps :] = log.states[self.finite_steps :] = np.nan
        return Innovations(log.innovations[self.used], log.variances[self.used])

    def mark_outliers(self, values: Array, noises: Array) -> bool:
        """Returns whether the marks changed. Where all readings miss widely, none stands out."""
        log, before, self.used = self.record, self.used, self.present
        log.gate = OUTLIER**2
        errors, variances = self.innovations(values, noises)
        if (excess := np.median(errors**2 / variances) / _MEDIAN_SQUARE) > 2:
            log.gate *= excess
            self.innovations(values, noises)
        log.gate, self.used = 0, self.present & (log.outliers == 0)
        return not np.array_equal(before, self.used)

    def smoothed_states(self, values: Array, noises: Array) -> Array:
        log = self.record
        for name in ("covariances", "transitions", "slopes", "gains"):
            setattr(log, name, aligned_zeros(log.length, *getattr(log, name).shape[1:]))
        self.innovations(values, noises, SMOOTH)
        return log.states[:, : log.state_size].copy()

    def step_errors(self, values: Array, changes: Array) -> Array:
        """By state, the mean square by which a step moves when each value moves by its change.

        It samples the states of the last pass.
        """
        log, squares = self.record, []
        for k in np.linspace(0, max(self.finite_steps - 1, 0), _SAMPLED_STEPS).astype(int):
            point, row = self._point(k), log.parameters[min(int(log.times[k]), log.last_row)].copy()
            images = []
            for moved in (values, *(values + np.diag(changes))):
                row[self._columns] = moved
                images.append(self._evaluate(point, row)[: log.state_size])
            squares.append(np.sum((images[1:] - images[0]) ** 2, axis=0))
        self._program.mailbox.raise_errors()
        return np.nan_to_num(squares, posinf=0).mean(axis=0)

    def probe_precision(self) -> None:
        """A black box may compute in float32, and then needs wider differences."""
        log, centre = self.record, self._point(self.finite_steps // 2)

        def images(points: Array) -> Array:
            return np.array([self._evaluate(point, log.parameters[0]) for point in points])

        if is_noisy(images, centre, 1e-3 * np.abs(centre)):
            self.precision = float(np.finfo(np.float32).eps)
            log.least_step = self.precision**0.5

    def _point(self, k: int) -> Array:
        log, at = self.record, self._program.variables
        point = log.points[0, ::LANES].copy()
        point[at.x], point[at.u] = log.states[k, at.x], log.controls[k]
        return point


def _allocate(program: Program, logs: Logs) -> Log:
    log, at = Log(), program.variables
    (length, m), n = logs.readings.shape, program.observed_size
    state, widest = padded(n), padded(max(program.state_size, m))
    if (size := 8 * length * state * 2 * (n + m)) > MAX_ARENA_BYTES:
        raise ValueError(
            f"Smoothing {length:,} steps of {n} states needs {size:,} bytes, and the limit is "
            f"{MAX_ARENA_BYTES:,}. Fit a part of the log."
        )
    log.length, log.state_size, log.reading_size = length, n, m
    log.control_size, log.first_control = program.acting_size, at.u.start
    log.dynamics = program.kernels("dynamics").values()
    if "measurement" in program.rules:
        log.measurement = program.kernels("measurement").values()
    log.times, log.controls, log.readings = logs.times, logs.controls, logs.readings
    log.runs, blocks = np.zeros(m, np.int64), padded(n + 1) // LANES
    shapes = {
        "state_periods": (n,),
        "reading_periods": (m,),
        "reading_covariance noise": (m, padded(m)),
        "starts": (len(logs.lengths), state),
        "outliers innovations variances": (length, m),
        "states": (length, state),
        "covariances transitions": (1, n, state),
        "slopes gains": (1, m, state),
        "mean steps shift": (state,),
        "covariance start_covariance process_covariance product square": (state, state),
        "points": (blocks, LANES * at.size),
        "images": (blocks, LANES * widest),
        "expected": (widest,),
        "columns": (n, padded(m)),
    }
    for names, shape in shapes.items():
        for name in names.split():
            setattr(log, name, aligned_zeros(*shape))
    log.state_periods[list(program.angles)] = 2 * np.pi
    if at.is_timed:
        log.points.reshape(blocks, -1, LANES)[:, at.duration] = at.guessed_duration
    return log
