"""What a user may give an episode to start from."""

from dataclasses import dataclass
from typing import Any

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array


@dataclass(frozen=True, eq=False)
class Guess:
    controls: Array | None = None
    states: Array | None = None
    previous_control: Array | None = None


def checked_guess(problem: Problem, controls: Any, states: Any, previous: Any) -> Guess:
    stages, n, s = problem.horizon, problem.state_size, problem.control_size
    if previous is not None:
        previous = validation.vector("previous_control", previous, s, broadcast=True)
    if controls is not None:
        controls = validation.real_array("initial_controls", controls)
        if controls.shape not in ((s,), ()):
            cure = "Give shape {}, or one control for every stage."
            controls = by_stage("initial_controls", controls, (stages, s), cure)
    if states is not None:
        cure = "Give shape {}: the start, then the state after each control."
        states = by_stage("initial_states", states, (stages + 1, n), cure)
    return Guess(controls, states, previous)


def by_stage(name: str, value: Any, shape: tuple[int, ...], advice: str) -> Array:
    """A single column may be given as a vector."""
    array = validation.real_array(name, value)
    if shape not in (array.shape, (*array.shape, 1)):
        raise ValueError(f"{name} has shape {array.shape}. {advice.format(shape)}")
    return array.reshape(shape)
