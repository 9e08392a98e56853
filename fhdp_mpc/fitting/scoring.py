"""Maximises the filter's likelihood by Fisher scoring in a trust region.

With innovations e of variances S, the cost is ½ Σ (e²/S + log S). Its slopes are differences of
whole passes, and its curvature is the Fisher information, Σ (∇e ∇eᵀ / S + ½ ∇log S ∇log Sᵀ).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fhdp_mpc.fitting.filtering import Innovations, LogFilter
from fhdp_mpc.problem.validation import Array

_MOST_ITERATIONS = 200
_REACH = 0.5  # of a parameter's size in one step, so that a positive one nears zero slowly
_SHRINKING, _GROWTH = 0.95, 100.0  # of a variance in one step, relatively
_LEAST_RADIUS = 1e-5
_RESOLUTION = 1e-14  # of the information, relative to its largest eigenvalue


@dataclass(frozen=True)
class Prior:
    """`deviations` are inf where the guess is a mere starting point."""

    guess: Array
    deviations: Array

    def sizes(self, values: Array, share: float = 1.0) -> Array:
        """How large each value is, taking a share of the guess for one near zero."""
        first = np.where(self.deviations < np.inf, self.deviations, np.abs(self.guess))
        return np.maximum(np.abs(values), share * first)


class Noise(NamedTuple):
    """The variances `known + shapes @ amounts`, whose amounts are unknown and positive."""

    known: Array
    shapes: Array
    amounts: Array

    @classmethod
    def fixed(cls, variances: Array) -> "Noise":
        return cls(variances, np.zeros((len(variances), 0)), np.zeros(0))

    @property
    def variances(self) -> Array:
        return self.known + self.shapes @ self.amounts


class Optimum(NamedTuple):
    values: Array
    noise: Noise
    cost: float
    information: Array  # of the log about the values, were the amounts of noise unknown
    has_converged: bool


def directions(information: Array, sizes: Array) -> tuple[Array, Array]:
    """Principal directions, counted in `sizes`, and the information along each: 0 if none shows."""
    strengths, axes = np.linalg.eigh(information * np.outer(sizes, sizes))
    return axes, np.where(strengths > _RESOLUTION * strengths[-1], strengths, 0)


@np.errstate(all="ignore")
def maximise(
    passes: LogFilter, prior: Prior, values: Array, noise: Noise, *, is_rough: bool = False
) -> Optimum:
    """To about a twentieth of a standard deviation; or roughly, with one-sided differences."""
    count, weights = len(values), prior.deviations**-2.0

    def innovations(w: Array) -> Innovations:
        return passes.innovations(w[:count], noise.known + noise.shapes @ w[count:])

    def cost_of(w: Array, found: Innovations) -> float:
        return found.cost() + float(weights @ (w[:count] - prior.guess) ** 2) / 2

    w, radius, tolerance = np.append(values, noise.amounts), 1.0, 1.0 if is_rough else 1e-3
    here = innovations(w)
    cost, gain = cost_of(w, here), np.inf
    information = np.zeros((len(w), len(w)))
    for _ in range(_MOST_ITERATIONS if cost < np.inf else 0):
        units = np.append(prior.sizes(w[:count], 0.1), w[count:])
        steps = units * np.repeat([passes.precision ** (1 / 3), 1e-2], [count, len(w) - count])
        slopes = []
        for index, step in enumerate(np.diag(steps)):
            ahead = innovations(w + step)
            behind = here if is_rough or index >= count else innovations(w - step)
            slopes.append(_slopes(behind, here, ahead) / steps[index])
        jacobian = np.array(slopes)
        scaled = here.errors / np.sqrt(here.variances)
        gradient = jacobian @ np.append(scaled, (1 - scaled**2) / np.sqrt(2))
        gradient[:count] += weights * (w[:count] - prior.guess)
        information = jacobian @ jacobian.T
        if not np.isfinite(information).all():
            break
        model = _Model(gradient, information, weights, prior.sizes(w[:count]), units)
        gain = model.step(1.0)[1]
        while radius > _LEAST_RADIUS:
            step, expected, share = model.step(radius)
            trial = innovations(w + step)
            ratio = (cost - cost_of(w + step, trial)) / expected
            radius = min(2 * radius, 1.0) if ratio > 0.25 else share * radius / 4
            if ratio > 0:
                w, here = w + step, trial
                cost = cost_of(w, here)
            if ratio > 0 or gain < tolerance:
                break
        if gain < tolerance or not radius > _LEAST_RADIUS:
            break
    found = noise._replace(amounts=w[count:])
    return Optimum(w[:count], found, cost, _marginal(information, count), gain < 0.1)


def _slopes(behind: Innovations, here: Innovations, ahead: Innovations) -> Array:
    """The changes of the innovations and of their variances, each weighed by what it tells."""
    if behind is not here and not np.isfinite(behind.errors[-1]):  # the edge of the model's domain
        behind = here
    elif not np.isfinite(ahead.errors[-1]):
        ahead = here
    errors = (ahead.errors - behind.errors) / np.sqrt(here.variances)
    variances = (ahead.variances - behind.variances) / (np.sqrt(2) * here.variances)
    return np.append(errors, variances) / (1 if behind is here or ahead is here else 2)


def _marginal(information: Array, count: int) -> Array:
    """Of the first `count` unknowns, while the others are free."""
    if not np.isfinite(information).all():
        return np.zeros((count, count))
    norms = np.sqrt(np.diag(information)[count:]) + 1e-300
    across, rest = information[:count, count:] / norms, information[count:, count:] / norms
    inverse = np.linalg.pinv(rest / norms[:, np.newaxis], 1e-8, hermitian=True)
    return information[:count, :count] - across @ inverse @ across.T


class _Model:
    """The cost's quadratic model, as ½ ‖root · d − target‖² for a step d counted in `units`."""

    def __init__(
        self, gradient: Array, information: Array, weights: Array, sizes: Array, units: Array
    ) -> None:
        count, self._units = len(sizes), units
        hessian = information + np.diag(np.pad(weights, (0, len(units) - count)))
        # Where the log leaves a value uncertain by its whole size, a step would follow noise.
        axes, strengths = directions(hessian[:count, :count], sizes)
        blind = axes[:, strengths < 1] / sizes[:, np.newaxis]
        hessian[:count, :count] += 1e6 * blind @ blind.T
        hessian *= np.outer(units, units)
        hessian += np.diag(1e-12 * np.diag(hessian) + 1e-12)
        self._root = np.linalg.cholesky(hessian).T
        self._target = np.linalg.solve(self._root.T, -gradient * units)
        self._low = -np.repeat([_REACH, _SHRINKING], [count, len(units) - count])
        self._high = np.repeat([_REACH, _GROWTH], [count, len(units) - count])

    def step(self, radius: float) -> tuple[Array, float, float]:
        """The best step, its expected reduction, and how much of the region it uses."""
        from scipy.optimize import lsq_linear  # slow to import

        low, high = radius * self._low, radius**2 * self._high + radius * _REACH
        step = np.linalg.solve(self._root, self._target)
        if ((step < low) | (step > high)).any():
            step = lsq_linear(self._root, self._target, (low, high), method="bvls").x
        change = self._root @ step
        share = np.maximum(step / low, step / high).max()
        return step * self._units, float(change @ (self._target - change / 2)), float(share)
