"""One trajectory optimisation, from a cold start."""

from collections.abc import Mapping
from typing import Any

from fhdp_mpc.lowering.cells import Values, checked_changes
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.problem import Problem, checked_problem
from fhdp_mpc.problem.quaternions import check_state
from fhdp_mpc.solver import arena
from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.gradients import differentiator
from fhdp_mpc.solver.guesses import checked_guess
from fhdp_mpc.solver.methods import Method, checked_method
from fhdp_mpc.solver.reading import read_solution
from fhdp_mpc.solver.reuse import fresh_solver
from fhdp_mpc.solver.solution import Solution
from fhdp_mpc.solver.solver import Budget


def solve(
    problem: Problem,
    x0: Any,
    *,
    method: Method | str = "spdp",
    parameters: Mapping[str, Any] | None = None,
    initial_controls: Any = None,
    initial_states: Any = None,
    previous_control: Any = None,
    max_iterations: int = 1000,
    tolerance: float = 1e-9,
    verbose: bool = False,
) -> Solution:
    """The local optimum that is reached from a first guess.

    Args:
        problem: What to solve. Its functions are compiled on first use.
        x0: The first state.
        method: "spdp", "ddp", "ilqr", "udp", "mppi", "cem", "ensemble", or settings such as
            `SPDP(...)`.
        parameters: Parameters, goals, weights or bounds for this solve alone, with no recompiling.
        initial_controls: The first guess: (N, s), or one control for every stage. By default
            the problem's `control_guess`, else `control_goal`, else zero. It is clipped to the
            bounds.
        initial_states: A guess of the states, (N + 1, n). It need not follow from the controls.
        previous_control: What the first move is counted from: by default `control_goal`, else zero.
        max_iterations: Spending them is no error: see the solution's `status`.
        tolerance: Stop when an iteration can gain no more than this share of the cost.
        verbose: Print a line for each iteration.
    """
    problem = checked_problem(problem)
    start = validation.vector("x0", x0, problem.state_size)
    check_state("x0", start, problem.quaternions)
    guess = checked_guess(problem, initial_controls, initial_states, previous_control)
    iterations = validation.whole_number("max_iterations", max_iterations, minimum=1)
    tolerance = validation.positive_number("tolerance", tolerance, allow_zero=True)
    verbose = validation.flag("verbose", verbose)
    budget = Budget.alike(iterations, tolerance)
    method, given = checked_method(method), {} if parameters is None else parameters
    values, changes = Values.of(problem), checked_changes(problem, given)
    values.update(changes, 0)
    with fresh_solver(problem, method, budget) as solver:
        memory = solver.memory
        if changes:
            solver.tables.write(values, changes, 0)
        solver.start_episode(guess)
        memory.episode.observation[: len(start)] = start
        memory.options.reports_iterations = verbose
        if verbose:
            print(_LOG_HEADER)
            solver.listeners[arena.ITERATED] = lambda: print(_log_line(memory), flush=True)
        solver.run(arena.STEP)
        solver.run(arena.FINISH)
        solution = read_solution(solver, {}, differentiator(solver, problem, method, values, given))
        if changes:
            solver.tables.write(Values.of(problem), changes, 0)
    if verbose:
        print(solution)
    return solution


_LOG_HEADER = (
    "iteration            cost  violation  expected reduction    step  regularisation  passes"
)


def _log_line(memory: Arena) -> str:
    plan, search = memory.plan, memory.search
    return (
        f"{plan.iterations:9d} {plan.cost:15.9g} {plan.violation:10.2e} "
        f"{search.expected_reduction:19.2e} {search.step_length:7.2g} {plan.regularisation:15.1e} "
        f"{search.passes:7d}"
    )
