"""Learns parameters from one-step prediction errors, by a sigma-point Kalman filter."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.costs import state_difference
from fhdp_mpc.problem.parameters import ParameterLayout, Schedule
from fhdp_mpc.problem.problem import GOALS, Problem
from fhdp_mpc.problem.validation import Array

_DEFAULT_SPREAD = 0.2
# The share of the way back to the prior that the covariance goes each step, so drift is followed.
_FORGETTING = 1e-4
# An error of this many standard deviations is a push; this many in a row are a change.
_GATE = 4.0
_CHANGE_STEPS = 3
# The noise of a transition is learnt too. It starts here, and forgets at least this fast.
_FIRST_NOISE = 0.02
_LEAST_NOISE = 1e-6
_NOISE_RATE = 0.05
_SAVED = ("is_positive", "mean", "prior", "covariance", "noise", "updates", "outliers")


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
    known = [name for name in parts.values if not (parts.weights and name in GOALS)]
    for name, spread in priors.items():
        if name not in known:
            raise ValueError(validation.unknown_name("parameter to estimate", name, known))
        if spread is not None:
            priors[name] = deviations = np.ravel(parts.layout.checked(name, spread))
            if (deviations <= 0).any():
                raise ValueError(f"estimate[{name!r}] is {spread}. Give a deviation above 0.")
    return priors


class Estimator:
    """The filter's state is each positive parameter's logarithm, and any other as it is."""

    def __init__(
        self, problem: Problem, priors: Mapping[str, Any], values: Mapping[str, Any]
    ) -> None:
        layout = problem._parts.layout
        self._angles = problem.angles
        self._layout = ParameterLayout({name: layout.shapes[name] for name in priors})
        self._columns = np.r_[tuple(layout.slices[name] for name in priors)]
        start, spread = np.hstack([_prior(name, values[name], priors[name]) for name in priors])
        self._is_positive = start > 0
        scale = np.where(self._is_positive, start, 1)
        self._mean = np.where(self._is_positive, np.log(scale), start)
        self._prior = np.diag(np.minimum(spread / scale, np.where(start > 0, 2, np.inf)) ** 2)
        self._covariance = self._prior.copy()
        self._noise = np.full(problem.state_size, _FIRST_NOISE**2)
        self._updates = self._outliers = 0

    def values(self) -> dict[str, Any]:
        values = vars(self._layout.unpack(self._natural(self._mean)))
        return {
            name: validation.read_only(value) if value.ndim else float(value)
            for name, value in values.items()
        }

    def save(self) -> dict[str, Any]:
        return {name: getattr(self, f"_{name}") for name in _SAVED}

    def restore(self, saved: Mapping[str, Any]) -> None:
        for name in _SAVED:
            setattr(self, f"_{name}", saved[name])

    def update(self, predict: Callable[[Array], Array], row: Array, observed: Array) -> None:
        """Learn from one transition. `predict` gives its end for a row of parameters."""
        size = len(self._mean)
        # √3 standard deviations along each axis match the Gaussian's fourth moment there.
        root = np.linalg.cholesky(self._covariance)
        rows = np.tile(row, (2 * size + 1, 1))
        offsets = np.sqrt(3) * np.vstack([np.zeros(size), root.T, -root.T])
        rows[:, self._columns] = self._natural(self._mean + offsets)
        predictions = np.array([predict(each) for each in rows])
        errors = state_difference(observed, predictions, self._angles)
        if not np.isfinite(errors).all() or np.abs(errors).max() > 1e100:
            return
        error, ahead, behind = errors[0], errors[1 : size + 1], errors[size + 1 :]
        slopes = (behind - ahead) / (2 * np.sqrt(3))
        bends = (ahead + behind - 2 * error) / np.sqrt(18)
        unexplained = self._noise + (bends**2).sum(axis=0)

        # In the whitened parameters the prior is the identity.
        weighted = slopes / unexplained
        posterior = np.linalg.inv(np.eye(size) + weighted @ slopes.T)
        step = posterior @ weighted @ error
        residual = error - slopes.T @ step
        is_outlier = max((residual**2 / unexplained).max(), (step**2).max()) > _GATE**2
        if is_outlier:
            self._doubt(residual)
            return
        self._outliers = 0
        self._mean = self._mean + root @ step
        covariance = root @ posterior @ root.T
        self._covariance = covariance + _FORGETTING * (self._prior - covariance)
        self._learn_noise(residual**2)

    def _doubt(self, residual: Array) -> None:
        """One outlier is ignored. A run of them means new parameters, or else more noise."""
        self._outliers += 1
        if self._outliers >= _CHANGE_STEPS:
            self._covariance = self._prior.copy()
        if self._outliers > _CHANGE_STEPS:
            self._noise = np.maximum(self._noise, np.minimum(residual**2, 100 * self._noise))
        else:
            self._learn_noise(np.minimum(residual**2, _GATE**2 * self._noise))

    def _learn_noise(self, squares: Array) -> None:
        self._updates += 1
        rate = max(_NOISE_RATE, 1 / (self._updates + 3))
        self._noise = np.maximum(self._noise + rate * (squares - self._noise), _LEAST_NOISE**2)

    def _natural(self, state: Array) -> Array:
        return np.where(self._is_positive, np.exp(np.minimum(state, 300)), state)


def _prior(name: str, value: Any, spread: Array | None) -> Array:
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
