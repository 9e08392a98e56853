"""Set the Panda beside Crocoddyl, on one thread: whole solves, control steps and compiling.

It needs `pip install crocoddyl==3.2.1 pin==4.0.0 example-robot-data`. Times are processor time,
and the two sides take turns on each target.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import mujoco
import numpy as np

from benchmarks.robots import panda
from benchmarks.robots.peer import Crocoddyl
from benchmarks.tables import markdown
from fhdp_mpc import MPCAgent, Problem, rk4, solve

PARTS = ("solves", "steps", "limits", "compiling")
METHODS = ("spdp", "ilqr", "ddp", "udp")
STEPS, NOISE = 100, np.repeat([1e-3, 1e-2], 7)
RUNAWAY = 1e3
FINER_STEPS = {"substeps=2": {"substeps": 2}, "rk4": {"integrator": rk4}}
TOLERANCES = {"our default tolerance, 1e-9": 1e-9, "its default tolerance, 5e-5": 5e-5}
FIRST_ACTION = """
import time, fhdp_mpc, mujoco
from benchmarks.robots import panda
fhdp_mpc.MPCAgent(fhdp_mpc.models.pendulum.task()).act([0, 0])  # builds or loads the core
panda.urdf()
start = time.process_time()
fhdp_mpc.MPCAgent(panda.problem([0.3, 0.5, 0.7], all_limits=True)).act(panda.START)
print(time.process_time() - start)
"""


def timed(call: Callable[[], Any], rounds: int = 1) -> tuple[Any, float]:
    """The result, and the least of its times."""
    seconds = []
    for _ in range(rounds):
        start = time.thread_time()
        result = call()
        seconds.append(time.thread_time() - start)
    return result, min(seconds)


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.mean(np.log(values))))


def solves(targets: np.ndarray, methods: Sequence[str]) -> str:
    """Crocoddyl holds the states, and starts from whichever torques are quicker on the whole."""
    results = defaultdict(list)  # the cost, iterations and seconds of each target
    for target in targets:
        problem, peer = panda.problem(target), Crocoddyl(target)
        for name, tolerance in TOLERANCES.items():
            for holds in (True, False):
                peer.guess(holds=holds)
                _, seconds = timed(partial(peer.solve, stop=tolerance), 2)
                results[name, holds].append((peer.solver.cost, peer.solver.iter + 1, seconds))
            for method in methods:
                call = partial(solve, problem, panda.START, method=method, tolerance=tolerance)
                solution, seconds = timed(call, 2)  # the first compiles
                results[name, method].append((solution.cost, solution.iterations, seconds))
    tables = []
    for name in TOLERANCES:
        theirs = min((np.array(results[name, each]) for each in (True, False)), key=_mean_time)
        least = np.minimum(*(np.array(results[name, each])[:, 0] for each in (True, False)))
        rows = {"Crocoddyl": theirs} | {each: np.array(results[name, each]) for each in methods}
        cells = [
            [
                label,
                f"{np.sum(row[:, 0] <= 1.01 * least)} of {len(row)}",
                f"{np.max(row[:, 0] / least):.3f}",
                f"{geometric_mean(row[:, 1]):.0f}",
                f"{1e3 * _mean_time(row):.1f}",
                f"{_mean_time(theirs) / _mean_time(row):.2f}",
            ]
            for label, row in rows.items()
        ]
        headings = [name, "within 1%", "worst cost", "iterations", "ms", "times as fast"]
        tables.append(markdown(headings, cells))
    return "\n\n".join(tables)


def _mean_time(rows: np.ndarray) -> float:
    return geometric_mean(rows[:, 2])


class Stepper:
    """Crocoddyl as an agent of one iteration a step. Only its solver's call is timed."""

    def __init__(self, target: np.ndarray) -> None:
        self._peer, self._iterations = Crocoddyl(target), 1000

    def __call__(self, state: np.ndarray) -> tuple[np.ndarray, float]:
        if self._iterations == 1:
            self._peer.shift(state)
        _, seconds = timed(partial(self._peer.solve, self._iterations))
        self._iterations = 1
        return np.clip(self._peer.solver.us[0], *self._peer.limits), seconds


def stepper(agent: MPCAgent) -> Callable[[np.ndarray], tuple[np.ndarray, float]]:
    return lambda state: timed(partial(agent.act, state))


def play(problem: Problem, act: Any, plant: Any) -> tuple[float, np.ndarray]:
    """The cost of an episode, and the seconds of each step."""
    state, cost, seconds = panda.START, 0.0, np.zeros(STEPS)
    for step in range(STEPS):
        control, seconds[step] = act(state)
        cost += problem.stage_cost(state, control)
        state = plant(state, control)
        if not np.abs(state).max() < RUNAWAY:
            return np.inf, seconds[: max(step + 1, 2)]
    return cost, seconds


