"""The paper's iteration, driven over the package's own backward and forward passes."""

import numpy as np

from fhdp_mpc import Problem
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import workspace
from fhdp_mpc.solver.methods import Method
from fhdp_mpc.solver.solver import Solver

STEP_LENGTHS = 10 ** (-0.3 * np.arange(11))


class PaperLoop:
    """Starts from the zero state with a regularisation β of 1."""

    def __init__(self, problem: Problem, method: Method, controls: Array | None = None) -> None:
        self.solver = solver = Solver(problem, method, 0.0)
        solver.guess(controls)
        solver.ws.start[:] = 0
        solver.run(workspace.FOLLOW)
        solver.ws.regularisation = 1.0
        solver.ws.step_lengths[: len(STEP_LENGTHS)] = STEP_LENGTHS

    def try_steps(self) -> None:
        """A backward pass, then a rollout for each step length. The plan stays as it is."""
        solver, ws = self.solver, self.solver.ws
        outcome = solver.run(workspace.BACKWARD)
        # The paper carries on through an indefinite Quu + β, which our backward pass refuses.
        while outcome == workspace.INDEFINITE and ws.regularisation < np.inf:
            ws.regularisation *= 2
            outcome = solver.run(workspace.BACKWARD)
        if outcome != workspace.RUNNING:
            raise RuntimeError(f"The backward pass of {solver.method} failed.")
        solver.run(workspace.TRY_STEPS, len(STEP_LENGTHS))

    def iterate(self) -> float:
        """Take the longest step that lowers the cost and halve β, or else double β."""
        self.try_steps()
        ws = self.solver.ws
        better = np.flatnonzero(ws.trial_costs[: len(STEP_LENGTHS)] < ws.plan_cost)
        if better.size:
            self.solver.run(workspace.ADOPT, int(better[0]))
        ws.regularisation *= 0.5 if better.size else 2.0
        return ws.plan_cost


def cost_curve(problem: Problem, method: Method, iterations: int) -> Array:
    """The cost after each iteration. One that finds no step repeats the cost before it."""
    loop = PaperLoop(problem, method)
    return np.array([loop.iterate() for _ in range(iterations)])
