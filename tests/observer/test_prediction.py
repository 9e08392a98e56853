"""Correlated noises, steps that run late, and a plant that does not follow its model."""

import numpy as np
import pytest

from fhdp_mpc import MPCAgent, Observer, Preview, Problem, QuadraticCost, Schedule, models, rk4

WRONG = "does not follow the model"
LINE = Problem(
    dynamics=rk4(lambda x, u, p: p.gain * u, dt=0.1),
    cost=QuadraticCost(goal=[9], state_weight=1, control_weight=1e-6),
    state_size=1,
    control_size=1,
    horizon=5,
    control_bounds=(-1, 1),
    parameters={"gain": 1.0},
)
A, B = np.array([[1, 0.1], [0, 1]]), np.array([0.005, 0.1])
CART = LINE.replace(
    dynamics=lambda x, u: A @ x + B * u,
    cost=QuadraticCost(goal=[9, 0], state_weight=1, control_weight=0.1),
    state_size=2,
    dt=0.1,
)


def test_correlated_readings_of_one_state():
    observer = Observer(
        measurement=lambda x: [x[0], x[0]],
        measurement_covariance=[[1, 1.8], [1.8, 4]],
        process_noise=0,
    )
    agent = MPCAgent(LINE, method="ddp", observer=observer)
    agent.act([1, 2])
    assert agent.state == pytest.approx(0.277778, abs=1e-6)


@pytest.mark.parametrize("rank", [2, 3])
def test_correlated_noises_gaps_and_late_steps_give_kalmans_filter(rank):
    random, c = np.random.default_rng(rank), np.array([[1.0, 0], [1, 1], [0, 2]])
    q, r = (each @ each.T for each in (random.normal(size=(2, 2)), random.normal(size=(3, rank))))
    observer = Observer(measurement=lambda x: c @ x, measurement_covariance=r, process_covariance=q)
    agent, x, p, steps = MPCAgent(CART, method="ddp", observer=observer), np.zeros(2), np.eye(2), 1
    for step in range(12):
        seen, s = np.arange(3) != step % 4, c @ p @ c.T + r
        error = np.where(seen, 0.5 * np.linalg.cholesky(s) @ random.normal(size=3), np.nan)
        u = agent.act(c @ x + error, elapsed=0.1 * steps)
        gain = p @ c[seen].T @ np.linalg.inv(s[np.ix_(seen, seen)])
        x, p = x + gain @ error[seen], p - gain @ c[seen] @ p
        assert agent.prediction_error == pytest.approx(error, abs=1e-7, nan_ok=True)
        assert agent.state == pytest.approx(x, abs=1e-7)
        assert agent.state_covariance == pytest.approx(p, abs=1e-7)
        for _ in range(steps := 1 + step % 3):
            x, p = A @ x + B * u, A @ p @ A.T + q


@pytest.mark.parametrize("elapsed", [0.4, 0.25, 0.03, 0])
def test_a_step_that_ran_late(elapsed):
    observer = Observer(measurement_noise=0.1, process_noise=0.1, initial_deviation=0)
    agent, exact = MPCAgent(LINE, method="ddp", observer=observer), MPCAgent(LINE, method="ddp")
    assert agent.act([0]) == exact.act([0]) == 1
    agent.act([np.nan], elapsed=elapsed)
    exact.act([0.5], elapsed=elapsed)
    assert agent.state == pytest.approx(elapsed)
    assert agent.state_covariance == pytest.approx(0.1 * elapsed, abs=1e-9)
    assert exact.prediction_error == pytest.approx(0.5 - elapsed)


