"""`terminal_weight="lqr"`, against the closed form of a scalar Riccati equation."""

import numpy as np
import pytest

from fhdp_mpc import MPCAgent, Problem, QuadraticCost, solve

GROWTH = Problem(
    dynamics=lambda x, u, p: p.growth * x + u,
    cost=QuadraticCost(terminal_weight="lqr"),
    state_size=1,
    control_size=1,
    horizon=1,
    parameters={"growth": 2.0},
)


def cost_to_go(growth):
    return (growth**2 + np.sqrt(growth**4 + 4)) / 2


@pytest.mark.parametrize("horizon", [1, 2, 10])
def test_every_horizon_gives_the_infinite_horizons_cost(horizon):
    assert solve(GROWTH.replace(horizon=horizon), [3]).cost == pytest.approx(4.5 * cost_to_go(2))


def test_the_weight_follows_the_parameters():
    agent = MPCAgent(GROWTH, tolerance=1e-9)
    agent.act([1])
    agent.set_parameters(growth=0.5)
    agent.act([1])
    assert agent.plan.cost == pytest.approx(0.5 * cost_to_go(0.5))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dynamics", [lambda x, u: 2 * x, lambda x, u: np.sqrt(x) + u])
def test_a_goal_with_no_regulator_is_refused(dynamics):
    with pytest.raises(ValueError, match=r"no LQR at this goal.*give it as numbers"):
        solve(GROWTH.replace(dynamics=dynamics), [1])
