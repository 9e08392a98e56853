"""Splits the `parameters` of `predict` into those of each row."""

from typing import Any

import numpy as np

from fhdp_mpc.lowering.cells import Values, checked_change, checked_changes, given_weights
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.parameters import value_at
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.settings import BOUNDS


def changes_by_row(problem: Problem, given: Any, count: int) -> list[dict[str, Any]]:
    """From a list of mappings, or one whose values have a row for each env or hold for all."""
    if given is None:
        return [{}] * count
    if not isinstance(given, list | tuple):
        named = validation.mapping("parameters", given).items()
        columns = {name: _rows(problem, name, value, count) for name, value in named}
        given = [{name: each[row] for name, each in columns.items()} for row in range(count)]
    if len(given) != count:
        raise ValueError(f"parameters has {len(given)} rows for {count} observations.")
    return [checked_changes(problem, each) for each in given]


def _rows(problem: Problem, name: str, value: Any, count: int) -> Any:
    values = Values.of(problem)
    if name in BOUNDS and name in values.settings:
        if isinstance(value, tuple) and len(value) == 2:
            size = problem.state_size if name == "state_bounds" else problem.control_size
            sides = [
                side
                if np.ndim(side) == 2 or np.shape(side) == (count,) != (size,)
                else [side] * count
                for side in value
            ]
            value = list(zip(*sides, strict=False))
        axes = 1
    elif name in values.parameters:
        axes = np.ndim(value_at(problem.parameters[name], 0))
    else:
        axes = np.ndim(value_at(given_weights(problem).get(name), 0))
    shape = _shape(value)
    has_rows = shape[:1] == (count,)
    if has_rows and len(shape) > axes and not isinstance(values.parameters.get(name), tuple):
        return value
    try:
        checked_change(problem, name, value)
    except (TypeError, ValueError) as error:
        if has_rows:
            return value
        raise type(error)(f"{error} Or give a row for each of the {count} observations.") from None
    return [value] * count


def _shape(value: Any) -> tuple[int, ...]:
    """By the first entries, since rows may be of different kinds."""
    if isinstance(value, list | tuple):
        return (len(value), *(_shape(value[0]) if value else ()))
    return np.shape(value)
