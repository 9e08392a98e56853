"""The polynomial forms of the elementary functions, against NumPy over every magnitude."""

import functools

import numpy as np
import pytest
import scipy.special

from fhdp_mpc.compiler.seam import Curvature
from tests.compiler.kernel_calls import compiled, evaluate, sigma_at

NAMES = ("sin", "cos", "exp", "log", "tanh", "expm1", "log1p", "erf")
LIMITS = np.finfo(float)
SPECIAL = [0, 1, np.inf, np.nan, LIMITS.max, LIMITS.tiny, LIMITS.smallest_subnormal]
# Where exp overflows, turns subnormal and vanishes, and where the angles' reduction changes.
EDGES = [709.782712893384, 708.3964185322641, 745.1332191019411, 710, 746, 1e6]


def with_neighbours(values):
    with np.errstate(over="ignore"):
        return np.concatenate([values, np.nextafter(values, 0), np.nextafter(values, np.inf)])


@functools.cache
def samples():
    random = np.random.default_rng(0)
    magnitudes = [
        10 ** random.uniform(-324, 308.25, 40_000),
        10 ** random.uniform(-3, 8, 40_000),
        random.uniform(0, 750, 40_000),
        1 + random.normal(size=5000) * 10 ** random.uniform(-16, -1, 5000),
        with_neighbours(np.pi / 4 * random.integers(0, 2_000_000, 5000)),
        with_neighbours(np.pi / 4 * np.arange(100)),
        with_neighbours(np.sqrt(2) * 2.0 ** np.arange(-1074, 1023)),
        with_neighbours(np.array(SPECIAL + EDGES)),
    ]
    positive = np.concatenate(magnitudes)
    return random.permutation(np.concatenate([positive, -positive]))  # mixes kinds within a block


def assert_accurate(name, x, actual):
    with np.errstate(all="ignore"):
        expected = getattr(scipy.special if name == "erf" else np, name)(x)
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(actual[~finite], expected[~finite])
    x, actual, expected = x[finite], actual[finite], expected[finite]
    allowed = 4 * np.spacing(np.minimum(np.abs(expected), 1e308))
    if name in ("sin", "cos"):  # near a root far from zero, the error is small but not relatively
        allowed += np.minimum(1e-21 * np.abs(x), 4e-16)
    worst = np.argmax(np.nan_to_num(np.abs(actual - expected) / allowed, nan=np.inf))
    assert abs(actual[worst] - expected[worst]) <= allowed[worst], f"{name}({x[worst]!r})"


@pytest.mark.parametrize("name", NAMES)
def test_four_lanes(name):
    x, kernels = samples(), compiled(lambda call, z, p: [call(name, z[0])], 1)
    assert_accurate(name, x, evaluate(kernels, x[:, np.newaxis], np.zeros(0))[:, 0])


@pytest.mark.parametrize("name", NAMES)
def test_the_eight_lanes_of_a_sigma_kernel(name):
    x, kernels, zero = samples(), compiled(lambda call, z, p: [call(name, z[0])], 1), np.zeros(1)
    changes, _ = sigma_at(
        kernels, Curvature.NONE, zero, x[:, np.newaxis], zero, zero, np.zeros((1, 1)), zero
    )
    assert_accurate(name, x, changes[:, 0])


@pytest.mark.parametrize("name", NAMES)
def test_the_scalar_form_that_parameters_get(name):
    edges = np.array(SPECIAL + EDGES)
    x = np.concatenate([samples()[:500], edges, -edges])
    kernels = compiled(lambda call, z, p: [call(name, p[0])], 1, 1)
    actual = [evaluate(kernels, np.zeros((1, 1)), np.array([each])).item() for each in x]
    assert_accurate(name, x, np.array(actual))
