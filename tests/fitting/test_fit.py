"""`fit` against simulated truth, closed forms and a Kalman filter written out in NumPy."""

import pickle

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize_scalar

from benchmarks.fitting import (
    CARTPOLE,
    CARTPOLE_TRUTH,
    ENCODER,
    PENDULUM,
    PENDULUM_TRUTH,
    POSITIONS,
    cartpole_log,
    errors_in_deviations,
    pendulum_log,
    simulate,
)
from fhdp_mpc import Observer, Problem, QuadraticCost, Schedule, fit

CONTROLS, ANGLES = pendulum_log(0)
STATES = simulate(PENDULUM.replace(parameters=PENDULUM_TRUTH), CONTROLS)


def scalar(dynamics, **parameters):
    sizes = {"state_size": 1, "control_size": 1, "horizon": 2}
    return Problem(dynamics=dynamics, cost=QuadraticCost(), parameters=parameters, **sizes)


def assert_right(found, truth=PENDULUM_TRUTH, accuracy=0.02):
    assert found.message.startswith("Converged")
    assert np.abs(errors_in_deviations(found, truth)).max() < 3.5
    assert found.parameters == pytest.approx(truth, rel=accuracy)


@pytest.fixture(scope="module")
def clean():
    return fit(PENDULUM, CONTROLS, ANGLES, observer=ENCODER)


def test_with_no_process_noise_it_is_least_squares(clean):
    def residuals(values):
        model = PENDULUM.replace(parameters=dict(zip(PENDULUM_TRUTH, values, strict=True)))
        return (simulate(model, CONTROLS)[:, :1] - ANGLES).ravel() / 0.02

    best = least_squares(residuals, list(PENDULUM_TRUTH.values()))
    deviations = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert np.abs((list(clean.parameters.values()) - best.x) / deviations).max() < 0.05
    assert list(clean.deviations.values()) == pytest.approx(deviations, rel=0.01)
    assert clean.states == pytest.approx(simulate(clean.problem, CONTROLS), abs=1e-9)


def test_with_process_noise_it_is_the_gaussian_likelihood_and_smoother():
    """The whole log is one Gaussian vector, so both have closed forms."""
    rng, count = np.random.default_rng(0), 120
    controls, lags = rng.normal(size=count), np.subtract.outer(*[np.arange(count)] * 2)
    noises = np.append(1.0, np.full(count - 1, 0.5))

    def moments(pole):
        response = np.tril(pole ** np.abs(lags))
        return response @ np.append(0, controls[:-1]), response * noises

    mean, root = moments(0.8)
    readings = mean + root @ rng.normal(size=count) + 0.7 * rng.normal(size=count)
    seen = rng.random(count) < 0.7

    def cost_and_states(pole):
        mean, root = moments(pole)
        covariance = root[seen] @ root[seen].T + 0.49 * np.eye(seen.sum())
        weights = np.linalg.solve(covariance, (readings - mean)[seen])
        cost = (readings - mean)[seen] @ weights + np.linalg.slogdet(covariance)[1]
        return cost, mean + root @ root[seen].T @ weights

    observer = Observer(measurement_noise=0.7, process_noise=0.5)
    problem = scalar(lambda x, u, p: p.pole * x + u, pole=0.3)
    found = fit(problem, controls, np.where(seen, readings, np.nan), observer=observer)
    best = minimize_scalar(lambda pole: cost_and_states(pole)[0], bounds=(0, 1)).x
    assert found.parameters["pole"] == pytest.approx(best, abs=0.05 * found.deviations["pole"])
    assert found.states[:, 0] == pytest.approx(cost_and_states(found.parameters["pole"])[1])


def test_correlated_sensors_with_gaps_give_generalised_least_squares():
    rng, covariance = np.random.default_rng(0), np.array([[1, 1.8], [1.8, 4]])
    readings = 3 + rng.multivariate_normal([0, 0], covariance, 50)
    readings[:10, 0] = np.nan
    observer = Observer(
        measurement=lambda x, p: [p.level, p.level],
        measurement_covariance=covariance,
        process_noise=0,
    )
    found = fit(scalar(lambda x, u, p: x, level=1.0), np.zeros(50), readings, observer=observer)
    weights = np.r_[[[0, 1 / 4]] * 10, [np.linalg.solve(covariance, [1, 1])] * 40]
    assert found.parameters["level"] == pytest.approx(
        np.nansum(weights * readings) / weights.sum(), abs=0.005
    )
    assert found.deviations["level"] == pytest.approx(weights.sum() ** -0.5)


def test_the_model_may_read_the_time():
    problem = scalar(lambda x, u, p: 0.5 * x + u + p.gain * np.sin(p.time), gain=-1.0).replace(
        dt=0.1
    )
    plant, states = problem.replace(parameters={"gain": 2.0}), np.zeros((60, 1))
    for k in range(59):
        states[k + 1] = plant.step(states[k], CONTROLS[k], time=k)
    assert fit(problem, CONTROLS[:60], states).parameters["gain"] == pytest.approx(2)


