"""Checks exported controllers against the agent, times their worst steps, and emulates them.

agreement: the largest difference between the agent's controls and a C program's, on the same
observations. worst: the cart-pole on its rail under pushes, beside acados. emulated: Linux
targets and a Cortex-M7 under qemu.
"""

import argparse
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import peers
from benchmarks.closed_loop import STEPS, Array, Controller, collector_paused, play
from benchmarks.constrained import CASES, RAIL, problem_of
from benchmarks.exported import programs
from benchmarks.peers.native import PeerUnavailable
from benchmarks.tables import markdown
from fhdp_mpc import MPCAgent, Problem

# At each step. Pushes go to the pole: none could keep to a rail if the cart were shoved at its end.
PUSH_CHANCE = 0.05


def difference(agent: MPCAgent, program: Path, seeds: range, under: Sequence[str] = ()) -> float:
    episodes = [play(agent.problem, agent, seed=seed) for seed in seeds]
    return max(
        np.abs(programs.replay(program, each.states, under).controls - each.controls).max()
        for each in episodes
    )


def sizes(folder: Path) -> list[str]:
    """Of the object's code and constants, and of the controller's memory, in kB."""
    code = int(programs.run("size", folder / "controller.o").split()[6])
    words = (folder / "controller.h").read_text().partition("double memory[")[2].partition("]")[0]
    return [f"{code / 1000:.0f}", f"{8 * int(words) / 1000:.0f}"]


def agreement(folder: Path, arguments: argparse.Namespace, seeds: range) -> None:
    rows = []
    for case in arguments.cases:
        for method in arguments.methods:
            agent = MPCAgent(problem_of(case), method=method)
            agent.export(folder)
            program = programs.build_replay(folder)
            if arguments.valgrind:  # it raises if it finds anything
                programs.replay(program, play(agent.problem, agent).states[:10], programs.VALGRIND)
            rows.append([case, method, f"{difference(agent, program, seeds):.1g}", *sizes(folder)])
    print(markdown(["case", "method", "largest difference", "code kB", "memory kB"], rows))


def emulated(folder: Path, arguments: argparse.Namespace, seeds: range) -> None:
    for method in arguments.methods:
        agent = MPCAgent(problem_of("rail"), method=method)
        for target in arguments.targets:
            agent.export(folder, target=target)
            program = programs.build_replay(folder, [f"{target}-gcc", "-static"])
            gap = difference(agent, program, seeds[:3], [programs.EMULATORS[target]])
            code, memory = sizes(folder)
            print(f"{method}, {target}: {code} kB of code, {memory} of memory; off by {gap:.1g}")
        agent.export(folder, target=programs.CORTEX_M7)
        states, flash, static_ram, stack = programs.swing_up_on_cortex_m7(folder)
        print(
            f"{method}, Cortex-M7: {flash:,} bytes of flash, {static_ram:,} of RAM and {stack:,} "
            f"of stack; the pole ends at {states[-1, 1]:.3f}, "
            f"and the cart stays within {np.abs(states[:, 0]).max():.4f}"
        )


def pushed(problem: Problem, controller: Controller, seed: int, spread: float) -> tuple[Array, ...]:
    """The states that an episode reaches, and each step's cost and seconds."""
    random, state, steps = np.random.default_rng(seed), np.zeros(4), []
    controller.reset()
    with collector_paused():
        for _ in range(STEPS):
            start = time.perf_counter()
            control = controller.act(state)
            seconds = time.perf_counter() - start
            cost = problem.stage_cost(state, control)
            state = problem.step(state, control)
            state[3] += spread * random.standard_normal(4)[3] * (random.random() < PUSH_CHANCE)
            steps.append((state, cost, seconds))
    states, costs, times = map(np.array, zip(*steps, strict=True))
    return states, costs, times


def worst(folder: Path, arguments: argparse.Namespace, seeds: range) -> None:
    problem, controllers = problem_of("rail"), dict[str, Any]()
    for method in arguments.methods:
        for iterations in arguments.iterations:
            label = f"{method}-{iterations}"
            agent = MPCAgent(problem, method=method, max_iterations=iterations, restarts=0)
            agent.export(folder / label)
            controllers[label] = programs.Loaded(folder / label, 1)
    try:
        controllers["acados"] = peers.constrained_acados(problem, warm_qp=False)
        controllers["acados-warm"] = peers.constrained_acados(problem, warm_qp=True)
    except PeerUnavailable as reason:
        print(f"Skipping acados: {reason}.")
    for spread in arguments.pushes:
        print(f"\nPushes of {spread} rad/s\n\n{race(problem, controllers, seeds, spread)}")


def race(problem: Problem, controllers: dict[str, Any], seeds: range, spread: float) -> str:
    """Episodes repeat exactly, so a step's least time over the rounds is free of interruptions."""
    played: dict[str, list[Any]] = {label: [] for label in controllers}
    rows = []
    for seed in seeds:
        for label, controller in controllers.items():
            rounds = [pushed(problem, controller, seed, spread) for _ in range(3)]
            states, costs, times = zip(*rounds, strict=True)
            excess = np.abs(states[0][:, 0]).max() - RAIL[0]
            played[label].append((costs[0].sum(), max(excess, 0), 1e6 * np.min(times, axis=0)))
    for label, episodes in played.items():
        cost, excess, micros = map(np.array, zip(*episodes, strict=True))
        warm = micros[:, 1:]
        figures = cost.mean(), cost.max(), warm.mean(), np.percentile(warm, 99.9), warm.max()
        cells = [f"{each:.0f}" for each in (*figures, micros[:, 0].max())]
        rows.append([label, f"{excess.max():.4f}", str((excess > 1e-3).sum()), *cells])
    headings = ["", "excess", "episodes over 1 mm", "mean cost", "worst cost"]
    return markdown([*headings, "mean µs", "p99.9", "worst", "first"], rows)


def main(argv: Sequence[str] | None = None) -> None:
    parts = {part.__name__: part for part in (agreement, worst, emulated)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.exported", description=__doc__)
    add = parser.add_argument
    add("part", choices=parts)
    add("--cases", nargs="+", choices=CASES, default=CASES, help="for agreement")
    add("--valgrind", action="store_true", help="for agreement: up to a minute more for each")
    add("--targets", nargs="+", choices=programs.EMULATORS, default=[programs.AARCH64])
    add("--methods", nargs="+", default=["spdp", "ddp", "udp"])
    add("--iterations", nargs="+", type=int, default=[1], help="a step, for worst")
    add("--pushes", nargs="+", type=float, default=[0.1, 0.3, 1.0], help="deviations, in rad/s")
    add("--first-seed", type=int, default=0)
    add("--seeds", type=int, default=20, help="how many (default: 20)")
    arguments = parser.parse_args(argv)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    with tempfile.TemporaryDirectory() as folder:
        parts[arguments.part](Path(folder), arguments, seeds)


if __name__ == "__main__":
    main()
