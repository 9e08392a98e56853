"""The paper's tables of time per iteration and of sigma points."""

import time

import numpy as np

from benchmarks.paper.curves import UDP_SPREADS, constant_spdp
from benchmarks.paper.loop import paper_loop
from fhdp_mpc import DDP, UDP, models
from fhdp_mpc.solver import rules
from fhdp_mpc.solver.methods import Method

SYSTEMS = ("pendulum", "cartpole", "quadcopter")
RULES = ("gh3", "ut5", "ut7")
# In MATLAB, on the authors' machine, and with their own quadcopter.
PUBLISHED_SECONDS = {
    "DDP": {"pendulum": 2.3775, "cartpole": 34.8622, "quadcopter": 480.8027},
    "UDP": {"pendulum": 0.2576, "cartpole": 0.3222},
    "GH3": {"pendulum": 0.0113, "cartpole": 0.0999},
    "UT5": {"pendulum": 0.0071, "cartpole": 0.0239, "quadcopter": 0.1520},
    "UT7": {"pendulum": 0.0140, "cartpole": 0.0758, "quadcopter": 1.5834},
}


def point_counts(system: str) -> dict[str, str]:
    """For a rule, the points at the last stage and at the others."""
    problem = getattr(models, system).benchmark()
    n, m = problem.state_size, problem.state_size + problem.control_size
    return {"UDP": str(2 * m)} | {
        rule.upper(): f"{rules.point_count(rule, n):,} / {rules.point_count(rule, m):,}"
        for rule in RULES
    }


def seconds_per_iteration(system: str, repeats: int) -> dict[str, float]:
    """The best of the first iterations, which is one where no backward pass has to be redone.

    The methods take turns, so that a slow spell of the machine falls on all alike.
    """
    problem = getattr(models, system).benchmark()
    methods: dict[str, Method] = {"DDP": DDP(), "UDP": UDP(spread=UDP_SPREADS[system])}
    for rule in RULES:
        if rules.point_count(rule, problem.state_size + problem.control_size) <= rules.MAX_POINTS:
            methods[rule.upper()] = constant_spdp(rule)
    best = dict.fromkeys(methods, np.inf)
    for _ in range(repeats):
        for name, method in methods.items():
            loop, last = paper_loop(problem, method), np.inf
            for _ in range(25):
                started = time.perf_counter()
                cost, seconds = next(loop), time.perf_counter() - started
                if cost < last:
                    best[name], last = min(best[name], seconds), cost
    return best
