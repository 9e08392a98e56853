"""`implicit`, against exact steps and SciPy's stiff integrator."""

import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import minimize

from fhdp_mpc import MPCAgent, Problem, QuadraticCost, Status, implicit, rk4, solve
from fhdp_mpc.problem.errors import BlackBoxWarning
from tests.posing.cart import METHODS, opaque


def motor(x, u):
    return np.array([1e4 * (u[0] - x[0]), 50 * x[0] - x[1]])


MOTOR = Problem(
    dynamics=implicit(motor, dt=0.02),
    cost=QuadraticCost(goal=[0, 100], state_weight=[0, 1]),
    state_size=2,
    control_size=1,
    horizon=25,
    control_bounds=(-12, 12),
)


def saturating(x, u):
    """Its current is stiff, though not where it starts, at 0."""
    return np.array([1e4 * (u[0] - x[0] ** 3), 2 * x[0] - np.sin(x[1])])


def robertson(x, u):
    slow, middle, fast = 0.04 * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return np.array([middle - slow, slow - middle - fast, fast])


def compiled_states(dynamics, start, control, steps):
    """Those of a plan whose control has no freedom."""
    sizes = {"state_size": len(start), "control_size": 1, "horizon": steps}
    bounds = (control, control)
    problem = Problem(dynamics=dynamics, cost=QuadraticCost(), control_bounds=bounds, **sizes)
    return solve(problem, start, method="ilqr").states


def stepped(dynamics, start, control, steps):
    states = [np.array(start, float)]
    for _ in range(steps):
        states.append(dynamics(states[-1], [control]))
    return np.array(states)


@pytest.mark.parametrize("z", [0.5, -1, -30, -1e4, -1e9])
def test_it_has_the_stability_function_of_radau_iia(z):
    step = implicit(lambda x, u: z * x, dt=1)
    expected = (1 + z / 3) / (1 - 2 * z / 3 + z**2 / 6)
    assert step([1.0], 0) == pytest.approx([expected], abs=1e-13)
    assert compiled_states(step, [1.0], 0, 1)[1] == pytest.approx([expected], abs=1e-13)


def test_it_has_order_three():
    exact = np.tan(0.3 + np.arctan(0.5))
    errors = [
        implicit(lambda x, u: u + x**2, dt=0.3, substeps=substeps)([0.5], 1)[0] - exact
        for substeps in (4, 8)
    ]
    assert np.log2(errors[0] / errors[1]) >= 2.9


@pytest.mark.parametrize(
    ("ode", "start", "dt", "units"),
    [(robertson, [1, 0, 0], 0.1, [1e-9, 1e6, 1e-3]), (saturating, [0, 0], 0.02, [1e7, 1e-8])],
)
def test_a_stiff_transient_is_followed_alike_in_any_units(ode, start, dt, units):
    times, units = dt * np.arange(11), np.array(units)
    exact = solve_ivp(
        lambda t, x: ode(x, [1]), times[[0, -1]], start, "Radau", times, rtol=1e-8, atol=1e-12
    ).y.T
    states = stepped(implicit(ode, dt=dt), start, 1, 10)
    assert states[3:] == pytest.approx(exact[3:], rel=2e-2)
    rescaled = implicit(lambda x, u: units * ode(x / units, u), dt=dt)
    for route in (stepped, compiled_states):
        assert route(rescaled, units * start, 1, 10) / units == pytest.approx(states, rel=1e-8)


def test_at_an_equilibrium_rounding_is_no_failure():
    def hover(x, u):
        return np.array([x[1], (u[0] - 1e3 * x[1] - x[1] ** 3 - x[0]) - 9.81 * np.cos(x[0])])

    for route in (stepped, compiled_states):
        assert np.abs(route(implicit(hover, dt=0.1), [0, 3e-18], 9.81, 30)).max() < 1e-12


def test_a_function_in_float32_is_integrated_to_its_precision():
    rounded = implicit(lambda x, u: saturating(x.astype(np.float32), u).astype(np.float32), dt=0.02)
    expected = stepped(implicit(saturating, dt=0.02), [0, 0], 0.7, 10)
    assert stepped(rounded, [0, 0], 0.7, 10) == pytest.approx(expected, rel=1e-5)


