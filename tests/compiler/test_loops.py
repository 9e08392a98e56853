"""Loops and calls in a graph: the same values and derivatives as copies, in less code."""

import numpy as np
import pytest

from fhdp_mpc import Problem, QuadraticCost, implicit, rk4, solve
from fhdp_mpc.compiler import loops, radau
from fhdp_mpc.compiler.interpreter import interpret
from fhdp_mpc.compiler.kernels import CompiledKernels
from fhdp_mpc.compiler.pullback import pullback_of
from tests.compiler.kernel_calls import evaluate
from tests.compiler.tracing_checks import assert_kernels_match, kernels_of, traced

MATRIX = np.random.default_rng(0).normal(size=(40, 3))


def ode(x, u, p):
    drag = p.mass * x[1] * abs(x[1]) / (2 + np.cos(x[0]))
    return [x[1], u[0] * np.exp(-u[1]) - np.sin(x[0]) - drag, p.gains @ x - x[2] ** 3]


def with_layer(x, u, p):
    return 0.1 * np.tanh(MATRIX @ x + u[0]) @ MATRIX + np.interp(x[0], [-1, 0, 2], p.gains)


def size_of(expression):
    return sum(len(graph.nodes) for graph in expression.graph.with_bodies())


@pytest.mark.parametrize("substeps", [20, 32, 33, 1100])
def test_substeps_are_a_loop_with_exact_derivatives(substeps):
    step = rk4(ode, dt=0.5, substeps=substeps)
    assert size_of(traced(step)) < 1.2 * size_of(traced(rk4(ode, dt=0.5)))
    # Past some tens of substeps, the step no longer depends on their number.
    assert_kernels_match(step, rk4(ode, dt=0.5, substeps=min(substeps, 60)), points=1)


@pytest.mark.parametrize("substeps", [1, 3])
@pytest.mark.parametrize(("integrator", "rates"), [(rk4, ode), (rk4, with_layer), (implicit, ode)])
def test_a_large_ode_is_called(integrator, rates, substeps, monkeypatch):
    step = integrator(rates, dt=0.1, substeps=substeps)
    inlined = size_of(traced(step))
    monkeypatch.setattr(loops, "MOST_UNROLLED", 0)
    monkeypatch.setattr(radau, "_MOST_SLOPES", 0)
    assert size_of(traced(step)) < inlined
    assert_kernels_match(step, points=1)


def test_a_loop_keeps_what_is_linear_and_what_is_unread():
    def rates(x, u):
        return [x[1], u[0] - np.sin(x[1]), 1.0]

    kernels = CompiledKernels(traced(rk4(rates, dt=0.1, substeps=500)), 5)
    assert (kernels.used, kernels.nonlinear) == ({0, 1, 2, 3}, {1, 3})


def test_inputs_are_coupled_where_they_meet_nonlinearly():
    kernels = CompiledKernels(traced(lambda x, u: u @ u + np.sin(x[0] + x[1]) + x[2]), 5)
    assert (kernels.nonlinear, kernels.coupled) == ({0, 1, 3, 4}, {0, 1})


def test_a_tie_within_a_loop_falls_as_in_numpy():
    def rates(x, u):
        return [0.1 * x[0], 0.1 * x[1], np.sqrt(x[0] ** 2 - x[1] ** 2)]

    starts = np.repeat(np.random.default_rng(0).uniform(1, 2, (20, 1)), 3, axis=1)
    step = rk4(lambda x, u: rates(x, u), dt=1, substeps=100)
    assert (evaluate(kernels_of(step, 3), starts, np.zeros(8))[:, 2] == starts[:, 2]).all()


def test_a_loop_on_a_branch_that_is_not_taken_leaves_no_nan():
    step = rk4(lambda x, u: np.log(x) + u[0], dt=0.1, substeps=200)
    assert_kernels_match(lambda x, u: np.where(x[0] > 9, step(x - 9, u), x * x), points=1)


