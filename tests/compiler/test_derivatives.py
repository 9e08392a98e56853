"""Compiled values, derivatives and sigma kernels, against NumPy and finite differences."""

import functools
import itertools

import numpy as np
import pytest

from fhdp_mpc.compiler import graph
from fhdp_mpc.compiler.seam import Curvature
from tests.compiler.kernel_calls import compiled, derivatives_at, evaluate, sigma_at
from tests.compiler.random_formulas import OPERATIONS, STEPS, numpy_call, random_formula

PARAMETERS = np.array([0.83, -1.37])
SEEDS = range(9)


def on_numpy(formula, parameters=PARAMETERS):
    """The formula as a function of points in rows."""

    def function(points):
        with np.errstate(all="ignore"):
            outputs = formula(numpy_call, list(points.T), list(parameters))
        return np.stack([np.broadcast_to(each, len(points)) for each in outputs], axis=1)

    return function


@functools.cache
def random_case(seed):
    """Sizes cross the edges of blocks. A formula with no steps is compiled differently."""
    size = 1 + seed
    names = [name for name in OPERATIONS if seed % 3 or name not in STEPS]
    formula = random_formula(seed, names * (3 if seed == 4 else 1), 1 + seed % 5)
    return compiled(formula, size, len(PARAMETERS)), on_numpy(formula), size


def differences(function, centre, weights, step):
    """Central differences for the Jacobian, and for the Hessian of weights · f."""
    size, axes = len(centre), step * np.eye(len(centre))
    signs = list(itertools.product((1, -1), repeat=2))
    corners = [(a * axes[:, np.newaxis] + b * axes).reshape(-1, size) for a, b in signs]
    ahead, behind, rest = np.split(
        function(centre + np.vstack([axes, -axes, *corners])), [size, 2 * size]
    )
    jacobian = (ahead - behind).T / (2 * step)
    hessian = np.prod(signs, axis=1) @ (rest @ weights).reshape(4, -1)
    return np.vstack([jacobian, hessian.reshape(size, size) / (2 * step) ** 2])


def assert_derivatives(kernels, function, centre, weights, parameters=PARAMETERS):
    """False, with nothing checked, where a kink lies too near for differences to be trusted."""
    coarse, fine = (differences(function, centre, weights, step) for step in (1e-3, 5e-4))
    scale = max(1, np.abs(fine).max())
    if np.abs(coarse - fine).max() > 1e-3 * scale:
        return False
    expected = (4 * fine - coarse) / 3
    actual = np.vstack(derivatives_at(kernels, centre, weights, parameters))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-6 * scale)
    jacobian, hessian = derivatives_at(kernels, centre, weights, parameters, curvature=False)
    np.testing.assert_allclose(jacobian, expected[: kernels.size], rtol=0, atol=1e-6 * scale)
    assert not hessian.any()
    return True


def test_the_formulas_cover_every_operation():
    assert OPERATIONS.keys() == graph.OPERATIONS.keys() - {"held"}  # which has no true slope


@pytest.mark.parametrize("seed", SEEDS)
def test_random_values(seed):
    kernels, function, size = random_case(seed)
    points = np.random.default_rng(seed).normal(scale=1.5, size=(101, size))
    np.testing.assert_allclose(evaluate(kernels, points, PARAMETERS), function(points), atol=1e-12)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_jacobians_and_hessians(seed):
    kernels, function, size = random_case(seed)
    random = np.random.default_rng(seed)
    checked = [
        assert_derivatives(kernels, function, centre, random.normal(size=kernels.size))
        for centre in random.normal(scale=1.5, size=(10, size))
    ]
    assert sum(checked) >= 7


