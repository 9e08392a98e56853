"""A step for each stage, and `p.time`, against closed forms and IPOPT's optima."""

import pickle

import numpy as np
import pytest

from fhdp_mpc import MPCAgent, Preview, Problem, QuadraticCost, SteadyState, implicit, rk4, solve
from tests.posing.cart import METHODS, opaque

BOXED = pytest.mark.filterwarnings("ignore::fhdp_mpc.problem.errors.BlackBoxWarning")
STEPS = [0.05] * 4 + [0.2] * 4 + [1] * 3


def swing(x, u):
    return [x[1], u[0] - np.sin(x[0])]


def shaken(x, u, p):
    return [x[1], u[0] + np.sin(3 * p.time)]


def shaken_in_a_box(x, u, p):
    return shaken(np.frombuffer(x.tobytes()), u, p)


def posed(dynamics, horizon, **cost):
    cost = QuadraticCost(control_weight=0.1, **cost)
    return Problem(dynamics=dynamics, cost=cost, state_size=2, control_size=1, horizon=horizon)


def drift(dynamics, **arguments):
    arguments = {"cost": QuadraticCost(state_weight=0), "horizon": 3} | arguments
    return Problem(dynamics=dynamics, state_size=1, control_size=1, **arguments)


@pytest.mark.parametrize(
    ("ode", "method"),
    [*((swing, m) for m in METHODS), pytest.param(opaque(swing), "ilqr", marks=BOXED)],
)
def test_an_uneven_grid_does_not_slide_away(ode, method):
    problem = posed(rk4(ode, dt=STEPS), 11, goal=[1, 0], terminal_weight=0)
    agent = MPCAgent(problem, method=method, tolerance=1e-9, max_iterations=50)
    for _ in range(3):
        assert agent.act([0, 0]) == pytest.approx(3.24314, abs=2e-4)
    assert pickle.loads(pickle.dumps(agent)).act([0, 0]) == agent.act([0, 0])
    assert problem.dt == 0.05 and agent.plan.duration == pytest.approx(4)


@pytest.mark.parametrize(
    ("ode", "method"),
    [*((shaken, m) for m in METHODS), pytest.param(shaken_in_a_box, "udp", marks=BOXED)],
)
def test_time_inside_an_integrator(ode, method):
    solution = solve(posed(rk4(ode, dt=0.1), 20), [1, 0], method=method)
    assert solution.cost == pytest.approx(7.041342, abs=2e-6)


@pytest.mark.parametrize("make", [rk4, implicit])
@pytest.mark.parametrize("vectorized", [False, True])
def test_time_goes_on_from_step_to_step(make, vectorized):
    """x' = 3t², which both schemes integrate exactly."""
    dynamics = make(lambda x, u, p: u + 3 * p.time**2, dt=[0.5, 1, 2], substeps=2)
    problem = drift(dynamics, vectorized=vectorized)
    agent = MPCAgent(problem, delay=1)
    for step in (0, 1, 2, 0):
        if not step:
            agent.reset()
        agent.act([0])
        now = step / 2
        assert agent.plan.states[:, 0] == pytest.approx((now + np.r_[0.5, 1, 2, 4]) ** 3 - now**3)
    assert problem.step([0], [0], time=4) == pytest.approx(2.5**3 - 2**3)


def test_time_counts_steps_with_no_dt_and_a_parameter_of_that_name_wins():
    problem = drift(lambda x, u, p: x + u + p.time)
    assert solve(problem, [0]).states[:, 0] == pytest.approx([0, 0, 1, 3])
    own = problem.replace(parameters={"time": 5})
    assert solve(own, [0]).states[:, 0] == pytest.approx([0, 5, 10, 15])


def test_a_goal_may_follow_the_time():
    cost = QuadraticCost(goal=lambda p: [p.time], control_weight=1e-9)
    agent = MPCAgent(drift(lambda x, u: u, cost=cost, dt=0.5))
    assert [agent.act([0])[0] for _ in range(3)] == pytest.approx([0.5, 1, 1.5])
    assert agent.parameters["goal"] == [1]


def test_a_steady_state_follows_the_time():
    cost = QuadraticCost(goal=SteadyState(outputs=[0], setpoint=[1.0]), state_weight=100)
    problem = drift(rk4(lambda x, u, p: u - x + p.time, dt=0.1), cost=cost)
    agent, state = MPCAgent(problem), [0]
    for step in range(30):
        state = problem.step(state, agent.act(state), time=step)
    assert state == pytest.approx([1], abs=1e-3)


def test_steps_and_delays_may_be_any_sequence_or_numbers_that_were_loaded():
    assert rk4(swing, dt=range(1, 3)).dt == (1, 2)
    problem = posed(rk4(swing, dt=np.array(0.1)), np.array(3))
    assert (problem.dt, problem.horizon) == (0.1, 3)
    agents = [MPCAgent(problem, delay=delay) for delay in (1, np.array(1), range(1, 2))]
    assert len({agent.act([1, 0]).item() for agent in agents}) == 1


def test_a_forecast_is_read_at_the_start_of_each_stage():
    forecast = {"wind": Preview(range(9))}
    problem = drift(lambda x, u, p: u + p.wind, dt=[1, 3, 1], parameters=forecast)
    agent = MPCAgent(problem)
    for step in range(2):
        agent.act([0])
        assert agent.plan.states[1:, 0] == pytest.approx(step + np.array([0, 1, 4]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dynamics": rk4(swing, dt=[1, 2])}, "dt has 2 steps, and the horizon is 3"),
        ({"dt": [1, 0, 1]}, "Give a number above 0, or one for each stage"),
        ({"dynamics": rk4(swing, dt=[1, 2, 3]), "duration": (1, 2)}, "Give dt as one number"),
        ({"dynamics": rk4(shaken, dt=1), "duration": (1, 2)}, "make time a state"),
        ({"dynamics": lambda x, u, p: rk4(swing, dt=[1, 2, 3])(x, u, p)}, "has the same dt"),
        ({"discount": 1.1}, "at most 1"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        solve(posed(swing, 3).replace(**arguments), [0, 0])
