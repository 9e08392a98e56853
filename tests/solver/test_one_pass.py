"""One backward pass of each method, against implementations that share no code with it."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag

from fhdp_mpc import DDP, SPDP, UDP, Problem, QuadraticCost, models, rk4
from fhdp_mpc.solver import rules
from tests.solver.passes import backward_pass, relative_error

REFERENCE = json.loads(Path(__file__).with_name("one_pass.json").read_text())
BENCHMARKS = {name: getattr(models, name).benchmark() for name in REFERENCE["controls"]}


def method_of(case):
    if case["method"] == "spdp":
        return SPDP(rule=case["rule"], covariance=case["cov"], covariance_decay=1)
    return UDP(spread=case["spread"]) if case["method"] == "udp" else DDP()


def label(case):
    keys = ("system", "method", "rule", "cov", "spread")
    return "-".join(str(case[key]) for key in keys if key in case)


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=label)
def test_first_stage_matches_the_reference(case):
    system = case["system"]
    result = backward_pass(
        BENCHMARKS[system],
        method_of(case),
        REFERENCE["controls"][system],
        regularisation=case["reg"],
    )
    assert result.cost == pytest.approx(REFERENCE["costs"][system], rel=1e-12)
    assert relative_error(result.gains[0], case["K"]) < case["rtol"]
    assert relative_error(result.feedforward[0], case["d"]) < case["rtol"]
    assert relative_error(result.value_hessian, case["S"]) < case["rtol"]
    assert relative_error(-result.value_gradient, case["v"]) < case["rtol"]


def blurred_derivatives(function, centre, covariance, rule):
    """The Fourier–Hermite fit from every point of the rule, with no shortcut."""
    unit, weights = rules.points_and_weights(rule, len(centre))
    root = np.linalg.cholesky(covariance)
    values = np.array([function(centre + root @ point) for point in unit])
    shares = weights * (values - function(centre))
    second = (unit.T * shares) @ unit - shares.sum() * np.eye(len(centre))
    inverse = np.linalg.inv(root)
    return inverse.T @ (shares @ unit), inverse.T @ second @ inverse


def textbook_pass(problem, start, controls, expand_last, expand_stage, beta):
    """Gains, steps and the first stage's V, by the paper's formulas."""
    n, states = problem.state_size, [start]
    for control in controls:
        states.append(problem.step(states[-1], control))
    slope, curvature = expand_last(states[-1])
    gains, steps = [], []
    for k in reversed(range(problem.horizon)):
        g, h = expand_stage(np.r_[states[k], controls[k]], states[k + 1], slope, curvature)
        quu, qux = h[n:, n:], h[n:, :n]
        inverse = np.linalg.inv(quu + beta * np.eye(len(quu)))
        step, gain = -inverse @ g[n:], inverse @ qux
        slope = g[:n] - gain.T @ (quu @ step + g[n:]) + qux.T @ step
        curvature = h[:n, :n] + gain.T @ quu @ gain - gain.T @ qux - qux.T @ gain
        gains.insert(0, gain)
        steps.insert(0, step)
    return np.array(gains), np.array(steps), slope, curvature


def textbook_spdp(problem, terminal_cost, rule, covariance):
    """The expansions of the last stage and of the others."""
    n = problem.state_size

    def expand_stage(centre, following, slope, curvature):
        def q(z):
            change = problem.dynamics(z[:n], z[n:]) - following
            return problem.stage_cost(z[:n], z[n:]) + change @ (slope + curvature @ change / 2)

        return blurred_derivatives(q, centre, covariance, rule)

    return lambda x: blurred_derivatives(terminal_cost, x, covariance[:n, :n], rule), expand_stage


def textbook_udp(problem, terminal_cost, spread):
    """Likewise. The costs must be quadratic, so that any fit gives their derivatives."""
    n, m = problem.state_size, problem.state_size + problem.control_size

    def expand_stage(centre, following, slope, curvature):
        g, h = blurred_derivatives(
            lambda z: problem.stage_cost(z[:n], z[n:]), centre, np.eye(m), "gh3"
        )
        columns = np.linalg.cholesky(np.linalg.inv(block_diag(curvature, h[n:, n:]))).T
        points = np.r_[following, centre[n:]] + spread * np.vstack([columns, -columns])
        origins = np.array([np.r_[problem.backward_dynamics(z[:n], z[n:]), z[n:]] for z in points])
        g += np.linalg.solve(origins[:m] - origins[m:], 2 * spread * columns[:, :n] @ slope)
        origins -= origins.mean(axis=0)
        h[n:, n:] = 0
        return g, h + 2 * spread**2 * np.linalg.inv(origins.T @ origins)

    return lambda x: blurred_derivatives(terminal_cost, x, np.eye(n), "gh3"), expand_stage


def assert_pass_matches(problem, method, expansions, rtol):
    random = np.random.default_rng(0)
    start, controls = random.normal(0, 0.5, 3), random.normal(0, 0.5, (3, 2))
    result = backward_pass(problem, method, controls, start=start, regularisation=0.5)
    expected = textbook_pass(problem, start, controls, *expansions, 0.5)
    for actual, wanted in zip(result[1:], expected, strict=True):
        assert relative_error(actual, wanted) < rtol


def partly_linear(x, u):
    """x[0] and u[1] enter linearly, which lets UT5 skip points."""
    return [
        x[0] + 0.3 * np.sin(x[1]) * x[2] + 0.2 * u[1],
        x[1] + 0.2 * x[2] - 0.1 * x[0] + 0.1 * u[0] ** 2,
        x[2] + 0.3 * u[0] * np.cos(x[1]) - 0.2 * u[1],
    ]


def stage_cost(x, u):
    return np.cosh(x[0] - 0.3 * u[0]) + (x[1] * x[2]) ** 2 + u @ u


def terminal_cost(x):
    return np.exp(0.5 * x[0]) + (x[1] - x[2]) ** 2


# These ignore a state, so they are sampled without it. Any rule is exact on a cubic either way.
def cubic_stage_cost(x, u):
    return 0.2 * x[0] * x[2] * u[1] + x[2] ** 2 + u @ u


def cubic_terminal_cost(x):
    return 0.1 * x[1] ** 3 + (x[1] - x[2]) ** 2


SIZES = {"state_size": 3, "control_size": 2, "horizon": 3}
WEIGHT = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.3], [0.1, -0.3, 1.5]])
GOAL = np.array([1.0, -0.5, 0.2])
COSTS = {
    "functions": (
        Problem(dynamics=partly_linear, cost=stage_cost, terminal_cost=terminal_cost, **SIZES),
        terminal_cost,
    ),
    "cubics": (
        Problem(
            dynamics=partly_linear,
            cost=cubic_stage_cost,
            terminal_cost=cubic_terminal_cost,
            **SIZES,
        ),
        cubic_terminal_cost,
    ),
    "quadratic": (
        Problem(
            dynamics=partly_linear, cost=QuadraticCost(goal=GOAL, state_weight=WEIGHT), **SIZES
        ),
        lambda x: (x - GOAL) @ WEIGHT @ (x - GOAL) / 2,
    ),
}
VARIANCES = np.diag([0.05, 0.2, 0.1, 0.3, 0.02])


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("rule", ["ut5", "ut7", "gh3"])
@pytest.mark.parametrize("covariance", [VARIANCES, VARIANCES + 0.03], ids=["diagonal", "full"])
def test_wide_sigma_points_match_the_textbook_fit(cost, rule, covariance):
    problem, last_cost = COSTS[cost]
    method = SPDP(rule=rule, covariance=covariance, covariance_decay=1)
    assert_pass_matches(problem, method, textbook_spdp(problem, last_cost, rule, covariance), 1e-10)


@pytest.mark.parametrize("cost", COSTS)
def test_ddp_matches_a_narrow_textbook_fit(cost):
    problem, last_cost = COSTS[cost]
    expansions = textbook_spdp(problem, last_cost, "gh3", 1e-7 * np.eye(5))
    assert_pass_matches(problem, DDP(), expansions, 1e-6)


@pytest.mark.parametrize("spread", [0.01, 1])
def test_udp_with_two_controls_and_a_cross_term_matches_the_textbook(spread):
    def coupled(x, u):
        return x @ x + u @ u + 0.8 * u[0] * u[1] + 0.5 * x[0] * u[1]

    last_cost = COSTS["quadratic"][1]
    dynamics = rk4(partly_linear, dt=0.3)
    problem = Problem(dynamics=dynamics, cost=coupled, terminal_cost=last_cost, **SIZES)
    assert_pass_matches(problem, UDP(spread=spread), textbook_udp(problem, last_cost, spread), 1e-9)


@pytest.mark.parametrize(("n", "s"), [(1, 1), (3, 2), (4, 4), (5, 3), (9, 6)])
@pytest.mark.parametrize("method", [DDP(), UDP(), UDP(spread=0.1)], ids=repr)
def test_a_linear_plant_gets_riccatis_gains_wherever_its_tiles_end(n, s, method):
    problem, (a, b, q, r) = linear_quadratic(n, s)
    found = backward_pass(problem, method, np.zeros((3, s)), start=1.0)
    value, state = q, np.linalg.matrix_power(a, 2) @ np.ones(n)
    for k in reversed(range(3)):
        gain = np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a)
        value = q + a.T @ value @ (a - b @ gain)
        assert relative_error(found.gains[k], gain) < 1e-8
        assert relative_error(found.feedforward[k], -gain @ state) < 1e-6
        state = np.linalg.solve(a, state)


@functools.cache
def linear_quadratic(n, s):
    draw = np.random.default_rng(n).standard_normal
    a, b, q, r = np.eye(n) + 0.1 * draw((n, n)), draw((n, s)), draw((n, n)), draw((s, s))
    q, r, inverse = q @ q.T + np.eye(n), r @ r.T + np.eye(s), np.linalg.inv(a)
    problem = Problem(
        dynamics=lambda x, u: a @ x + b @ u,
        backward_dynamics=lambda x, u: inverse @ (x - b @ u),
        cost=QuadraticCost(goal=np.zeros(n), state_weight=q, control_weight=r, terminal_weight=q),
        state_size=n,
        control_size=s,
        horizon=3,
    )
    return problem, (a, b, q, r)
