"""A spacecraft whose attitude is a quaternion, against SciPy's rotations and its optimiser."""

import pickle

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from fhdp_mpc import MPCAgent, Observer, Problem, QuadraticCost, Status, rk4, solve

INERTIA = np.array([1.0, 1.5, 2.0])
FLIP = np.array([-1, -1, -1, -1, 1, 1, 1])


def rates(x, u):
    w, vector, spin = x[0], x[1:4], x[4:]
    turn = np.concatenate([[-vector @ spin], w * spin + np.cross(vector, spin)]) / 2
    return np.concatenate([turn, (u - np.cross(spin, INERTIA * spin)) / INERTIA])


def at_rest(rotation):
    return np.r_[np.roll(rotation.as_quat(), 1), 0, 0, 0]


def attitude(state):
    return Rotation.from_quat(np.roll(state[:4], -1))


AIM = Rotation.from_rotvec([0.9, -1.7, 0.6])
GOAL, START = at_rest(AIM), at_rest(AIM * Rotation.from_rotvec([6, 0, 8], degrees=True))
WEIGHTS = {"state_weight": [0, 40, 20, 10, 1, 1, 1], "control_weight": 0.1}


def spacecraft(goal=GOAL, terminal_weight="lqr", **arguments):
    cost = QuadraticCost(goal=goal, terminal_weight=terminal_weight, **WEIGHTS)
    defaults = {"dynamics": rk4(rates, dt=0.2), "horizon": 8, "cost": cost}
    return Problem(state_size=7, control_size=3, quaternions=[0], **defaults | arguments)


CRAFT = spacecraft()


def flown(act, steps=40):
    """The degrees that it turns through, and those that it ends from the goal."""
    state, turned = START, 0.0
    for step in range(steps):
        state, last = CRAFT.step(state, act(state, step)), state
        turned += (attitude(last).inv() * attitude(state)).magnitude()
    return np.degrees([turned, (AIM.inv() * attitude(state)).magnitude()])


@pytest.mark.parametrize("method", ["spdp", "ddp", "udp"])
def test_the_plan_is_scipys_optimum_whatever_the_signs(method):
    coupled = np.eye(7) + 0.5
    problem = spacecraft(terminal_weight=coupled, horizon=3)

    def error(state):
        turn = at_rest(AIM.inv() * attitude(state))[:4]
        return np.r_[turn * np.sign(turn[0]) - [1, 0, 0, 0], state[4:]]

    def cost(controls):
        state, total = START, 0.0
        for control in controls.reshape(-1, 3):
            stage = (WEIGHTS["state_weight"] @ error(state) ** 2 + 0.1 * control @ control) / 2
            assert problem.stage_cost(state * FLIP, control) == pytest.approx(stage)
            state, total = problem.step(state, control), total + stage
        return total + error(state) @ coupled @ error(state) / 2

    found = solve(problem, START * FLIP, method=method)
    other = solve(spacecraft(GOAL * FLIP, coupled, horizon=3), START * FLIP, method=method)
    assert found.status is Status.CONVERGED
    assert found.cost == pytest.approx(cost(found.controls), rel=1e-9)
    assert found.cost == pytest.approx(minimize(cost, found.controls.ravel()).fun, rel=1e-7)
    assert other.controls == pytest.approx(found.controls, abs=1e-5)
    assert other.goal_distance == pytest.approx(found.goal_distance, abs=1e-5)


def test_lqr_is_the_cost_to_go_of_a_small_turn():
    start = at_rest(AIM * Rotation.from_rotvec([0.01, 0.02, -0.01])) * FLIP
    short, long = (solve(CRAFT.replace(horizon=each), start).cost for each in (1, 100))
    assert short == pytest.approx(long, rel=1e-3)


@pytest.mark.parametrize("method", ["spdp", "ilqr", "mppi"])
def test_ten_degrees_from_a_goal_given_as_minus_q_it_turns_ten(method):
    agent = MPCAgent(spacecraft(GOAL * FLIP), method=method)
    turned, left = flown(lambda state, _: agent.act(state), 20)
    assert turned < (20 if method == "mppi" else 11.5)
    assert left < (2 if method == "mppi" else 0.1)


def test_a_tracker_that_flips_the_sign_changes_no_action_even_after_pickling():
    steady, agents = MPCAgent(CRAFT), [MPCAgent(CRAFT)]

    def act(state, step):
        if step == 3:
            agents[0] = pickle.loads(pickle.dumps(agents[0]))
        control = agents[0].act(state * FLIP**step)
        assert (control == steady.act(state)).all()
        return control

    assert flown(act, 8)[0] < 11


@pytest.mark.parametrize("measurement", [None, lambda x: x[:4]])
def test_an_observer_keeps_a_unit_quaternion_from_readings_of_either_sign(measurement):
    observer = Observer(measurement=measurement, measurement_noise=1e-3, process_noise=1e-4)
    agent, random = MPCAgent(CRAFT, observer=observer), np.random.default_rng(0)

    def act(state, step):
        reading = (state * FLIP**step + 1e-3 * random.normal(size=7))[: 4 if measurement else 7]
        control = agent.act(reading)
        assert np.linalg.norm(agent.state[:4]) == pytest.approx(1, abs=1e-12)
        return control

    turned, left = flown(act)
    assert turned < 16
    assert left < 0.3


def test_a_guess_of_states_and_a_free_duration_take_either_sign():
    states = np.outer((-1) ** np.arange(9), START)
    guessed = solve(CRAFT, START, initial_states=states, max_iterations=6)
    assert guessed.cost == pytest.approx(solve(CRAFT, START).cost, rel=1e-6)
    fixed = spacecraft(terminal_weight=1)
    timed = solve(fixed.replace(duration=(1.6 - 1e-9, 1.6 + 1e-9)), START * FLIP, method="ilqr")
    assert timed.cost == pytest.approx(solve(fixed, START).cost, rel=1e-5)


def test_a_quaternion_of_zeros_is_refused():
    for call in (MPCAgent(CRAFT).act, lambda start: solve(CRAFT, start)):
        with pytest.raises(ValueError, match="only zeros in its quaternion, states 0 to 3"):
            call(np.zeros(7))


def test_a_goal_that_is_no_rotation_is_refused_once_it_counts():
    agent = MPCAgent(spacecraft(cost=QuadraticCost(state_weight=0)))
    for call in (
        lambda: agent.set_parameters(state_weight=1),
        lambda: MPCAgent(CRAFT, scenarios=[{"goal": 0}]),
    ):
        with pytest.raises(ValueError, match="goal's quaternion, states 0 to 3, has length 0"):
            call()
    agent.set_parameters(state_weight=1, goal=GOAL)
    assert agent.act(START).any()
