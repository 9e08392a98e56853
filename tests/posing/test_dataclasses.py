"""Problems and solutions under the functions of `dataclasses`."""

import dataclasses
import pickle

import numpy as np
import pytest

from fhdp_mpc import (
    Preview,
    Problem,
    QuadraticCost,
    Schedule,
    Soft,
    SteadyState,
    models,
    rk4,
    solve,
)

CLIMBER = Problem(
    dynamics=lambda x, u: x + u,
    cost=QuadraticCost(goal=[10], control_weight=0),
    state_size=1,
    control_size=1,
    horizon=3,
)


@pytest.mark.parametrize(
    ("bounds", "states"),
    [
        ({"state_bounds": Soft((None, 2), quadratic=1)}, [6, 6, 6]),  # halfway to the goal
        ({"control_bounds": (0, Schedule([1, 2, 3]))}, [1, 3, 6]),
        ({"rate_bounds": (-9, Preview([1, 0, 2]))}, [1, 2, 5]),
    ],
)
def test_replace_keeps_soft_and_scheduled_bounds(bounds, states):
    problem = dataclasses.replace(CLIMBER.replace(horizon=5, **bounds), horizon=3)
    for each in (problem, dataclasses.replace(pickle.loads(pickle.dumps(problem)))):
        assert solve(each, [0], method="ddp").states[1:, 0] == pytest.approx(states, abs=1e-4)


def test_replace_keeps_a_steady_state():
    leaky = CLIMBER.replace(
        dynamics=lambda x, u, p: p.kept * x + u,
        cost=QuadraticCost(goal=SteadyState(outputs=[0], setpoint=2)),
        parameters={"kept": 0.5},
    )
    longer = dataclasses.replace(leaky, horizon=5)
    leakier = dataclasses.replace(longer, parameters={**longer.parameters, "kept": 0.25})
    assert longer.parameters["control_goal"] == pytest.approx([1])
    assert leakier.parameters["control_goal"] == pytest.approx([1.5])


def test_replace_keeps_nothing_that_followed_from_what_it_changes():
    pendulum, quadcopter = models.pendulum.task(), models.quadcopter.task()
    moved = dataclasses.replace(pendulum, cost=QuadraticCost(goal=[1, 0]))
    assert list(moved.parameters["goal"]) == [1, 0] and moved.parameters["mass"] == 1
    sliding = dataclasses.replace(pendulum, dynamics=rk4(lambda x, u: [u[0], 0], dt=0.5))
    assert sliding.dt == 0.5 and sliding.backward_dynamics([0, 0], [2]) == pytest.approx([-1, 0])
    heavy = dataclasses.replace(quadcopter, horizon=5).replace(parameters={"mass": 2})
    assert heavy.parameters["control_goal"][0] == pytest.approx(2 * 9.81)


def test_a_cost_function_that_replace_puts_in_can_read_the_goal():
    problem = dataclasses.replace(CLIMBER, cost=lambda x, u, p: abs(x - p.goal))
    assert problem.stage_cost([3], [0]) == 7


def test_a_solutions_fields_are_plain_data_and_replace_keeps_the_rest():
    solution = solve(CLIMBER.replace(state_bounds=(None, 2)), [0], method="ddp")
    assert list(dataclasses.asdict(solution)) == [
        *("states", "controls", "gains", "cost", "status", "iterations", "cost_history"),
        *("constraint_violation", "goal_distance", "duration"),
    ]
    changed = dataclasses.replace(solution, cost=1.0)
    for each in (changed, pickle.loads(pickle.dumps(changed))):
        assert each.cost == 1 and each.message == solution.message != ""
        assert np.ravel(each.multipliers["state_bounds"]) == pytest.approx([0, 8, 8, 8], abs=1e-3)
