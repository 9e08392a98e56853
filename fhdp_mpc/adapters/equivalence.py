"""Whether the members of a vector env can share one model."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import cloudpickle
import numpy as np

from fhdp_mpc.lowering.steps import parameters_at
from fhdp_mpc.problem.functions import numbers_from, takes_parameters
from fhdp_mpc.problem.problem import Problem

_SPREADS = (0.01, 0.1, 1.0, 10.0, 100.0)
_POINTS_PER_SPREAD = 8


def alike(first: Any, second: Any) -> bool:
    """Whether two settings are equal, where `==` would not say."""
    if first is second:
        return True
    if isinstance(first, Problem) and isinstance(second, Problem):
        return _same_problem(first, second)
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(alike(first[k], second[k]) for k in first)
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        return len(first) == len(second) and all(map(alike, first, second))
    if all(isinstance(each, int | float | np.number | np.ndarray) for each in (first, second)):
        return np.array_equal(first, second)
    if type(first) is type(second) and dataclasses.is_dataclass(first):
        return alike(vars(first), vars(second))
    try:
        return bool(cloudpickle.dumps(first) == cloudpickle.dumps(second))
    except Exception:  # pickling can raise anything
        return False


def _same_problem(first: Problem, second: Problem) -> bool:
    differing = [
        field.name
        for field in dataclasses.fields(Problem)
        if field.init and not alike(getattr(first, field.name), getattr(second, field.name))
    ]
    # Two functions may do the same and yet differ, as in their simulators' scratch space.
    return all(
        callable(getattr(each, name)) for name in differing for each in (first, second)
    ) and all(alike(_answers(first, name), _answers(second, name)) for name in differing)


def _answers(problem: Problem, name: str) -> list[Any]:
    """What one of the problem's functions gives at points that are the same for every problem."""
    function, random = getattr(problem, name), np.random.default_rng(0)
    arguments = ("x",) if name.startswith("terminal") else ("x", "u")
    wants_parameters = takes_parameters(name, function, arguments)
    extra = (parameters_at(problem, 0),) if wants_parameters else ()
    answers: list[Any] = []
    for spread in _SPREADS * _POINTS_PER_SPREAD:
        x = np.clip(spread * random.standard_normal(problem.state_size), *problem.state_bounds)
        u = np.clip(spread * random.standard_normal(problem.control_size), *problem.control_bounds)
        point = (x[None], u[None]) if problem.vectorized and "dynamics" in name else (x, u)
        try:
            with np.errstate(all="ignore"):
                answer = function(*point[: len(arguments)], *extra)
            answers.append(np.nan_to_num(numbers_from(name, answer)))
        except Exception as error:  # the point may lie outside the model's domain
            answers.append(type(error).__name__)
    return answers
