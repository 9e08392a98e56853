"""The box QP against SciPy, reached through problems with a horizon of 1."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from fhdp_mpc import DDP, Problem, QuadraticCost, Status, models, solve
from tests.solver.passes import backward_pass


def add_controls(x, u):
    return x + u


def random_box(random, size):
    """Limits of every kind (two-sided, one-sided, none, pinned) and a guess on or within them."""
    low = random.uniform(-1, 0.3, size)
    high = low + random.choice([0, 0.3, 1, 2], size, p=[0.1, 0.3, 0.3, 0.3])
    guess = np.choose(random.integers(3, size=size), [low, high, (low + high) / 2])
    low[random.random(size) < 0.15], high[random.random(size) < 0.15] = -np.inf, np.inf
    return low, high, guess


def scipy_minimum(hessian, gradient, low, high):
    """argmin gᵀd + ½ dᵀHd within the box, and which entries are free."""
    root, loose, step = np.linalg.cholesky(hessian).T, low < high, np.zeros(len(low))
    free = np.zeros(len(low), bool)
    if loose.any():  # SciPy refuses equal limits, which here are both zero
        target, limits = -np.linalg.solve(root.T, gradient), (low[loose], high[loose])
        fit = lsq_linear(root[:, loose], target, limits, "bvls", tol=1e-15, max_iter=1000)
        step[loose], free[loose] = fit.x, fit.active_mask == 0
    return step, free


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 9])
def test_step_gains_and_value_match_scipy(size):
    """With x' = x + u, the stage's QP has Quu = R + W and Qux = W."""
    random = np.random.default_rng(size)
    sizes = {"state_size": size, "control_size": size, "horizon": 1}
    clamped_counts, problem = set(), Problem(dynamics=add_controls, cost=QuadraticCost(), **sizes)
    for _ in range(25):
        factor = random.normal(size=(size, size)) * 10 ** random.uniform(-1, 1, size)
        weight, beta = factor @ factor.T, random.choice([0, 0.7])
        low, high, guess = random_box(random, size)
        start = random.normal(size=size) * random.choice([0.3, 2])
        cost = QuadraticCost(state_weight=0, control_weight=0.01, terminal_weight=weight)
        problem = problem.replace(cost=cost, control_bounds=(low, high))
        result = backward_pass(problem, DDP(), guess, start=start, regularisation=beta)

        qx, quu = weight @ (start + guess), weight + 0.01 * np.eye(size)
        qu, damped = qx + 0.01 * guess, quu + beta * np.eye(size)
        step, free = scipy_minimum(damped, qu, low - guess, high - guess)
        gain = np.zeros((size, size))
        gain[free] = np.linalg.solve(damped[np.ix_(free, free)], weight[free])
        slope = qx - gain.T @ (quu @ step + qu) + weight @ step
        curvature = weight + gain.T @ quu @ gain - gain.T @ weight - weight @ gain
        np.testing.assert_allclose(result.feedforward[0], step, atol=1e-8)
        np.testing.assert_allclose(result.gains[0], gain, atol=1e-8)
        np.testing.assert_allclose(result.value_gradient, slope, atol=1e-7)
        np.testing.assert_allclose(result.value_hessian, curvature, atol=1e-7)
        clamped_counts.add(size - free.sum())
    assert len(clamped_counts) >= min(size + 1, 4)


@pytest.mark.parametrize("method", ["spdp", "ddp", "ilqr", "udp"])
def test_a_free_control_makes_up_for_a_limited_one(method):
    """Clipping the free optimum would give (−0.2, −1)."""
    problem = Problem(
        dynamics=lambda x, u: x + u[0] + u[1],
        cost=QuadraticCost(state_weight=0, terminal_weight=1),
        state_size=1,
        control_size=2,
        horizon=1,
        control_bounds=([-0.2, -np.inf], [0.2, np.inf]),
    )
    solution = solve(problem, [3], method=method)
    assert solution.status is Status.CONVERGED
    np.testing.assert_allclose(solution.controls, [[-0.2, -1.4]], atol=1e-5)
    assert solution.cost == pytest.approx(1.98, rel=1e-9)


@pytest.mark.parametrize("method", ["spdp", "ddp", "ilqr", "udp"])
@pytest.mark.parametrize("iterations", [1, 5, 1000])
def test_limits_are_met_exactly_at_every_iteration(method, iterations):
    problem = models.pendulum.benchmark(limited=True)
    solution = solve(problem, [0, 0], method=method, max_iterations=iterations)
    assert np.abs(solution.controls).max() == 2.5
