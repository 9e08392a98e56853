"""CONVERGED is true, and the default method gets there. The optima are IPOPT's or SciPy's."""

import functools

import numpy as np
import pytest

from benchmarks import warm_steps
from fhdp_mpc import MPCAgent, Problem, QuadraticCost, Schedule, Soft, Status, models, rk4, solve

each_method = pytest.mark.parametrize("method", ["spdp", "ddp", "udp"])
draw_once = functools.cache(warm_steps.draw)  # so that the methods share each plant's code


def trolley(dt, horizon, effort):
    return Problem(
        dynamics=rk4(lambda x, u: [x[1], u[0]], dt=dt),
        cost=QuadraticCost(state_weight=[1, 0.1], control_weight=effort),
        state_size=2,
        control_size=1,
        horizon=horizon,
        control_bounds=(-1, 1),
    )


@each_method
@pytest.mark.parametrize(
    ("settings", "before", "after", "control"),
    [
        ((0.1, 20, 0.1), [-0.7, -0.1], [-0.5, 0.4], 0.365),
        ((0.5, 5, 0.001), [-0.3, 1], [0, 0.1], -0.283),
    ],
)
def test_a_limit_lets_go_in_a_warm_step(method, settings, before, after, control):
    agent = MPCAgent(trolley(*settings), method=method)
    agent.act(before)
    assert agent.act(after) == pytest.approx([control], abs=1e-3)
    assert agent.plan.status is Status.CONVERGED


@each_method
def test_no_converged_warm_step_is_dearer_than_scipys(method, monkeypatch):
    monkeypatch.setattr(warm_steps, "draw", draw_once)
    steps = [step for seed in range(8) for step in warm_steps.play(seed, method, steps=40)]
    assert not warm_steps.too_dear(steps)
    assert np.mean([step.status is Status.CONVERGED for step in steps]) > 0.98


@pytest.mark.parametrize("method", ["spdp", "ddp"])
def test_a_bounded_linear_quadratic_problem_takes_at_most_two_iterations(method):
    plan = solve(trolley(0.1, 60, 0.001), [3, 1], method=method)
    assert plan.status is Status.CONVERGED
    assert plan.iterations <= 2
    assert np.sum(np.abs(plan.controls) > 1 - 1e-6) > 30


def play(problem, agent, state, steps):
    for _ in range(steps):
        state = problem.step(state, agent.act(state))
    return state


@each_method
def test_a_wild_first_reading_is_forgotten(method):
    problem = Problem(
        dynamics=rk4(lambda x, u: [x[1], u[0] - 0.3 * x[1] - np.sin(x[0])], dt=0.2),
        cost=QuadraticCost(state_weight=[10, 1], control_weight=0.1),
        state_size=2,
        control_size=1,
        horizon=12,
        control_bounds=(-2, 2),
    )
    agent = MPCAgent(problem, method=method)
    agent.act([0.5, 65535])
    assert play(problem, agent, np.array([0.5, 0]), 150) == pytest.approx([0, 0], abs=1e-3)


def test_the_cart_pole_swings_up_after_a_wild_first_reading():
    problem = models.cartpole.task()
    agent = MPCAgent(problem)
    agent.act([0, 0, 0, 3000])
    state = play(problem, agent, np.zeros(4), 200)
    assert np.cos(state[problem.angles[0]]) < -0.999


def battery():
    """It may charge or discharge but not both, so the constraint has no slope where it idles."""
    return Problem(
        dynamics=lambda x, u: x + 0.9 * u[0] - u[1] / 0.9,
        cost=lambda x, u, p: p.price * (u[0] - u[1]),
        constraints=lambda x, u: u[0] * u[1],
        parameters={"price": Schedule([0.2, 0.3, 0.1, 0.1, 0.4, 0.3])},
        state_size=1,
        control_size=2,
        horizon=6,
        control_bounds=(0, 3),
        state_bounds=(0, 5),
    ), [2]


def obstacle_dead_ahead():
    return Problem(
        dynamics=lambda x, u: x + u / 10,
        cost=QuadraticCost(goal=[4, 0], control_weight=0.1),
        constraints=lambda x, u: 1 - np.sum((x - [2, 0]) ** 2),
        state_size=2,
        control_size=2,
        horizon=30,
        control_bounds=(-2, 2),
    ), [0, 0]


def peak_load():
    return Problem(
        dynamics=lambda x, u, p: [x[0] + u[0], max(x[1], p.load + u[0])],
        cost=lambda x, u: 0.0,
        terminal_cost=lambda x: x[1],
        parameters={"load": Schedule(2 * [2, 3, 7, 8, 2, 1, 6, 9, 3, 2, 8, 4])},
        state_size=2,
        control_size=1,
        horizon=24,
        control_bounds=(-4, 4),
        state_bounds=([0, None], [10, None]),
    ), [3, 0]


def distance_as_the_cost():
    return Problem(
        dynamics=lambda x, u: x + u / 10,
        cost=lambda x, u: np.linalg.norm(x - [0.6, 0.8]) + u @ u / 20,
        state_size=2,
        control_size=2,
        horizon=20,
    ), [0, 0]


def long_dead_time():
    output = np.eye(121)[0]
    return Problem(
        dynamics=lambda x, u: [0.95 * x[0] + 0.05 * x[-1] + 0.01 * u[1], u[0], *x[1:-1]],
        cost=QuadraticCost(goal=output, state_weight=output, control_weight=0.01),
        state_size=121,
        control_size=2,
        horizon=140,
        control_bounds=(-2, 2),
    ), np.zeros(121)


@pytest.mark.parametrize(
    ("case", "optimum"),
    [
        (battery, -1.698148),
        (obstacle_dead_ahead, 66.065403),
        (peak_load, 5.0),
        (distance_as_the_cost, 3.5),
        (long_dead_time, 30.364439),
    ],
)
def test_the_default_method_finds_the_optimum(case, optimum):
    plan = solve(*case())
    assert plan.cost == pytest.approx(optimum, rel=1e-3)
    assert plan.constraint_violation < 1e-5


@each_method
@pytest.mark.parametrize("name", ["pendulum", "cartpole"])
def test_a_start_at_the_goal_is_optimal_though_pi_is_rounded(name, method):
    problem = getattr(models, name).task().replace(horizon=10)
    assert solve(problem, problem.parameters["goal"], method=method).status is Status.CONVERGED


@each_method
@pytest.mark.parametrize("soft", [False, True])
def test_a_guess_beside_the_optimum_on_a_limit_converges(soft, method):
    limits = (None, [2.5, np.inf])
    problem = models.pendulum.benchmark().replace(
        state_bounds=Soft(limits, linear=5) if soft else limits
    )
    best = solve(problem, [0, 0], method="ddp")
    again = solve(problem, [0, 0], method=method, initial_controls=best.controls * (1 - 1e-6))
    assert again.status is Status.CONVERGED
    assert again.cost == pytest.approx(best.cost, rel=1e-7)


def test_a_wild_rate_does_not_wind_up_an_angle():
    problem = models.pendulum.task().replace(
        cost=lambda x, u: (x[0] - 1) ** 2 + 0.1 * x[1] ** 2, control_bounds=(-9, 9), horizon=10
    )
    agent = MPCAgent(problem, method="ddp")
    agent.act([0, 65535])
    assert play(problem, agent, np.zeros(2), 60) == pytest.approx([1, 0], abs=0.02)
