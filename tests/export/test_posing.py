"""One export with levels, a dwell, an uneven grid, the time, a discount and two delays."""

import numpy as np
import pytest

from benchmarks.exported.programs import Loaded
from fhdp_mpc import MPCAgent, Problem, QuadraticCost, Stages, rk4
from tests.export.test_controllers import pytestmark  # noqa: F401


def test_it_acts_as_the_agent_does(tmp_path):
    problem = Problem(
        dynamics=rk4(
            lambda x, u, p: [x[1], u[0] + p.gain * u[1] + np.sin(3 * p.time)],
            dt=[0.1] * 5 + [0.3] * 3,
        ),
        cost={"track": QuadraticCost(control_weight=[0.1, 0.3]), "wear": lambda x, u: u[1] ** 4},
        discount=0.98,
        state_size=2,
        control_size=2,
        horizon=8,
        levels={0: [-1, 0, 1]},
        dwell={0: 3},
        parameters={"gain": Stages([1, 0.9, 0.8])},
    )
    agent = MPCAgent(problem, delay=[2, 1])
    agent.export(tmp_path)
    exported, state, levels = Loaded(tmp_path, 2), np.array([1.0, 0]), set()
    for step in range(40):
        control = agent.act(state)
        assert exported.act(state) == pytest.approx(control, abs=1e-6)
        state, levels = problem.step(state, control, time=step), levels | {control[0]}
    assert levels == {-1, 0, 1}
