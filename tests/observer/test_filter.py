import copy
import math
import pickle
import warnings

import numpy as np
import pytest

from fhdp_mpc import MPCAgent, Observer, Problem, QuadraticCost, Schedule, models
from fhdp_mpc.problem.errors import BlackBoxWarning

A = np.array([[1, 0.1, 0], [-0.05, 0.95, 0.1], [0, 0, 0.8]])
B = np.array([[0.0], [0.1], [0.2]])
C = np.array([[1, 0, 0], [0.3, 0, 1.0]])
PROCESS, NOISE = np.array([0.01, 0.03, 0.02]), np.array([0.05, 0.1])
START, DEVIATION = np.array([0.5, 0, -0.2]), np.array([1, 0.5, 0.3])


def linear(**changes):
    arguments = {
        "dynamics": lambda x, u, p: x @ A.T + (u + p.wind) @ B.T,
        "cost": QuadraticCost(goal=[1, 0, 0]),
        "parameters": {"wind": 0.0},
        "control_bounds": (-2, 2),
    }
    return Problem(**arguments | changes, state_size=3, control_size=1, horizon=8)


def sensors(**changes):
    arguments = {
        "measurement": lambda x: C @ x,
        "measurement_noise": NOISE,
        "process_noise": PROCESS,
        "initial_state": START,
        "initial_deviation": DEVIATION,
    }
    return Observer(**arguments | changes)


class Kalman:
    def __init__(self):
        self.mean, self.covariance = START, np.diag(DEVIATION**2)

    def predict(self, push):
        self.mean = A @ self.mean + B @ push
        self.covariance = A @ self.covariance @ A.T + np.diag(PROCESS**2)

    def correct(self, reading):
        seen = np.isfinite(reading)
        c, p = C[seen], self.covariance
        gain = p @ c.T @ np.linalg.inv(c @ p @ c.T + np.diag(NOISE[seen] ** 2))
        self.mean = self.mean + gain @ (reading[seen] - c @ self.mean)
        self.covariance = p - gain @ c @ p


def opaque(x):
    return C @ np.frombuffer(np.asarray(x, float).tobytes())


VARIANTS = {
    "plain": {},
    "spdp": {"method": "spdp"},
    "udp": {"method": "udp"},
    "mppi": {"method": "mppi"},
    "black box": {"problem": {"vectorized": True}},
    "black box sensors": {"observer": {"measurement": opaque}},
    "rates": {"problem": {"rate_weight": 1.0}},
    "near bounds": {"problem": {"state_bounds": ([-9, -0.1, -9], [0.6, 9, 9])}},
    "delay": {"delay": 2},
    "applied": {"overrides": True},
    "set parameters": {"gusts": True},
}


@pytest.mark.filterwarnings("ignore", category=BlackBoxWarning)
@pytest.mark.parametrize("name", VARIANTS)
def test_on_a_linear_system_it_is_kalmans_filter(name):
    variant, random, kalman = VARIANTS[name], np.random.default_rng(0), Kalman()
    delay = variant.get("delay", 0)
    agent = MPCAgent(
        linear(**variant.get("problem", {})),
        observer=sensors(**variant.get("observer", {})),
        method=variant.get("method", "ddp"),
        delay=delay,
        restarts=0,
    )
    state, pending, applied, wind = START + 0.3, [np.zeros(1)] * delay, None, 0.0
    for step in range(40):
        reading = C @ state + NOISE * random.standard_normal(2)
        reading[random.random(2) < (0.3 if step else 0)] = np.nan
        if variant.get("gusts"):
            agent.set_parameters(wind=(wind := random.normal()))
        pending.append(agent.act(reading, applied=applied))
        kalman.correct(reading)
        assert agent.state == pytest.approx(kalman.mean, abs=1e-9)
        assert agent.state_covariance == pytest.approx(kalman.covariance, abs=1e-10)
        control = pending.pop(0)
        if variant.get("overrides"):
            control = applied = random.normal(size=1)
        kalman.predict(control + wind)
        state = A @ state + B @ (control + wind) + PROCESS * random.standard_normal(3)


def test_a_schedule_is_read_at_the_right_step():
    winds, offsets = np.sin(np.arange(20.0)), np.cos(np.arange(20.0))
    problem = linear(parameters={"wind": Schedule(winds), "offset": Schedule(offsets)})
    observer = sensors(measurement=lambda x, p: C @ x + p.offset)
    agent, kalman = MPCAgent(problem, observer=observer, method="ddp"), Kalman()
    for wind, offset in zip(winds, offsets, strict=True):
        reading = C @ kalman.mean + 0.05
        control = agent.act(reading + offset)
        kalman.correct(reading)
        assert agent.state == pytest.approx(kalman.mean, abs=1e-9)
        kalman.predict(control + wind)


