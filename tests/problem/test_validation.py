"""A mistake in stating a problem gets an error that names the argument and the cure."""

import numpy as np
import pytest

from fhdp_mpc import Observer, Problem, QuadraticCost, Schedule, SteadyState, rk4, solve


def slide(x, u):
    return [x[1], u[0]]


def problem_with(**changes):
    arguments = {"dynamics": rk4(slide, dt=0.1), "cost": QuadraticCost(), "horizon": 5}
    return Problem(**arguments | {"state_size": 2, "control_size": 1} | changes)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"horizon": 0}, ValueError, "horizon must be at least 1"),
        ({"horizon": 5.0}, TypeError, "horizon must be a whole number"),
        ({"horizon": True}, TypeError, "horizon must be a whole number"),
        ({"state_size": -1}, ValueError, "state_size must be at least 1"),
        ({"control_size": 0}, ValueError, "control_size must be at least 1"),
        ({"control_bounds": (1, -1)}, ValueError, "control_bounds.*index 0.*low <= high"),
        ({"control_bounds": (np.inf, np.inf)}, ValueError, "control_bounds leaves no room"),
        ({"control_bounds": (np.nan, 1)}, ValueError, "control_bounds contains NaN.*±inf"),
        ({"control_bounds": 2.5}, TypeError, r"control_bounds must be a pair \(low, high\)"),
        ({"control_bounds": ([0, 0], 1)}, ValueError, r"control_bounds has shape \(2,\). Give"),
        ({"state_bounds": ([0, 2], [1, 1])}, ValueError, "state_bounds.*index 1.*low <= high"),
        ({"angles": [2]}, ValueError, "angles holds 2. Give indices from 0 to 1"),
        ({"angles": [-1]}, ValueError, "angles must be at least 0"),
        ({"angles": 0}, TypeError, r"angles must list state indices, as in \[0\]"),
        ({"angles": [True, False]}, TypeError, "angles must list state indices"),
        ({"dynamics": None}, TypeError, r"dynamics must be a function f\(x, u\)"),
        ({"dynamics": lambda x: x}, TypeError, r"dynamics has the signature \(x\). Write it as"),
        ({"cost": 1.0}, TypeError, "cost must be a function"),
        ({"cost": lambda x, u, p, t: 0}, TypeError, "cost has the signature"),
        ({"constraints": [slide, 3]}, TypeError, r"constraints\[1\] must be a function"),
        ({"dt": 0.2}, ValueError, "dt is 0.2, but rk4 steps by 0.1"),
        ({"dynamics": slide, "dt": 0}, ValueError, "dt must be .* above 0"),
        ({"vectorized": 1}, TypeError, "vectorized must be True or False"),
        ({"parameters": [1.0]}, TypeError, "parameters must map names to values"),
        ({"parameters": {"pole mass": 1}}, ValueError, "'pole mass'. Use a Python name"),
        ({"parameters": {"lambda": 1}}, ValueError, "'lambda'. Use a Python name"),
        ({"parameters": {"mass": "heavy"}}, TypeError, "'mass'.* must be a number"),
        ({"parameters": {"mass": np.nan}}, ValueError, "'mass'.* contains NaN"),
        ({"limits": (0, 1)}, TypeError, "limits"),
    ],
)
def test_problem(changes, error, message):
    with pytest.raises(error, match=message):
        problem_with(**changes)


@pytest.mark.parametrize("name", ["state_weight", "control_weight", "terminal_weight"])
@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (-1, "is not positive semidefinite.*at least 0"),
        ([1, -1e-12], "is not positive semidefinite"),
        ([[1, 2], [2, 1]], "is not positive semidefinite: it has the eigenvalue -1"),
        ([[1, 1], [0, 1]], r"is not symmetric. Use \(W \+ W.T\) / 2"),
        (np.ones((2, 3)), r"has shape \(2, 3\). Give a scalar, a diagonal or a square matrix"),
        ([], "has shape"),
        ([1, 1, 1], r"has shape \(3,\). Give a scalar, \d diagonal entries"),
        (np.inf, "contains NaN or inf"),
    ],
)
def test_weights(name, weight, message):
    with pytest.raises(ValueError, match=f"{name} {message}"):
        problem_with(cost=QuadraticCost(**{name: weight}))


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"goal": [1, 2, 3]}, ValueError, r"goal has shape \(3,\). Give shape \(2,\)"),
        ({"goal": [0, np.nan]}, ValueError, "goal contains NaN"),
        ({"goal": [0, 1j]}, TypeError, "goal must be .* real numbers"),
        ({"goal": lambda p: [1, 2, 3]}, ValueError, "goal has shape"),
        ({"goal": Schedule(np.zeros((4, 3)))}, ValueError, "Each row of goal's Schedule.*Give"),
        ({"control_goal": [0, 0]}, ValueError, r"control_goal has shape \(2,\)"),
        ({"terminal_weight": "riccati"}, ValueError, 'terminal_weight.*Give numbers, or "lqr"'),
    ],
)
def test_quadratic_cost(settings, error, message):
    with pytest.raises(error, match=message):
        problem_with(cost=QuadraticCost(**settings))


