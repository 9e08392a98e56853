"""However the pendulum is written, it compiles and reaches the same optimum."""

import numpy as np
import pytest

from fhdp_mpc import Problem, QuadraticCost, solve
from fhdp_mpc.compiler.kernels import CompiledKernels
from fhdp_mpc.models import pendulum
from tests.compiler.kernel_calls import kernels_for
from tests.compiler.pendulum_styles import STYLES


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", STYLES)
def test_every_style_reaches_the_optimum_with_no_warning(name):
    solution = solve(pendulum.benchmark().replace(dynamics=STYLES[name]), [0, 0])
    assert solution.cost == pytest.approx(41.72345766870656, rel=1e-6)


def test_chaos_is_not_taken_for_a_faulty_compilation():
    def stirred(x, u):
        for _ in range(80):
            x = 3 * np.sin(1.3 * x + 0.1) + u
        return x

    problem = pendulum.benchmark().replace(dynamics=stirred)
    assert isinstance(kernels_for(problem, "dynamics"), CompiledKernels)


def asserts(x, u):
    assert x[0] < 1, "the tank is full"
    return x + u


def gives_none(x, u):
    if x[0] >= 1:
        return None
    return x + u


@pytest.mark.parametrize("start", [0, 2])
@pytest.mark.parametrize(
    ("dynamics", "offset", "words"),
    [(asserts, 1, "raises AssertionError: the tank is full"), (gives_none, 2, "returns None")],
)
def test_a_plan_that_meets_an_error_names_its_line(dynamics, offset, words, start):
    problem = Problem(
        dynamics=dynamics, cost=QuadraticCost(goal=3), state_size=1, control_size=1, horizon=4
    )
    line = dynamics.__code__.co_firstlineno + offset
    assert f"{__file__}:{line} it {words}" in solve(problem, [start]).message
    assert __file__ not in solve(problem.replace(cost=QuadraticCost(goal=0.5)), [0]).message
