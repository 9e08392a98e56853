"""Whether the agent keeps to a time budget, and whether its memory stays level.

Both run the default agent on the tasks, with process noise and two pushes in every 200 steps.
"""

import argparse
import resource
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.closed_loop import collector_paused
from benchmarks.robustness import METHODS, PROCESS_NOISE, STEPS, TASKS
from fhdp_mpc import MPCAgent, Problem, models


def step_times(system: str, agent: MPCAgent, episode_steps: int) -> Iterator[float]:
    """The seconds of each `act`, without end."""
    task, rng, problem = TASKS[system], np.random.default_rng(0), agent.problem
    n = problem.state_size
    while True:
        agent.reset()
        state = np.multiply(task.start, rng.uniform(-1, 1, n))
        for step in range(episode_steps):
            start = time.perf_counter()
            control = agent.act(state)
            yield time.perf_counter() - start
            state = problem.step(state, control)
            state += PROCESS_NOISE * rng.standard_normal(n)
            if step % STEPS in (30, 80):
                state += np.multiply(task.push, rng.uniform(-1, 1, n))


def timed(system: str, problem: Problem, count: int, **options: object) -> np.ndarray:
    agent = MPCAgent(problem, **options)  # type: ignore[arg-type]
    with collector_paused():
        return np.fromiter(step_times(system, agent, STEPS), float, count)


def report_deadlines(count: int) -> None:
    print("Budget: twice the median step. First steps, which have a larger one, count too.")
    for system in TASKS:
        problem = getattr(models, system).task()
        for method in METHODS:
            budget = 2 * np.median(timed(system, problem, count, method=method))
            spent = {"time_budget": 1e-9, "restarts": 0}  # so every step is one iteration
            iteration = np.median(timed(system, problem, count, method=method, **spent))
            seconds = timed(system, problem, count, method=method, time_budget=budget)
            print(
                f"{system:10} {method:4} budget {1e6 * budget:4.0f} µs, "
                f"iteration {1e6 * iteration:3.0f} µs: "
                f"{np.mean(seconds <= budget + iteration):.2%} of steps end within their sum",
                flush=True,
            )


def report_memory(count: int) -> None:
    steps = step_times("pendulum", MPCAgent(models.pendulum.task()), count)
    for tenth in range(1, 11):
        for _ in range(count // 10):
            next(steps)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"after {tenth * count // 10:9,} steps of one episode: peak memory {peak:.1f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.endurance", description=__doc__)
    parser.add_argument("check", choices=["deadlines", "memory"])
    parser.add_argument("--steps", type=int, help="default: 6,000 a row, or a million for memory")
    arguments = parser.parse_args()
    if arguments.check == "deadlines":
        report_deadlines(arguments.steps or 6_000)
    else:
        report_memory(arguments.steps or 1_000_000)


if __name__ == "__main__":
    main()
