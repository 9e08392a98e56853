"""A free duration, against the closed forms of a cart that goes from rest to rest."""

import pickle

import numpy as np
import pytest

from fhdp_mpc import MPCAgent, Problem, QuadraticCost, Schedule, Status, rk4, solve
from tests.posing.cart import CART, GOAL, METHODS, opaque


def glide(x, u):
    return np.array([x[1], u[0]])


QUICKEST = Problem(
    dynamics=rk4(glide, dt=0.15),
    cost=lambda x, u: 0.15,
    state_size=2,
    control_size=1,
    horizon=20,
    control_bounds=(-1, 1),
    terminal_equalities=lambda x: x - GOAL,
    duration=(0.5, 10),
)


def assert_quickest(solution):
    assert solution.status is Status.CONVERGED, solution.message
    assert (solution.duration, solution.cost) == pytest.approx((2, 2), abs=1e-4)
    assert solution.controls[:, 0] == pytest.approx([1] * 10 + [-1] * 10, abs=1e-2)
    assert solution.states[10] == pytest.approx([0.5, 1], abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_minimum_time_is_bang_bang(method):
    assert_quickest(solve(QUICKEST, [0, 0], method=method))


def test_with_black_boxes_and_after_pickling():
    assert_quickest(solve(pickle.loads(pickle.dumps(QUICKEST)), [0, 0], method="ddp"))
    with pytest.warns(UserWarning, match="black box"):
        problem = QUICKEST.replace(dynamics=rk4(opaque(glide), dt=0.15))
        assert_quickest(solve(problem, [0, 0], method="ilqr"))
    batched = rk4(lambda x, u: np.column_stack([x[:, 1], u[:, 0]]), dt=0.15)
    assert_quickest(solve(QUICKEST.replace(dynamics=batched, vectorized=True), [0, 0]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("limits", "sign"), [((1, 2), 1), ((4, 5), -1)])
def test_a_quadratic_cost_stretches_and_the_limit_has_its_multiplier(method, limits, sign):
    # The least ∫u² dt in N held steps is 12 / (T³ (1 − 1/N²)). Time costs 0.4 a second.
    problem = QUICKEST.replace(cost=lambda x, u: 0.15 * (0.4 + u @ u), control_bounds=None)
    solution = solve(problem.replace(duration=limits), [0, 0], method=method)
    time, effort = limits[sign > 0], 12 / (1 - 1 / 400)
    assert solution.duration == pytest.approx(time)
    assert solution.cost == pytest.approx(0.4 * time + effort / time**3, rel=1e-5)
    slope = sign * (3 * effort / time**4 - 0.4)
    assert solution.multipliers["duration"] == pytest.approx(np.array([[slope]]), rel=1e-2)


def test_a_fixed_duration_is_the_same_problem_with_another_step():
    common = {"rate_bounds": (-0.4, 0.4), "terminal_equalities": None, "angles": [0]}
    weights = {"goal": [1 + 2 * np.pi, 0], "terminal_weight": 5}
    stretched = QUICKEST.replace(
        cost=QuadraticCost(**weights), rate_weight=1, duration=(6, 6), **common
    )
    plain = QUICKEST.replace(
        dynamics=rk4(glide, dt=0.3),
        cost=QuadraticCost(state_weight=2, control_weight=2, **weights),
        rate_weight=2,
        duration=None,
        **common,
    )
    found, expected = solve(stretched, [0, 0]), solve(plain, [0, 0])
    assert (found.cost, found.duration) == pytest.approx((expected.cost, 6), rel=1e-6)
    assert found.controls == pytest.approx(expected.controls, abs=1e-3)
    assert found.goal_distance == pytest.approx(expected.goal_distance, abs=1e-3)


def test_too_little_time_is_said():
    solution = solve(QUICKEST.replace(duration=(0.5, 1.5)), [0, 0])
    assert solution.status is Status.STALLED
    assert "terminal_equalities" in solution.message
    assert 0.5 <= solution.duration <= 1.5


def test_what_makes_no_sense_is_refused():
    with pytest.raises(ValueError, match="fixed step"):
        CART.replace(duration=(1, 2))
    for limits in (2, (0, 1), (2, 1), (np.inf, np.inf), (1, 2, 3)):
        with pytest.raises(ValueError, match="0 < low <= high"):
            QUICKEST.replace(duration=limits)
    with pytest.raises(ValueError, match="free duration"):
        MPCAgent(QUICKEST)
    with pytest.raises(ValueError, match="fixed weights"):
        solve(QUICKEST.replace(cost=QuadraticCost(state_weight=Schedule([1, 2]))), [0, 0])