def test_the_intervals_hold_the_truth():
    errors = []
    for seed in range(25):
        noisy = STATES[:, :1] + 0.02 * np.random.default_rng(seed).normal(size=(400, 1))
        found = fit(PENDULUM, CONTROLS, noisy, observer=ENCODER)
        errors.append(errors_in_deviations(found, PENDULUM_TRUTH))
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("guess", [(0.4, 0.2, 0.5), (4.0, 1.5, 0.01), (0.5, 1.4, 0.1)])
def test_a_poor_guess_finds_the_same_optimum(guess, clean):
    problem = PENDULUM.replace(parameters=dict(zip(PENDULUM_TRUTH, guess, strict=True)))
    found = fit(problem, CONTROLS, ANGLES, observer=ENCODER)
    assert found.parameters == pytest.approx(clean.parameters, rel=3e-4)


def test_an_unstable_plant_under_feedback():
    guess = CARTPOLE.replace(parameters={"pole_mass": 1.5, "pole_length": 0.25})
    found = fit(guess, *cartpole_log(1, 1500), estimate=list(CARTPOLE_TRUTH), observer=POSITIONS)
    assert_right(found, CARTPOLE_TRUTH, accuracy=0.15)


@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_without_an_observer_the_noise_is_found(noise):
    readings = STATES + noise * np.random.default_rng(0).normal(size=STATES.shape)
    assert_right(fit(PENDULUM, CONTROLS, readings), accuracy=max(noise, 1e-7))


def test_noise_that_is_understated_is_found_and_said(clean):
    observer = Observer(measurement=lambda x: x[:1], measurement_noise=0.002, process_noise=0)
    found = fit(PENDULUM, CONTROLS, ANGLES, observer=observer)
    assert_right(found)
    assert "measurement_noise=[0.02" in found.message
    assert found.deviations["mass"] > 0.9 * clean.deviations["mass"]


def test_wild_readings_are_skipped_and_counted():
    readings = ANGLES.copy()
    readings[[30, 31, 200], 0] = 65535, -1e9, readings[200, 0] + 0.5
    readings[0] = readings[100:110] = 9999
    found = fit(PENDULUM, CONTROLS, readings, observer=ENCODER)
    assert_right(found)
    assert "skipped: 14" in found.message


def test_a_reading_that_wraps(clean):
    observer = Observer(
        measurement=lambda x: x[:1], measurement_noise=0.02, process_noise=0, initial_deviation=0
    )
    found = fit(PENDULUM.replace(angles=[0]), CONTROLS, ANGLES % (2 * np.pi), observer=observer)
    assert found.parameters == pytest.approx(clean.parameters, rel=1e-4)


def test_several_logs_share_the_parameters(clean):
    found = fit(PENDULUM, [CONTROLS, CONTROLS[:, 0]], [ANGLES, ANGLES[:, 0]], observer=ENCODER)
    assert found.parameters == pytest.approx(clean.parameters, rel=1e-4)
    assert found.deviations["mass"] == pytest.approx(clean.deviations["mass"] / 2**0.5, rel=0.01)
    assert [each.shape for each in found.states] == [(400, 2)] * 2


def test_data_frames_with_gaps(tmp_path):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"torque": CONTROLS[:, 0], "$angle": ANGLES[:, 0]}, dtype="Float64")
    frame.loc[::3, "$angle"] = pandas.NA
    found = fit(PENDULUM, frame[["torque"]], frame["$angle"], observer=ENCODER)
    assert_right(found)
    assert "266 readings" in found.message
    found.save_plot(tmp_path / "fit.svg")
    assert "$angle" in (tmp_path / "fit.svg").read_text("utf-8")


def test_a_sheets_empty_last_rows_are_left_out(clean):
    padded = (np.r_[each, np.full((3, 1), np.nan)] for each in (CONTROLS, ANGLES))
    assert fit(PENDULUM, *padded, observer=ENCODER).parameters == clean.parameters


def test_a_tracker_may_flip_the_sign_of_a_quaternion():
    def turn(x, u, p):
        return [*(x[:4] + 0.05 * x[4] * np.array([-x[1], x[0], -x[3], x[2]])), p.gain * u[0]]

    sizes = {"state_size": 5, "control_size": 1, "horizon": 2, "quaternions": [0]}
    cost, states = QuadraticCost(goal=np.eye(5)[0]), [np.eye(5)[0]]
    problem = Problem(dynamics=turn, cost=cost, parameters={"gain": 1.3}, **sizes)
    for control in CONTROLS[:59]:
        states.append(problem.step(states[-1], control))
    readings = np.array(states)[:, :4] * np.random.default_rng(0).choice([-1, 1], (60, 1))
    tracker = Observer(
        measurement=lambda x: x[:4],
        measurement_noise=0.01,
        process_noise=0,
        initial_state=states[0],
        initial_deviation=0.01,
    )
    found = fit(problem.replace(parameters={"gain": 1}), CONTROLS[:60], readings, observer=tracker)
    assert found.message == "Converged on 240 readings."
    assert found.parameters["gain"] == pytest.approx(1.3, abs=1e-3)


