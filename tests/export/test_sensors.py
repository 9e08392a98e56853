"""An exported controller filters its readings and follows its steady state with no Python."""

import numpy as np
import pytest

from benchmarks.exported.programs import Loaded
from examples.no_offset import NOISE, START, problem, sensors
from fhdp_mpc import MPCAgent
from tests.export.test_controllers import pytestmark  # noqa: F401


def test_the_reactor_is_run_as_the_agent_runs_it(tmp_path):
    agent = MPCAgent(problem, method="ddp", observer=sensors, estimate=["inflow"], restarts=0)
    agent.export(tmp_path)
    exported, plant = Loaded(tmp_path, 2), problem.replace(parameters={"inflow": 0.11})
    state, estimate, random = START, np.zeros(3), np.random.default_rng(0)
    agent.set_parameters(setpoint=[0.89, 0.7])
    exported.call("set_setpoint", np.array([0.89, 0.7]))
    for step in range(60):
        reading = state[1:] + NOISE * random.standard_normal(2) + [np.nan if step % 7 else 0, 0]
        control = agent.act(reading)
        assert exported.act(reading) == pytest.approx(control, rel=1e-6)
        state = plant.step(state, control)
    exported.call("state", estimate)
    assert estimate == pytest.approx(agent.state, rel=1e-6)
    assert state[[0, 2]] == pytest.approx([0.89, 0.7], abs=5e-3)
    assert exported.call("setpoint_status") == 0
    exported.call("set_setpoint", np.array([5.0, 0.7]))  # richer than the feed
    exported.act(reading)
    assert exported.call("setpoint_status") != 0
