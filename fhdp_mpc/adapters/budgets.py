"""From a budget of simulated steps for each action to an agent's iterations and restarts."""

from typing import Any

from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.solver.arena import RIVAL_COUNT, STEP_LENGTH_COUNT
from fhdp_mpc.solver.methods import DDP, SPDP, checked_method

_MOST_ITERATIONS = 10  # after the first step, as for any agent
_ROLLOUTS_IN_A_LINE_SEARCH = STEP_LENGTH_COUNT + 1
_SET_UP = 3  # iterations' worth, for the first rollouts and the scales
_CANDIDATES = 16
SET_BY_A_BUDGET = ("max_iterations", "first_iterations", "restarts")


def iteration_steps(problem: Problem, method: Any) -> int:
    """The calls of the dynamics in one iteration, if they were a black box."""
    method, size = checked_method(method), problem.state_size + problem.control_size
    points = 2 * size + 1
    if isinstance(method, SPDP | DDP) and not method.gauss_newton:
        points = 2 * size**2 + 1
    return problem.horizon * (points + _ROLLOUTS_IN_A_LINE_SEARCH)


def least_budget(problem: Problem, method: Any, steps_per_call: int = 1) -> int:
    return (_SET_UP + 1) * steps_per_call * iteration_steps(problem, method)


def spending(budget: int, problem: Problem, method: Any, steps_per_call: int = 1) -> dict[str, int]:
    """An agent's options: as many iterations as fit, and restarts if a whole one fits as well."""
    if budget < (least := least_budget(problem, method, steps_per_call)):
        raise ValueError(
            f"budget is {budget:,}, but at horizon {problem.horizon} this method needs {least:,} "
            "simulated steps. Raise it, or shorten the horizon."
        )
    count = budget // (steps_per_call * iteration_steps(problem, method)) - _SET_UP
    # A restart looks for a resting point, tries its candidates and refines the best of them.
    each = (count - 2 * _SET_UP) // (1 + RIVAL_COUNT)
    restarts, first = (_CANDIDATES, each) if each >= _MOST_ITERATIONS else (0, count)
    return {
        "max_iterations": min(first, _MOST_ITERATIONS),
        "first_iterations": first,
        "restarts": restarts,
    }
