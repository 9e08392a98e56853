"""From a budget of simulated steps for each action to an agent's iterations and restarts."""

from dataclasses import replace
from typing import Any

import numpy as np

from fhdp_mpc.problem.constraints import CONSTRAINT_ARGUMENTS, given_bounds
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.solver.arena import REFINED_COUNT, RESTING_ROUNDS, STEP_LENGTH_COUNT
from fhdp_mpc.solver.methods import DDP, SPDP, checked_method
from fhdp_mpc.solver.samplers import CEM, LEAST_SAMPLES, MPPI, EnsembleDP, Sampling

_MOST_ITERATIONS = 10  # after the first step, as for any agent
_ROLLOUTS_IN_A_LINE_SEARCH = STEP_LENGTH_COUNT + 1
_SET_UP = 3  # iterations' worth, for the first rollouts and the scales
_CANDIDATES = 16
_SURVEYS = 24  # calls for each entry of a point, while a first step measures its scales
_RESURVEY = 6  # likewise, each time that the number of iterations doubles
SET_BY_A_BUDGET = ("max_iterations", "first_iterations", "restarts")


def iteration_steps(problem: Problem, method: Any) -> int:
    """The calls of the dynamics in one iteration, if they were a black box."""
    method, size = checked_method(method), problem.state_size + problem.control_size
    points = 2 * size + 1
    if isinstance(method, SPDP | DDP) and not method.gauss_newton:
        points = 2 * size**2 + 1
    return problem.horizon * (points + _ROLLOUTS_IN_A_LINE_SEARCH)


def least_budget(problem: Problem, method: Any, steps_per_call: int = 1) -> int:
    if isinstance(settings := checked_method(method), Sampling):
        samples = LEAST_SAMPLES if isinstance(method, str) else settings.samples
        return steps_per_call * (_sampling_set_up(problem) + problem.horizon * (samples + 1))
    return (_SET_UP + 1) * steps_per_call * iteration_steps(problem, method)


def _sampling_set_up(problem: Problem) -> int:
    # A vectorised black box is differenced at every stage at once, on both sides and twice over.
    calls = _SURVEYS + 4 * problem.horizon * problem.vectorized
    return 2 * problem.horizon + calls * (problem.state_size + problem.control_size)


def _keeps_scales(problem: Problem, method: Sampling) -> bool:
    """Whether only the first step measures them: see `core.scales.follow_scales`."""
    if method.noise is None or any(getattr(problem, name) for name in CONSTRAINT_ARGUMENTS):
        return False
    return all(
        pair is None or (given_bounds(pair) is pair and np.isinf(pair).all())
        for pair in (problem.state_bounds, problem.rate_bounds)
    )


def _sampling(calls: int, problem: Problem, method: Any) -> dict[str, Any]:
    """A method that is only named gets the samples that fit. Settings keep theirs."""
    settings = checked_method(method)
    assert isinstance(settings, MPPI | CEM | EnsembleDP)
    rollouts = later = (calls - _sampling_set_up(problem)) // problem.horizon
    if _keeps_scales(problem, settings):
        later = calls // problem.horizon - 1
    if isinstance(method, str):
        samples = max(rollouts // settings.effort().iterations - 1, LEAST_SAMPLES)
        if isinstance(settings, EnsembleDP):  # it gains more from iterations
            samples = min(samples, settings.samples)
        settings = replace(settings, samples=samples)
    each = settings.samples + isinstance(settings, MPPI)  # its mean is one more
    return {
        "method": settings,
        "max_iterations": later // each,
        "first_iterations": rollouts // each,
        "restarts": 0,
    }


def spending(budget: int, problem: Problem, method: Any, steps_per_call: int = 1) -> dict[str, Any]:
    """An agent's options: as many iterations as fit, and restarts if a whole one fits as well."""
    if budget < (least := least_budget(problem, method, steps_per_call)):
        raise ValueError(
            f"budget is {budget:,}, but at horizon {problem.horizon} this method needs {least:,} "
            "simulated steps. Raise it, or shorten the horizon."
        )
    calls, size = budget // steps_per_call, problem.state_size + problem.control_size
    if isinstance(checked_method(method), Sampling):
        return _sampling(calls, problem, method)
    iteration = iteration_steps(problem, method)
    # Scales and a resting point cost the same at any horizon, so at a short one they dominate.
    surveys = size * (_SURVEYS + _RESURVEY * (calls // iteration).bit_length())
    count = max(calls // iteration - max(_SET_UP, surveys // iteration + 1), 1)
    resting = RESTING_ROUNDS * (2 * size + 1) // iteration
    # A restart looks for a resting point, tries its candidates and refines the best of them.
    each = (count - 2 * _SET_UP - resting) // (1 + REFINED_COUNT)
    restarts, first = (_CANDIDATES, each) if each >= _MOST_ITERATIONS else (0, count)
    return {
        "max_iterations": min(first, _MOST_ITERATIONS),
        "first_iterations": first,
        "restarts": restarts,
    }