def test_units_and_offsets_change_nothing():
    units, origin = np.array([1e-6, 1e5, 1.0]), np.array([0, 0, 5e4])
    posed = linear(
        dynamics=lambda x, u: origin + units * (A @ ((x - origin) / units) + B @ u),
        cost=QuadraticCost(goal=origin + units * [1, 0, 0], state_weight=units**-2),
    )
    observer = sensors(
        measurement=lambda x: 1e-9 * C @ ((x - origin) / units),
        measurement_noise=1e-9 * NOISE,
        process_noise=units * PROCESS,
        initial_state=origin + units * START,
        initial_deviation=units * DEVIATION,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        other = MPCAgent(posed, observer=observer, method="ddp")
    agent, random = MPCAgent(linear(), observer=sensors(), method="ddp"), np.random.default_rng(0)
    for step in range(30):  # with a wild reading, and a change
        reading = C @ agent.state + 0.05 * random.normal(size=2) + 4 * (step in (9, 20, 21, 22))
        agent.act(reading, applied=[0])
        other.act(1e-9 * reading, applied=[0])
        assert (other.state - origin) / units == pytest.approx(agent.state, abs=1e-6)


def follow(agent, steps, state, read=lambda step, x: C @ x, problem=None):
    """Noiseless closed loop. Returns the last state, and the errors of the estimates."""
    errors, problem = [], problem or agent.problem
    for step in range(steps):
        control = agent.act(read(step, state))
        errors.append(agent.state - state)
        state = problem.step(state, control)
    return state, np.array(errors)


@pytest.mark.parametrize("wild", [3.0, -1e6, 1e200, np.inf])
def test_a_wild_reading_is_skipped_and_the_other_is_used(wild):
    agent = MPCAgent(linear(), observer=sensors(), method="ddp")
    state, _ = follow(agent, 20, START)
    for _ in range(2):
        twin, reading = copy.deepcopy(agent), C @ state + 0.05
        control = agent.act([reading[0] + wild, reading[1]])
        assert control == pytest.approx(twin.act([np.nan, reading[1]]), abs=1e-9)
        assert agent.state_covariance == pytest.approx(twin.state_covariance)
        state = agent.problem.step(state, control)


@pytest.mark.parametrize("jump", [[5, 0, 0], [0, 8, 0], [1e4, 0, 0]])
def test_a_lasting_change_is_followed(jump):
    agent = MPCAgent(linear(), observer=sensors(), method="ddp")
    state, _ = follow(agent, 20, START)
    _, errors = follow(agent, 12, state + jump)
    assert np.abs(errors[-1]).max() < 0.02 * max(jump)


@pytest.mark.parametrize("noise", [0, 1e-9])
def test_the_covariance_stays_definite_with_sharp_sensors_and_a_vague_start(noise):
    observer = sensors(measurement_noise=noise, process_noise=0, initial_deviation=1e6)
    agent, state = MPCAgent(linear(), observer=observer, method="ddp"), START + 1
    for _ in range(200):
        state, errors = follow(agent, 1, state)
        np.linalg.cholesky(agent.state_covariance)
    assert np.abs(errors).max() < 1e-6


def turned(angle):
    return np.arctan2(np.sin(angle), np.cos(angle))


ANGLE_SENSORS = {
    "plain": (lambda x: x[:1], turned),
    "wrapping": (lambda x: turned(x[:1]), turned),
    "degrees": (lambda x: np.degrees(x[:1]), lambda angle: np.degrees(angle) % 360),
    "cos, sin": (lambda x: [np.cos(x[0]), np.sin(x[0])], lambda a: [np.cos(a), np.sin(a)]),
}


@pytest.mark.parametrize("wraps", [False, True], ids=["free model", "wrapping model"])
@pytest.mark.parametrize("name", ANGLE_SENSORS)
def test_an_angle_is_followed_across_its_cut(name, wraps):
    def spin(x, u):
        angle = x[0] + 0.1 * x[1]
        return [turned(angle) if wraps else angle, x[1] + 0.1 * u[0]]

    cost = QuadraticCost(goal=[0, 2], state_weight=[0, 1])
    problem = Problem(dynamics=spin, cost=cost, state_size=2, control_size=1, horizon=5, angles=[0])
    measurement, read = ANGLE_SENSORS[name]
    observer = Observer(
        measurement=measurement,
        measurement_noise=3 if name == "degrees" else 0.05,
        process_noise=0.05,
        initial_state=[3, 0],
        initial_deviation=[2, 1],
    )
    agent = MPCAgent(problem, observer=observer, method="ddp", restarts=0)
    _, errors = follow(agent, 100, np.array([3.3, 0.5]), lambda _, x: read(x[0]))
    assert np.abs(turned(errors[30:])).max() < 0.02


@pytest.mark.parametrize("missing", [[], [3]])
def test_a_tracker_may_give_either_sign_of_a_quaternion(missing):
    sizes = {"state_size": 4, "control_size": 1, "horizon": 2, "quaternions": [0]}
    problem = Problem(dynamics=lambda x, u: x, cost=QuadraticCost(goal=[1, 0, 0, 0]), **sizes)
    attitude, start = np.array([0.8, 0.6, 0, 0]), {"initial_deviation": 0.01}
    observer = Observer(measurement_noise=0.01, process_noise=0.01, initial_state=attitude, **start)
    agent = MPCAgent(problem, observer=observer, method="ddp")
    for sign in (1, 1, -1):
        reading = sign * attitude
        reading[missing] = np.nan
        agent.act(reading)
    assert np.nanmax(np.abs(agent.prediction_error)) < 0.01


def test_a_bearing_can_be_declared_an_angle():
    cost = QuadraticCost(goal=[-2, -1])
    problem = Problem(
        dynamics=lambda x, u: x + 0.1 * u, cost=cost, state_size=2, control_size=2, horizon=5
    )

    def radar(x):
        return [np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])]

    observer = Observer(
        measurement=radar,
        measurement_noise=0.05,
        process_noise=0.05,
        initial_state=[-2, 0.3],
        initial_deviation=0.2,
        angles=[1],
    )
    agent = MPCAgent(problem, observer=observer, method="ddp")
    state, errors = follow(agent, 30, np.array([-2, 0.3]), lambda _, x: radar(x))
    assert state[1] < -0.5
    assert np.abs(errors).max() < 0.02


