"""The Panda of example-robot-data, with the default method and no guess."""

from importlib import metadata

import numpy as np
import pytest

from benchmarks.robots import panda
from fhdp_mpc import MPCAgent, Status, solve

pytest.importorskip("mujoco")
if not any(metadata.distributions(name="example-robot-data")):
    pytest.skip("it needs example-robot-data", allow_module_level=True)

TARGET = [0.3, 0.5, 0.7]
CROCODDYLS_COST = 2.03807399  # of BoxFDDP, which leaves out the joints' slight damping


@pytest.fixture(scope="module")
def limited():
    return panda.problem(TARGET, all_limits=True)


@pytest.mark.parametrize("states", [None, np.tile(panda.START, (panda.HORIZON + 1, 1))])
def test_with_no_guess_of_the_torques_it_finds_crocoddyls_optimum(limited, states):
    solution = solve(limited.replace(state_bounds=None), panda.START, initial_states=states)
    assert solution.status is Status.CONVERGED
    assert solution.cost == pytest.approx(CROCODDYLS_COST, rel=1e-3)


def test_a_holding_torque_that_is_zero_but_for_rounding_sets_no_scale(limited):
    agent = MPCAgent(limited, first_iterations=1, restarts=0)
    agent.act(panda.START)
    assert agent._horizons[0].solver.memory.scales.slots[14:21].min() > 1


def test_a_restart_from_a_moving_arm_leaves_the_scales_and_the_plan_alone(limited):
    """Open loop, the torques that hold it at rest fling it."""
    agent, state = MPCAgent(limited), panda.START
    for _ in range(7):
        state = limited.step(state, agent.act(state)) + np.repeat([0, 0.03], 7)
    memory = agent._horizons[0].solver.memory
    assert memory.multistart.total > 1
    assert agent.plan.cost < 1
    assert memory.scales.cost < 1e3


def test_with_all_its_limits_each_good_step_has_converged_and_soon_takes_one_pass(limited):
    agent, state, passes = MPCAgent(limited), panda.START, []
    for _ in range(40):
        state = limited.step(state, agent.act(state))
        assert agent.plan.status is Status.CONVERGED
        assert (np.abs(state[7:]) <= 1.001 * limited.state_bounds[1][7:]).all()
        passes.append(agent._horizons[0].solver.memory.search.passes)
    assert np.median(passes[20:]) == 1  # no restart has left its curvature behind
