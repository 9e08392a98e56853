import gymnasium
import numpy as np
import pytest

from fhdp_mpc import MPCAgent, QuadraticCost, Schedule, rollout
from tests.agent.systems import integrator

ENV = "fhdp_envs:fhdp/Pendulum-v0"


def test_single_observations_and_batches_of_any_size():
    agent = MPCAgent(integrator())
    action, state = agent.predict(np.array([2.0]))
    assert state is None and action == pytest.approx([-1], abs=1e-6)
    for size in (3, 1, 5):
        batch = np.arange(size, dtype=float)[:, np.newaxis]
        actions, _ = agent.predict(batch)
        assert actions.shape == (size, 1) and actions == pytest.approx(-batch / 2, abs=1e-3)


def test_each_row_has_its_own_clock_and_reset():
    cost = QuadraticCost(goal=Schedule([0, 2, 4, 6]), state_weight=0, terminal_weight=1)
    agent, batch = MPCAgent(integrator(cost=cost), tolerance=1e-12), np.zeros((2, 1))
    agent.predict(batch, episode_start=[True, True])
    with pytest.raises(ValueError, match="observation"):
        agent.predict([[0], [np.nan]])
    with pytest.raises(ValueError, match="episode_start has 3 entries"):
        agent.predict(batch, episode_start=[0, 0, 0])
    actions, _ = agent.predict(batch, episode_start=[False, True])
    assert actions[:, 0] == pytest.approx([2, 1], abs=1e-5)
    agent.set_parameters(goal=10)
    assert agent.predict(np.zeros((3, 1)))[0][:, 0] == pytest.approx([5, 5, 5], abs=1e-5)


def test_evaluate_policy_gives_the_returns_of_single_runs():
    pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    env = gymnasium.make(ENV)
    agent = MPCAgent.from_env(env)
    singles = [rollout(env, agent, seed=seed).total_reward for seed in range(3)]
    for count in (1, 3):
        envs = make_vec_env(lambda: gymnasium.make(ENV), count, seed=0)
        returns, _ = evaluate_policy(agent, envs, count, return_episode_rewards=True)
        assert returns == pytest.approx(singles[:count], abs=1e-5)
