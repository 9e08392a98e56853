import gymnasium as gym
import numpy as np
import pytest

from fhdp_envs import ProblemEnv
from fhdp_mpc import MPCAgent, rollout
from fhdp_mpc.models import pendulum

PENDULUM = "fhdp_envs:fhdp/Pendulum-v0"


def test_an_agents_plans_are_recorded_and_it_is_reset():
    env = gym.make(PENDULUM)
    agent = MPCAgent.from_env(env, method="ddp", seed=0)
    episode = rollout(env, agent, seed=0)
    assert episode.success
    assert episode.plans.shape == (100, 51, 2)
    np.testing.assert_array_equal(episode.plans[-1], agent.plan.states)
    np.testing.assert_allclose(np.cos(episode.plans[:, 1]), np.cos(episode.states[1:]), atol=1e-4)
    assert episode.statuses[-1] == "CONVERGED" and episode.iterations[0] > 1
    assert not episode.estimates

    for same in (agent, "DDP"):
        np.testing.assert_array_equal(rollout(env, same, seed=0).actions, episode.actions)


def test_estimates_are_recorded():
    env = gym.make(PENDULUM, parameters={"mass": 1.2})
    episode = rollout(env, MPCAgent.from_env(env, estimate=["mass"]), seed=0)
    assert list(episode.estimates) == ["mass"]
    assert episode.estimates["mass"][[0, -1]] == pytest.approx([1.0, 1.2], abs=0.01)


def test_zero_hovers_the_quadcopter_and_idles_the_mountain_car():
    hover = rollout(gym.make("fhdp_envs:fhdp/Quadcopter-v0"), "zero", seed=0, max_steps=1)
    assert hover.controls[0] == pytest.approx([6.3765, 0, 0, 0])
    assert rollout(gym.make("MountainCar-v0"), "zero", seed=0, max_steps=1).actions[0] == 1
    assert rollout(gym.make("FrozenLake-v1"), "zero", seed=0, max_steps=1).actions[0] == 0


def test_random_follows_the_episodes_seed():
    first, again, other = (
        rollout(gym.make(PENDULUM), "random", seed=seed, max_steps=5).actions for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert (first != other).all()


@pytest.mark.parametrize("angle", [np.pi - 0.2, -np.pi + 0.2])
def test_lqr_balances_on_either_side_of_the_wrap(angle):
    env = ProblemEnv(pendulum.task(), initial_state=[angle, 0])
    episode = rollout(env, "lqr", seed=0, max_steps=40)
    assert episode.states[-1] == pytest.approx([np.sign(angle) * np.pi, 0], abs=1e-3)


def test_lqr_drives_discrete_actions():
    assert rollout(gym.make("CartPole-v1"), "lqr", seed=0).total_reward == 500


@pytest.mark.parametrize("bounds", [(-2.5, 2.5), (-2, 2)])
def test_an_agent_whose_controls_the_env_would_scale_again_is_refused(bounds):
    problem = pendulum.task().replace(angles=[], horizon=5)
    agent = MPCAgent(problem.replace(control_bounds=bounds), method="ilqr")
    physical = ProblemEnv(problem, normalize_actions=False)
    for env in (ProblemEnv(problem), gym.wrappers.RescaleAction(physical, 0.0, 1.0)):
        with pytest.raises(ValueError, match=r"scale once more.*from_env"):
            rollout(env, agent, max_steps=1)
    episode = rollout(physical, agent, max_steps=1)
    assert episode.controls[0] == pytest.approx(agent.plan.controls[0])
