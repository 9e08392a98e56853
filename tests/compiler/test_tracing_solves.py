"""However the pendulum is written, it compiles and reaches the same optimum."""

import numpy as np
import pytest

from fhdp_mpc import solve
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
