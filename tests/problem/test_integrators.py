"""`rk4` against differential equations with known solutions."""

import numpy as np
import pytest

from fhdp_mpc import rk4


def test_one_step_of_growth_is_the_taylor_series_to_fourth_order():
    step = rk4(lambda x, u: u * x, dt=0.5)
    assert step([1], [2]) == pytest.approx([1 + 1 + 1 / 2 + 1 / 6 + 1 / 24], rel=1e-15)
    assert step.backward()([1], [2]) == pytest.approx([1 - 1 + 1 / 2 - 1 / 6 + 1 / 24], rel=1e-15)


def test_doubling_the_substeps_divides_the_error_by_sixteen():
    exact = 1 / (1 + 9 * np.exp(-2))
    steps = [rk4(lambda x, u: u * x * (1 - x), dt=1, substeps=count) for count in (16, 32)]
    coarse, fine = (abs(step([0.1], [2]).item() - exact) for step in steps)
    assert coarse / fine == pytest.approx(16, rel=0.1)


def test_rates_may_mix_numbers_and_arrays():
    step = rk4(lambda x, u: [x[1], u], dt=2)
    assert step([0, 1], [3]) == pytest.approx([8, 7])
