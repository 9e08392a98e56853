"""What each feature of the agent costs, as its step's time over the plain step's.

All play the closed-loop benchmark in turn, 100 steps at a time. A step's time includes the
`set_parameters` before it, where there is one. First steps are left out. The rows marked "late"
are timed far into one episode, as is the plain step that they are divided by.
"""

import argparse
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

import fhdp_mpc
from benchmarks.closed_loop import NOISE, STEPS, Array, collector_paused
from benchmarks.step_time import BUDGETS, METHODS
from benchmarks.tables import markdown
from fhdp_mpc import MPCAgent, Observer, Problem, models

SYSTEMS = ("pendulum", "quadcopter")
PLAIN, RETUNED = "plain", "weights, bounds, Preview"
FAR = 100.0
# Positions and angles, by the number of states.
SENSED = {2: [0], 12: [0, 1, 2, 6, 7, 8]}

# From a step's number to a function that changes the agent. Only the latter is timed.
Change = Callable[[int], Callable[[MPCAgent], None]]


class Loop:
    """An agent and its noisy plant, in an episode that can be paused."""

    def __init__(self, problem: Problem, change: Change | None = None, **options: Any) -> None:
        self._problem, self._change, self._delay = problem, change, options.get("delay", 0)
        self._agent, observer = MPCAgent(problem, **options), options.get("observer")
        self._sense = observer.measurement if observer else np.asarray

    def reset(self) -> None:
        """Start an episode, and take its cold first step."""
        self._agent.reset()
        self._rng, self._step = np.random.default_rng(0), 0
        self._state = np.zeros(self._problem.state_size)
        self._pending = deque([self._problem.parameters["control_goal"]] * self._delay)
        self.advance(1)

    def advance(self, steps: int) -> Array:
        """The seconds of each of the next steps."""
        seconds, agent = np.zeros(steps), self._agent
        with collector_paused():
            for index in range(steps):
                change, state = self._change and self._change(self._step), self._state
                reading = self._sense(state)
                began = time.perf_counter()
                if change:
                    change(agent)
                control = agent.act(reading)
                seconds[index] = time.perf_counter() - began
                self._pending.append(control)
                self._state = self._problem.step(state, self._pending.popleft())
                self._state += NOISE * self._rng.standard_normal(len(state))
                self._step += 1
        return seconds


def moving_goal(problem: Problem, steps: Any) -> Array:
    """The goal, with its first entry swaying by 0.05."""
    sway = np.multiply.outer(0.05 * np.sin(0.05 * steps), np.eye(problem.state_size)[0])
    return problem.parameters["goal"] + sway


def new_goals(problem: Problem) -> Change:
    def at(step: int) -> Callable[[MPCAgent], None]:
        goal = moving_goal(problem, step)
        return lambda agent: agent.set_parameters(goal=goal)

    return at


def retuning(problem: Problem) -> Change:
    def at(step: int) -> Callable[[MPCAgent], None]:
        factor = 1 + 0.02 * np.sin(0.1 * step)
        rows = moving_goal(problem, step + np.arange(problem.horizon + 1))
        values = {
            "state_weight": factor * problem.cost.state_weight,
            "control_weight": problem.cost.control_weight / factor,
            "control_bounds": tuple(factor * side for side in problem.control_bounds),
            "state_bounds": tuple(factor * side for side in problem.state_bounds),
        }
        return lambda agent: agent.set_parameters(goal=fhdp_mpc.Preview(rows), **values)

    return at


def positions_only(problem: Problem) -> Observer:
    """The readings are exact, so that the episode stays close to the plain one."""
    return Observer(
        measurement=lambda x: x[SENSED[len(x)]],
        measurement_noise=NOISE,
        process_noise=NOISE,
        initial_deviation=0.1,
    )


def loops(problem: Problem, **options: Any) -> dict[str, Loop]:
    bounded = problem.replace(state_bounds=(-FAR, FAR))
    variants = {
        PLAIN: Loop(problem, **options),
        "delay of 2": Loop(problem, delay=2, **options),
        "deadline of 1 s": Loop(problem, time_budget=1.0, **options),
        "far bound on every state": Loop(bounded, **options),
        "estimate of the mass": Loop(problem, estimate=["mass"], **options),
        "observer": Loop(problem, observer=positions_only(problem), **options),
        "new goal": Loop(problem, new_goals(problem), **options),
    }
    if hasattr(fhdp_mpc, "Preview"):
        variants[RETUNED] = Loop(bounded, retuning(bounded), **options)
    return variants


def in_turn(variants: Mapping[str, Loop], rounds: int, *, reset: bool) -> dict[str, Array]:
    """The step times of each, over `rounds` turns that follow an untimed one."""
    seconds: dict[str, list[Array]] = {label: [] for label in variants}
    for _ in range(1 + rounds):
        for label, loop in variants.items():
            if reset:
                loop.reset()
            seconds[label].append(loop.advance(STEPS - 1))
    return {label: np.concatenate(turns[1:]) for label, turns in seconds.items()}


def rows(seconds: Mapping[str, Array], suffix: str = "") -> list[list[str]]:
    plain = seconds[PLAIN]
    return [
        [
            label + suffix,
            f"{1e6 * np.median(times):.1f}",
            f"{1e6 * times.mean():.1f}",
            f"{np.median(times) / np.median(plain):.2f}",
            f"{times.mean() / plain.mean():.2f}",
        ]
        for label, times in seconds.items()
    ]


def table(variants: Mapping[str, Loop], rounds: int, late: int) -> str:
    lines = rows(in_turn(variants, rounds, reset=True))
    if RETUNED in variants and late:
        pair = {label: variants[label] for label in (PLAIN, RETUNED)}
        for loop in pair.values():
            loop.advance(late)
        lines += rows(in_turn(pair, rounds, reset=False), ", late")
    return markdown(["", "median µs", "mean µs", "median/plain", "mean/plain"], lines)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.overheads", description=__doc__)
    add = parser.add_argument
    add("--systems", nargs="+", choices=SYSTEMS, default=SYSTEMS, help="default: both")
    add("--methods", nargs="+", choices=METHODS, default=METHODS[:2], help="default: ddp spdp")
    add("--rounds", type=int, default=7, help="timed turns (default: 7)")
    add("--late", type=int, default=5000, help="steps before the late rows; 0 leaves those out")
    arguments = parser.parse_args(argv)
    if arguments.rounds < 1 or arguments.late < 0:
        parser.error("--rounds must be at least 1, and --late at least 0")
    if not hasattr(fhdp_mpc, "Preview"):
        print(f'Skipping "{RETUNED}": this version has no Preview.')
    for system in arguments.systems:
        problem = getattr(models, system).benchmark(limited=True)
        for method in arguments.methods:
            for name, budget in BUDGETS.items():
                variants = loops(problem, method=method, **budget)
                text = table(variants, arguments.rounds, arguments.late)
                print(f"\n{system}: {method.upper()}, {name}\n\n{text}", flush=True)


if __name__ == "__main__":
    main()
