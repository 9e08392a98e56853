"""Sets up the core's filter, and reads its estimates."""

import reprlib
from typing import Any

import numpy as np

from fhdp_mpc.lowering.priors import Priors, columns_of, plant_parameters, widest_logarithms
from fhdp_mpc.lowering.sensing import Probe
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
        self, solver: Solver, problem: Problem, priors: Priors, observer: Observer | None
    ) -> None:
        self._problem, self._priors, self._observer = problem, priors, observer
        self._memory, self._run = solver.memory, solver.run
        self._filter, sensors, n = solver.memory.filter, solver.memory.sensors, problem.state_size
        self._first = first = self._filter.size = len(self._filter.columns)
        self._x = slice(first, first + n)
        if not (priors or observer):
            return
        sensors.count, sensors.is_observer = len(sensors.reading), observer is not None
        if not sensors.count:
            raise ValueError("measurement returns no numbers. Return one for each sensor.")
        self.probe = probe = Probe(problem, observer, sensors.count)
        self._filter.columns[:], self._filter.spreads[:] = priors.columns, priors.spreads
        sensors.periods[:] = probe.periods()
        held = np.setdiff1d(columns_of(problem, plant_parameters(problem)), priors.columns)
        sensors.held_columns, sensors.held_count = held, len(held)
        self._filter.held_values = np.zeros(len(held))
        if observer:
            noise = observer.covariance("measurement", sensors.count)
            sensors.noise[:] = np.diag(noise)
            sensors.noise_root[:, : len(noise)] = _upper_root(noise)
            sensors.process_covariance[:n, :n] = observer.covariance("process", n)
            for row, place in zip(sensors.is_odd, problem.quaternions, strict=False):
                row[:] = probe.odd_readings(place)
        if priors:
            self._filter.widest_logarithm[:] = widest_logarithms(probe, priors)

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
        return self._priors.named(np.where(self._filter.is_positive, self._sizes(), mean))

    def parameter_deviations(self) -> dict[str, Any]:
        """That of a logarithm is a share of the value."""
        variances = np.diag(self._filter.covariance)[: self._first]
        return self._priors.named(self._sizes() * np.sqrt(variances))

    def _sizes(self) -> Any:
        """The values of those that are estimated as logarithms, and 1 for the others."""
        return np.exp(np.minimum(self._filter.mean[: self._first], 300) * self._filter.is_positive)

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
