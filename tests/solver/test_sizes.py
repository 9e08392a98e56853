"""Large problems, the size limits, and memory. `benchmarks.growth` has the timings."""

import gc
import tracemalloc
import weakref

import numpy as np
import pytest

from benchmarks.large_problems import PAST_THE_LIMITS, chain, distinct_pendulum
from fhdp_mpc import MPCAgent, Status, solve
from fhdp_mpc.compiler import machine
from fhdp_mpc.problem.errors import BlackBoxWarning


def test_the_methods_agree_on_40_states_and_10_controls():
    problem = chain(40, horizon=10)
    solutions = [solve(problem, np.zeros(40), method=method) for method in ("ddp", "spdp", "udp")]
    assert solutions[0].status is Status.CONVERGED
    assert solutions[0].cost < 0.95 * solutions[0].cost_history[0]
    assert [each.cost for each in solutions] == pytest.approx([solutions[0].cost] * 3, rel=1e-6)


def test_memory_grows_linearly_with_the_horizon():
    def peak(horizon):
        agent_problem = problem.replace(horizon=horizon)
        tracemalloc.start()
        try:
            assert solve(agent_problem, np.zeros(4)).status is Status.CONVERGED
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    problem = chain(4)
    solve(problem, np.zeros(4))
    assert 5 < peak(5000) / peak(500) < 11


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("graph nodes", "MAX_NODES = 50,000"),
        ("operations", "MAX_OPERATIONS = 250,000"),
        ("elementary functions", "MAX_ELEMENTARY = 4,000"),
        ("Jacobian entries", "MAX_JACOBIAN = 40,000"),
        ("branches", "MAX_PATHS = 256"),
    ],
)
def test_a_function_past_a_limit_becomes_a_black_box(name, limit):
    with pytest.warns(BlackBoxWarning, match=limit):
        PAST_THE_LIMITS[name]()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("sigma points, by the rule", r'limit is 20,000\. Use rule="ut5"'),
        ("sigma points, by the state", r"limit is 20,000\. Use DDP"),
        ("terms of the fit", r"limit of 5,000,000 terms.*diagonal"),
        ("finite differences", r"limit is 20,000\. Use DDP\(gauss_newton=True\)"),
        ("workspace", r"limit is 4,294,967,296\. Shorten"),
        ("variables", r"limit is 2,000.*smaller model"),
    ],
)
def test_a_problem_past_a_limit_is_refused(name, message):
    with pytest.raises(ValueError, match=message):
        PAST_THE_LIMITS[name]()


def test_a_dropped_problem_frees_its_machine_code():
    def loaded():
        gc.collect()
        return sum(type(each) is machine.Code for each in gc.get_objects())

    solve(distinct_pendulum(0), [0, 0])
    before = loaded()
    agents = [MPCAgent(distinct_pendulum(number)) for number in range(1, 6)]
    assert loaded() >= before + 5
    agents.clear()
    assert loaded() <= before


def test_a_dropped_agent_frees_its_black_box():
    def step(x, u):
        return x + u

    agent = MPCAgent(distinct_pendulum(0).replace(dynamics=step, vectorized=True), restarts=0)
    agent.act([0, 0])
    model = weakref.ref(step)
    del agent, step
    gc.collect()
    assert model() is None
