"""SPDP's covariance: wide for rough costs, and per coordinate for badly scaled models."""

import copy
import itertools

import numpy as np
import pytest

from benchmarks.large_problems import chain
from fhdp_mpc import DDP, SPDP, MPCAgent, Preview, Problem, QuadraticCost, Status, models, solve
from fhdp_mpc.compiler.kernels import loaded_texts

WIDE = SPDP(covariance=1, covariance_decay=0.8)


def ripple(position):
    return 0.5 * (position - 3) ** 2 + 1 - np.cos(4 * np.pi * (position - 3))


KINKED = Problem(
    dynamics=lambda x, u: [x[0] + 0.1 * x[1] + 0.005 * u[0], x[1] + 0.1 * u[0]],
    cost=lambda x, u: abs(x[0] - 1) + 0.1 * abs(u[0]) + 0.005 * u[0] ** 2,
    terminal_cost=lambda x: 10 * abs(x[0] - 1) + 10 * abs(x[1]),
    state_size=2,
    control_size=1,
    horizon=30,
)
RIPPLED = KINKED.replace(
    cost=lambda x, u: ripple(x[0]) + 0.05 * u[0] ** 2,
    terminal_cost=lambda x: 10 * ripple(x[0]) + 5 * x[1] ** 2,
)

CARTPOLE = models.cartpole.benchmark()
# The same problem, with its states in units a thousand times as large.
TINY_CARTPOLE = CARTPOLE.replace(
    dynamics=lambda x, u, p: 1e-3 * CARTPOLE.dynamics(1e3 * x, u, p),
    cost=QuadraticCost(
        goal=[0, 1e-3 * np.pi, 0, 0], state_weight=1e5, control_weight=0.01, terminal_weight=1e9
    ),
)
VARIANCES = np.array([1e-12] * 4 + [1e-6])
CORRELATED = (0.7 * np.eye(5) + 0.3) * np.sqrt(np.outer(VARIANCES, VARIANCES))


@pytest.mark.parametrize(
    ("problem", "optimum", "target", "ddp_floor"),
    [(KINKED, 8.4854, 8.50, 12), (RIPPLED, 54.283, 54.3, 178)],
    ids=["kinked", "rippled"],
)
def test_a_wide_covariance_finds_what_ddp_misses(problem, optimum, target, ddp_floor):
    assert optimum <= solve(problem, [0, 0], method=WIDE, max_iterations=150).cost < target
    assert solve(problem, [0, 0], method="ddp").cost > ddp_floor


@pytest.mark.parametrize(
    "settings",
    [
        {"covariance": VARIANCES},
        {"covariance": VARIANCES, "gauss_newton": True},
        {"covariance": VARIANCES, "terminal_covariance": CORRELATED[:4, :4]},
        {"covariance": CORRELATED},
        {"covariance": CORRELATED, "rule": "ut7"},
        {"covariance": CORRELATED, "rule": "gh3"},
    ],
)
def test_a_covariance_in_the_models_units_solves_it(settings):
    solution = solve(TINY_CARTPOLE, np.zeros(4), method=SPDP(**settings))
    assert solution.status is Status.CONVERGED
    assert solution.cost == pytest.approx(131.75908, rel=1e-6)


def test_the_default_covariance_finds_those_units():
    assert solve(TINY_CARTPOLE, np.zeros(4)).cost == pytest.approx(131.75908, rel=1e-6)


def recording_agent(method):
    """An agent of one stage, and the batches of sigma points that its model gets."""
    clouds = []

    def step(x, u):
        if len(x) == 27:
            clouds.append(np.hstack([x, u]))
        return x + u

    problem = KINKED.replace(dynamics=step, vectorized=True, cost=QuadraticCost(), horizon=1)
    return MPCAgent(problem, method=method, restarts=0), clouds


def test_the_points_have_the_covariance_and_shrink_to_its_floor():
    covariance = np.array([[4, 1, 0], [1, 2, -0.5], [0, -0.5, 1]])
    method = SPDP(rule="gh3", covariance=covariance, covariance_decay=0.1, min_covariance=0.02)
    agent, clouds = recording_agent(method)
    agent.act([1, 1])
    agent.act([2, 1])
    agent.reset()
    acted = len(clouds)
    agent.act([1, 1])
    # Unweighted, GH3's nodes 0 and ±√3 have a variance of 2.
    measured = np.array([np.cov(cloud.T, bias=True) / 2 for cloud in clouds[: acted + 1]])
    shares = measured[:, 0, 0] / covariance[0, 0]
    assert measured == pytest.approx(np.multiply.outer(shares, covariance))
    in_turn = [share for share, _ in itertools.groupby(shares.round(9))]
    assert in_turn == [1, 0.1, 0.01, 0.005, 1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"covariance": [1, 1]}, r"covariance has shape \(2,\).*3 diagonal entries"),
        ({"terminal_covariance": np.eye(3)}, r"terminal_covariance has shape \(3, 3\).*2 by 2"),
    ],
)
def test_a_covariance_of_the_wrong_size_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        solve(KINKED, [0, 0], method=SPDP(**settings))


@pytest.mark.parametrize("method", [SPDP, DDP])
def test_reused_curvature_costs_few_iterations_and_changes_no_plan(method):
    problem = models.quadcopter.benchmark(limited=True)
    exact, reusing = (
        MPCAgent(problem, method=method(reuse_curvature=each), tolerance=1e-9, max_iterations=40)
        for each in (False, True)
    )
    state, random, iterations = np.zeros(12), np.random.default_rng(0), np.zeros(2)
    for _ in range(40):
        control = exact.act(state)
        assert reusing.act(state) == pytest.approx(control, abs=1e-3, rel=1e-3)
        iterations += exact.plan.iterations, reusing.plan.iterations
        state = problem.step(state, control) + 0.02 * random.standard_normal(12)
    assert iterations[0] < iterations[1] < 2 * iterations[0]
    (episode,) = reusing._stored()["episodes"]
    numbers = {each for each in episode["private"]["records"].values() if isinstance(each, int)}
    assert numbers.isdisjoint(loaded_texts())  # a kernel's address would crash another process
    twin = copy.deepcopy(reusing)
    assert (twin.act(state) == reusing.act(state)).all()


def test_slopes_taken_four_stages_at_once_are_those_taken_one_by_one():
    steady = chain(8, horizon=7)
    goal = np.repeat([1.0, 0.0], 4)
    agents = [MPCAgent(steady, method="ddp", max_iterations=1, restarts=0) for _ in range(2)]
    agents[1].set_parameters(goal=Preview([goal] * 30))  # so that no stages share their parameters
    state, random = np.zeros(8), np.random.default_rng(0)
    for _ in range(10):
        first, second = (agent.act(state) for agent in agents)
        assert first == pytest.approx(second, abs=1e-10)
        state = steady.step(state, first) + 0.1 * random.standard_normal(8)