def test_it_names_what_the_log_cannot_tell():
    problem = scalar(
        lambda x, u, p: p.pole * x + p.gain / p.mass * u + 0 * p.wind,
        pole=0.5,
        gain=2.0,
        mass=3.0,
        wind=1.0,
    )
    states = simulate(problem.replace(parameters={"pole": 0.8, "gain": 3.0}), CONTROLS)
    readings = states + 0.01 * np.random.default_rng(0).normal(size=states.shape)
    found = fit(
        problem, CONTROLS, readings, observer=Observer(measurement_noise=0.01, process_noise=0)
    )
    assert "cannot tell apart gain and mass:" in found.message
    assert "cannot tell the value of wind," in found.message
    assert [np.isinf(each) for each in found.deviations.values()] == [False, True, True, True]
    assert found.parameters["gain"] / found.parameters["mass"] == pytest.approx(1, rel=0.005)
    assert found.parameters["wind"] == pytest.approx(1)
    assert abs(found.parameters["pole"] - 0.8) < 3 * found.deviations["pole"]


def test_a_prior_counts_as_a_reading_and_lets_a_value_change_sign():
    problem = scalar(lambda x, u, p: x, bias=0.01)
    observer = Observer(
        measurement=lambda x, p: x + p.bias,
        measurement_noise=1.0,
        process_noise=0,
        initial_deviation=0,
    )
    found = fit(problem, [0] * 4, [-1, -2, 0, -1], estimate={"bias": 0.5}, observer=observer)
    assert found.parameters["bias"] == pytest.approx((0.01 - 1) / 2, abs=1e-3)
    assert found.deviations["bias"] == pytest.approx(8**-0.5, rel=1e-3)


def test_arrays_schedules_and_moves():
    load = Schedule(np.sin(np.arange(400) / 9))
    problem = scalar(lambda x, u, p: p.row[0] * x + p.row[1] * u + p.load, row=[1, 1], load=load)
    problem, states = problem.replace(rate_weight=1.0), np.zeros((400, 1))
    for k in range(399):
        states[k + 1] = 0.7 * states[k] - 0.2 * CONTROLS[k] + load.rows[k]
    assert fit(problem, CONTROLS[:-1], states).parameters["row"] == pytest.approx([0.7, -0.2])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_black_box(dtype):
    def step(x, u, p):
        return (x + 0.1 * (p.gain * u - p.drag * np.tanh(x))).astype(dtype)

    truth, problem = {"gain": 2.0, "drag": 3.0}, scalar(step, gain=1.0, drag=1.5)
    states = simulate(problem.replace(parameters=truth), CONTROLS[:60])
    readings = states + 0.01 * np.random.default_rng(0).normal(size=states.shape)
    observer = Observer(measurement_noise=0.01, process_noise=1e-3)
    assert_right(
        fit(problem.replace(vectorized=True), CONTROLS[:60], readings, observer=observer), truth
    )


def test_a_fit_survives_pickling(clean, tmp_path):
    twin = pickle.loads(pickle.dumps(clean))
    assert str(twin) == str(clean) and "mass = 1.295 ± 0.003" in str(twin)
    twin.save_plot(tmp_path / "fit.png")
    assert twin.problem.parameters["mass"] == clean.parameters["mass"]


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"controls": CONTROLS[:300]}, "300 rows and measurements has 400"),
        ({"controls": np.where(np.arange(400) == 7, np.nan, 0)}, "NaN or inf in row 7"),
        ({"controls": [CONTROLS] * 2}, "2 logs"),
        ({"measurements": STATES}, r"shape \(400, 2\). Give \(T, 1\)"),
        ({"measurements": ANGLES * np.nan}, "no reading"),
        ({"measurements": "log.csv"}, "Read the file first"),
        ({"measurements": ["0,5"] * 400}, "decimal"),
        ({"measurements": STATES * [1, np.nan], "observer": None}, "State 1 has no reading"),
        ({"estimate": ["mas"]}, "Did you mean 'mass'"),
        ({"estimate": []}, "from 1 to 200"),
        ({"problem": scalar(lambda x, u, p: np.log(x - p.level), level=1.0)}, "NaN or inf"),
    ],
)
def test_bad_input_is_named(changes, said):
    good = {"problem": PENDULUM, "controls": CONTROLS, "measurements": ANGLES, "observer": ENCODER}
    with pytest.raises((TypeError, ValueError), match=said):
        fit(**good | changes)
