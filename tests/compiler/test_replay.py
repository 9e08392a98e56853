"""Tracing without float32's rounding, and turning an expression back into a function."""

import numpy as np
import pytest

from fhdp_mpc.compiler.tracing import UntraceableError, as_function, trace
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.parameters import ParameterLayout

LAYOUT = ParameterLayout({"gain": (), "offset": (2,)})


def narrow(x, u, p):
    total = np.zeros(2, dtype=np.float32)
    total += np.float32(p.gain * u[0]) * np.sin(x).astype("float32")
    return total + p.offset


def test_a_widened_trace_gives_float64s_values_on_numbers_and_when_traced_again():
    function = UserFunction("dynamics", narrow, 2)
    with pytest.raises(UntraceableError, match="float64"):
        trace(function, 2, 1, LAYOUT)
    once = as_function(trace(function, 2, 1, LAYOUT, widen=True), LAYOUT)
    twice = as_function(trace(UserFunction("dynamics", once, 2), 2, 1, LAYOUT), LAYOUT)
    x, u, p = np.array([0.3, 1.1]), np.array([0.7]), LAYOUT.unpack(np.array([1.9, 0.1, 0.2]))
    for replayed in (once, twice):
        assert replayed(x, u, p) == pytest.approx(1.9 * 0.7 * np.sin(x) + [0.1, 0.2], rel=1e-14)
