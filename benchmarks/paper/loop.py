"""The paper's iteration, driven over the package's own backward and forward passes."""

import numpy as np

from fhdp_mpc import Problem
from fhdp_mpc.lowering.cells import Values
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import arena
from fhdp_mpc.solver.guesses import Guess
from fhdp_mpc.solver.methods import Method
from fhdp_mpc.solver.solver import Budget, Solver

STEP_LENGTHS = 10 ** (-0.3 * np.arange(11))


def single_passes(
    problem: Problem, method: Method, controls: Array | None = None, start: Array | float = 0.0
) -> Solver:
    """A solver at its first rollout, whose regularisation is the paper's βI."""
    solver = Solver(problem, method, Budget.alike(1, 0.0))
    solver.reset(Values.of(problem), Guess(controls))
    solver.memory.episode.observation[: problem.state_size] = start
    if solver.run(arena.BEGIN) != arena.RUNNING or solver.memory.plan.has_gaps:
        raise RuntimeError("The first guess has no usable rollout.")
    solver.memory.scales.damping[:] = 1
    return solver


class PaperLoop:
    """Starts from the zero state with a regularisation β of 1."""

    def __init__(self, problem: Problem, method: Method, controls: Array | None = None) -> None:
        self.method, self.solver = method, single_passes(problem, method, controls)
        self.plan, self.trials = self.solver.memory.plan, self.solver.memory.trials
        self.plan.regularisation = 1.0
        self.trials.lengths[: len(STEP_LENGTHS)] = STEP_LENGTHS

    def try_steps(self) -> None:
        """A backward pass, then a rollout for each step length. The plan stays as it is."""
        outcome = self.solver.run(arena.BACKWARD)
        # The paper carries on through an indefinite Quu + β, which our backward pass refuses.
        while outcome == arena.INDEFINITE and self.plan.regularisation < np.inf:
            self.plan.regularisation *= 2
            outcome = self.solver.run(arena.BACKWARD)
        if outcome != arena.RUNNING:
            raise RuntimeError(f"The backward pass of {self.method} failed.")
        self.solver.run(arena.TRY_STEPS, len(STEP_LENGTHS))

    def iterate(self) -> float:
        """Take the longest step that lowers the cost and halve β, or else double β."""
        self.try_steps()
        better = np.flatnonzero(self.trials.costs[: len(STEP_LENGTHS)] < self.plan.cost)
        if better.size:
            self.solver.run(arena.ADOPT, int(better[0]))
        self.plan.regularisation *= 0.5 if better.size else 2.0
        return self.plan.cost


def cost_curve(problem: Problem, method: Method, iterations: int) -> Array:
    """The cost after each iteration. One that finds no step repeats the cost before it."""
    loop = PaperLoop(problem, method)
    return np.array([loop.iterate() for _ in range(iterations)])
