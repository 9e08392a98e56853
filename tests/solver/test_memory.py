"""The core has no bounds checks, so here every array ends where an unreadable page begins."""

import ctypes
import math
import mmap
import subprocess
import sys

import numpy as np
import pytest

from fhdp_mpc import CEM, SPDP, MPCAgent, Observer, Problem, QuadraticCost
from fhdp_mpc.solver import allocation, expansions

SIZES = [(1, 1), (2, 3), (3, 1), (4, 4), (5, 2), (1, 6), (9, 3)]
METHODS = ["ddp", "udp", "spdp", SPDP(gauss_newton=True), SPDP(rule="ut7"), CEM(samples=9)]


def guarded_zeros(*shape):
    size = 8 * math.prod(shape)
    usable = -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, usable + mmap.PAGESIZE), np.uint8)
    guard = ctypes.c_void_p(memory.ctypes.data + usable)
    assert ctypes.CDLL(None).mprotect(guard, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    return memory[usable - size : usable].view(np.float64).reshape(shape)


def problems(n, s):
    mix = np.random.default_rng(n).standard_normal((n, s))

    def change(x, u):
        return 0.1 * (np.sin(x[-1]) * np.ones(n) + mix @ u - 0.1 * x)

    plain = Problem(
        dynamics=lambda x, u: x + change(x, u),
        cost=QuadraticCost(),
        state_size=n,
        control_size=s,
        horizon=3,
        control_bounds=(-1, 1),
    )
    yield plain.replace(backward_dynamics=lambda x, u: x - change(x, u), angles=[n - 1])
    yield plain.replace(
        cost=lambda x, u: x @ x + u @ u,
        terminal_cost=lambda x: x[0] ** 4,
        constraints=lambda x, u: [x[0] * u[-1] + level for level in np.linspace(-1, 0.2, 37)],
        state_bounds=(-0.9, 0.9),
    )


def agents(problem):
    budget = {"restarts": 40, "max_iterations": 3, "first_iterations": 10}
    yield from (MPCAgent(problem, method=method, **budget) for method in METHODS)
    observer = Observer(measurement_noise=0.01, process_noise=0.01)
    yield MPCAgent(problem, method="ddp", observer=observer, risk=0.01, delay=1, **budget)
    yield MPCAgent(problem.replace(levels={0: [-1, 0, 1]}, dwell={0: 2}), method="ddp", **budget)


def solve_every_shape():
    allocation.aligned_zeros = expansions.aligned_zeros = guarded_zeros
    for n, s in SIZES:
        for problem in problems(n, s):
            for agent in agents(problem):
                assert all(np.isfinite(agent.act(np.full(n, x))).all() for x in (1.0, 0.5))
                assert agent.plan.cost < math.inf


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
def test_the_core_stays_within_its_arrays():
    child = subprocess.run([sys.executable, "-X", "faulthandler", __file__], capture_output=True)
    assert child.returncode == 0, child.stderr.decode()


if __name__ == "__main__":
    solve_every_shape()
