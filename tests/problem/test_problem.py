"""Calling, copying and pickling a problem."""

import dataclasses
import functools
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest

from fhdp_mpc import Problem, QuadraticCost, Schedule, models, rk4, solve


def scalar(dynamics=lambda x, u, p: x + p.gain * u, **changes):
    """With a gain of g, the optimal control is −g x / (1 + g²)."""
    arguments = {"cost": QuadraticCost(), "parameters": {"gain": 2.0}, "horizon": 1}
    return Problem(dynamics=dynamics, state_size=1, control_size=1, **arguments | changes)


class Plant:
    def with_p(self, x, u, p):
        return x + p.gain * u

    def __call__(self, x, u, factor=3.0):
        return x + factor * u


@pytest.mark.parametrize(
    ("dynamics", "gain"),
    [
        (lambda x, u: x + u, 1),
        (lambda x, u, p: x + p.gain * u, 2),
        (lambda x, u, anything: x + anything["gain"] * u, 2),
        (lambda x, u, p, g=3.0: x + p.gain * g * u, 6),
        (lambda x, u, g=3.0: x + g * u, 3),
        (lambda x, u, p=3.0: x + p * u, 3),
        (lambda x, u, *, g=3.0: x + g * u, 3),
        (lambda x, u, *rest: x + (1 + len(rest)) * u, 1),
        (functools.partial(lambda x, u, g: x + g * u, g=4.0), 4),
        (Plant().with_p, 2),
        (Plant(), 3),
        (rk4(lambda x, u, g=3.0: g * u, dt=1), 3),
        (rk4(lambda x, u, p: p.gain * u, dt=1), 2),
    ],
)
def test_p_is_passed_only_where_it_has_no_default(dynamics, gain):
    problem = scalar(dynamics)
    assert problem.step(0, 1) == pytest.approx([gain])
    assert solve(problem, 1).controls.item() == pytest.approx(-gain / (1 + gain**2), rel=1e-5)


def test_a_model_may_change_its_arguments():
    def overwrite(x, u, p):
        x += u
        u[:] = p.offsets[:] = 9
        return x

    problem, x, u = scalar(overwrite, parameters={"offsets": [0.0]}), np.ones(1), np.ones(1)
    assert problem.step(x, u) == 2
    assert (x, u, problem.parameters["offsets"]) == (1, 1, 0)


@pytest.mark.parametrize("weight", [2, [2, 2], 2 * np.eye(2)])
def test_the_quadratic_cost_has_its_half_and_wraps_declared_angles(weight):
    cost = QuadraticCost(goal=[3, 1], state_weight=weight, control_weight=4, control_goal=1)
    problem = models.pendulum.benchmark().replace(cost=cost)
    assert problem.stage_cost([-3, 8], 3) == pytest.approx(36 + 49 + 8)
    wrapped = problem.replace(angles=[0]).stage_cost([-3, 8], 3)
    assert wrapped == pytest.approx((2 * np.pi - 6) ** 2 + 49 + 8)


def test_a_schedule_holds_its_last_row():
    problem = scalar(
        parameters={"gain": Schedule([1, 2, 3])}, cost=QuadraticCost(goal=Schedule([0, 2]))
    )
    assert [problem.step(0, 1, time=time).item() for time in (0, 1, 2, 99)] == [1, 2, 3, 3]
    assert [problem.stage_cost(0, 0, time=time) for time in (0, 1, 2, 99)] == [0, 2, 2, 2]


def test_later_edits_of_the_arguments_do_not_reach_a_problem_or_its_copies():
    goal, weight, high, gain, rows = (np.ones(1) for _ in range(5))
    problem = scalar(
        cost=QuadraticCost(goal=goal, state_weight=weight, control_goal=Schedule(rows)),
        control_bounds=(0, high),
        parameters={"gain": gain},
    )
    for array in (goal, weight, high, gain, rows):
        array[:] = 7
    for each in (problem, problem.replace(horizon=2), pickle.loads(pickle.dumps(problem))):
        assert (each.step(0, 1), each.control_bounds[1], each.stage_cost(0, 0)) == (1, 1, 1)


def test_a_problem_is_frozen():
    problem = scalar(control_bounds=(-1, 1))
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.horizon = 2
    with pytest.raises(TypeError):
        problem.parameters["gain"] = 3
    with pytest.raises(ValueError, match="read-only"):
        problem.control_bounds[0][0] = 0


def test_replace_merges_parameters_and_leaves_the_original():
    original = models.pendulum.task()
    changed = original.replace(horizon=7, parameters={"mass": 2, "goal": [1, 0]})
    assert (changed.horizon, changed.angles, changed.control_bounds[1]) == (7, (0,), 2.5)
    assert (changed.parameters["mass"], changed.parameters["length"]) == (2, 0.5)
    assert changed.stage_cost([1, 0], 0) == 0
    assert (original.horizon, original.parameters["mass"]) == (50, 1)


def test_a_new_cost_brings_its_own_goal():
    problem = scalar().replace(parameters={"goal": 5}).replace(cost=QuadraticCost(goal=1))
    assert problem.stage_cost(1, 0) == 0


def test_new_dynamics_bring_their_own_step_and_inverse():
    problem = scalar(rk4(lambda x, u: u, dt=0.1))
    slower = problem.replace(dynamics=rk4(lambda x, u: u, dt=0.5))
    assert (slower.dt, slower.backward_dynamics([0], [1])) == (0.5, pytest.approx([-0.5]))
    assert problem.replace(dynamics=lambda x, u: x + u).backward_dynamics is None


def test_a_goal_that_follows_a_parameter_survives_replace():
    problem = models.quadcopter.benchmark()
    heavier = problem.replace(parameters={**problem.parameters, "mass": 1.0})
    assert heavier.parameters["control_goal"][0] == 9.81


def test_replace_checks_its_arguments():
    with pytest.raises(TypeError, match=r"'horizn'. Did you mean 'horizon'"):
        scalar().replace(horizn=3)
    with pytest.raises(ValueError, match="horizon must be at least 1"):
        scalar().replace(horizon=0)


def test_lambdas_and_closures_pickle_into_a_new_process():
    offset = 1.0
    problem = scalar(
        rk4(lambda x, u, p: p.gain * u, dt=1),
        cost=lambda x, u: u @ u / 2,
        terminal_cost=lambda x: (x[0] - offset) ** 2 / 2,
        parameters={"gain": Schedule([2, 5])},
    )
    here = solve(problem, 6).controls.item()  # what this compiles must stay behind
    script = (
        "import pickle, sys, fhdp_mpc; problem = pickle.load(sys.stdin.buffer);"
        "print(fhdp_mpc.solve(problem, 6).controls.item())"
    )
    there = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(problem))
    assert float(there) == here == pytest.approx(-2, rel=1e-5)


def test_either_goal_may_read_the_other():
    def posed(**goals):
        return Problem(
            dynamics=lambda x, u: x + u,
            cost=QuadraticCost(**goals),
            state_size=1,
            control_size=1,
            horizon=2,
            parameters={"load": 2.0},
        )

    reading = posed(goal=lambda p: p.control_goal, control_goal=lambda p: p.load)
    assert reading.parameters["goal"] == [2]
    with warnings.catch_warnings(action="error"):
        allowed = posed(goal=lambda p: p.load, control_goal=lambda p: 3 * p.goal)
    assert allowed.parameters["control_goal"] == [6]
