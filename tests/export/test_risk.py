"""An exported controller keeps margins, plans for scenarios, and watches its predictions."""

import numpy as np
import pytest

from benchmarks.exported.programs import Loaded
from fhdp_mpc import MPCAgent
from tests.agent.test_risk import TANK
from tests.export.test_controllers import pytestmark  # noqa: F401


def test_it_acts_and_doubts_its_model_as_the_agent_does(tmp_path):
    options = {"risk": 0.01, "process_noise": 0.02, "scenarios": [{"inflow": 0.1}, {}]}
    agent = MPCAgent(TANK.replace(dt=0.5), method="ddp", **options)
    agent.export(tmp_path)
    exported, x, error, said = Loaded(tmp_path, 1), np.zeros(1), np.zeros(1), []
    for step in range(50):
        elapsed = 1.25 if step == 5 else 0.5
        assert (exported.call("elapsed", -1.0), exported.call("elapsed", elapsed)) == (-1, 0)
        control = agent.act(x, elapsed=elapsed)
        assert exported.act(x) == pytest.approx(control, abs=1e-6)
        said.append(exported.call("prediction_error", error))
        assert error == pytest.approx(agent.prediction_error, abs=1e-6)
        assert said[-1] == ("does not follow" in agent.plan.message)
        x = TANK.step(x, control if step < 10 else -control)
        assert x < 0.86
    assert (said[9], said[-1]) == (0, 1)
