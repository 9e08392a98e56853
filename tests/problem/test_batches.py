"""`Problem.step` on many states or controls at once."""

import numpy as np
import pytest

from fhdp_mpc import Problem, Schedule

PROBLEM = Problem(
    dynamics=lambda x, u, p: x[..., ::-1] + p.gain * u,
    cost=lambda x, u: 0.0,
    state_size=2,
    control_size=1,
    horizon=3,
    parameters={"gain": Schedule([1.0, 3.0])},
)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("count", [0, 1, 2, 5])
def test_each_row_is_one_step(count, vectorized):
    step = PROBLEM.replace(vectorized=vectorized).step
    x, u = np.hsplit(np.random.default_rng(0).normal(size=(count, 3)), [2])
    assert np.array_equal(step(x, u, time=1), x[:, ::-1] + 3 * u)
    assert np.array_equal(step(x, 2), x[:, ::-1] + 2)
    if count != 1:  # that is a column
        assert np.array_equal(step([1, 2], u), np.add([2, 1], u))


def test_a_column_is_still_one_state():
    assert PROBLEM.step([[1], [2]], [[1]]).tolist() == [3, 2]


@pytest.mark.parametrize(
    ("x", "u", "message"),
    [
        (np.zeros((3, 2)), np.zeros((4, 1)), "numbers of rows differ"),
        (np.zeros((3, 5)), np.zeros((3, 1)), "x has shape"),
        (np.full((3, 2), np.nan), 0, "x"),
    ],
)
def test_a_bad_batch_is_refused(x, u, message):
    with pytest.raises(ValueError, match=message):
        PROBLEM.step(x, u)
