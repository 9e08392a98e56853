"""MuJoCo models with more state than qpos and qvel."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

from fhdp_mpc import MPCAgent, rollout
from fhdp_mpc.adapters.registry import adapter_for
from tests.adapters.edited_models import EDITS, ENV, edited_file

pytest.importorskip("mujoco")


@pytest.mark.parametrize("kind", EDITS)
def test_the_model_predicts_the_env_and_the_pole_stays_up(kind, tmp_path):
    env = gym.make(ENV, xml_file=edited_file(kind, tmp_path), reset_noise_scale=0.05)
    observation, _ = env.reset(seed=0)
    env.unwrapped.data.mocap_pos[:] = [0.3, 0, 0]
    agent, adapter = MPCAgent.from_env(env), adapter_for(env)
    for _ in range(40):
        state, action = adapter.to_state(observation), agent.act(observation)
        observation, _, terminated, *_ = env.step(action)
        assert not terminated
        predicted = adapter.problem.step(state, action)
        assert predicted == pytest.approx(adapter.to_state(observation), abs=1e-7)


def test_each_row_gets_its_own_envs_unobserved_state(tmp_path):
    envs = gym.make_vec(ENV, 2, "sync", xml_file=edited_file("act", tmp_path))
    envs.reset(seed=0)
    observations, *_ = envs.step(np.array([[0.5], [-0.2]], np.float32))
    to_state = adapter_for(envs).to_state
    activations = [each.unwrapped.data.act[0] for each in envs.envs]
    assert [to_state(row)[-1] for row in observations] == activations
    with pytest.raises(ValueError, match="not that env's latest"):
        to_state(observations[0] + 1)
    with pytest.raises(TypeError, match="from_env again"):
        pickle.dumps(MPCAgent.from_env(envs))


def test_udp_plans_on_reacher_as_well_as_spdp():
    env, quick = gym.make("Reacher-v5"), {"horizon": 8, "restarts": 0, "first_iterations": 10}
    udp, spdp = (MPCAgent.from_env(env, **quick, **method) for method in ({"method": "udp"}, {}))
    returns = [
        rollout(env, each, seed=0, max_steps=20).total_reward for each in (udp, spdp, "zero")
    ]
    assert returns[0] == pytest.approx(returns[1], rel=0.02) and returns[0] > 0.9 * returns[2]
