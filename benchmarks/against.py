"""Each plain step of this tree, over the same step of another checkout.

Each tree runs in a child process, and the two play the closed-loop benchmark by turns. Where a
process's memory happens to lie shifts its times by a few percent, so several pairs are started.
"""

import argparse
import json
import os
import subprocess
import sys
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np

import fhdp_mpc
from benchmarks.closed_loop import play
from benchmarks.step_time import BUDGETS, METHODS, SYSTEMS
from benchmarks.tables import markdown

THIS_TREE = Path(__file__).resolve().parent.parent
# The package comes from the child's own tree, and the benchmark from this one.
CHILD = (
    "import sys, fhdp_mpc; sys.path.insert(0, sys.argv[1]); "
    "from benchmarks.against import serve; del sys.path[0]; serve()"
)

Step = tuple[str, str, str]  # system, method, budget
Played = tuple[float, list[float]]  # an episode's cost, and the seconds of its warm steps


def serve() -> None:
    """In a child: play an episode for each line that names a step."""
    if Path(fhdp_mpc.__file__).resolve().parent.parent != Path.cwd():
        sys.exit(f"The child imported {fhdp_mpc.__file__}, which is outside {Path.cwd()}.")

    @cache
    def problem(system: str) -> fhdp_mpc.Problem:
        return getattr(fhdp_mpc.models, system).benchmark(limited=True)

    @cache
    def agent(system: str, method: str, budget: str) -> fhdp_mpc.MPCAgent:
        return fhdp_mpc.MPCAgent(problem(system), method=method, **BUDGETS[budget])

    for line in sys.stdin:
        step = json.loads(line)
        episode = play(problem(step[0]), agent(*step))
        print(json.dumps([episode.cost, episode.warm_seconds.tolist()]), flush=True)


def start(tree: Path) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, "-c", CHILD, str(THIS_TREE)],
        cwd=tree,
        env=os.environ | {"PYTHONPATH": str(tree)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def ask(child: subprocess.Popen[str], step: Step) -> Played:
    print(json.dumps(step), file=child.stdin, flush=True)
    if not (answer := child.stdout.readline()):
        sys.exit(f"A child stopped at {', '.join(step)}. Its error is above.")
    return json.loads(answer)


def measure(
    other: Path, steps: Sequence[Step], pairs: int, rounds: int
) -> dict[Step, list[tuple[Played, Played]]]:
    """For each step, this tree's episode and the other's, turn by turn."""
    turns = defaultdict(list)
    for _ in range(pairs):
        with start(THIS_TREE) as ours, start(other) as theirs:
            for step in steps:
                _, *timed = [(ask(ours, step), ask(theirs, step)) for _ in range(1 + rounds)]
                turns[step] += timed
    return turns


def row(step: Step, turns: Sequence[tuple[Played, Played]]) -> list[str]:
    """Ratios are taken within a turn, when the machine was alike for both, and then the median."""
    seconds = np.array([[times for _, times in turn] for turn in turns])
    medians, means = np.median(seconds, axis=2), seconds.mean(axis=2)
    return [
        f"{step[0]}, {step[1].upper()}, {step[2]}",
        *(f"{1e6 * each:.1f}" for each in np.median(medians, axis=0)),
        *(f"{np.median(each[:, 0] / each[:, 1]):.2f}" for each in (medians, means)),
        *(f"{cost:.2f}" for cost, _ in turns[0]),
    ]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.against", description=__doc__)
    add = parser.add_argument
    add("checkout", type=Path, help="the folder that holds the other fhdp_mpc")
    add("--systems", nargs="+", choices=SYSTEMS, default=SYSTEMS, help="default: all")
    add("--methods", nargs="+", choices=METHODS, default=METHODS, help="default: all")
    add("--pairs", type=int, default=3, help="of processes (default: 3)")
    add("--rounds", type=int, default=5, help="timed episodes in each process (default: 5)")
    arguments = parser.parse_args(argv)
    if not (arguments.checkout / "fhdp_mpc" / "__init__.py").is_file():
        parser.error(f"{arguments.checkout} holds no fhdp_mpc. Give the root of a checkout.")
    if min(arguments.pairs, arguments.rounds) < 1:
        parser.error("--pairs and --rounds must be at least 1")
    steps = list(product(arguments.systems, arguments.methods, BUDGETS))
    turns = measure(arguments.checkout.resolve(), steps, arguments.pairs, arguments.rounds)
    headings = ["", "this µs", "other µs", "median, this/other", "mean, this/other"]
    print(markdown([*headings, "this cost", "other cost"], [row(*each) for each in turns.items()]))


if __name__ == "__main__":
    main()