@pytest.mark.parametrize("observer", [None, Observer(measurement_noise=0.1, process_noise=0.1)])
def test_each_part_of_a_late_step_has_its_own_time_and_row(observer):
    dynamics = rk4(lambda x, u, p: p.gain * u + np.sin(3 * p.time), dt=0.1)
    problem = LINE.replace(dynamics=dynamics, parameters={"gain": Schedule(np.arange(1.0, 20))})
    agent, x = MPCAgent(problem, method="ddp", observer=observer), np.zeros(1)
    for time in range(0, 12, 3):
        u = agent.act(x, elapsed=0.3)
        assert agent.prediction_error == pytest.approx(0, abs=1e-9)
        for late in range(3):
            x = problem.step(x, u, time=time + late)


def test_late_steps_do_not_bias_an_estimate():
    agent, x = MPCAgent(LINE, method="ddp", estimate=["gain"]), np.zeros(1)
    assert agent.parameter_deviations == {"gain": pytest.approx(0.2)}
    for _ in range(15):
        x = x + 0.25 * 1.1 * agent.act(x, elapsed=0.25)
    assert agent.parameters["gain"] == pytest.approx(1.1, abs=0.005)
    assert 0 < agent.parameter_deviations["gain"] < 0.02
    assert MPCAgent(LINE).parameter_deviations == {}


def test_a_schedule_keeps_to_the_clock_and_a_new_preview_to_its_step():
    goals = 0.01 * np.arange(20.0)[:, np.newaxis]
    agent = MPCAgent(LINE.replace(parameters={"goal": Schedule(goals)}), method="ddp")
    for _ in range(5):  # the last starts 4 × 1.25 steps after the first
        agent.act([0], elapsed=0.125)
    assert agent.plan.states[1] == pytest.approx(goals[6], abs=1e-4)
    agent.set_parameters(goal=Preview(goals))
    agent.act([0], elapsed=0.3)
    assert agent.plan.states[1] == pytest.approx(goals[1], abs=1e-4)


def test_a_bad_elapsed_is_refused_with_nothing_changed():
    agent = MPCAgent(LINE, method="ddp")
    agent.act([0])
    for elapsed in (-0.1, np.nan, 1.7e9):
        with pytest.raises(ValueError, match="elapsed"):
            agent.act([0], elapsed=elapsed)
    agent.act([0.1])
    assert agent.prediction_error == pytest.approx(0)
    with pytest.raises(ValueError, match="Give the problem a dt"):
        MPCAgent(CART.replace(dt=None), method="ddp").act([0, 0], elapsed=0.1)


def test_the_error_counts_from_what_acted_and_from_the_parameters_of_its_step():
    agent = MPCAgent(LINE, method="ddp")
    assert agent.prediction_error is None
    agent.act([0])
    agent.set_parameters(gain=2.0)
    agent.act([0.13])
    assert agent.prediction_error == pytest.approx(0.03)
    agent.act([0.23], applied=[0.5])
    assert agent.prediction_error == pytest.approx(0)


def complaints(*, sign=1.0, noise=0.0, sensing=0.0, push=0.0, steps=100, **options):
    """The steps at which the pendulum's agent says that its model is wrong."""
    problem, random = models.pendulum.task(), np.random.default_rng(0)
    agent, x, said = MPCAgent(problem, method="ddp", **options), np.zeros(2), []
    for step in range(steps):
        u = agent.act(x + sensing * random.standard_normal(2))
        said += [step] * (WRONG in agent.plan.message)
        x = problem.step(x, sign * u) + noise * random.standard_normal(2) + push * (step % 40 == 30)
    return said


@pytest.mark.parametrize(
    "options",
    [{}, {"noise": 0.02}, {"observer": Observer(measurement_noise=0.01, process_noise=0.01)}],
)
def test_a_motor_that_is_wired_backwards_is_reported(options):
    assert complaints(sign=-1, steps=60, **options)[-15:] == list(range(45, 60))


@pytest.mark.parametrize(
    "options", [{"noise": 0.3}, {"sensing": 0.3}, {"push": 3.0}, {"sign": 0.9}]
)
def test_noise_pushes_and_a_small_error_are_not(options):
    assert not complaints(steps=90, **options)
