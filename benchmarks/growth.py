"""How time and memory grow with the problem: python -m benchmarks.growth [PART ...]

`large`, `limits` and `churn` measure in new processes, under a 2 GB cap. Linux only.
"""

import argparse
import gc
import multiprocessing
import os
import resource
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from time import perf_counter
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.closed_loop import play
from benchmarks.large_problems import PAST_THE_LIMITS, chain, distinct_pendulum
from fhdp_mpc import SPDP, MPCAgent, Problem, solve
from fhdp_mpc.compiler import cache
from fhdp_mpc.solver import library

MEMORY_CAP = 2 * 1024**3
METHODS: dict[str, Any] = {
    "SPDP": "spdp",
    "SPDP-GN": SPDP(gauss_newton=True),
    "DDP": "ddp",
    "iLQR": "ilqr",
    "UDP": "udp",
}
HORIZONS = (50, 500, 5000)
STATE_SIZES = (4, 8, 16, 24, 40)
PROBLEM_COUNT = 500


def large() -> None:
    """40 states and 10 controls, from a new process"""
    print_row("method", "compile, s", "solve, s", "iterations", "cost", "status", "peak, MB")
    for name in METHODS:
        print_row(name, *in_new_process(_solve_large, name))


def horizon() -> None:
    """12 states and 3 controls: ms per iteration, and an agent's memory in MB"""
    print_row("horizon", *METHODS, "memory")
    for stages in HORIZONS:
        problem = chain(12, horizon=stages)
        times = [iteration_time(problem, method) for method in METHODS.values()]
        print_row(stages, *(1e3 * each for each in times), agent_memory(problem))


def states() -> None:
    """Horizon 50 and one control for four states: ms per iteration"""
    print_row("states", *METHODS)
    for size in STATE_SIZES:
        problem = chain(size)
        print_row(size, *(1e3 * iteration_time(problem, method) for method in METHODS.values()))


def steps() -> None:
    """The same chains in the closed-loop benchmark: the default agent's mean ms per warm step"""
    print_row("states", *METHODS)
    for size in STATE_SIZES:
        problem = chain(size)
        agents = [MPCAgent(problem, method=method) for method in METHODS.values()]
        rounds = [[play(problem, agent).warm_seconds.mean() for agent in agents] for _ in range(3)]
        print_row(size, *(1e3 * np.median(rounds, axis=0)))


def limits() -> None:
    """Past each limit"""
    for name in PAST_THE_LIMITS:
        seconds, peak, message = in_new_process(_pass_limit, name)
        print(f"{name}: {seconds:.2f} s, peak {peak:.0f} MB\n    {message}", flush=True)


def churn() -> None:
    """Resident MB after building, solving and dropping so many problems"""
    print_row("code", *range(100, PROBLEM_COUNT + 1, 100))
    print_row("the same", *in_new_process(_churn, False))
    print_row("distinct", *in_new_process(_churn, True))


def iteration_time(problem: Problem, method: Any) -> float:
    """The best of several short solves, less what a solve spends outside its iterations."""

    def timed(iterations: int) -> tuple[float, int]:
        began = perf_counter()
        solution = solve(problem, start, method=method, max_iterations=iterations, tolerance=0)
        return perf_counter() - began, solution.iterations

    start = np.zeros(problem.state_size)
    (short, few), (long, many) = (min(timed(count) for _ in range(7)) for count in (1, 6))
    return (long - short) / (many - few)


def _solve_large(name: str) -> tuple[Any, ...]:
    began = perf_counter()
    problem = chain(40)
    MPCAgent(problem, method=METHODS[name])
    compiled = perf_counter()
    solution = solve(problem, np.zeros(40), method=METHODS[name])
    times = compiled - began, perf_counter() - compiled
    return *times, solution.iterations, f"{solution.cost:.4f}", solution.status.name, _peak()


def agent_memory(problem: Problem) -> float:
    """The peak of NumPy's and Python's allocations, in MB. Compiled code allocates nothing."""
    tracemalloc.start()
    try:
        MPCAgent(problem).act(np.zeros(problem.state_size))
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def _pass_limit(name: str) -> tuple[float, float, str]:
    began = perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            PAST_THE_LIMITS[name]()
        except ValueError as error:
            message = f"refused: {error}"
        else:
            message = f"falls back: {caught[0].message}"
    return perf_counter() - began, _peak(), message


def _churn(distinct: bool) -> list[float]:
    sizes = []
    for number in range(1, PROBLEM_COUNT + 1):
        solve(distinct_pendulum(number * distinct), [0, 0], max_iterations=2)
        if number % 100 == 0:
            gc.collect()
            sizes.append(_resident())
    return sizes


def _resident() -> float:
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def _peak() -> float:
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def _prepare() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    library.load()
    mock.patch.object(cache, "read", return_value=None).start()  # so that models are compiled


def in_new_process(function: Callable[..., Any], argument: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare) as executor:
        return executor.submit(function, argument).result()


def print_row(*cells: Any) -> None:
    texts = [f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells]
    print("".join(text.rjust(12) for text in texts), flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (large, horizon, states, steps, limits, churn)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of: {', '.join(parts)}")
    chosen = parser.parse_args().parts or list(parts)
    for name in set(chosen) - parts.keys():
        parser.error(f"There is no part {name!r}. Choose from {', '.join(parts)}.")
    for name in chosen:
        print(f"\n{parts[name].__doc__}")
        parts[name]()


if __name__ == "__main__":
    main()
