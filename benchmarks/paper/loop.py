"""The package's own loop, one iteration at a time, with the paper's regularisation."""

from collections.abc import Iterator

import numpy as np

from fhdp_mpc import Problem
from fhdp_mpc.lowering.cells import Values
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import arena
from fhdp_mpc.solver.guesses import Guess
from fhdp_mpc.solver.methods import Method
from fhdp_mpc.solver.solver import Budget, Solver


def single_passes(
    problem: Problem, method: Method, controls: Array | None = None, start: Array | float = 0.0
) -> Solver:
    """A solver at its first rollout, whose regularisation is the paper's βI."""
    solver = Solver(problem, method, Budget.alike(1, 0.0))
    solver.reset(Values.of(problem), Guess(controls))
    solver.memory.episode.observation[: problem.state_size] = start
    if solver.run(arena.BEGIN) != arena.RUNNING or solver.memory.plan.has_gaps:
        raise RuntimeError("The first guess has no usable rollout.")
    solver.memory.options.follows_paper, solver.memory.search.renews_scales = 1, 0
    solver.memory.scales.damping[:] = 1
    return solver


def paper_loop(problem: Problem, method: Method) -> Iterator[float]:
    """The cost after each iteration, from the zero state and β = 1. Once over, it repeats."""
    solver = single_passes(problem, method)
    memory, outcome = solver.memory, arena.RUNNING
    memory.plan.regularisation = 1.0
    while True:
        # The product would go on to confirm a biased method's end by the chain rule.
        if outcome == arena.RUNNING and not memory.search.avoids_bias:
            memory.scales.damping[:] = 1
            outcome = solver.run(arena.OPTIMISE, 1)
        yield memory.plan.cost


def cost_curve(problem: Problem, method: Method, iterations: int) -> Array:
    return np.fromiter(paper_loop(problem, method), float, iterations)