@pytest.mark.filterwarnings("ignore", category=BlackBoxWarning)
@pytest.mark.parametrize("kind", ["bounded", "unbounded", "raising"])
def test_a_nearly_empty_tank_keeps_a_finite_estimate(kind):
    def drain(x, u):
        if kind == "raising" and opaque([x[0], 0, 0])[0] < 0:
            raise ValueError("negative level")
        return np.maximum(x + 0.5 * (u - 0.3 * np.sqrt(x)), 0)

    problem = Problem(
        dynamics=drain,
        cost=QuadraticCost(goal=0.01, control_goal=0.03),
        state_size=1,
        control_size=1,
        horizon=4,
        control_bounds=(0, 0.6),
        state_bounds=None if kind == "unbounded" else (0, np.inf),
    )
    observer = Observer(measurement_noise=0.05, process_noise=0.02, initial_state=0.02)
    agent, random = MPCAgent(problem, observer=observer, method="ddp"), np.random.default_rng(1)
    state, errors = np.array([0.02]), []
    for _ in range(60):
        control = agent.act(state + 0.05 * random.normal())
        assert agent.state[0] >= 0
        assert 0 < agent.state_covariance[0, 0] < 0.05**2
        assert math.isfinite(agent.plan.cost)
        errors.append(agent.state[0] - state[0])
        state = problem.step(state, control)
    assert np.std(errors) < 0.03


def swinging(**options):
    observer = Observer(
        measurement=lambda x: x[:1],
        measurement_noise=0.002,
        process_noise=0.001,
        initial_deviation=0.1,
    )
    return MPCAgent(models.pendulum.task(), observer=observer, method="ddp", **options)


def test_states_and_parameters_are_learnt_together():
    agent = swinging(estimate=["mass"])
    plant = agent.problem.replace(parameters={"mass": 1.15})
    state, errors = follow(agent, 100, np.array([0.05, 0]), lambda _, x: x[:1], plant)
    assert agent.parameters["mass"] == pytest.approx(1.15, abs=0.01)
    assert np.cos(state[0]) < -0.999
    assert np.abs(errors[-1]).max() < 1e-3


