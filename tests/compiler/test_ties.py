"""At ties, zeros, edges and in tails, compiled code gives what the function gives."""

import math

import numpy as np
import pytest

from fhdp_mpc import models
from fhdp_mpc.compiler.seam import Curvature
from tests.compiler.kernel_calls import derivatives_at, evaluate, kernels_for, sigma_at
from tests.compiler.tracing_checks import LAYOUT, kernels_of

ROW = np.full(LAYOUT.size, 49.0)
TERMS = np.array([1e16, 1, 1, 1, -1e16, 1, 1, 1, 1])


@pytest.mark.parametrize(
    ("function", "point", "expected"),
    [
        (lambda x, p: np.sqrt(x[0] ** 2 - x[1] ** 2), (1.2, 1.2), 0),
        (lambda x, p: np.sign(0.1 * x[0] - 0.1 * x[1]), (1.2, 1.2), 0),
        (lambda x, p: 1 if 0.1 * x[0] >= 0.1 * x[1] + 0 else 2, (1.2, 1.2), 1),
        (lambda x, p: np.arctan(1 / (0.1 * x[0] - 0.1 * x[1])), (1.2, 1.2), math.pi / 2),
        (lambda x, p: np.arccos(x[0] / p.mass), (49, 0), 0),
        (lambda x, p: x[0] % 0.1, (0.5, 0), 0.5 % 0.1),
        (lambda x, p: x[0] // 0.1, (0.5, 0), 4),
        (lambda x, p: x[0] % x[1], (-1e22, 0.3), -1e22 % 0.3),
        (lambda x, p: math.remainder(x[0], 0.1), (0.25, 0), math.remainder(0.25, 0.1)),
        (lambda x, p: np.floor(np.log10(x[0])), (10, 0), 1),
        (lambda x, p: np.floor(np.log2(x[0])), (8, 0), 3),
        (lambda x, p: np.floor(np.exp2(x[0])), (3, 0), 8),
        (lambda x, p: x[0] ** 3 == x[1], (0.3, 0.3**3), 1),
        (lambda x, p: math.sin(x[0]) == x[1], (2.1, math.sin(2.1)), 1),
        (lambda x, p: round(float(x[0]), 1), (1.15, 0), 1.1),
        (lambda x, p: np.round(x[0], 1), (1.15, 0), 1.2),
        (lambda x, p: np.floor(np.sum(TERMS * x[0])), (1, 0), TERMS.sum()),
        (lambda x, p: math.fsum(TERMS * x[0]), (1, 0), 7),
        (lambda x, p: np.arctan2(0 - x[0], -1.5), (0, 0), math.pi),
        (lambda x, p: np.arctan2(-x[0], -1.5), (0, 0), -math.pi),
        (lambda x, p: np.arctan2(0 * x[0], -1.5), (-2, 0), -math.pi),
        (lambda x, p: np.arctan2(int(x[0]), -1.5), (-0.5, 0), math.pi),
        (lambda x, p: 0 * np.sqrt(x[0]), (-1, 0), math.nan),
        (lambda x, p: math.erfc(x[0]), (7, 0), math.erfc(7)),
        (lambda x, p: np.hypot(*x), (3 * 2.0**700, 4 * 2.0**700), 5 * 2.0**700),
        (lambda x, p: math.hypot(*x, 0), (3 * 2.0**-700, 4 * 2.0**-700), 5 * 2.0**-700),
        (lambda x, p: np.logaddexp(np.log(x[0]), np.log(x[1])), (0, 0), -math.inf),
    ],
)
def test_values_are_exact(function, point, expected):
    kernels = kernels_of(lambda x, u, p: function(x, p), 2)
    centre, zero = np.array(point, float), np.zeros(1)
    offsets = np.full((1, 2), -0.0)
    changes, _ = sigma_at(kernels, Curvature.NONE, centre, offsets, zero, zero, np.eye(1), ROW)
    np.testing.assert_array_equal(evaluate(kernels, centre[np.newaxis], ROW), [[expected]])
    np.testing.assert_array_equal(changes, [[expected]])


@pytest.mark.parametrize(("axis", "shape"), [(None, (11, 27)), (0, (11, 20)), (1, (4, 150))])
def test_sums_take_numpy_s_order(axis, shape):
    terms = np.random.default_rng(0).normal(size=shape)
    kernels = kernels_of(lambda x, u: np.floor(2.0**60 * (terms * x[0]).sum(axis)))
    expected = np.floor(2.0**60 * (terms * 0.7).sum(axis))
    np.testing.assert_array_equal(evaluate(kernels, np.array([[0.7]]), ROW)[0], expected)


def test_a_steep_sigmoid_has_its_derivatives_all_along_its_tail():
    kernels = kernels_of(lambda x, u: 1 / (1 + np.exp(-100 * x)))
    for x in [-8, *np.linspace(-7.2, 1, 500)]:
        small = math.exp(-100 * abs(x))
        slope = 100 * small / (1 + small) ** 2
        actual = derivatives_at(kernels, [x], [1], start=0.0)
        expected = slope, -100 * slope * math.tanh(50 * x)
        np.testing.assert_allclose(np.ravel(actual), expected, rtol=1e-9, atol=1e-90)


@pytest.mark.parametrize(
    ("function", "x", "slope"),
    [
        (lambda x: np.arcsin(np.clip(x, -1, 1)), 2, 0),
        (lambda x: np.arccosh(np.maximum(x, 1)), 0, 0),
        (lambda x: np.exp(-1 / x**2), 0, 0),
        (lambda x: np.exp(-np.exp(x)), 800, 0),
        (lambda x: 1 / np.cosh(x) ** 2, 800, 0),
        (lambda x: np.clip(x, -1, 1), 1, 1),
        (lambda x: np.clip(x, -1, 1), -1, 1),
    ],
)
def test_slopes_at_edges_and_through_infinity(function, x, slope):
    actual = derivatives_at(kernels_of(lambda x, u: function(x)), [x], [1], start=0.0)
    assert np.ravel(actual).tolist() == [slope, 0]


@pytest.mark.parametrize("model", [models.pendulum, models.cartpole, models.quadcopter])
def test_smooth_models_keep_their_fast_arithmetic(model):
    text = kernels_for(model.benchmark(), "dynamics").values_text()
    kernel = text[text.index("define void @kernel") :]
    assert "@fhdp_" not in kernel
    assert kernel.count("fadd contract") > 3 * kernel.count("fadd <")
