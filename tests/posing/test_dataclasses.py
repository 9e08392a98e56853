"""Problems and solutions under the functions of `dataclasses`."""

import dataclasses
import pickle

import numpy as np
import pytest

from fhdp_mpc import Preview, Problem, QuadraticCost, Schedule, Soft, solve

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