def test_a_sensors_bias_is_learnt():
    observer = sensors(measurement=lambda x, p: C @ x + np.array([0, p.bias]))
    problem = linear(parameters={"wind": 0.0, "bias": 0.0})
    agent = MPCAgent(problem, observer=observer, estimate={"bias": 1}, method="ddp")
    follow(agent, 60, START, lambda _, x: C @ x + [0, 0.7])
    assert agent.parameters["bias"] == pytest.approx(0.7, abs=0.01)


def test_a_copy_in_mid_episode_takes_the_same_actions_and_reset_starts_anew():
    agent = swinging(estimate=["mass"], delay=1)
    first, _ = follow(agent, 12, np.array([0.05, 0]), lambda _, x: x[:1])
    agent.act([9.0])  # so that there is a surprise to remember
    twin, state = pickle.loads(pickle.dumps(agent)), first
    for _ in range(5):
        control = agent.act(state[:1])
        assert twin.act(state[:1]) == pytest.approx(control, abs=1e-12)
        state = agent.problem.step(state, control)
    assert twin.state_covariance == pytest.approx(agent.state_covariance, rel=1e-12)
    agent.reset()
    assert agent.state.tolist() == [0, 0]
    assert follow(agent, 12, np.array([0.05, 0]), lambda _, x: x[:1])[0].tolist() == first.tolist()


def test_each_row_of_a_batch_has_its_own_filter():
    batch, *singles = (MPCAgent(linear(), observer=sensors(), method="ddp") for _ in range(3))
    for readings in ([[0.4, 0], [0.9, np.nan]], [[np.nan, 0.1], [1.0, 0.2]]):
        expected = [agent.act(row) for agent, row in zip(singles, readings, strict=True)]
        assert batch.predict(np.array(readings))[0] == pytest.approx(np.array(expected))


def test_an_interrupted_step_counts_its_reading_once():
    calls = {"left": np.inf}

    def fragile(x, u):
        calls["left"] -= 1
        if calls["left"] == 0:
            raise KeyboardInterrupt
        return x @ A.T + u @ B.T

    problem = linear(dynamics=fragile, vectorized=True)
    for left in (1, 2, 3, 9):
        agent, twin = (MPCAgent(problem, observer=sensors(), restarts=0) for _ in range(2))
        for each in (agent, twin):
            each.act([0.5, 0])
        twin.act([0.6, 0.1])
        calls["left"] = left
        with pytest.raises(KeyboardInterrupt):
            agent.act([0.6, 0.1])
        agent.act([0.6, 0.1])
        assert agent.state == pytest.approx(twin.state, abs=1e-12)
        assert agent.state_covariance == pytest.approx(twin.state_covariance, abs=1e-12)


def test_what_cannot_be_observed_is_named():
    problem = models.cartpole.task()
    noises = {"measurement_noise": 0.02, "process_noise": 0.01}
    with pytest.warns(UserWarning, match=r"cannot be observed: state 0\b") as caught:
        MPCAgent(problem, observer=Observer(measurement=lambda x: x[1:2], **noises))
    assert "state 1" not in str(caught[0].message)
    twins = linear(
        dynamics=lambda x, u, p: A @ x + p.a * p.b * B @ u, parameters={"a": 1, "b": 2, "c": 3}
    )
    with pytest.warns(UserWarning, match=r"observed: the parameter a, the parameter b\."):
        MPCAgent(twins, observer=sensors(), estimate=["a", "b"])
    with pytest.warns(UserWarning, match=r"observed: the parameter c\."):
        MPCAgent(twins, estimate=["a", "c"])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        observer = Observer(measurement=lambda x: x[:2], **noises)
        MPCAgent(problem, observer=observer, estimate=["pole_mass", "pole_length"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measurement_noise": [1, 2, 3]}, "measurement_noise has 3 entries"),
        ({"measurement_noise": -1}, "standard deviations"),
        ({"process_noise": [1, 2]}, "process_noise has shape"),
        ({"initial_state": [0, np.nan, 0]}, "initial_state contains NaN"),
        ({"measurement": [0, 1]}, "measurement must be a function"),
        ({"measurement": lambda x: x[:0], "measurement_noise": 1}, "no numbers"),
        ({"angles": [2]}, "from 0 to 1"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MPCAgent(linear(), observer=sensors(**changes))


def test_a_measurement_of_the_wrong_size_changes_nothing():
    agent = MPCAgent(linear(), observer=sensors())
    with pytest.raises(ValueError, match=r"shape \(3,\).*measurement has 2"):
        agent.act(np.zeros(3))
    assert agent.state.tolist() == START.tolist()
