"""The steps between an action and its effect."""

from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.problem import Problem

MAX_DELAY = 10_000


def checked_delay(problem: Problem, delay: Any) -> int | tuple[int, ...]:
    """One number if every control has the same."""
    is_list = isinstance(delay, list | tuple) or (isinstance(delay, np.ndarray) and delay.ndim)
    delays = tuple(
        validation.whole_number("delay", each, minimum=0, maximum=MAX_DELAY)
        for each in (delay if is_list else [delay])
    )
    if is_list and len(delays) != problem.control_size:
        raise ValueError(
            f"delay has {len(delays)} entries, and control_size is {problem.control_size}. "
            "Give one number, or one for each control."
        )
    lag = max(delays) - min(delays)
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
    return delays if lag else delays[0]
