"""The constrained closed loop with `risk`, beside fixed margins and acados's zoRO.

A step breaks a limit if the state that it leads to is beyond any. Controllers take turns, episode
by episode, and times leave out each episode's first step.
"""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks.closed_loop import NOISE, Array, Episode, play
from benchmarks.constrained import CASES, problem_of
from benchmarks.tables import markdown
from fhdp_mpc import MPCAgent, Observer, Problem

SENSOR_NOISE = 0.01


class Misread:
    """An agent that reads each state with noise."""

    def __init__(self, problem: Problem, **options: Any) -> None:
        observer = Observer(
            measurement_noise=SENSOR_NOISE, process_noise=NOISE, initial_deviation=NOISE
        )
        self._agent = MPCAgent(problem, observer=observer, **options)
        self._random, self.reset = np.random.default_rng(1234), self._agent.reset

    def act(self, state: Array) -> Array:
        return self._agent.act(state + SENSOR_NOISE * self._random.standard_normal(len(state)))


def with_margin(problem: Problem, margin: float) -> Problem:
    (low, high), rows = problem.state_bounds, problem.constraints
    tightened = rows and (lambda x, u: np.array(rows(x, u)) + margin)
    return problem.replace(state_bounds=(low + margin, high - margin), constraints=tightened)


def broken_steps(problem: Problem, episode: Episode) -> int:
    states, (low, high) = np.vstack([episode.states[1:], episode.last_state]), problem.state_bounds
    is_broken = ((states < low) | (states > high)).any(axis=1)
    if problem.constraints:
        is_broken |= [max(problem.constraints(state, None)) > 0 for state in states]
    return int(is_broken.sum())


def controllers_for(problem: Problem, arguments: argparse.Namespace) -> dict[str, Any]:
    method = arguments.method
    found: dict[str, Any] = {"nominal": MPCAgent(problem, method=method)}
    for risk in arguments.risks:
        found[f"risk {risk:g}"] = MPCAgent(problem, method=method, risk=risk, process_noise=NOISE)
    if arguments.observer:
        found["risk 0.01, observer"] = Misread(problem, method=method, risk=0.01)
    for margin in arguments.margins:
        found[f"margin {margin:g}"] = MPCAgent(with_margin(problem, margin), method=method)
    for feedback in arguments.zoro:
        from benchmarks.peers.zoro import Zoro

        found[f"zoRO, {feedback}"] = Zoro(problem, 0.01, feedback)
    return found


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.risk", description=__doc__)
    add = parser.add_argument
    add("--cases", nargs="+", choices=CASES, default=CASES, help="default: all")
    add("--method", default="ddp")
    add("--risks", nargs="*", type=float, default=[0.01, 0.001])
    add("--observer", action="store_true", help=f"also with readings of noise {SENSOR_NOISE}")
    add("--margins", nargs="*", type=float, default=[], help="in the constraint's own units")
    add("--zoro", nargs="*", default=[], help="acados's modes, such as RICCATI_BARRIER_1")
    add("--first-seed", type=int, default=0)
    add("--seeds", type=int, default=200, help="how many (default: 200)")
    arguments = parser.parse_args(argv)
    headings = ["steps broken", "mean cost", "÷ nominal", "worst", "median µs", "÷ nominal", "mean"]
    for case in arguments.cases:
        problem = problem_of(case)
        controllers = controllers_for(problem, arguments)
        episodes: dict[str, list[Episode]] = {label: [] for label in controllers}
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
            for label, controller in controllers.items():
                episodes[label].append(play(problem, controller, seed=seed))
        rows, nominal = [], None
        for label, played in episodes.items():
            costs = np.array([each.cost for each in played])
            micros = 1e6 * np.array([each.warm_seconds for each in played])
            share = np.mean([broken_steps(problem, each) / len(each.states) for each in played])
            nominal = nominal or (costs.mean(), np.median(micros))
            cells = [
                f"{costs.mean():.1f}",
                f"{costs.mean() / nominal[0]:.3f}",
                f"{costs.max():.0f}",
            ]
            cells += [f"{np.median(micros):.0f}", f"{np.median(micros) / nominal[1]:.2f}"]
            rows.append([label, f"{share:.3%}", *cells, f"{micros.mean():.0f}"])
        print(markdown([case, *headings], rows), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
