"""Sets up the core's filter, and reads its estimates."""

import math
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fhdp_mpc.agent.observability import reading_periods, warn_of_blind_spots
from fhdp_mpc.agent.signs import widest_logarithms
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.observer import Observer
from fhdp_mpc.problem.parameters import Schedule, holds_networks
from fhdp_mpc.problem.problem import GOALS, Problem, has_goal
from fhdp_mpc.problem.quaternions import upright
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.solver import Solver

MAX_ESTIMATES = 1_000
_DEFAULT_SPREAD = 0.2


def checked_priors(problem: Problem, estimate: Any) -> dict[str, Any]:
    """The names to estimate, each with its standard deviations or None for the default."""
    if isinstance(estimate, str):
        estimate = [estimate]
    try:
        priors = dict(estimate) if isinstance(estimate, Mapping) else dict.fromkeys(estimate)
    except TypeError:
        raise TypeError(
            f"estimate must list parameter names, or map them to standard deviations, "
            f"not {estimate!r}."
        ) from None
    parts = problem._parts
    goals = GOALS if has_goal(problem) else ()
    known = [name for name in parts.values if name not in goals]
    for name, spread in priors.items():
        if name not in known:
            raise ValueError(validation.unknown_name("parameter to estimate", name, known))
        if holds_networks(parts.values[name]):
            raise ValueError(f"{name} is a network. Fit it to data, and hand it to set_parameters.")
        if name in parts.layout.shadows:
            parts.layout.shadows[name].check(name, np.nan)
        if spread is not None:
            priors[name] = deviations = np.ravel(parts.layout.checked(name, spread))
            if (deviations <= 0).any():
                raise ValueError(f"estimate[{name!r}] is {spread}. Give a deviation above 0.")
    if (count := sum(math.prod(parts.layout.shapes[name]) for name in priors)) > MAX_ESTIMATES:
        raise ValueError(
            f"estimate has {count:,} values, and the limit is {MAX_ESTIMATES:,}: the filter's work "
            "grows with their cube. Estimate fewer, such as the weights of a few basis functions."
        )
    return priors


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
        self._memory, self._layout = solver.memory, problem._parts.layout
        self._filter, sensors, n = solver.memory.filter, solver.memory.sensors, problem.state_size
        self._first = first = self._filter.size = len(self._filter.columns)
        self._x = slice(first, first + n)
        self._measurement: UserFunction | None = None
        if not (priors or observer):
            return
        self._filter.columns[:] = self._columns(priors)
        goals = GOALS if has_goal(problem) else ()
        values = problem._parts.values
        sensors.held_columns = self._columns(
            name
            for name, value in values.items()
            if not (name in priors or name in goals or holds_networks(value))
        )
        sensors.held_count = len(sensors.held_columns)
        self._filter.held_values = np.zeros(sensors.held_count)
        sensors.count, sensors.is_observer = len(sensors.reading), observer is not None
        if observer is None or observer.measurement is None:
            sensors.periods[:] = sensors.state_periods[:n]
        if observer:
            self._connect(observer)
        if priors:
            self._filter.widest_logarithm[:] = self._widest_logarithms()

    def _columns(self, names: Iterable[str]) -> Any:
        places = (self._layout.slices[name] for name in names)
        return np.array([i for each in places for i in range(each.start, each.stop)], np.int64)

    def _connect(self, observer: Observer) -> None:
        problem, sensors = self._problem, self._memory.sensors
        count = sensors.count
        if not count:
            raise ValueError("measurement returns no numbers. Return one for each sensor.")
        self._start, self._deviation = (
            validation.vector(name, getattr(observer, name), problem.state_size, broadcast=True)
            for name in ("initial_state", "initial_deviation")
        )
        self._start = upright(self._start, problem.quaternions)
        noise, n = observer.covariance("measurement", count), problem.state_size
        sensors.noise[:], sensors.noise_root[:, :count] = np.diag(noise), _upper_root(noise)
        sensors.process_covariance[:n, :n] = process = observer.covariance("process", n)
        self._process_noise = np.sqrt(np.diag(process))
        if function := observer.function():
            self._measurement = function.with_size(count)
            sensors.periods[:] = reading_periods(problem, self._measurement, self._start, count)
        self._note_odd_readings()
        if max(observer.angles, default=0) >= count:
            raise ValueError(
                f"The observer's angles hold {max(observer.angles)}. "
                f"Give indices of readings, from 0 to {count - 1}."
            )
        sensors.periods[list(observer.angles)] = 2 * np.pi

    def _note_odd_readings(self) -> None:
        """Those that give a whole quaternion. Fewer than four would not show its sign."""
        problem, read = self._problem, self._measurement or (lambda x, *_: x)
        state = self._start + 0.1 * np.sqrt(np.arange(2, problem.state_size + 2)) % 0.1
        for row, first in zip(self._memory.sensors.is_odd, problem.quaternions, strict=False):
            other = state.copy()
            other[first : first + 4] *= -1
            one, two = (read(x, x[:0], problem._parts.parameters_at(0)) for x in (state, other))
            is_odd = (one != 0) & np.isclose(one, -two, rtol=1e-6, atol=0)
            row[:] = is_odd * (is_odd.sum() >= 4)

    def _widest_logarithms(self) -> Array:
        problem, parts, n = self._problem, self._problem._parts, self._problem.state_size
        functions = [each for each in (parts.functions["dynamics"], self._measurement) if each]

        def model(values: Array, z: Array) -> Array:
            row = parts.table[0].copy()
            row[self._filter.columns] = values
            try:
                with np.errstate(all="ignore"):
                    return np.hstack([f(z[:n], z[n:], parts.layout.unpack(row)) for f in functions])
            except Exception:  # the point is ours, and may lie outside the function's domain
                return np.full(1, np.nan)

        (state, spread), (values, deviations) = self._usual_state(), self._priors_of(parts.values)
        control = np.clip(0.0, *problem.control_bounds)
        points = [np.r_[state, control], np.r_[state + spread, control]]
        return widest_logarithms(model, np.where(values, values, deviations), points)

    def _usual_state(self) -> tuple[Array, Array]:
        """One that the model is likely to take, and how far others may lie from it."""
        problem = self._problem
        if self._observer:
            state, spread = self._start, np.maximum(self._deviation, self._process_noise)
        else:
            state = (
                problem._parts.parameters_at(0).goal
                if has_goal(problem)
                else np.zeros(problem.state_size)
            )
            spread = np.zeros(problem.state_size)
        spread = np.where(spread > 0, spread, np.maximum(0.01 * np.abs(state), 1))
        return state, np.maximum(spread, 1e-5 * np.abs(state))

    def check_observability(self) -> None:
        problem, values = self._problem, self._problem._parts.values
        if not (self._priors or self._observer):
            return
        names = [
            f"the parameter {name}" + (f"[{i}]" if np.ndim(values[name]) else "")
            for name in self._priors
            for i in range(np.size(values[name]))
        ]
        names += [f"state {i}" for i in range(problem.state_size)]
        centre, deviations = np.hstack([self._priors_of(values), self._usual_state()])
        columns = self._filter.columns
        warn_of_blind_spots(problem, self._measurement, columns, names, centre, deviations)

    def _priors_of(self, values: Mapping[str, Any]) -> Array:
        priors = (prior_of(name, values[name], spread) for name, spread in self._priors.items())
        return np.hstack([np.zeros((2, 0)), *priors])

    def spreads(self) -> Array:
        """For each entry that is estimated, a and b of its prior deviation a + b · |value|."""
        pairs: list[tuple[float, float]] = []
        for name, spread in self._priors.items():
            size = len(self._columns([name]))
            pairs += [(0.0, _DEFAULT_SPREAD)] * size if spread is None else [(a, 0) for a in spread]
        return np.array(pairs, float).reshape(-1, 2)

    def reset(self, values: Mapping[str, Any]) -> None:
        """Start an episode."""
        estimates, x = self._filter, self._x
        estimates.covariance[:] = estimates.surprises[:] = estimates.updates = 0
        estimates.recent_state[:] = 0
        estimates.has_transition, estimates.awaits_reading = 0, self._observer is not None
        self.restart_parameters(values)
        if self._observer:
            estimates.mean[x] = self._memory.episode.last_point[: len(self._start)] = self._start
            estimates.covariance[x, x] = np.diag(self._deviation**2)
            estimates.noise[: len(self._start)] = self._process_noise**2

    def restart_parameters(self, values: Mapping[str, Any]) -> None:
        """Forget what has been learnt of them, and start from `values`."""
        estimates, first, (start, spread) = self._filter, self._first, self._priors_of(values)
        is_positive = (start > 0) & (
            spread <= estimates.widest_logarithm * np.where(start, start, 1)
        )
        estimates.is_positive[:], scale = is_positive, np.where(is_positive, start, 1)
        estimates.mean[:first] = np.where(is_positive, np.log(scale), start)
        estimates.prior[:] = np.minimum(spread / scale, np.where(is_positive, 2, np.inf)) ** 2
        estimates.covariance[:first] = estimates.covariance[:, :first] = estimates.trends[:] = 0
        estimates.covariance[:first, :first] = np.diag(estimates.prior)
        self._first_mean = estimates.mean[:first].copy()
        if not self._observer:
            estimates.noise[:] = estimates.updates = estimates.outliers = 0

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

    def saved(self) -> dict[str, Any]:
        """The estimate is of the parameters, and with an observer of the state after them."""
        estimates, size = self._filter, self._x.stop if self._observer else self._first
        return {
            "mean": estimates.mean[:size].copy(),
            "covariance": estimates.covariance[:size, :size].copy(),
            "is_logarithm": estimates.is_positive.astype(bool),
            "prior_variance": estimates.prior.copy(),
            "process_variance": estimates.noise[: self._problem.state_size].copy(),
            "updates": estimates.updates,
            "awaits_prediction": bool(estimates.has_transition),
            "awaits_reading": bool(estimates.awaits_reading),
            "last_parameters": estimates.held_values[: estimates.held_count].copy(),
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        estimates, size, last = self._filter, len(saved["mean"]), saved["last_parameters"]
        estimates.mean[:size], estimates.covariance[:size, :size] = (
            saved["mean"],
            saved["covariance"],
        )
        estimates.is_positive[:], estimates.prior[:] = (
            saved["is_logarithm"],
            saved["prior_variance"],
        )
        estimates.noise[: self._problem.state_size] = saved["process_variance"]
        estimates.updates, estimates.has_transition = saved["updates"], saved["awaits_prediction"]
        estimates.awaits_reading = saved["awaits_reading"]
        estimates.held_values[: len(last)], estimates.held_count = last, len(last)

    def state(self) -> Array | None:
        episode = self._memory.episode
        if self._observer:
            return self._filter.mean[self._x].copy()
        has_seen = episode.time or episode.has_acted
        return episode.last_point[: self._problem.state_size].copy() if has_seen else None

    def state_covariance(self) -> Array | None:
        return self._filter.covariance[self._x, self._x].copy() if self._observer else None


def prior_of(name: str, value: Any, spread: Array | None) -> Array:
    """A parameter's entries, and under them their standard deviations."""
    if isinstance(value, Schedule):
        raise ValueError(f"{name} cannot follow a Schedule and be estimated. Give it one value.")
    start = np.ravel(value)
    if spread is None and not start.all():
        raise ValueError(
            f"{name} is 0, so its prior cannot be a share of its value. "
            f"Give its standard deviation: estimate={{{name!r}: 0.1}}."
        )
    return np.array([start, _DEFAULT_SPREAD * np.abs(start) if spread is None else spread])


def _upper_root(covariance: Array) -> Array:
    """The triangular R with RᵀR = covariance, which may be singular."""
    deviations = np.sqrt(np.diag(covariance))
    sizes = np.where(deviations > 0, deviations, 1)
    values, axes = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    return np.asarray(np.linalg.qr((axes * np.sqrt(values.clip(0))).T, mode="r") * sizes)
