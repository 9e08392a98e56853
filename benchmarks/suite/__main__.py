"""Solve published problems with our methods and with peers, and judge every plan in NumPy.

A plan is right if its cost is at most 0.1% above IPOPT's optimum and each constraint holds to
1e-4 of its size. Times are the median processor time of repeated solves, after an untimed one
that compiles. In random units each run is solved once, and its time includes compiling.
"""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np

from benchmarks.closed_loop import collector_paused
from benchmarks.peers.native import PeerUnavailable
from benchmarks.suite import CASES, GROUPS
from benchmarks.suite.case import Attempt, Case, Plan
from benchmarks.suite.check import Verdict, judge
from benchmarks.suite.units import Units
from fhdp_mpc import solve

METHODS = ("spdp", "ddp", "ilqr", "udp")
PEERS = ("ipopt", "fatrop", "fatrop-c")
MOST_REPEATS = 9
SECONDS_OF_REPEATS = 0.3
COLUMNS = "{:22} {:8} {:>10} {:>9} {:15} {:>10} {:>9}  {}"


@dataclass(frozen=True, eq=False)
class Run:
    """One solver on one problem. `label` is its name, with the seed of any random units."""

    label: str
    solver: str
    attempt: Attempt
    verdict: Verdict
    seconds: float

    @property
    def converged(self) -> bool:
        return self.attempt.status == "CONVERGED"

    @property
    def solved(self) -> bool:
        return self.verdict.right and (self.converged or self.attempt.status is None)

    def __str__(self) -> str:
        attempt, verdict = self.attempt, self.verdict
        word = "wrong" if not verdict.right else "other optimum" if verdict.other_optimum else ""
        return COLUMNS.format(
            self.label,
            self.solver,
            f"{verdict.cost_error:+.1e}",
            f"{verdict.violation:.1e}",
            attempt.status or "-",
            attempt.iterations or "-",
            f"{1e3 * self.seconds:.2f}",
            " ".join(filter(None, [word, "" if self.solved else attempt.message])),
        ).rstrip()


def prepare(solver: str, case: Case, guess_states: bool) -> Callable[[], Callable[[], Attempt]]:
    """A function that only solves, to be timed. What it returns reads off the result."""
    if solver in PEERS:
        from benchmarks.suite import peers

        return peers.prepare(solver, case)
    problem, options = case.problem(), case.solve_options(guess_states=guess_states)

    def run() -> Callable[[], Attempt]:
        found = solve(problem, case.start, method=solver, **options)
        plan = Plan(found.controls, found.duration if "duration" in case.arguments else None)
        return lambda: Attempt(
            plan, found.status.name, found.iterations, getattr(found, "message", "")
        )

    return run


def measure(run: Callable[[], Callable[[], Attempt]], *, repeat: bool) -> tuple[Attempt, float]:
    def once() -> tuple[Callable[[], Attempt], float]:
        with collector_paused():
            began = time.process_time()
            return run(), time.process_time() - began

    read, first = once()
    attempt, seconds = read(), []
    while repeat and len(seconds) < MOST_REPEATS and sum(seconds) < SECONDS_OF_REPEATS:
        seconds.append(once()[1])
    return attempt, float(np.median(seconds or [first]))


def runs_of(name: str, seed: int | None, solvers: Sequence[str], states: bool) -> Iterator[Run]:
    """In the case's own units where `seed` is None. A solver that raises has failed that run."""
    case = CASES[name]()
    units = None if seed is None else Units.random(case, seed)
    posed, label = (units.pose(case), f"{name} {seed}") if units else (case, name)
    for solver in solvers:
        try:
            attempt, seconds = measure(prepare(solver, posed, states), repeat=units is None)
        except (TypeError, ValueError, RuntimeError, PeerUnavailable) as error:
            attempt = Attempt(Plan(np.empty(0)), type(error).__name__, None, str(error))
            yield Run(label, solver, attempt, Verdict(np.nan, np.nan), np.nan)
            continue
        plan = units.undo(attempt.plan) if units else attempt.plan
        yield Run(label, solver, attempt, judge(name, plan), seconds)


def shares(runs: Sequence[Run], solver: str) -> str:
    own = [run for run in runs if run.solver == solver]
    solved = sum(run.solved for run in own)
    text = f"{solved} of {len(own)} ({solved / len(own):.1%})"
    if all(run.attempt.status is None for run in own):
        return f"{solver}: right in {text}; it gives no status"
    false = [run.label for run in own if run.converged and not run.verdict.right]
    listed = f" ({', '.join(false)})" if false else ""
    return f"{solver}: right and CONVERGED in {text}; wrong but CONVERGED in {len(false)}{listed}"


def speed_ratio(runs: Sequence[Run], method: str, peer: str) -> str:
    ours, theirs = (
        {run.label: run.seconds for run in runs if run.solver == solver and run.solved}
        for solver in (method, peer)
    )
    ratios = {label: theirs[label] / ours[label] for label in ours if label in theirs}
    if not ratios:
        return f"{method} and {peer} solve no problem in common"
    mean = np.exp(np.mean(np.log(list(ratios.values()))))
    losses = ", ".join(f"{label} {ratio:.2f}" for label, ratio in ratios.items() if ratio < 1)
    return (
        f"{method} is {mean:.2f} times as fast as {peer}, by geometric mean over the "
        f"{len(ratios)} that both solve; slower on: {losses or 'none'}"
    )


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.suite", description=__doc__)
    add, names = parser.add_argument, [*GROUPS, *CASES]
    add("--problems", nargs="+", choices=names, default=GROUPS, metavar="P", help=", ".join(names))
    add("--methods", nargs="*", choices=METHODS, default=METHODS[:2], help="default: spdp ddp")
    add("--peers", nargs="*", choices=PEERS, help="default: all, but none in random units")
    add("--random-units", type=int, default=0, metavar="N", help="N runs of each problem")
    add("--seed", type=int, default=0, help="of each problem's first random units")
    add("--no-state-guess", action="store_true", help="give our methods only the controls' guess")
    arguments = parser.parse_args(argv)
    if min(arguments.random_units, arguments.seed) < 0:
        parser.error("--random-units and --seed must be at least 0")
    if arguments.peers is None:
        arguments.peers = () if arguments.random_units else PEERS
    if arguments.peers and not find_spec("casadi"):
        print('Skipping the peers: casadi is not installed; see the "bench" extra.')
        arguments.peers = ()
    return arguments


def main(argv: Sequence[str] | None = None) -> None:
    arguments = _arguments(argv)
    names = dict.fromkeys(name for each in arguments.problems for name in GROUPS.get(each, [each]))
    seeds = range(arguments.seed, arguments.seed + arguments.random_units) or [None]
    solvers, runs = [*arguments.methods, *arguments.peers], []
    headings = "problem", "solver", "cost error", "violation", "status", "iterations", "ms", ""
    print(COLUMNS.format(*headings).rstrip())
    for name in names:
        for seed in seeds:
            for run in runs_of(name, seed, solvers, not arguments.no_state_guess):
                runs.append(run)
                print(run, flush=True)
    print("", *(shares(runs, solver) for solver in solvers), sep="\n")
    if not arguments.random_units:
        for method in arguments.methods:
            for peer in arguments.peers:
                print(speed_ratio(runs, method, peer))
    if any(peer.startswith("fatrop") for peer in arguments.peers):
        from benchmarks.peers.fatrop import blasfeo_origin

        print(f"Fatrop ran on {blasfeo_origin()}.")


if __name__ == "__main__":
    main()
