"""A vectorised black box gets the points of a whole horizon in one call, and float32 will do."""

import numpy as np
import pytest

from fhdp_mpc import MPCAgent, Schedule, models, solve
from fhdp_mpc.compiler.noise import is_noisy

BENCHMARK = models.pendulum.benchmark(limited=True)


def boxed(calls, dtype=np.float64, **changes):
    def step(x, u, p):
        calls.append(len(x))
        return BENCHMARK.dynamics.advance(lambda y: rates(y, u, p), x).astype(dtype)

    def rates(x, u, p):
        return models.pendulum.dynamics(x.T, u.T, p).T

    return BENCHMARK.replace(dynamics=step, vectorized=True, **changes)


CASES = {
    "plain": {},
    "a bound on the state": {"state_bounds": (-np.inf, [np.inf, 4])},
    "a mass that changes": {"parameters": {"mass": Schedule([1.0] * 20 + [0.9])}},
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", ["spdp", "ddp", "ilqr"])
def test_a_pass_takes_few_calls_and_gives_the_same_plan(method, case, monkeypatch):
    def plan(calls):
        return solve(boxed(calls, **CASES[case]), [0, 0], method=method, max_iterations=4)

    together, apart = [], []
    batched = plan(together)
    monkeypatch.setattr("fhdp_mpc.compiler.black_box._MOST_POINTS_AHEAD", 0)
    np.testing.assert_allclose(plan(apart).controls, batched.controls, atol=1e-6)
    assert len(together) <= len(apart) - 4 * (BENCHMARK.horizon - 2)
    assert max(together) >= 30 * 6  # stages that share their parameters, and the fewest points


def test_no_result_outlives_a_change_of_the_model():
    """At rest, the same points are sampled at each step."""
    gain = [1.0]
    problem = BENCHMARK.replace(dynamics=lambda x, u: x + gain[0] * u, vectorized=True, horizon=3)
    agent = MPCAgent(problem, method="ilqr", restarts=0, max_iterations=1)
    first = agent.act([3.1, 0])
    gain[0] = -1.0
    agent.reset()
    assert agent.act([3.1, 0]) == pytest.approx(-first)
    assert abs(first) > 1e-3


@pytest.mark.filterwarnings("error")
def test_float32_works_with_the_defaults():
    assert solve(boxed([], np.float32), [0, 0]).cost == pytest.approx(63.97126, rel=1e-3)


def test_a_float32_term_in_a_float64_sum_costs_no_more_iterations():
    def calls_with(dtype):
        calls = []
        exact = boxed(calls).dynamics
        problem = BENCHMARK.replace(
            dynamics=lambda x, u, p: x + (exact(x, u, p) - x).astype(dtype), vectorized=True
        )
        agent, state = MPCAgent(problem, restarts=0), np.array([3.0, 0])
        for _ in range(10):
            state = BENCHMARK.step(state, agent.act(state))
        return len(calls)

    assert calls_with(np.float32) < 1.3 * calls_with(np.float64)


@pytest.mark.parametrize("centre", [0.0, 1.0, 5.4e6])
@pytest.mark.parametrize("reach", [1e-6, 1e-4, 1.0])
def test_kinks_offsets_and_cancellation_are_not_noise(centre, reach):
    def function(points):
        x = points - centre
        return np.hstack([np.abs(x), np.floor(x), (np.cos(x) + 100 + x) - 101, np.sin(30 * x)])

    assert not is_noisy(function, np.array([centre]), np.array([reach]))
