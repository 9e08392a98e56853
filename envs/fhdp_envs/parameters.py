"""A problem's parameters at each step of an episode."""

from typing import Any

import numpy as np

from fhdp_mpc.problem.parameters import Parameters, holds_networks
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array


def rows_of(problem: Problem, name: str) -> Array:
    """One parameter's value step by step. The last row holds from then on."""
    return _rows(problem.parameters[name])


def parameters_at(problem: Problem, time: int) -> Parameters:
    """The `p` of step `time`. Its arrays are copies."""
    return Parameters(**{name: _at(value, time) for name, value in problem.parameters.items()})


def scheduled_steps(problem: Problem) -> int:
    """How many steps pass until no parameter changes any more."""
    return max((len(_rows(value)) for value in problem.parameters.values()), default=1)


def _at(value: Any, time: int) -> Any:
    if holds_networks(value):
        return value
    rows = _rows(value)
    return rows[min(time, len(rows) - 1)].copy()


def _rows(value: Any) -> Array:
    return value.rows if hasattr(value, "rows") else np.asarray(value)[np.newaxis]
