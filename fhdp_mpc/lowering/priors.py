"""Which parameters are estimated, what is known of them at first, and which may change sign."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fhdp_mpc.lowering.sensing import Probe
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.parameters import Schedule, holds_networks
from fhdp_mpc.problem.problem import GOALS, Problem, has_goal
from fhdp_mpc.problem.validation import Array

MAX_ESTIMATES = 1_000
DEFAULT_SPREAD = 0.2
# The widest prior, as a share of a positive value, under which the estimate stays positive.
_OFFSET, _GAIN, _SINGULAR = 0.0, 1.0, np.inf


def plant_parameters(problem: Problem) -> list[str]:
    """Those that are neither goals nor networks."""
    goals, values = GOALS if has_goal(problem) else (), problem._parts.values
    return [name for name in values if not (name in goals or holds_networks(values[name]))]


def columns_of(problem: Problem, names: Iterable[str]) -> Any:
    """Where they lie in a row of parameters."""
    places = (problem._parts.layout.slices[name] for name in names)
    return np.array([i for each in places for i in range(each.start, each.stop)], np.int64)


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
    layout, known = problem._parts.layout, plant_parameters(problem)
    for name, spread in priors.items():
        if holds_networks(problem._parts.values.get(name)):
            raise ValueError(f"{name} is a network. Fit it to data, and hand it to set_parameters.")
        if name not in known:
            raise ValueError(validation.unknown_name("parameter to estimate", name, known))
        if name in layout.shadows:
            layout.shadows[name].check(name, np.nan)
        if spread is not None:
            priors[name] = deviations = np.ravel(layout.checked(name, spread))
            if (deviations <= 0).any():
                raise ValueError(f"estimate[{name!r}] is {spread}. Give a deviation above 0.")
    if (count := sum(math.prod(layout.shapes[name]) for name in priors)) > MAX_ESTIMATES:
        raise ValueError(
            f"estimate has {count:,} values, and the limit is {MAX_ESTIMATES:,}: the filter's work "
            "grows with their cube. Estimate fewer, such as the weights of a few basis functions."
        )
    return priors


def priors_at(priors: Mapping[str, Any], values: Mapping[str, Any]) -> Array:
    """The entries of the parameters that are estimated, and under them their deviations."""
    columns = [np.zeros((2, 0))]
    for name, spread in priors.items():
        if isinstance(values[name], Schedule):
            raise ValueError(
                f"{name} cannot follow a Schedule and be estimated. Give it one value."
            )
        start = np.ravel(values[name])
        if spread is None and not start.all():
            raise ValueError(
                f"{name} is 0, so its prior cannot be a share of its value. "
                f"Give its standard deviation: estimate={{{name!r}: 0.1}}."
            )
        columns.append(np.array([start, DEFAULT_SPREAD * abs(start) if spread is None else spread]))
    return np.hstack(columns)


def widest_logarithms(probe: Probe, priors: Mapping[str, Any]) -> Array:
    """`_SINGULAR` where the model has no value at 0 or below, as for a mass that divides.

    Else `_GAIN` if it has no effect where the state and the control are 0, as a friction has none.
    """
    problem, (state, spread) = probe.problem, probe.usual_state()
    values, deviations = priors_at(priors, problem._parts.values)
    values, control = np.where(values, values, deviations), np.clip(0.0, *problem.control_bounds)
    columns = columns_of(problem, priors)

    def model(values: Array, x: Array, u: Array) -> Array:
        return np.r_[probe.step(x, u, columns, values), probe.read(x, columns, values)]

    origin = 0 * state, 0 * control
    points = (state, control), (state + spread, control), origin
    usable = [point for point in points if np.isfinite(model(values, *point)).all()]
    at_rest = model(values, *origin)

    def kind_of(i: int) -> float:
        zero, negative, double = np.tile(values, (3, 1))
        zero[i], negative[i], double[i] = 0, -abs(values[i]), 2 * values[i]
        for other in (zero, negative) if usable else ():
            if not any(np.isfinite(model(other, *point)).all() for point in usable):
                return _SINGULAR
        return _GAIN if np.array_equal(model(double, *origin), at_rest) else _OFFSET

    return np.array([kind_of(i) for i in range(len(values))])
