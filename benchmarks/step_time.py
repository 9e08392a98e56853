"""Time a control step of our methods and of other MPC solvers, side by side in one run.

Every controller plays the same noisy episode, once untimed and then once per round, in turn, so
that a slow spell of the machine falls on all alike. An episode's first step is a cold solve and
is left out of its times; cold solves have a table of their own.
"""

import argparse
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

import fhdp_mpc
from benchmarks import peers
from benchmarks.closed_loop import Array, Controller, Episode, collector_paused, play
from benchmarks.peers.native import PeerUnavailable
from benchmarks.tables import markdown
from fhdp_mpc import Problem, models

SYSTEMS = ("pendulum", "cartpole", "quadcopter")
METHODS = ("ddp", "spdp", "udp")
BUDGETS = {"one iteration": {"max_iterations": 1, "restarts": 0}, "default agent": {}}
COST_TOLERANCE = 0.01
RATIOS = {
    "Fatrop/row": peers.FATROP,
    "acados Python/row": peers.ACADOS_PYTHON,
    "acados C/row": peers.ACADOS_ONE_CALL,
}


@dataclass(frozen=True, eq=False)
class Measurement:
    """One row of a table: the time of each call, and the cost that the calls reached."""

    seconds: Array
    cost: float

    @property
    def median(self) -> float:
        return float(np.median(self.seconds))


def our_controllers(problem: Problem, methods: Sequence[str]) -> dict[str, Controller]:
    return {
        f"{method.upper()}, {name}": fhdp_mpc.MPCAgent(problem, method=method, **budget)
        for name, budget in BUDGETS.items()
        for method in methods
    }


def closed_loop(
    problem: Problem, controllers: Mapping[str, Controller], rounds: int
) -> dict[str, Measurement]:
    """The warm steps of all rounds together, and the worst cost of any round."""
    episodes: dict[str, list[Episode]] = {label: [] for label in controllers}
    for _ in range(1 + rounds):
        for label, controller in controllers.items():
            episodes[label].append(play(problem, controller))
    return {
        label: Measurement(
            np.concatenate([episode.warm_seconds for episode in timed]),
            float(np.max([episode.cost for episode in timed])),
        )
        for label, (_, *timed) in episodes.items()
    }


def cold_solves(
    problem: Problem, rounds: int, *, ddp: bool, fatrop: bool
) -> dict[str, Measurement]:
    """Solves from the zero state and the first guess, compiled beforehand by an untimed one."""
    start = np.zeros(problem.state_size)
    solvers: dict[str, Callable[[], float]] = {}
    if ddp:
        solvers["solve, DDP"] = lambda: fhdp_mpc.solve(problem, start, method="ddp").cost
    if fatrop:
        from benchmarks.peers.fatrop import COLD_OPTIONS, Fatrop

        peer = Fatrop(problem, COLD_OPTIONS)
        solvers[peers.FATROP] = lambda: peer.solve_cold(start)

    costs = {label: solver() for label, solver in solvers.items()}
    seconds = {label: np.zeros(rounds) for label in solvers}
    with collector_paused():
        for turn in range(rounds):
            for label, solver in solvers.items():
                began = time.perf_counter()
                solver()
                seconds[label][turn] = time.perf_counter() - began
    return {label: Measurement(seconds[label], costs[label]) for label in solvers}


def table(rows: Mapping[str, Measurement], *, with_p99: bool) -> str:
    """A Markdown table. A ratio above 1 means that the row is faster than that peer."""
    ratios = {heading: rows[label] for heading, label in RATIOS.items() if label in rows}
    percentiles = {"median µs": 50, "p99 µs": 99} if with_p99 else {"median µs": 50}
    lines = [["", *percentiles, "cost", *ratios]]
    for label, row in rows.items():
        times = [f"{1e6 * np.percentile(row.seconds, each):.1f}" for each in percentiles.values()]
        speedups = [f"{peer.median / row.median:.2f}" for peer in ratios.values()]
        lines.append([label, *times, _cost_cell(row, rows.get(peers.FATROP)), *speedups])
    return markdown(lines[0], lines[1:])


def _cost_cell(row: Measurement, fatrop: Measurement | None) -> str:
    excess = row.cost / fatrop.cost - 1 if fatrop else 0.0
    flag = "" if abs(excess) <= COST_TOLERANCE else f"(! {excess:+.1%} from Fatrop's) "
    return f"{flag}{row.cost:.4f}"


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.step_time", description=__doc__)
    for option, names, count in (
        ("--systems", SYSTEMS, "+"),
        ("--methods", METHODS, "*"),
        ("--peers", list(peers.BUILDERS), "*"),
    ):
        parser.add_argument(option, nargs=count, choices=names, default=names, help="default: all")
    parser.add_argument("--rounds", type=int, default=7, help="timed episodes (default: 7)")
    arguments = parser.parse_args()
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    return arguments


def main() -> None:
    arguments = _arguments()
    wanted = list(arguments.peers)
    for system in arguments.systems:
        problem = getattr(models, system).benchmark(limited=True)
        controllers = our_controllers(problem, arguments.methods)
        for peer in wanted.copy():
            try:
                controllers |= peers.controllers(peer, system, problem)
            except PeerUnavailable as reason:
                print(f"Skipping {peer}: {reason}.")
                wanted.remove(peer)
        if steps := closed_loop(problem, controllers, arguments.rounds):
            print(f"\n{system}: control step\n\n{table(steps, with_p99=True)}", flush=True)
        solves = cold_solves(
            problem, arguments.rounds, ddp="ddp" in arguments.methods, fatrop="fatrop" in wanted
        )
        if solves:
            print(f"\n{system}: cold solve\n\n{table(solves, with_p99=False)}", flush=True)
    if "fatrop" in wanted:
        from benchmarks.peers.fatrop import blasfeo_origin

        print(f"\nFatrop ran on {blasfeo_origin()}.")


if __name__ == "__main__":
    main()