def test_the_motors_exact_step_has_the_known_optimum():
    step = expm(0.02 * np.array([[-1e4, 0, 1e4], [50, -1, 0], [0, 0, 0]]))[:2]
    exact = MOTOR.replace(dynamics=lambda x, u: step[:, :2] @ x + step[:, 2] * u)
    assert solve(exact, [0, 0]).cost == pytest.approx(17799.46, abs=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_the_stiff_motor(method):
    solution = solve(pickle.loads(pickle.dumps(MOTOR)), [0, 0], method=method)
    assert solution.status is Status.CONVERGED
    assert solution.cost == pytest.approx(17799.46, rel=1e-4)
    assert (solution.duration, "stiff" in solution.message) == (0.5, False)


SATURATING = MOTOR.replace(
    dynamics=implicit(saturating, dt=0.2),
    cost=QuadraticCost(goal=[0, 2], state_weight=[0, 1], control_weight=0.3),
    control_bounds=(0.05, 3),
    horizon=3,
)
START = [0.5, 0]


@pytest.fixture(scope="module")
def best():
    def cost(controls):
        state, total = START, 0
        for control in controls:
            total += SATURATING.stage_cost(state, control)
            state = SATURATING.step(state, control)
        return total + SATURATING.stage_cost(state, 0)

    return minimize(cost, np.ones(3), bounds=[(0.05, 3)] * 3, method="SLSQP", tol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_a_nonlinear_stiff_model_compiled_or_not(method, best):
    def batched(x, u):
        return saturating(x.T, u.T).T

    boxed = SATURATING.replace(dynamics=implicit(batched, dt=0.2), vectorized=True)
    for problem in (SATURATING, boxed):
        solution = solve(problem, START, method=method, initial_controls=1)
        assert solution.status is Status.CONVERGED
        assert solution.cost == pytest.approx(best.fun, rel=1e-7)
        assert solution.controls[:, 0] == pytest.approx(best.x, abs=2e-3)


def test_second_derivatives_are_exact():
    # The gain is the slope of the optimal control, which depends on the model's curvature.
    def first(speed):
        return solve(SATURATING, [0.5, speed], method="ddp", tolerance=1e-14)

    slope = (first(0.51).controls[0, 0] - first(0.49).controls[0, 0]) / 0.02
    assert -first(0.5).gains[0, 0, 1] == pytest.approx(slope, rel=1e-3)


def test_as_a_black_box_and_within_another_function():
    short = MOTOR.replace(horizon=4)
    expected = solve(short, [0, 0]).cost
    with pytest.warns(BlackBoxWarning):
        boxed = solve(short.replace(dynamics=implicit(opaque(motor), dt=0.02)), [0, 0])
    inner = short.replace(dynamics=lambda x, u: implicit(motor, dt=0.02)(x, u))
    assert (boxed.cost, solve(inner, [0, 0]).cost) == pytest.approx((expected, expected))


@pytest.mark.parametrize("vectorized", [False, True])
def test_with_a_free_duration(vectorized):
    ode = (lambda x, u: motor(x.T, u.T).T) if vectorized else motor
    problem = MOTOR.replace(
        dynamics=implicit(ode, dt=0.02),
        cost=lambda x, u: 0.02,
        terminal_constraints=lambda x: 300 - x[1],
        duration=(0.1, 5),
        horizon=10,
        vectorized=vectorized,
    )
    solution = solve(problem, [0, 0], method="ddp")
    assert solution.status is Status.CONVERGED
    assert solution.duration == pytest.approx(np.log(2) + 1e-4, abs=2e-5)


def test_an_agent_estimates_a_parameter_of_a_stiff_model():
    def loaded(x, u, p):
        return motor(x, u) - np.array([0, p.drag * x[1] ** 2])

    problem = MOTOR.replace(dynamics=implicit(loaded, dt=0.02), parameters={"drag": 0.01})
    plant = problem.replace(parameters={"drag": 0.013})
    agent, state = MPCAgent(problem, method="ddp", estimate=["drag"]), np.zeros(2)
    for _ in range(40):
        state = plant.step(state, agent.act(state))
    assert agent.parameters["drag"] == pytest.approx(0.013, rel=1e-2)


def test_a_step_with_no_solution_is_nan_and_is_explained():
    step = implicit(lambda x, u: -1e3 * np.sign(x) + u, dt=1)
    problem = Problem(dynamics=step, cost=QuadraticCost(), state_size=1, control_size=1, horizon=2)
    assert np.isnan(problem.step(0.3, 0))
    solution = solve(problem.replace(control_bounds=(-1, 1)), 0.3, method="ilqr")
    assert solution.status is not Status.CONVERGED
    assert "Newton" in solution.message


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("horizon", [1, 3, 25, 100])
def test_with_rk4_the_message_names_stiffness_whatever_the_status(method, horizon):
    problem = MOTOR.replace(dynamics=rk4(motor, dt=0.02), horizon=horizon)
    assert "stiff" in solve(problem, [0, 0], method=method).message
    agent = MPCAgent(problem, method=method, restarts=0)
    agent.act([0, 0])
    assert "stiff" in pickle.loads(pickle.dumps(agent.plan)).message


def test_stiffness_that_is_not_there_at_the_start_is_named_too():
    problem = SATURATING.replace(dynamics=rk4(saturating, dt=0.2), horizon=20)
    assert "stiff" in solve(problem, [0, 0]).message


@pytest.mark.parametrize(
    "dynamics",
    [
        rk4(lambda x, u: [300 * x[0] + u[0], x[0]], dt=0.02),
        rk4(lambda x, u: [u[0] - np.sign(x[0]), x[0]], dt=0.02),
        rk4(lambda x, u: [u[0] - np.sqrt(abs(x[0])), x[0]], dt=0.02),
        rk4(motor, dt=0.02, substeps=80),
    ],
    ids=["unstable", "dry friction", "a root", "enough substeps"],
)
def test_other_troubles_are_not_called_stiffness(dynamics):
    solution = solve(MOTOR.replace(dynamics=dynamics), [0, 1], method="ilqr", max_iterations=2)
    assert "stiff" not in solution.message
