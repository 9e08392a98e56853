"""A problem's parameters at each step of an episode."""

from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.parameters import Parameters, Schedule
from fhdp_mpc.problem.problem import GOALS, Problem, has_goal
from fhdp_mpc.problem.validation import Array


def rows_of(problem: Problem, name: str) -> Array:
    """One parameter's value step by step. The last row holds from then on."""
    value = problem.parameters[name]
    return value.by_step if isinstance(value, Schedule) else np.asarray(value)[np.newaxis]


def parameters_at(problem: Problem, time: int) -> Parameters:
    """The `p` of step `time`. Its arrays are copies."""
    return problem._parts.parameters_at(time)


def scheduled_steps(problem: Problem) -> int:
    """How many steps pass until no parameter changes any more."""
    return len(problem._parts.table)


def resting_control(problem: Problem, time: int = 0) -> Array:
    """`control_goal`, or zero where there is none, within the limits."""
    wanted = parameters_at(problem, time).control_goal if has_goal(problem) else 0.0
    return np.clip(wanted, *problem.control_bounds)


def plant_values(problem: Problem, given: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Other values of known parameters, in their shapes; and those of them that set the task."""
    given = validation.mapping("parameters", given)
    values = {name: problem._parts.checked_parameter(name, given[name]) for name in given}
    goals = ("setpoint",) if problem._parts.equilibrium else GOALS
    return values, {name: values[name] for name in goals if name in values}
