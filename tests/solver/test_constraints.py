"""State bounds and constraints: optima against IPOPT and SLSQP, and the closed loop."""

import numpy as np
import pytest
from scipy.optimize import minimize

from fhdp_mpc import SPDP, MPCAgent, Problem, QuadraticCost, Schedule, Status, models, solve
from tests.agent.systems import integrator

METHODS = ["spdp", SPDP(gauss_newton=True), "ddp", "ilqr", "udp"]
every_method = pytest.mark.parametrize(
    "method", METHODS, ids=["spdp", "spdp-gn", "ddp", "ilqr", "udp"]
)
every_budget = pytest.mark.parametrize(
    "budget",
    [{}, {"max_iterations": 1}, {"max_iterations": 1, "restarts": 0}],
    ids=["default", "one-iteration", "real-time"],
)


def on_a_rail(problem, half_length):
    limits = np.array([half_length, np.inf, np.inf, np.inf])
    return problem.replace(state_bounds=(-limits, limits))


def pillars(x, u):
    return [
        0.5**2 - (x[0] - 0.5) ** 2 - (x[1] - 1.0) ** 2,
        0.4**2 - (x[0] - 1.8) ** 2 - (x[1] - 2.1) ** 2,
    ]


QUADCOPTER = models.quadcopter.benchmark(limited=True)
PROBLEMS = {
    "rail": on_a_rail(models.cartpole.benchmark(limited=True), 0.25),
    "obstacles": QUADCOPTER.replace(constraints=pillars),
    "speed": QUADCOPTER.replace(constraints=lambda x, u: x[3:6] @ x[3:6] - 1.5**2),
    "power": models.pendulum.benchmark().replace(constraints=lambda x, u: u[0] * x[1] - 6),
}
# By CasADi's IPOPT, with multiple shooting from the same first guess. Among the obstacles that
# ends at 145.55422; the figure here is what it reaches from our plan.
IPOPT = {"rail": 136.48505, "obstacles": 133.57414, "speed": 190.70486, "power": 61.71229}

TROLLEY = Problem(
    dynamics=lambda x, u: [x[0] + 0.1 * x[1] + 0.005 * u[0], x[1] + 0.1 * u[0]],
    cost=QuadraticCost(state_weight=[1, 0.1], control_weight=0.01),
    state_size=2,
    control_size=1,
    horizon=30,
    control_bounds=(-2, 2),
    state_bounds=([-np.inf, -1], [np.inf, 1]),
)


def play(agent, start, steps):
    states, controls = [np.array(start, float)], []
    for _ in range(steps):
        controls.append(agent.act(states[-1]))
        states.append(agent.problem.step(states[-1], controls[-1]))
    return np.array(states), np.array(controls)


def violation(problem, states, controls):
    low, high = problem.state_bounds
    excess = [0, (states[1:] - high).max(), (low - states[1:]).max()]
    if problem.constraints:
        excess += [np.max(each) for each in map(problem.constraints, states, controls)]
    return max(excess)


@every_method
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_optimum_is_ipopts(name, method):
    problem = PROBLEMS[name]
    solution = solve(problem, np.zeros(problem.state_size), method=method)
    assert solution.cost == pytest.approx(IPOPT[name], rel=2e-5)
    measured = violation(problem, solution.states, solution.controls)
    assert measured < 1e-5
    assert solution.constraint_violation == pytest.approx(measured, abs=1e-12)


@pytest.mark.parametrize("method", [*METHODS, SPDP(rule="gh3"), SPDP(rule="ut7")])
def test_bounds_and_a_constraint_together_reach_slsqps_optimum(method):
    problem = TROLLEY.replace(
        horizon=12,
        constraints=lambda x, u: x[1] * u[0] - 0.8,
        cost=lambda x, u: (x[0] - 3) ** 2 + 0.05 * u[0] ** 2,
    )

    def path(controls):
        states = [np.zeros(2)]
        for control in controls:
            states.append(np.array(problem.dynamics(states[-1], [control])))
        return np.array(states).T

    def slack(controls):
        speeds = path(controls)[1]
        return np.concatenate([1 - speeds[1:], 0.8 - speeds[:-1] * controls])

    best = minimize(
        lambda controls: np.sum((path(controls)[0, :-1] - 3) ** 2 + 0.05 * controls**2),
        np.zeros(12),
        method="SLSQP",
        bounds=[(-2, 2)] * 12,
        constraints={"type": "ineq", "fun": slack},
        tol=1e-10,
    )
    assert all(half.min() < 1e-6 for half in np.split(slack(best.x), 2))  # both kinds bind
    solution = solve(problem, [0, 0], method=method)
    assert solution.cost == pytest.approx(best.fun, rel=1e-6)
    assert solution.controls[:, 0] == pytest.approx(best.x, abs=1e-2)


