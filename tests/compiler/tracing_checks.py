"""Holds a traced graph against the plain call of the same function."""

import numpy as np

from fhdp_mpc.compiler.interpreter import interpret
from fhdp_mpc.compiler.kernels import CompiledKernels
from fhdp_mpc.compiler.tracing import trace
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.parameters import ParameterLayout

LAYOUT = ParameterLayout({"mass": (), "gains": (3,), "matrix": (2, 2)})


def traced(function, size=None, *, states=3, controls=2, layout=LAYOUT):
    return trace(UserFunction("dynamics", function, size), states, controls, layout)


def assert_faithful(function, *, states=3, controls=2, layout=LAYOUT, row=None, ties=True):
    """Compare at random points and, with `ties`, on a grid of halves, where branches meet."""
    expression = traced(function, states=states, controls=controls, layout=layout)
    plain = UserFunction("dynamics", function, None)
    random = np.random.default_rng(0)
    points = list(random.normal(scale=2, size=(40, states + controls)))
    if ties:
        points += list(random.integers(-4, 5, size=(40, states + controls)) / 2)
    for point in points:
        parameters = random.uniform(0.5, 2, layout.size) if row is None else row
        with np.errstate(all="ignore"):
            expected = plain(point[:states], point[states:], layout.unpack(parameters))
        actual = interpret(expression, point, parameters)
        np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-11, err_msg=f"at {point}")
    return expression


def kernels_of(function, states=1, layout=LAYOUT):
    """The compiled kernels of `function(x, u[, p])`, with no controls."""
    return CompiledKernels(traced(function, states=states, controls=0, layout=layout), states)
