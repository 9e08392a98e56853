"""However the pendulum is written, it compiles and reaches the same optimum."""

import pytest

from fhdp_mpc import solve
from fhdp_mpc.models import pendulum
from tests.compiler.pendulum_styles import STYLES


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", STYLES)
def test_every_style_reaches_the_optimum_with_no_warning(name):
    solution = solve(pendulum.benchmark().replace(dynamics=STYLES[name]), [0, 0])
    assert solution.cost == pytest.approx(41.72345766870656, rel=1e-6)
