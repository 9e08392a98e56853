"""Whole solves, against IPOPT's optima and the Riccati recursion."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest

from fhdp_mpc import DDP, SPDP, UDP, Problem, QuadraticCost, Status, models, solve
from tests.solver.passes import backward_pass, relative_error

OPTIMA = json.loads(Path(__file__).with_name("optima.json").read_text())["cases"]
METHODS = {
    "spdp": SPDP(),
    "spdp-ut7": SPDP(rule="ut7"),
    "spdp-gh3": SPDP(rule="gh3"),
    "spdp-gauss-newton": SPDP(gauss_newton=True),
    "ddp": DDP(),
    "ilqr": DDP(gauss_newton=True),
    "udp": UDP(),
}


@functools.cache
def benchmark(system, limited):
    return getattr(models, system).benchmark(limited=limited)


def label(case):
    return f"{case['system']}-{'limited' if case['limited'] else 'free'}"


@pytest.mark.parametrize("case", OPTIMA, ids=label)
@pytest.mark.parametrize(("method", "rtol"), [("spdp", 1e-6), ("ddp", 1e-6), ("udp", 1e-4)])
def test_default_settings_reach_the_optimum(case, method, rtol):
    problem = benchmark(case["system"], case["limited"])
    solution = solve(problem, np.zeros(problem.state_size), method=method)
    assert solution.cost == pytest.approx(case["cost"], rel=rtol)
    low, high = problem.control_bounds
    assert np.all((low <= solution.controls) & (solution.controls <= high))
    assert np.all(np.diff(solution.cost_history) <= 0)
    if method != "udp":  # its inexact inverse leaves it a little short
        assert solution.status is Status.CONVERGED
        assert relative_error(solution.controls[0], case["first_control"]) < 1e-3
        assert relative_error(solution.states[-1], case["last_state"]) < 1e-4
        gaps = np.minimum(solution.controls - low, high - solution.controls)
        assert np.count_nonzero(gaps < 1e-6) == case["active_limits"]


@functools.cache
def linear_quadratic(n, s, horizon=12):
    """A random problem with full weights, its start, and its Riccati gains and cost-to-go."""
    random = np.random.default_rng([n, s])
    a, b = np.eye(n) + 0.15 * random.normal(size=(n, n)), random.normal(size=(n, s))
    roots = [random.normal(size=(size, size)) for size in (n, s, n)]
    state, control, terminal = (root @ root.T + 0.5 * np.eye(len(root)) for root in roots)
    problem = Problem(
        dynamics=lambda x, u: a @ x + b @ u,
        cost=QuadraticCost(state_weight=state, control_weight=control, terminal_weight=terminal),
        state_size=n,
        control_size=s,
        horizon=horizon,
    )
    gains, cost_to_go = [], terminal
    for _ in range(horizon):
        gains.insert(0, np.linalg.solve(control + b.T @ cost_to_go @ b, b.T @ cost_to_go @ a))
        cost_to_go = state + a.T @ cost_to_go @ (a - b @ gains[0])
    return problem, random.normal(size=n), np.array(gains), cost_to_go


@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_a_linear_quadratic_problem(method):
    problem, start, gains, cost_to_go = linear_quadratic(3, 2)
    solution = solve(problem, start, method=METHODS[method])
    assert solution.status is Status.CONVERGED
    assert solution.cost == pytest.approx(start @ cost_to_go @ start / 2, rel=1e-9)
    optimal = -np.einsum("kij,kj->ki", gains, solution.states[:-1])
    assert relative_error(solution.controls, optimal) < 1e-5
    assert relative_error(solution.gains, gains) < 1e-5


@pytest.mark.parametrize("method", ["spdp", "ddp", "udp"])
def test_a_solve_from_the_goal_gives_the_riccati_gains(method):
    """It stops at once, before the regularisation has had time to fade."""
    problem, start, gains, _ = linear_quadratic(3, 2)
    assert relative_error(solve(problem, 0 * start, method=method).gains, gains) < 1e-6


# The core works on blocks of four, so these sizes fall on each side of a block's edge.
@pytest.mark.parametrize(("n", "s"), [(1, 1), (1, 4), (3, 1), (4, 4), (5, 2), (2, 7), (9, 3)])
@pytest.mark.parametrize(
    "method",
    [DDP(), UDP(), SPDP(covariance=1e-2), SPDP(covariance=1e-2, gauss_newton=True)],
    ids=["ddp", "udp", "spdp", "spdp-gauss-newton"],
)
def test_one_pass_is_the_riccati_recursion(n, s, method):
    problem, start, gains, cost_to_go = linear_quadratic(n, s)
    result = backward_pass(problem, method, np.zeros((problem.horizon, s)), start=start)
    assert relative_error(result.gains, gains) < 1e-7
    assert relative_error(result.feedforward[0], -gains[0] @ start) < 1e-7
    assert relative_error(result.value_hessian, cost_to_go) < 1e-7
    assert relative_error(result.value_gradient, cost_to_go @ start) < 1e-7
