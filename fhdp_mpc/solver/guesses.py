"""What a user may give an episode to start from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array


@dataclass(frozen=True, eq=False)
class Guess:
    controls: Array | None = None
    states: Array | None = None
    previous_control: Array | None = None


def checked_guess(problem: Problem, controls: Any, states: Any, previous_control: Any) -> Guess:
    if previous_control is not None:
        size = problem.control_size
        previous_control = validation.vector(
            "previous_control", previous_control, size, broadcast=True
        )
    return Guess(
        None if controls is None else _checked_controls(problem, controls),
        None if states is None else _checked_states(problem, states),
        previous_control,
    )


def _checked_controls(problem: Problem, controls: Any) -> Array:
    array = validation.real_array("initial_controls", controls)
    shape = (problem.horizon, problem.control_size)
    if problem.control_size == 1 and array.shape == shape[:1]:
        return array[:, np.newaxis]
    if array.shape not in (shape, shape[1:], ()):
        raise ValueError(
            f"initial_controls has shape {array.shape}. Give shape {shape}, or one control for "
            "every stage."
        )
    return array


def _checked_states(problem: Problem, states: Any) -> Array:
    array = validation.real_array("initial_states", states)
    shape = (problem.horizon + 1, problem.state_size)
    if array.shape != shape and (problem.state_size, array.shape) != (1, shape[:1]):
        raise ValueError(
            f"initial_states has shape {array.shape}. Give shape {shape}: the start, then the "
            "state after each control."
        )
    return array.reshape(shape)
