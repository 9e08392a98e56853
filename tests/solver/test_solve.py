"""What `solve` returns, how it stops, and what it and the methods refuse."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

from fhdp_mpc import DDP, SPDP, UDP, Problem, QuadraticCost, Status, models, solve
from tests.agent.systems import integrator

METHODS = ["spdp", "ddp", "ilqr", "udp"]
PENDULUM = models.pendulum.benchmark()
SCALAR = integrator()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("iterations", [3, 1000])
def test_the_solution_is_a_rollout_with_its_cost(method, iterations):
    solution = solve(PENDULUM, [0.5, -1], method=method, max_iterations=iterations)
    states, controls = solution.states, solution.controls
    assert (states.shape, controls.shape, solution.gains.shape) == ((51, 2), (50, 1), (50, 1, 2))
    stages = list(zip(states[:-1], controls, strict=True))
    np.testing.assert_allclose(
        states, [[0.5, -1], *(PENDULUM.step(*z) for z in stages)], atol=1e-12
    )
    miss = np.linalg.norm(states[-1] - [np.pi, 0])
    cost = sum(PENDULUM.stage_cost(*z) for z in stages) + 15 * miss**2
    assert solution.cost == solution.cost_history[-1] == pytest.approx(cost, rel=1e-12)
    assert solution.goal_distance == pytest.approx(miss)
    assert len(solution.cost_history) == solution.iterations + 1
    assert (
        (solution.status is Status.ITERATION_LIMIT)
        == (solution.iterations == 3)
        == (iterations == 3)
    )


@pytest.mark.parametrize("method", ["spdp", "ddp"])
def test_the_gains_predict_the_optimum_from_a_nearby_start(method):
    solution = solve(PENDULUM, [2.5, 0], method=method, tolerance=1e-14)
    shift = np.array([1e-3, -2e-3])
    nearby = solve(PENDULUM, solution.states[0] + shift, method="ddp", tolerance=1e-14)
    change = nearby.controls[0] - solution.controls[0]
    np.testing.assert_allclose(change, -solution.gains[0] @ shift, rtol=5e-3)


@pytest.mark.parametrize("method", METHODS)
def test_cost_functions_reach_scipys_minimum(method):
    def stage(x, u, p):
        return np.log(np.cosh(x[0] - p.target)) + 0.1 * u @ u + 0.05 * x[1] * u[0] + 0.1 * x[1] ** 2

    def last(x):
        return (x[0] - 1) ** 4 + x @ x

    problem = Problem(
        dynamics=lambda x, u: [x[0] + 0.3 * x[1], x[1] + 0.3 * (u[0] - np.sin(x[0])) + 0.1 * u[1]],
        cost=stage,
        terminal_cost=last,
        state_size=2,
        control_size=2,
        horizon=5,
        control_bounds=([-0.4, -np.inf], [0.6, np.inf]),
        parameters={"target": 2.0},
    )

    def total(controls):
        state, cost = np.zeros(2), 0
        for control in controls.reshape(5, 2):
            state, cost = problem.step(state, control), cost + problem.stage_cost(state, control)
        return cost + last(state)

    limits = [(-0.4, 0.6), (None, None)] * 5
    best = minimize(total, np.zeros(10), bounds=limits, tol=1e-12)
    solution = solve(problem, [0, 0], method=method)
    assert solution.cost == pytest.approx(best.fun, rel=1e-7)
    assert solution.goal_distance is None


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1e6, 1e12])
def test_the_unit_of_cost_does_not_move_the_optimum(method, scale):
    cost = QuadraticCost(state_weight=0, control_weight=scale, terminal_weight=scale)
    solution = solve(SCALAR.replace(cost=cost), [2], method=method)
    assert solution.status is Status.CONVERGED
    assert solution.controls.item() == pytest.approx(-1, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_declared_angle_takes_the_short_way_round(method):
    solution = solve(SCALAR.replace(angles=[0]), [6 * np.pi - 1], method=method)
    assert solution.controls.item() == pytest.approx(0.5, abs=1e-5)
    assert solution.states[0, 0] == 6 * np.pi - 1


@pytest.mark.parametrize("method", METHODS)
def test_steps_into_nan_are_shortened(method):
    """The first full step takes u below −1."""
    solution = solve(SCALAR.replace(dynamics=lambda x, u: x + np.log(1 + u)), [3.2], method=method)
    best = minimize_scalar(lambda u: (u**2 + (3.2 + np.log(1 + u)) ** 2) / 2, bounds=(-1, 0))
    assert solution.cost == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "dynamics", [lambda x, u: x + np.sqrt(x) + u, lambda x, u: x + 2 * np.sqrt(u)]
)
def test_a_plan_on_the_edge_of_the_models_domain_is_improved(method, dynamics):
    problem = SCALAR.replace(dynamics=dynamics, cost=QuadraticCost(goal=1), control_bounds=(0, 1))
    solution = solve(problem, [0], method=method)
    best = minimize_scalar(lambda u: (1 + u**2 + (dynamics(0, u) - 1) ** 2) / 2, bounds=(0, 1))
    assert solution.status is Status.CONVERGED
    assert solution.cost == pytest.approx(best.fun, rel=1e-7)


def test_udp_says_when_a_model_has_no_inverse():
    with pytest.raises(ValueError, match=r"no inverse.*backward_dynamics, or use"):
        solve(SCALAR.replace(dynamics=lambda x, u: u), [2], method="udp")


@pytest.mark.parametrize("method", METHODS)
def test_a_first_guess_that_is_not_finite_fails_without_raising(method):
    problem = SCALAR.replace(dynamics=lambda x, u: np.sqrt(x) + u)
    solution = solve(problem, [-1], method=method)
    assert (solution.status, solution.cost, solution.iterations) == (Status.FAILED, np.inf, 0)
    assert np.isfinite(solution.controls).all()
    assert solve(problem, [4], method=method).controls.item() == pytest.approx(-1, abs=1e-5)


@pytest.mark.parametrize(
    "guess",
    [None, 0, [0], [0, 1], [[1], [0]], 100],
)
def test_the_first_guess_is_broadcast_and_clipped(guess):
    problem = SCALAR.replace(
        cost=QuadraticCost(control_goal=0.5, state_weight=1, terminal_weight=0),
        control_bounds=(-3, 3),
        horizon=2,
    )
    controls = np.clip(np.broadcast_to(np.ravel(0.5 if guess is None else guess), 2), -3, 3)
    expected = (np.sum((controls - 0.5) ** 2) + controls[0] ** 2) / 2
    assert solve(problem, 0, initial_controls=guess).cost_history[0] == pytest.approx(expected)


def test_a_looser_tolerance_stops_sooner():
    loose, tight = (
        solve(PENDULUM, [0, 0], method="ilqr", tolerance=each) for each in (1e-4, 1e-12)
    )
    assert loose.iterations < tight.iterations
    assert loose.cost == pytest.approx(tight.cost, rel=1e-3)


def test_solves_repeat_exactly_and_leave_each_other_alone():
    start, guess = np.zeros(2), np.zeros((50, 1))
    first = solve(PENDULUM, start, initial_controls=guess)
    kept = pickle.loads(pickle.dumps(first))
    solve(PENDULUM, [1, 1])
    np.testing.assert_array_equal(first.states, kept.states)
    first.controls[:] = 0
    np.testing.assert_array_equal(solve(PENDULUM, start).controls, kept.controls)
    assert not start.any() and not guess.any()


@pytest.mark.parametrize(
    ("name", "method"),
    [("SPDP", SPDP()), ("Ddp", DDP()), ("iLQR", DDP(gauss_newton=True)), ("udp", UDP())],
)
def test_names_in_any_case_give_the_default_settings(name, method):
    named, given = (
        solve(PENDULUM, [0, 0], method=each, max_iterations=4) for each in (name, method)
    )
    np.testing.assert_array_equal(named.controls, given.controls)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"problem": "pendulum"}, TypeError, "problem must be a Problem"),
        ({"x0": [0, 0, 0]}, ValueError, r"x0 has shape \(3,\). Give shape \(2,\)"),
        ({"x0": 0}, ValueError, r"x0 has shape \(\). Give shape \(2,\)"),
        ({"x0": [0, np.nan]}, ValueError, "x0 contains NaN.*finite"),
        ({"x0": [np.inf, 0]}, ValueError, "x0 contains NaN or inf.*finite"),
        ({"x0": "up"}, TypeError, "x0 must be a number"),
        ({"method": "spd"}, ValueError, "Unknown method 'spd'. Did you mean 'spdp'.*ilqr"),
        ({"method": SPDP}, TypeError, r"method must be a name.*SPDP\(...\)"),
        ({"initial_controls": np.zeros(49)}, ValueError, r"initial_controls.*Give shape \(50, 1\)"),
        ({"initial_controls": np.nan}, ValueError, "initial_controls contains NaN"),
        ({"max_iterations": 0}, ValueError, "max_iterations must be at least 1"),
        ({"max_iterations": 2.5}, TypeError, "max_iterations must be a whole number"),
        ({"tolerance": -1}, ValueError, "tolerance must be .* at least 0"),
        ({"tolerance": np.nan}, ValueError, "tolerance must be a finite"),
        ({"method": SPDP(covariance=[1, 1])}, ValueError, "covariance has shape.*3 diagonal"),
        ({"method": SPDP(terminal_covariance=[1] * 3)}, ValueError, "terminal_covariance.*2 diag"),
    ],
)
def test_solve_names_a_bad_argument_and_its_cure(arguments, error, message):
    with pytest.raises(error, match=message):
        solve(**{"problem": PENDULUM, "x0": [0, 0]} | arguments)


@pytest.mark.parametrize(
    ("method", "settings", "error", "message"),
    [
        (SPDP, {"rule": "ut4"}, ValueError, "Unknown rule 'ut4'. Choose .*ut5"),
        (SPDP, {"rule": "gh1"}, ValueError, "Unknown rule 'gh1'.*from 2"),
        (SPDP, {"rule": 5}, ValueError, "Unknown rule 5"),
        (SPDP, {"covariance": 0}, ValueError, "covariance is singular.*above 0"),
        (SPDP, {"covariance": -1}, ValueError, "covariance is not positive"),
        (SPDP, {"covariance": [[1, 1], [1, 1]]}, ValueError, "covariance is singular"),
        (SPDP, {"terminal_covariance": [1, 0]}, ValueError, "terminal_covariance is singular"),
        (SPDP, {"covariance_decay": 1.5}, ValueError, "covariance_decay must be at most 1"),
        (SPDP, {"covariance_decay": 0}, ValueError, "covariance_decay must be .* above 0"),
        (SPDP, {"min_covariance": 0}, ValueError, "min_covariance must be .* above 0"),
        (SPDP, {"spread": 1}, TypeError, "spread"),
        (DDP, {"gauss_newton": "yes"}, TypeError, "gauss_newton must be True or False"),
        (UDP, {"spread": 0}, ValueError, "spread must be .* above 0"),
    ],
)
def test_methods_name_a_bad_setting_and_its_cure(method, settings, error, message):
    with pytest.raises(error, match=message):
        method(**settings)


def test_settings_are_frozen_values():
    method = SPDP(rule="GH3", covariance=np.array([1.0, 2.0]))
    assert {method} == {SPDP(rule="gh3", covariance=[1, 2])}
    with pytest.raises(dataclasses.FrozenInstanceError):
        method.rule = "ut5"


def test_too_many_points_are_refused_before_compiling():
    problem = models.quadcopter.benchmark()
    with pytest.raises(ValueError, match=r'"gh3" needs 43,046,721 .*rule="ut5", which needs 513'):
        solve(problem, np.zeros(12), method=SPDP(rule="gh3"))
    assert not problem._parts.compiled


@pytest.mark.parametrize("rule", ["ut3", "gh2"])
def test_a_rule_of_degree_three_warns_at_the_users_line(rule):
    with pytest.warns(UserWarning, match=f'"{rule}" cannot see curvature.*ut5') as caught:
        method = SPDP(rule=rule)
    assert caught[0].filename == __file__
    solution = solve(PENDULUM, [0, 0], method=method, max_iterations=50)
    assert solution.status is not Status.CONVERGED or solution.cost < 41.73


def test_a_method_shows_only_the_settings_that_were_chosen():
    assert repr(SPDP()) == "SPDP()"
    assert repr(SPDP(rule="gh3", covariance=[1, 2])) == "SPDP(rule='gh3', covariance=(1.0, 2.0))"
