"""Sets up the core's filter, and reads its estimates."""

import math
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from fhdp_mpc.lowering.priors import DEFAULT_SPREAD, columns_of, plant_parameters, widest_logarithms
from fhdp_mpc.lowering.sensing import Probe
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.observer import Observer
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.arena import ESTIMATE_AFRESH
from fhdp_mpc.solver.solver import Solver


def checked_observer(observer: Any) -> Observer | None:
    if not isinstance(observer, Observer | None):
        raise TypeError(f"observer must be an Observer, not {reprlib.repr(observer)}.")
    return observer


class Estimator:
    """One arena's filter, which does nothing unless there are `priors` or an `observer`."""

    def __init__(
        self, solver: Solver, problem: Problem, priors: Mapping[str, Any], observer: Observer | None
    ) -> None:
        self._problem, self._priors, self._observer = problem, priors, observer
        self._memory, self._layout, self._run = solver.memory, solver.program.layout, solver.run
        self._filter, sensors, n = solver.memory.filter, solver.memory.sensors, problem.state_size
        self._first = first = self._filter.size = len(self._filter.columns)
        self._x = slice(first, first + n)
        if not (priors or observer):
            return
        sensors.count, sensors.is_observer = len(sensors.reading), observer is not None
        if not sensors.count:
            raise ValueError("measurement returns no numbers. Return one for each sensor.")
        self.probe = probe = Probe(problem, observer, sensors.count)
        self._filter.columns[:], sensors.periods[:] = columns_of(problem, priors), probe.periods()
        held = columns_of(
            problem, (each for each in plant_parameters(problem) if each not in priors)
        )
        sensors.held_columns, sensors.held_count = held, len(held)
        self._filter.held_values = np.zeros(len(held))
        if observer:
            noise = observer.covariance("measurement", sensors.count)
            sensors.noise[:], sensors.noise_root[:, : len(noise)] = (
                np.diag(noise),
                _upper_root(noise),
            )
            sensors.process_covariance[:n, :n] = observer.covariance("process", n)
            for row, place in zip(sensors.is_odd, problem.quaternions, strict=False):
                row[:] = probe.odd_readings(place)
        if priors:
            self._filter.widest_logarithm[:] = widest_logarithms(probe, priors)
        for name, spread in priors.items():
            is_own = np.isin(self._filter.columns, columns_of(problem, [name]))
            absolute, relative = (0, DEFAULT_SPREAD) if spread is None else (spread, 0)
            self._filter.spreads[is_own, 0], self._filter.spreads[is_own, 1] = absolute, relative

    def reset(self) -> None:
        """Start an episode."""
        estimates, x = self._filter, self._x
        estimates.covariance[:] = estimates.outlier_runs[:] = estimates.updates = 0
        estimates.recent_state[:] = estimates.last_errors[:] = estimates.echoes[:] = 0
        estimates.has_transition, estimates.awaits_reading = 0, self._observer is not None
        self.restart_parameters()
        if self._observer:
            start, n = self.probe.start, self._problem.state_size
            estimates.mean[x] = self._memory.episode.last_point[:n] = start
            estimates.covariance[x, x] = np.diag(self.probe.deviation**2)
            estimates.noise[:n] = np.diag(self._memory.sensors.process_covariance)[:n]

    def restart_parameters(self) -> None:
        """Forget what has been learnt of them, and start from the values in the table."""
        self._run(ESTIMATE_AFRESH)
        self._first_mean = self._filter.mean[: self._first].copy()

    def parameters(self) -> dict[str, Any]:
        """The estimates, once they have moved. Until then the values that were set are exact."""
        mean = self._filter.mean[: self._first]
        if (mean == self._first_mean).all():
            return {}
        return self._named(np.where(self._filter.is_positive, np.exp(np.minimum(mean, 300)), mean))

    def parameter_deviations(self) -> dict[str, Any]:
        """That of a logarithm is a share of the value."""
        estimates, first = self._filter, self._first
        sizes = np.exp(np.minimum(estimates.mean[:first], 300) * estimates.is_positive)
        return self._named(sizes * np.sqrt(np.diag(estimates.covariance)[:first]))

    def _named(self, entries: Array) -> dict[str, Any]:
        named = {}
        for name in self._priors:
            shape = self._layout.shapes[name]
            own, entries = np.split(entries, [math.prod(shape)])
            named[name] = validation.read_only(own.reshape(shape)) if shape else float(own[0])
        return named

    def state(self) -> Array | None:
        episode = self._memory.episode
        if self._observer:
            return self._filter.mean[self._x].copy()
        has_seen = episode.time or episode.has_acted
        return episode.last_point[: self._problem.state_size].copy() if has_seen else None

    def state_covariance(self) -> Array | None:
        return self._filter.covariance[self._x, self._x].copy() if self._observer else None


def _upper_root(covariance: Array) -> Array:
    """The triangular R with RᵀR = covariance, which may be singular."""
    deviations = np.sqrt(np.diag(covariance))
    sizes = np.where(deviations > 0, deviations, 1)
    values, axes = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    return np.asarray(np.linalg.qr((axes * np.sqrt(values.clip(0))).T, mode="r") * sizes)