def test_a_gradient_that_would_unroll_without_end_is_refused_at_once():
    def searches(x, u, p):
        while x[0] < 1:
            x = x + np.sin(np.exp(x) / np.cosh(x)) * p.gains[int(x[0]) % 3] + 1
        return x

    with pytest.raises(ValueError, match=r"10,000 rounds.*MAX_UNROLLED"):
        pullback_of(kernels_of(searches), 1)


def test_ten_thousand_substeps_are_solved():
    problem = Problem(
        dynamics=rk4(lambda x, u: u - x**3, dt=0.5, substeps=10_000),
        cost=QuadraticCost(),
        state_size=1,
        control_size=1,
        horizon=2,
    )
    coarse = problem.replace(dynamics=rk4(lambda x, u: u - x**3, dt=0.5, substeps=50))
    fine, rough = (solve(each, [1], method="ddp").cost for each in (problem, coarse))
    assert fine == pytest.approx(rough, rel=1e-8)


@pytest.mark.parametrize(("mu", "dt"), [(10, 0.5), (100, 0.1)])
def test_implicit_takes_the_same_step_compiled_and_in_numpy(mu, dt):
    step = implicit(lambda x, u: [x[1], mu * (1 - x[0] ** 2) * x[1] - x[0]], dt=dt)
    starts = np.random.default_rng(0).uniform(-3, 3, (150, 2))
    expected = np.array([step(start, []) for start in starts])
    actual = evaluate(kernels_of(step, 2), starts, np.zeros(8))
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-11)


def test_a_car_at_a_standstill_is_solved_through_implicit():
    def car(x, u):  # forward speed, side speed and yaw rate; acceleration and steering
        front = 4e4 * (u[1] - np.arctan2(x[1] + 1.2 * x[2], x[0]))
        rear = -4e4 * np.arctan2(x[1] - 1.4 * x[2], x[0])
        sideways = (front + rear) / 1200 - x[0] * x[2]
        return [u[0] + x[1] * x[2], sideways, (1.2 * front - 1.4 * rear) / 1800]

    problem = Problem(
        dynamics=implicit(car, dt=0.1),
        cost=QuadraticCost(goal=[5, 0, 0], control_weight=[0.1, 5]),
        state_size=3,
        control_size=2,
        horizon=30,
        control_bounds=([-3, -0.5], [3, 0.5]),
    )
    assert solve(problem, [0, 0, 0]).cost == pytest.approx(82.839382, rel=1e-6)  # IPOPT's


def arm(x, u):
    """Seven links in space, by the Jacobians of their ends. It leaves out Coriolis forces."""
    turn, place, axes, joints = np.eye(3), np.zeros(3), [], []
    inertia, forces = 0.1 * np.eye(7), u - x[7:]
    for link in range(7):
        c, s = np.cos(x[link]), np.sin(x[link])
        axes, joints = [*axes, turn[:, 2]], [*joints, place]
        turn = turn @ [[c, 0, s], [s, 0, -c], [0, 1, 0]]
        place = place + turn @ [0.1, 0.2, 0.05]
        jacobian = np.zeros((3, 7))
        jacobian[:, : link + 1] = np.cross(axes, place - np.array(joints)).T
        inertia, forces = inertia + jacobian.T @ jacobian, forces - 9.81 * jacobian[2]
    return np.r_[x[7:], np.linalg.solve(inertia, forces)]


def ten_euler_steps(x, u):
    for _ in range(10):
        x = x + 0.002 * arm(x, u)
    return x


@pytest.mark.parametrize(
    ("step", "copies"),
    [(rk4(arm, dt=0.02, substeps=2), 2), (implicit(arm, dt=0.02), 30), (ten_euler_steps, 3)],
)
def test_an_arm_of_seven_joints_is_not_unrolled(step, copies):
    expression = traced(step, states=14, controls=7)
    assert size_of(expression) < copies * size_of(traced(arm, states=14, controls=7))
    point = np.random.default_rng(0).normal(size=21)
    assert interpret(expression, point, []) == pytest.approx(step(point[:14], point[14:]))
