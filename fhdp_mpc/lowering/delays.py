"""The steps between an action and its effect."""

from typing import Any

import numpy as np

from fhdp_mpc.problem.grid import checked_delays
from fhdp_mpc.problem.problem import Problem

MAX_DELAY = 10_000


def checked_delay(problem: Problem, delay: Any) -> int | tuple[int, ...]:
    delays = checked_delays(delay, problem.control_size, MAX_DELAY)
    lag = int(np.ptp(delays))
    if lag >= problem.horizon:
        raise ValueError(
            f"One control is {lag} steps later than another, so it would take no effect within "
            f"the horizon of {problem.horizon}. Give a horizon of more than {lag}."
        )
    if (problem._parts.grid.steps[:lag] != problem._parts.grid.dt).any():
        raise ValueError(
            f"One control is {lag} steps later than another, and its pending values need a stage "
            f"each. Give the first {lag} stages the same dt."
        )
    return delays