@pytest.mark.parametrize("seed", SEEDS)
def test_random_sigma_kernels(seed):
    kernels, function, size = random_case(seed)
    random, kind = np.random.default_rng(seed), list(Curvature)[(seed + seed // 3 + 1) % 3]
    reference, weights = random.normal(size=(2, kernels.size))
    factor = random.normal(size=(kernels.size, kernels.size))
    matrix = factor + factor.T
    seen = {Curvature.MATRIX: matrix, Curvature.DIAGONAL: np.diag(np.diag(matrix))}
    for count in (1, 4, 5, 8, 9, 19):
        centre, offsets = random.normal(size=size), random.normal(size=(count, size))
        changes, scores = sigma_at(
            kernels, kind, centre, offsets, reference, weights, matrix, PARAMETERS
        )
        expected = function(centre + offsets) - reference
        bend = np.sum(expected @ seen.get(kind, 0 * matrix) * expected, axis=1) / 2
        np.testing.assert_allclose(changes, expected, rtol=1e-11, atol=1e-11)
        np.testing.assert_allclose(scores, expected @ weights + bend, rtol=1e-10, atol=1e-10)


def test_what_is_called_linear_has_one_slope_everywhere():
    linear_count = 0
    for seed in range(100):
        random = np.random.default_rng(seed)
        formula = random_formula(seed, random.choice(["add", "sub", "mul", "div", "abs"], 5), 2)
        kernels, function = compiled(formula, 6, len(PARAMETERS)), on_numpy(formula)
        points = random.normal(size=(20, 6))
        for axis in set(range(6)) - kernels.nonlinear:
            slopes = function(points + np.eye(6)[axis]) - function(points)
            expected = slopes[0] if axis in kernels.used else 0
            np.testing.assert_allclose(slopes - expected, 0, atol=1e-12)
            linear_count += axis in kernels.used
    assert linear_count > 30


@pytest.mark.parametrize("exponent", [-17.0, -3.0, -1.0, 0.0, 1.0, 2.0, 5.0, 16.0, 17.0])
def test_whole_powers_of_a_negative_base(exponent):
    def formula(call, z, p):
        return [call("pow", z[0], exponent), call("pow", z[0], p[0])]

    kernels, function = compiled(formula, 1, 1), on_numpy(formula, [exponent])
    centre = np.array([-1.1])
    values = evaluate(kernels, centre[np.newaxis], np.array([exponent]))
    np.testing.assert_allclose(values, (-1.1) ** exponent, rtol=1e-14)
    assert assert_derivatives(kernels, function, centre, np.ones(2), [exponent])


@pytest.mark.parametrize(
    ("exponent", "slope", "curvature"), [(0, 0, 0), (1, 1, 0), (2, 0, 2), (3, 0, 0)]
)
def test_a_parameter_as_the_exponent_of_zero(exponent, slope, curvature):
    """Solves start at zero controls, so a cost such as u**p.order is expanded just there."""
    kernels = compiled(lambda call, z, p: [call("pow", z[0], p[0])], 1, 1)
    jacobian, hessian = derivatives_at(kernels, [0], [1], [exponent])
    assert (jacobian.item(), hessian.item()) == (slope, curvature)


UNDEFINED_BELOW_ZERO = {
    "sqrt": lambda call, x, y: call("mul", call("sqrt", x), y),
    "log": lambda call, x, y: call("sin", call("mul", call("log", x), y)),
    "power": lambda call, x, y: call("pow", x, y),
    "division by zero": lambda call, x, y: call("div", y, call("max", x, 0.0)),
    "overflow": lambda call, x, y: call(
        "mul", call("exp", call("pow", call("sub", x, 1.0), 12.0)), y
    ),
    "nested": lambda call, x, y: call("max", call("mul", call("log", x), y), call("sqrt", x)),
}


@pytest.mark.parametrize("name", UNDEFINED_BELOW_ZERO)
def test_nan_in_an_untaken_branch_stays_there(name):
    def formula(call, z, p):
        risky, safe = UNDEFINED_BELOW_ZERO[name](call, *z), call("mul", call("sin", z[0]), z[1])
        return [call("mul", call("select", call("less", 0.0, z[0]), risky, safe), z[1])]

    kernels, function = compiled(formula, 2), on_numpy(formula)
    points = np.array([[-1.5, 0.7], [1.3, 0.7], [-2.0, -0.4]])
    np.testing.assert_allclose(
        evaluate(kernels, points, PARAMETERS), function(points), equal_nan=False
    )
    assert all(assert_derivatives(kernels, function, point, np.ones(1)) for point in points)


def test_drag_has_finite_derivatives_at_rest():
    def formula(call, z, p):
        speed = call("sqrt", call("add", call("mul", z[0], z[0]), call("mul", z[1], z[1])))
        return [call("mul", speed, z[0]), call("mul", call("abs", z[1]), z[1])]

    jacobian, hessian = derivatives_at(compiled(formula, 2), [0, 0], [1, 1])
    assert not jacobian.any()
    assert np.isfinite(hessian).all()


def test_special_values_go_through_each_operation_as_in_numpy():
    names = [name for name in OPERATIONS if name not in ("select", "times_zero")]

    def formula(call, z, p):
        results = [call(name, *z[: len(OPERATIONS[name][1])]) for name in names]
        return [*results, call("select", *z, 7.0)]

    special = [0.0, 1.0, -1.0, 0.3, -2.5, 1e300, np.inf, -np.inf, np.nan]
    points = np.array(list(itertools.product(special, repeat=2)))
    actual = evaluate(compiled(formula, 2), points, PARAMETERS)
    np.testing.assert_allclose(actual, on_numpy(formula)(points), rtol=1e-14, atol=1e-16)
