"""A multiplier is the fall in the optimal cost for each unit by which a limit is relaxed."""

import numpy as np
import pytest

from fhdp_mpc import MPCAgent, Schedule, Soft, solve
from tests.posing.cart import CART, GOAL, HORIZON, METHODS, speed_limit

STEP = 1e-3


def relaxed(function):
    return lambda x, u, p: function(x, u) - p.room


def relaxed_at_end(function):
    return lambda x, p: function(x) - p.room


def with_room(argument, function, rows=1):
    problem = CART.replace(**{argument: function}, parameters={"room": np.zeros(rows)})
    return argument, lambda room: problem.replace(parameters={"room": Schedule(room)}), rows


def bounded(argument, low, high, **others):
    low, high = np.array(low, ndmin=1), np.array(high, ndmin=1)

    def pose(room):
        return CART.replace(**{argument: (Schedule(low - room), Schedule(high + room))}, **others)

    return argument, pose, len(low)


# By name: the argument, the problem with each row of each stage relaxed, and the number of rows.
KINDS = {
    "control bounds": bounded("control_bounds", -0.2, 1),
    "control bounds beside others": bounded(
        "control_bounds", -0.2, 1, state_bounds=speed_limit(0.4)
    ),
    "state bounds": bounded("state_bounds", [-9, -9], [0.45, 0.3]),
    "rate bounds": bounded("rate_bounds", -0.2, 0.4),
    "constraints": with_room("constraints", relaxed(lambda x, u: x[1] + 0.2 * u[0] - 0.4)),
    "soft": with_room("constraints", Soft(relaxed(lambda x, u: u - 0.5), linear=0.1, quadratic=1)),
    "equalities": with_room("equalities", relaxed(lambda x, u: u[0] + 3 * x[0] + x[1] - 1.5)),
    "terminal": with_room("terminal_constraints", relaxed_at_end(lambda x: x @ x - 0.25)),
    "terminal equalities": with_room("terminal_equalities", relaxed_at_end(lambda x: x - GOAL), 2),
}


@pytest.mark.parametrize("kind", KINDS)
def test_multipliers_are_the_slopes_of_the_optimal_cost(kind):
    argument, pose, rows = KINDS[kind]
    problem = pose(np.zeros((HORIZON + 1, rows)))
    found = [solve(problem, [0, 0], method=each).multipliers[argument] for each in METHODS]
    agent = MPCAgent(problem, tolerance=1e-9)
    agent.act([0, 0])
    found.append(agent.plan.multipliers[argument])
    first = HORIZON if argument.startswith("terminal") else 0
    for direction in np.random.default_rng(0).uniform(-1, 1, (2, HORIZON + 1, rows)):
        tight, loose = (solve(pose(h * direction), [0, 0], method="ddp") for h in (-STEP, STEP))
        slope = (tight.cost - loose.cost) / (2 * STEP)
        assert abs(slope) > 1e-2
        for multipliers in found:
            predicted = np.sum(multipliers * direction[first : first + len(multipliers)])
            assert predicted == pytest.approx(slope, rel=5e-3, abs=5e-4)
    if "equalities" in argument:
        assert found[0].min() < 0 < found[0].max()
    else:
        assert found[0].min() >= 0


def test_violations_are_by_stage_and_row_and_a_soft_one_counts_in_the_cost_alone():
    problem = CART.replace(
        state_bounds=Soft(speed_limit(0.3), linear=0.2),
        constraints=[lambda x, u: u - 9, Soft(lambda x, u: [x[0] - 0.4, -u[0]], quadratic=[1, 3])],
    )
    solution = solve(problem, [0, 0])
    x, u = solution.states, solution.controls[:, 0]
    speeding = np.maximum(x[:, 1] - 0.3, 0)
    others = np.maximum(np.column_stack([u - 9, x[:-1, 0] - 0.4, -u]), 0)
    assert speeding.max() > 0.01 and others[:, 1:].max(axis=0).min() > 1e-3
    assert solution.violations["state_bounds"] == pytest.approx(np.outer(speeding, [0, 1]))
    assert solution.violations["constraints"] == pytest.approx(others)
    assert solution.constraint_violation == 0
    plain = (np.sum((x - GOAL) ** 2) + 0.1 * u @ u) / 2
    prices = 0.2 * speeding.sum() + np.sum(others**2 @ [0, 1, 3]) / 2
    assert solution.cost == pytest.approx(plain + prices)
