import numpy as np
import pytest

from benchmarks.robustness import hover_offset
from fhdp_mpc import MPCAgent, Observer, Preview, Problem, QuadraticCost, Schedule, models, rk4
from tests.agent.systems import drive, integrator


def geared(**changes):
    arguments = {
        "dynamics": lambda x, u, p: x + p.gear * u + p.wind,
        "cost": QuadraticCost(goal=Schedule(np.sin(np.arange(300) / 2))),
        "parameters": {"gear": 1.0, "wind": 0.0},
        "horizon": 5,
    }
    return integrator(**arguments | changes)


@pytest.mark.parametrize("factor", [0.8, 1.2])
def test_the_quadcopter_learns_its_mass_and_hover_thrust(factor):
    assert hover_offset(factor, method="ddp", estimate=["mass"]) < 0.01
    assert hover_offset(factor, method="ddp") > 0.2


def test_an_array_parameter_is_learnt_entry_by_entry():
    problem = models.quadcopter.task()
    inertia = problem.parameters["inertia"] * [1.2, 0.85, 1.1]
    agent = MPCAgent(problem, method="ddp", estimate=["inertia"])
    drive(agent, problem.replace(parameters={"inertia": inertia}), 30)
    assert agent.parameters["inertia"] == pytest.approx(inertia, rel=0.01)


@pytest.mark.parametrize("vectorized", [False, True], ids=["compiled", "black box"])
def test_a_positive_and_a_signed_parameter(vectorized):
    problem = geared(vectorized=vectorized)
    agent = MPCAgent(problem, estimate={"gear": 0.5, "wind": 0.2}, restarts=0)
    drive(agent, problem.replace(parameters={"gear": 0.6, "wind": -0.1}), 60)
    assert agent.parameters["gear"] == pytest.approx(0.6, abs=0.01)
    assert agent.parameters["wind"] == pytest.approx(-0.1, abs=0.01)


def test_a_positive_parameter_stays_positive():
    problem = geared()
    agent = MPCAgent(problem, estimate={"gear": 1})
    drive(agent, problem.replace(parameters={"gear": -0.05}), 60)
    assert 0 < agent.parameters["gear"] < 0.5


@pytest.mark.parametrize(("start", "spread"), [(0.01, 0.5), (0.3, 0.1), (-0.01, 0.5), (0.3, None)])
def test_an_offset_changes_its_sign(start, spread):
    problem, truth = geared(parameters={"gear": 1.0, "wind": start}), -0.3 * np.sign(start)
    agent = MPCAgent(problem, estimate={"wind": spread})
    drive(agent, problem.replace(parameters={"wind": truth}), 60)
    assert agent.parameters["wind"] == pytest.approx(truth, abs=0.01)


def test_a_gain_changes_its_sign_if_its_prior_does():
    problem = geared(dynamics=lambda x, u, p: x + u + p.gear * x, parameters={"gear": 0.01})
    agent = MPCAgent(problem, estimate={"gear": 0.5})
    drive(agent, problem.replace(parameters={"gear": -0.3}), 60)
    assert agent.parameters["gear"] == pytest.approx(-0.3, abs=0.01)


CART = Problem(
    dynamics=rk4(lambda x, u, p: [x[1], (u[0] - p.drag * x[1]) / p.m], dt=0.1),
    cost=QuadraticCost(state_weight=[1, 0.1], control_weight=0.1),
    state_size=2,
    control_size=1,
    horizon=20,
    parameters={"m": 1.0, "drag": 0.1},
)


@pytest.mark.parametrize(("spread", "mass"), [(10, 0.3), (None, 0.3), (None, 5)])
def test_a_mass_is_found_whatever_its_prior(spread, mass):
    agent = MPCAgent(CART, estimate={"m": spread})
    agent.set_parameters(goal=Schedule(np.outer(np.sin(np.arange(90) / 8), [1, 0])))
    drive(agent, CART.replace(parameters={"m": mass}), 90)
    assert agent.parameters["m"] == pytest.approx(mass, rel=0.02)


def follow_noisily(goals, noise, estimate=("m",), m=1.0, drag=0.1):
    observer = Observer(measurement=lambda x: x[0], measurement_noise=0.01, process_noise=noise)
    agent = MPCAgent(CART, method="ilqr", observer=observer, estimate=estimate, restarts=0)
    agent.set_parameters(goal=Schedule(np.outer(goals, [1, 0])))
    state, rng = np.zeros(2), np.random.default_rng(0)
    for _ in goals:
        push = (agent.act([state[0] + 0.01 * rng.standard_normal()])[0] - drag * state[1]) / m
        state = state + 0.1 * np.array([state[1] + 0.05 * push, push])
    return agent.parameters


