"""The paper's theory: SPDP tends to DDP, and converges like Newton's method."""

import numpy as np
import pytest

from benchmarks.paper.loop import single_passes
from fhdp_mpc import DDP, SPDP, UDP, models, solve
from fhdp_mpc.solver import arena
from tests.solver.passes import backward_pass, relative_error

PROBLEMS = {name: getattr(models, name).benchmark() for name in ("pendulum", "cartpole")}


def optimal_controls(problem):
    return solve(problem, np.zeros(problem.state_size), method="ddp", tolerance=1e-14).controls


@pytest.mark.parametrize("system", PROBLEMS)
@pytest.mark.parametrize("rule", ["ut5", "ut7", "gh3"])
def test_gains_approach_ddps_in_proportion_to_the_covariance(system, rule):
    problem = PROBLEMS[system]
    controls = optimal_controls(problem)
    exact = backward_pass(problem, DDP(), controls).gains
    # Above these, terms in the covariance squared show; below them, rounding does.
    methods = [SPDP(rule=rule, covariance=each) for each in (2e-6, 1e-6, 5e-7)]
    gains = [backward_pass(problem, method, controls).gains for method in methods]
    errors = np.array([relative_error(each, exact) for each in gains])
    np.testing.assert_allclose(errors[:-1] / errors[1:], 2, rtol=0.1)
    assert errors[-1] < 2e-3


def test_derivative_free_gauss_newton_methods_approach_ilqr_and_not_ddp():
    problem = PROBLEMS["pendulum"]
    controls = optimal_controls(problem)
    full, ilqr = (
        backward_pass(problem, DDP(gauss_newton=each), controls) for each in (False, True)
    )
    assert relative_error(ilqr.gains, full.gains) > 0.1
    for method, rtol in [(SPDP(gauss_newton=True), 1e-5), (UDP(), 1e-2)]:
        assert relative_error(backward_pass(problem, method, controls).gains, ilqr.gains) < rtol


def newton_step_sizes(method, count):
    """The sizes of full, unregularised steps from near the pendulum's optimum."""
    problem = PROBLEMS["pendulum"]
    best = solve(problem, np.zeros(2), method="ddp")
    state, controls = best.states[0], []
    for k in range(problem.horizon):  # a push under feedback: in open loop the pendulum would fall
        controls.append(best.controls[k] + 0.3 - best.gains[k] @ (state - best.states[k]))
        state = problem.step(state, controls[-1])
    solver, sizes = single_passes(problem, method, np.array(controls)), []
    solver.memory.plan.regularisation = 0.0
    for _ in range(count):
        solver.run(arena.OPTIMISE, 1)
        sizes.append(np.abs(solver.memory.search.feedforward).max())
    return np.array(sizes)


@pytest.mark.parametrize("method", [SPDP(covariance=1e-8), DDP()], ids=["spdp", "ddp"])
def test_steps_shrink_superlinearly_near_the_optimum(method):
    sizes = newton_step_sizes(method, 5)
    ratios = sizes[1:] / sizes[:-1]
    assert np.all(ratios[1:] < ratios[:-1] / 2)
    assert ratios[-1] < 1e-2


def test_without_the_dynamics_curvature_they_shrink_only_linearly():
    sizes = newton_step_sizes(DDP(gauss_newton=True), 8)
    assert np.all(sizes[4:] / sizes[3:-1] > 0.1)
