"""Which parameters are estimated, what is known of them at first, and which may change sign."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fhdp_mpc.lowering.sensing import Probe
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.parameters import ParameterLayout, Schedule, holds_networks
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


class Priors(dict[str, Any]):
    """The names to estimate, each with its standard deviations or None for the default.

    Attributes:
        layout: Of their entries alone.
        columns: Where those lie in a row of parameters.
        spreads: For each entry, a and b of its prior deviation a + b · |value|.
    """

    def __init__(self, problem: Problem, given: Mapping[str, Any]) -> None:
        super().__init__(given)
        self.layout = ParameterLayout({name: problem._parts.layout.shapes[name] for name in given})
        self.columns, self.spreads = columns_of(problem, given), np.zeros((self.layout.size, 2))
        for places, spread in zip(self.layout.slices.values(), given.values(), strict=True):
            self.spreads[places, int(spread is None)] = DEFAULT_SPREAD if spread is None else spread

    def at(self, values: Mapping[str, Any]) -> tuple[Array, Array]:
        """The entries, and their deviations, under these values of the parameters."""
        for name, spread in self.items():
            if isinstance(values[name], Schedule):
                raise ValueError(
                    f"{name} cannot follow a Schedule and be estimated. Give it one value."
                )
            if spread is None and not np.all(values[name]):
                raise ValueError(
                    f"{name} is 0, so its prior cannot be a share of its value. "
                    f"Give its standard deviation: estimate={{{name!r}: 0.1}}."
                )
        (entries,) = self.layout.table({name: values[name] for name in self})
        return entries, self.spreads[:, 0] + self.spreads[:, 1] * np.abs(entries)

    def named(self, entries: Array) -> dict[str, Any]:
        values = vars(self.layout.unpack(entries)).items()
        return {name: value if value.ndim else float(value) for name, value in values}


def checked_priors(problem: Problem, estimate: Any) -> Priors:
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
    checked = Priors(problem, priors)
    if (count := checked.layout.size) > MAX_ESTIMATES:
        raise ValueError(
            f"estimate has {count:,} values, and the limit is {MAX_ESTIMATES:,}: the filter's work "
            "grows with their cube. Estimate fewer, such as the weights of a few basis functions."
        )
    return checked


def widest_logarithms(probe: Probe, priors: Priors) -> Array:
    """`_SINGULAR` where the model has no value at 0 or below, as for a mass that divides.

    Else `_GAIN` if it has no effect where the state and the control are 0, as a friction has none.
    """
    problem, columns, (state, spread) = probe.problem, priors.columns, probe.usual_state()
    values, deviations = priors.at(problem._parts.values)
    values, control = np.where(values, values, deviations), np.clip(0.0, *problem.control_bounds)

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
