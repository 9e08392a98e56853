"""Sets up the core's filter of parameters, and reads its estimates."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.costs import QuadraticCost
from fhdp_mpc.problem.parameters import ParameterLayout, Schedule, holds_networks
from fhdp_mpc.problem.problem import GOALS, Problem
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.arena import Filter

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
    goals = GOALS if isinstance(problem.cost, QuadraticCost) else ()
    known = [name for name in parts.values if name not in goals]
    for name, spread in priors.items():
        if name not in known:
            raise ValueError(validation.unknown_name("parameter to estimate", name, known))
        if holds_networks(parts.values[name]):
            raise ValueError(f"{name} is a network. Fit it to data, and hand it to set_parameters.")
        if spread is not None:
            priors[name] = deviations = np.ravel(parts.layout.checked(name, spread))
            if (deviations <= 0).any():
                raise ValueError(f"estimate[{name!r}] is {spread}. Give a deviation above 0.")
    return priors


def start_filter(
    estimates: Filter, layout: ParameterLayout, priors: Mapping[str, Any], values: Mapping[str, Any]
) -> None:
    """Forget all that has been learnt, and start from `values`."""
    start, spread = np.hstack([prior_of(name, values[name], priors[name]) for name in priors])
    size, is_positive = len(start), start > 0
    scale = np.where(is_positive, start, 1)
    estimates.size = size
    estimates.columns[:size] = np.r_[tuple(layout.slices[name] for name in priors)]
    estimates.is_positive[:size] = is_positive
    estimates.mean[:size] = np.where(is_positive, np.log(scale), start)
    estimates.prior[:size] = np.minimum(spread / scale, np.where(is_positive, 2, np.inf)) ** 2
    estimates.covariance[:] = np.diag(estimates.prior)
    estimates.noise[:] = estimates.updates = estimates.outliers = 0


def estimated_values(
    estimates: Filter, layout: ParameterLayout, names: Iterable[str]
) -> dict[str, Any]:
    mean = estimates.mean
    natural = np.where(estimates.is_positive, np.exp(np.minimum(mean, 300)), mean)
    found = ParameterLayout({name: layout.shapes[name] for name in names}).unpack(natural)
    return {
        name: validation.read_only(value) if value.ndim else float(value)
        for name, value in vars(found).items()
    }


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