@pytest.mark.parametrize("method", ["spdp", "ddp"])
@pytest.mark.parametrize("unit", [0.01, 100])
def test_the_constraints_unit_does_not_move_the_optimum(method, unit):
    problem = QUADCOPTER.replace(constraints=lambda x, u: unit * (x[3:6] @ x[3:6] - 1.5**2))
    solution = solve(problem, np.zeros(12), method=method)
    assert solution.cost == pytest.approx(IPOPT["speed"], rel=1e-4)


@every_budget
@every_method
@pytest.mark.parametrize("name", ["rail", "obstacles", "speed"])
def test_the_closed_loop_arrives_within_the_constraints(name, method, budget):
    problem = PROBLEMS[name]
    agent = MPCAgent(problem, method=method, **budget)
    states, controls = play(agent, np.zeros(problem.state_size), 80)
    assert violation(problem, states, controls) < 1e-2
    if name != "rail":  # the benchmark's weights make it cheaper to put off the swing for ever
        assert states[-1, :3] == pytest.approx([2, 3, 1], abs=0.1)


@every_method
def test_real_time_iterations_swing_up_on_a_rail(method):
    problem = on_a_rail(models.cartpole.task(), 0.25)
    agent = MPCAgent(problem, method=method, max_iterations=1, restarts=0)
    states, controls = play(agent, [0, 0.05, 0, 0], 100)
    assert violation(problem, states, controls) < 1e-2
    assert np.cos(states[-1, 1]) < -0.999


@every_budget
@every_method
def test_a_new_goal_after_a_rest_keeps_to_the_bounds(method, budget):
    """At rest the cost is zero, and so says nothing of how stiff the penalty must be."""
    agent = MPCAgent(TROLLEY, method=method, **budget)
    play(agent, [0, 0], 10)
    agent.set_parameters(goal=[5, 0])
    states, _ = play(agent, [0, 0], 100)
    assert states[:, 1].max() == pytest.approx(1, abs=1e-2)
    assert states[-1] == pytest.approx([5, 0], abs=1e-2)


@every_method
def test_a_bound_out_of_reach_is_approached_and_reported(method):
    problem = integrator(control_bounds=(-1.2, 1.2), state_bounds=(-np.inf, 0.5))
    agent = MPCAgent(problem, method=method)
    assert agent.act([2]) == [-1.2]
    assert agent.plan.constraint_violation == pytest.approx(0.3)
    assert solve(problem, [2], method=method).status is Status.STALLED


@every_budget
@every_method
def test_a_start_too_fast_brakes_fully_and_then_keeps_to_the_bound(method, budget):
    agent = MPCAgent(TROLLEY.replace(parameters={"goal": [12, 0]}), method=method, **budget)
    states, controls = play(agent, [0, 4], 140)
    assert controls[:14, 0] == pytest.approx(-2, abs=1e-2)
    assert states[20:60, 1] == pytest.approx(1, abs=1e-2)
    assert states[-1] == pytest.approx([12, 0], abs=1e-2)


@every_budget
@every_method
def test_the_agent_recovers_once_constraints_stop_contradicting_each_other(method, budget):
    problem = TROLLEY.replace(
        state_bounds=None,
        constraints=lambda x, u, p: [p.least - x[0], x[0] - 1],
        parameters={"least": Schedule([-1] * 10 + [2] * 50 + [0.5])},
    )
    states, _ = play(MPCAgent(problem, method=method, **budget), [0, 0], 110)
    assert ((states[30:50, 0] > 0.95) & (states[30:50, 0] < 2.05)).all()
    assert states[90:, 0] == pytest.approx(0.5, abs=1e-2)


@pytest.mark.parametrize("method", ["spdp", "ddp", "udp"])
def test_a_quadcopter_that_starts_inside_an_obstacle_leaves_it_and_arrives(method):
    problem = PROBLEMS["obstacles"]
    states, controls = play(MPCAgent(problem, method=method), [0.5, 0.9] + [0] * 10, 100)
    assert violation(problem, states[20:], controls[20:]) < 1e-2
    assert states[-1, :3] == pytest.approx([2, 3, 1], abs=0.1)
