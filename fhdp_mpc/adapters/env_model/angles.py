"""Finds the states that are periodic, so that the agent counts a whole turn as no distance."""

from collections.abc import Sequence

import numpy as np

from fhdp_mpc.problem.costs import state_difference
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array


def angles_in(problem: Problem, examples: Sequence[tuple[Array, Array]]) -> list[int]:
    """The states in which a whole turn changes nothing at any (x, u), and one radian does."""

    def outcomes(shift: Array) -> Array:
        return np.array(
            [[*problem.step(x + shift, u), problem.stage_cost(x + shift, u)] for x, u in examples]
        )

    usual = outcomes(np.zeros(problem.state_size))

    def is_angle(index: int, unit: Array) -> bool:
        turned = state_difference(outcomes(2 * np.pi * unit), usual, [index])
        if not (np.abs(turned) <= 1e-5 * (1 + np.abs(usual))).all():
            return False
        return not np.allclose(np.delete(outcomes(unit) - usual, index, axis=1), 0)

    return [index for index, unit in enumerate(np.eye(problem.state_size)) if is_angle(index, unit)]