def noisy(problem: Problem) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    random = np.random.default_rng(0)
    return lambda state, control: problem.step(state, control) + NOISE * random.normal(size=14)


def steps(targets: np.ndarray, methods: Sequence[str]) -> str:
    """One iteration a step, after a first plan that is solved in full and not timed."""
    results = defaultdict(list)
    options = {"max_iterations": 1, "first_iterations": 500, "restarts": 0}
    for target in targets:
        problem = panda.problem(target)
        acts = {each: stepper(MPCAgent(problem, method=each, **options)) for each in methods}
        for label, act in ({"Crocoddyl": Stepper(target)} | acts).items():
            cost, seconds = play(problem, act, noisy(problem))
            results[label].append((cost, 0, seconds[1:].mean()))
    theirs, cells = np.array(results["Crocoddyl"]), []
    for label, row in results.items():
        ratios, seconds = np.array(row)[:, 0] / theirs[:, 0], _mean_time(np.array(row))
        figures = ratios.mean(), ratios.max(), 1e3 * seconds, _mean_time(theirs) / seconds
        cells.append([label, *(f"{each:.2f}" for each in figures)])
    return markdown(["one iteration", "mean cost", "worst", "mean ms", "times as fast"], cells)


class Simulated:
    """The Panda in MuJoCo at 1 kHz. `excess` is the most that a speed was over its limit."""

    def __init__(self, top_speeds: np.ndarray) -> None:
        spec = mujoco.MjSpec.from_file(str(panda.urdf()))
        fingers = [spec.joint(name) for name in panda.FINGERS]
        for part in (*spec.geoms, *spec.meshes, *spec.equalities, *fingers):
            spec.delete(part)
        spec.option.timestep = 1e-3
        self._data, self._top_speeds, self.excess = mujoco.MjData(spec.compile()), top_speeds, 0.0

    def __call__(self, state: np.ndarray, control: np.ndarray) -> np.ndarray:
        data = self._data
        data.qpos, data.qvel, data.qfrc_applied = state[:7], state[7:], control
        for _ in range(round(panda.DT / data.model.opt.timestep)):
            mujoco.mj_step(data.model, data)
            self.excess = max(self.excess, np.max(np.abs(data.qvel) / self._top_speeds) - 1)
        return np.r_[data.qpos, data.qvel]


def limits(targets: np.ndarray, methods: Sequence[str]) -> str:
    """Default agents with all the file's limits, beside one iteration with the torques' alone."""
    results, statuses = defaultdict(list), defaultdict(Counter)

    def noted(agent: MPCAgent, label: str, state: np.ndarray) -> tuple[np.ndarray, float]:
        result = stepper(agent)(state)
        statuses[label][agent.plan.status.name] += 1
        return result

    for target in targets:
        problem = panda.problem(target, all_limits=True)
        agents = {each: MPCAgent(problem, method=each) for each in methods}
        for name, options in FINER_STEPS.items():
            finer = panda.problem(target, all_limits=True, **options)
            agents[f"{methods[0]}, {name}"] = MPCAgent(finer, method=methods[0])
        agents[f"{methods[0]}, restarts=0"] = MPCAgent(problem, method=methods[0], restarts=0)
        acts = {label: partial(noted, agent, label) for label, agent in agents.items()}
        for label, act in ({"Crocoddyl": Stepper(target)} | acts).items():
            plant = Simulated(problem.state_bounds[1][7:])
            cost, seconds = play(problem, act, plant)
            results[label].append(
                (cost, plant.excess, seconds[0], seconds[1:].mean(), seconds[1:].max())
            )
    cells = []
    for label, row in results.items():
        costs, excesses, *times = np.transpose(row)
        first, later, slowest = 1e3 * np.array(times)
        figures = f"{costs.mean():.3f}", f"{excesses.max():.1%}", f"{first.mean():.0f}"
        figures += f"{later.mean():.2f}", f"{slowest.max():.0f}"
        shown = ", ".join(f"{count} {name}" for name, count in statuses[label].most_common())
        cells.append([label, *figures, shown])
    headings = ["all limits", "cost", "over a top speed", "first step, ms", "mean later step"]
    return markdown([*headings, "slowest", "statuses"], cells)


def compiling(targets: np.ndarray, methods: Sequence[str]) -> str:
    """From the file to the default agent's first action, in new processes that have the core."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", FIRST_ACTION]
        run = partial(subprocess.check_output, command, env=os.environ | {"FHDP_MPC_CACHE": folder})
        cells = [[label, f"{float(run()):.2f}"] for label in ("the first time", "from the cache")]
    return markdown(["loading, compiling and the first action", "seconds"], cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--targets", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    chosen = parser.parse_args()
    if chosen.targets < 1:
        parser.error("--targets must be at least 1")
    for part in chosen.parts:
        table = globals()[part](panda.targets(chosen.targets, chosen.seed), chosen.methods)
        print(table, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
