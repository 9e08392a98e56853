"""The closed-loop benchmark with a constraint on the state, over many seeds, beside acados.

The excess is the largest overshoot at any state of any episode; the noise alone causes some.
Controllers take turns, episode by episode. Step times include restarts, but not an episode's
first step, which is a cold solve and has a column of its own. A ratio of times above 1 means that
the row is faster than acados.
"""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks import peers
from benchmarks.closed_loop import STEPS, Array, Controller, Episode, play
from benchmarks.peers.native import PeerUnavailable
from benchmarks.tables import markdown
from fhdp_mpc import MPCAgent, Problem, models


def pillars(x: Array, u: Array) -> list[Any]:
    return [
        0.5**2 - (x[0] - 0.5) ** 2 - (x[1] - 1) ** 2,
        0.4**2 - (x[0] - 1.8) ** 2 - (x[1] - 2.1) ** 2,
    ]


def speeding(x: Array, u: Array) -> list[Any]:
    return [x[3:6] @ x[3:6] - 1.5**2]


RAIL = np.array([0.25, np.inf, np.inf, np.inf])
BOX = np.repeat([np.inf, 1, np.inf, np.inf], 3)
CASES: dict[str, tuple[Any, dict[str, Any]]] = {
    "rail": (models.cartpole, {"state_bounds": (-RAIL, RAIL)}),
    "box": (models.quadcopter, {"state_bounds": (-np.inf, BOX)}),
    "pillars": (models.quadcopter, {"constraints": pillars}),
    "speed": (models.quadcopter, {"constraints": speeding}),
}
AGENTS: dict[str, dict[str, Any]] = {
    "spdp": {"method": "spdp"},
    "ddp": {"method": "ddp"},
    "udp": {"method": "udp"},
    "ddp-1": {"method": "ddp", "max_iterations": 1, "restarts": 0},
}
ACADOS = "acados"
PEERS = {ACADOS: False, "acados-warm": True}  # whether each QP starts from the last one's solution


@dataclass(frozen=True, eq=False)
class Record:
    """One controller's episodes, a row for each. One that blew up has an infinite cost."""

    costs: Array
    excesses: Array
    seconds: Array

    @classmethod
    def of(cls, problem: Problem, episodes: Sequence[Episode | None]) -> "Record":
        rows = [
            (each.cost, excess(problem, each), each.seconds)
            if each
            else (np.inf, np.inf, np.full(STEPS, np.nan))
            for each in episodes
        ]
        return cls(*map(np.array, zip(*rows, strict=True)))

    @property
    def warm_micros(self) -> Array:
        return 1e6 * self.seconds[:, 1:]


def problem_of(case: str) -> Problem:
    model, constraint = CASES[case]
    return model.benchmark(limited=True).replace(**constraint)


def excess(problem: Problem, episode: Episode) -> float:
    """The constraints here read the state alone, so the last state counts too."""
    states, (low, high) = np.vstack([episode.states, episode.last_state]), problem.state_bounds
    worst = max(0.0, np.max(states - high), np.max(low - states))
    if problem.constraints:
        worst = max(worst, np.max([problem.constraints(state, None) for state in states]))
    return float(worst)


def compete(
    problem: Problem, controllers: Mapping[str, Controller], seeds: range
) -> dict[str, Record]:
    episodes: dict[str, list[Episode | None]] = {label: [] for label in controllers}
    for seed in seeds:
        for label, controller in controllers.items():
            try:
                episodes[label].append(play(problem, controller, seed=seed))
            except ValueError as error:  # the plant refuses a state or control that is not finite
                print(f"{label}, seed {seed}: {error}")
                episodes[label].append(None)
    return {label: Record.of(problem, played) for label, played in episodes.items()}


def table(records: Mapping[str, Record], seeds: range, acados_micros: float | None) -> str:
    """`acados_micros` is its mean step by its own clock, with no shift and no Python."""
    headings = ["", "mean cost", "worst (seed)", "excess (seed)"]
    headings += ["mean µs", "median", "p99.9", "first ms"]
    peer = records.get(ACADOS)
    if peer:
        headings += ["cost vs acados", "excess/acados", "acados call/row", "acados own/row"]
    lines = []
    for label, row in records.items():
        mean = np.nanmean(row.warm_micros)
        cells = [
            label,
            f"{row.costs.mean():.1f}",
            f"{row.costs.max():.1f} ({seeds[row.costs.argmax()]})",
            f"{row.excesses.max():.3f} ({seeds[row.excesses.argmax()]})",
            *(f"{each:.0f}" for each in (mean, *np.nanpercentile(row.warm_micros, [50, 99.9]))),
            f"{1e3 * np.nanmedian(row.seconds[:, 0]):.1f}",
        ]
        if peer:
            cells += [
                f"{row.costs.mean() / peer.costs.mean() - 1:+.1%}",
                f"{row.excesses.max() / peer.excesses.max():.2f}" if peer.excesses.any() else "-",
                f"{np.nanmean(peer.warm_micros) / mean:.2f}",
                f"{acados_micros / mean:.2f}",
            ]
        lines.append(cells)
    return markdown(headings, lines)


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.constrained", description=__doc__)
    add, names = parser.add_argument, [*AGENTS, *PEERS]
    add("--cases", nargs="+", choices=CASES, default=CASES, help="default: all")
    add("--controllers", nargs="+", choices=names, default=names, help="ddp-1 is one iteration")
    add("--first-seed", type=int, default=0)
    add("--seeds", type=int, default=20, help="how many (default: 20)")
    arguments = parser.parse_args(argv)
    if arguments.seeds < 1 or arguments.first_seed < 0:
        parser.error("--seeds must be at least 1, and --first-seed at least 0")
    return arguments


def main(argv: Sequence[str] | None = None) -> None:
    arguments = _arguments(argv)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    wanted = [name for name in arguments.controllers if name in PEERS]
    for case in arguments.cases:
        problem = problem_of(case)
        ours = [name for name in arguments.controllers if name in AGENTS]
        controllers: dict[str, Any] = {name: MPCAgent(problem, **AGENTS[name]) for name in ours}
        try:
            controllers |= {n: peers.constrained_acados(problem, warm_qp=PEERS[n]) for n in wanted}
        except PeerUnavailable as reason:
            print(f"Skipping acados: {reason}.")
            wanted = []
        if not controllers:
            return
        acados = controllers.get(ACADOS)
        records = compete(problem, controllers, seeds)
        own = acados and 1e6 * acados.own_seconds / acados.warm_steps
        print(f"\n{case}, seeds {seeds[0]} to {seeds[-1]}\n\n{table(records, seeds, own)}")
        if acados:
            print(f"\nBy its own clock, acados's mean step is {own:.0f} µs.", flush=True)


if __name__ == "__main__":
    main()
