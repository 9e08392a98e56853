"""Holds a traced graph against the plain call of the same function."""

import numpy as np
import pytest

from fhdp_mpc.compiler.interpreter import interpret
from fhdp_mpc.compiler.kernels import CompiledKernels
from fhdp_mpc.compiler.seam import Curvature
from fhdp_mpc.compiler.tracing import trace
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.parameters import ParameterLayout
from tests.compiler.kernel_calls import derivatives_at, evaluate, sigma_at

LAYOUT = ParameterLayout({"mass": (), "gains": (3,), "matrix": (2, 2)})


def traced(function, size=None, *, states=3, controls=2, layout=LAYOUT):
    return trace(UserFunction("dynamics", function, size), states, controls, layout)


def assert_faithful(
    function, *, states=3, controls=2, layout=LAYOUT, row=None, ties=True, may_raise=False
):
    """Compare at random points and, with `ties`, on a grid of halves, where branches meet."""
    expression = traced(function, states=states, controls=controls, layout=layout)
    plain = UserFunction("dynamics", function, None)
    random = np.random.default_rng(0)
    points = list(random.normal(scale=2, size=(40, states + controls)))
    if ties:
        points += list(random.integers(-4, 5, size=(40, states + controls)) / 2)
    raised, pairs = 0, []
    for point in points:
        parameters = random.uniform(0.5, 2, layout.size) if row is None else row
        try:
            with np.errstate(all="ignore"):
                expected = plain(point[:states], point[states:], layout.unpack(parameters))
        except (Exception, SystemExit):
            assert may_raise
            expected, raised = np.nan, raised + 1
        actual = interpret(expression, point, parameters)
        pairs.append((actual, np.full_like(actual, np.nan) if expected is np.nan else expected))
    np.testing.assert_allclose(*zip(*pairs, strict=True), rtol=1e-9, atol=1e-11)
    assert raised < len(points) / 2
    return expression


def kernels_of(function, states=1, layout=LAYOUT):
    """The compiled kernels of `function(x, u[, p])`, with no controls."""
    return CompiledKernels(traced(function, states=states, controls=0, layout=layout), states)


def assert_kernels_match(function, reference=None, *, states=3, controls=2, points=3, scale=0.7):
    """Values and sigma points against NumPy, and derivatives against its central differences."""
    size, random = states + controls, np.random.default_rng(1)
    kernels = CompiledKernels(traced(function, states=states, controls=controls), size)
    row = random.uniform(0.5, 1, LAYOUT.size)
    call = UserFunction("dynamics", reference or function, None)
    weights, direction = random.normal(size=kernels.size), random.normal(size=size)

    def plain(point):
        with np.errstate(all="ignore"):
            return call(point[:states], point[states:], LAYOUT.unpack(row))

    for point in random.normal(scale=scale, size=(points, size)):
        step = 1e-4 * direction
        ahead, here, behind = (plain(point + side * step) for side in (1, 0, -1))
        assert evaluate(kernels, point[None], row)[0] == pytest.approx(here, rel=1e-8, abs=1e-9)
        rest = here, weights, np.eye(kernels.size), row
        changes, _ = sigma_at(kernels, Curvature.NONE, point, step[None], *rest)
        assert changes[0] == pytest.approx(ahead - here, abs=1e-8)
        jacobian, hessian = derivatives_at(kernels, point, weights, row)
        assert jacobian @ direction == pytest.approx((ahead - behind) / 2e-4, rel=1e-5, abs=1e-6)
        bend = weights @ (ahead - 2 * here + behind) / 1e-8
        assert direction @ hessian @ direction == pytest.approx(bend, rel=1e-4, abs=1e-5)