@pytest.mark.parametrize("noise", [2e-4, 2e-3, 2e-2])
def test_a_plant_that_stands_still_teaches_no_mass(noise):
    assert follow_noisily(np.zeros(2000), noise)["m"] == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("deviations", [[0.01, 0.01], [0.001, 0.05]])
def test_noise_that_is_taken_for_the_state_teaches_no_mass_but_a_change_does(deviations):
    agent, state = MPCAgent(CART, method="ilqr", estimate=["m"], restarts=0), np.zeros(2)
    noises = np.random.default_rng(0).normal(0, deviations, (2100, 2))
    for step, noise in enumerate(noises):
        if step == 2000:
            assert agent.parameters["m"] == pytest.approx(1, abs=0.05)
            agent.set_parameters(goal=Preview(np.outer(3 * np.sin(np.arange(130) / 8), [1, 0])))
        push = (agent.act(state + noise)[0] - 0.1 * state[1]) / (1 if step < 2000 else 2)
        state = state + 0.1 * np.array([state[1] + 0.05 * push, push])
    assert agent.parameters["m"] == pytest.approx(2, rel=0.1)


def test_a_plant_that_moves_again_teaches_even_a_weak_drag():
    goals = np.r_[np.zeros(300), np.sin(np.arange(900) / 10)]
    learnt = follow_noisily(goals, 2e-3, {"m": 0.2, "drag": 0.1}, m=1.3, drag=0.05)
    assert (learnt["m"], learnt["drag"]) == pytest.approx((1.3, 0.05), abs=0.015)


def test_a_push_is_ignored_and_a_change_is_followed():
    problem = models.quadcopter.task()
    agent = MPCAgent(problem, method="ddp", estimate=["mass"])
    state = drive(agent, problem, 40)[-1]
    state[5] -= 1
    for _ in range(10):
        state = drive(agent, problem, 1, state)[-1]
        assert agent.parameters["mass"] == pytest.approx(0.65, rel=1e-3)
    drive(agent, problem.replace(parameters={"mass": 0.8}), 15, state)
    assert agent.parameters["mass"] == pytest.approx(0.8, rel=0.01)
    assert agent.parameters["control_goal"][0] == pytest.approx(0.8 * 9.81, rel=0.01)


def test_a_constant_is_held_steady_and_a_drift_is_followed():
    winds = np.r_[np.zeros(150), np.linspace(0, 0.3, 150)]
    agent, rng = MPCAgent(geared(), estimate={"wind": 0.2}, restarts=0), np.random.default_rng(0)
    state, errors = np.zeros(1), []
    for wind in winds:
        state = state + agent.act(state) + wind + 0.02 * rng.standard_normal(1)
        errors.append(agent.parameters["wind"] - wind)
    assert np.abs(np.diff(errors[50:150])).mean() < 1e-3
    assert np.abs(errors[200:]).mean() < 0.025


def test_noise_larger_than_expected_is_learnt():
    problem, rng = geared(), np.random.default_rng(0)
    agent, state = MPCAgent(problem, estimate=["gear"]), np.zeros(1)
    for _ in range(250):
        state = state + 1.3 * agent.act(state) + 0.2 * rng.standard_normal(1)
    assert agent.parameters["gear"] == pytest.approx(1.3, abs=0.1)


def test_setting_an_estimated_parameter_restarts_from_it():
    problem = geared()
    agent = MPCAgent(problem, estimate=["gear"])
    drive(agent, problem, 10)
    agent.set_parameters(gear=2)
    assert agent.parameters["gear"] == 2
    agent.reset()
    assert agent.parameters["gear"] == 2


def test_weights_keep_to_their_schedule_while_an_lqr_weight_follows_the_estimates():
    problem = geared(cost=QuadraticCost(state_weight=Schedule([1, 9, 2, 5]), terminal_weight="lqr"))
    learning, knowing = MPCAgent(problem, estimate={"gear": 1e-7}), MPCAgent(problem)
    assert drive(learning, problem, 4, [1]) == pytest.approx(drive(knowing, problem, 4, [1]), 1e-5)


def test_what_cannot_be_estimated_is_refused():
    with pytest.raises(ValueError, match="standard deviation"):
        MPCAgent(geared(), estimate=["wind"])
    agent = MPCAgent(geared(), estimate=["gear"])
    with pytest.raises(ValueError, match="Schedule"):
        agent.set_parameters(gear=Schedule([1, 2]))
    assert agent.parameters["gear"] == 1


def test_the_plants_own_noise_teaches_a_mass_at_rest():
    agent, state = MPCAgent(CART, method="ilqr", estimate=["m"], restarts=0), np.zeros(2)
    for noise in np.random.default_rng(0).normal(0, 0.02, (3000, 2)):
        push = (agent.act(state)[0] - 0.1 * state[1]) / 1.4
        state = state + 0.1 * np.array([state[1] + 0.05 * push, push]) + noise
    assert agent.parameters["m"] == pytest.approx(1.4, abs=0.12)