def test_a_singular_weight_is_allowed_its_rounding_errors():
    direction = np.array([0.1, 0.7])
    problem = problem_with(
        cost=QuadraticCost(state_weight=np.outer(direction, direction) - 1e-16 * np.eye(2))
    )
    assert problem.stage_cost([1, 2], 0) == pytest.approx(1.5**2 / 2)


@pytest.mark.parametrize(
    ("rows", "error", "message"),
    [
        ([], ValueError, "Schedule needs at least one row"),
        (1.0, ValueError, "one value for each step"),
        ([[1, 2], [3]], TypeError, "Schedule's rows must be .* rectangular"),
        ([1, np.nan], ValueError, "Schedule's rows contains NaN"),
    ],
)
def test_schedule(rows, error, message):
    with pytest.raises(error, match=message):
        Schedule(rows)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"dt": 0}, ValueError, "dt must be a finite number above 0"),
        ({"dt": np.inf}, ValueError, "dt must be a finite number"),
        ({"dt": "0.1"}, TypeError, "dt must be a finite number"),
        ({"substeps": 0}, ValueError, "substeps must be at least 1"),
        ({"f": lambda x: x}, TypeError, r"rk4's function.*Write it as f\(x, u\)"),
    ],
)
def test_rk4(changes, error, message):
    with pytest.raises(error, match=message):
        rk4(**{"f": slide, "dt": 0.1} | changes)


@pytest.mark.parametrize(
    "use",
    [lambda problem: problem.step([0, 0], [0]), lambda problem: solve(problem, [0, 0])],
    ids=["step", "solve"],
)
@pytest.mark.parametrize(
    ("dynamics", "error", "message"),
    [
        (lambda x, u: [x[0], x[1], u[0]], ValueError, r"dynamics returned shape \(3,\). Return 2"),
        (lambda x, u: None, ValueError, "dynamics returned None. Return real numbers"),
        (rk4(lambda x, u: u, dt=0.1), ValueError, "rk4 returned shape.*one rate for each state"),
        (lambda x, u, p: x * p.mas, AttributeError, "parameter 'mas'. Did you mean 'mass'"),
    ],
)
def test_a_broken_model(use, dynamics, error, message):
    with pytest.raises(error, match=message):
        use(problem_with(dynamics=dynamics, parameters={"mass": 1}))


def test_a_goal_of_the_wrong_kind():
    with pytest.raises(TypeError, match=r"goal has the signature \(x, p\). Write it as f\(p\)"):
        QuadraticCost(goal=lambda x, p: x)
    with pytest.raises(TypeError, match="Give it as the goal"):
        QuadraticCost(control_goal=SteadyState(outputs=[0], setpoint=1))


def test_a_covariance_is_not_taken_for_deviations():
    with pytest.raises(ValueError, match=r"process_noise has shape \(2, 2\).*not a covariance"):
        Observer(measurement_noise=1, process_noise=np.eye(2))


def test_none_is_no_limit():
    problem = problem_with(state_bounds=([None, 0], [1, None]), duration=(1, None))
    assert np.array_equal(problem.state_bounds, [[-np.inf, 0], [1, np.inf]])
    assert problem.duration == (1, np.inf)


def test_an_equality_that_compares_is_refused_each_time():
    problem = problem_with(terminal_equalities=lambda x: [x[0] == 1, x[1]])
    for _ in range(2):
        with pytest.raises(ValueError, match=r"terminal_equalities returned True or False.*a - b"):
            solve(problem, [0, 0])


def test_a_cost_must_be_one_number():
    with pytest.raises(ValueError, match=r"cost returned shape \(2,\). Return one number"):
        solve(problem_with(cost=lambda x, u: x**2), [0, 0])


def test_step_checks_its_point():
    with pytest.raises(ValueError, match=r"x has shape \(1,\). Give shape \(2,\)"):
        problem_with().step([0], [0])
    with pytest.raises(ValueError, match="u contains NaN"):
        problem_with().step([0, 0], np.nan)
