import copy
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from fhdp_mpc import MPCAgent, models
from tests.agent.systems import METHODS, drive, integrator

PLANT = models.pendulum.task().replace(parameters={"mass": 1.1})


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize(
    "options",
    [*({"method": each} for each in METHODS), {"delay": 2, "estimate": ["mass"]}],
    ids=str,
)
@pytest.mark.parametrize("speed_limit", [np.inf, 6])
def test_a_copy_carries_on_exactly_and_apart(duplicate, options, speed_limit):
    problem = models.pendulum.task().replace(state_bounds=(None, [np.inf, speed_limit]))
    agent = MPCAgent(problem, **options)
    agent.set_parameters(damping=0.11)
    state = drive(agent, PLANT, 10)[-1]
    twin = duplicate(agent)
    assert twin.plan.cost == agent.plan.cost
    np.testing.assert_array_equal(drive(twin, PLANT, 25, state), drive(agent, PLANT, 25, state))


def test_a_new_process_takes_the_same_eleventh_action():
    problem = integrator(dynamics=lambda x, u: x + np.sin(x) + u, horizon=8)
    agent = MPCAgent(problem)
    state = drive(agent, problem, 10, [2])[-1] + 1
    script = "import pickle, sys; a, x = pickle.load(sys.stdin.buffer); print(a.act(x)[0].hex())"
    child = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps((agent, state)), capture_output=True
    )
    assert child.stdout.decode().strip() == agent.act(state)[0].hex(), child.stderr


def test_format_1_still_loads():
    """The sample holds an agent ten steps into `PLANT`, the state then and its next action."""
    agent, state, action = pickle.loads(Path(__file__).with_name("format_1.pickle").read_bytes())
    assert agent.parameters["mass"] == pytest.approx(1.1, rel=0.02)
    assert agent.act(state) == pytest.approx(action, abs=1e-3)
