import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TransformObservation

from fhdp_envs import ProblemEnv
from fhdp_mpc import MPCAgent, Preview, QuadraticCost, Schedule, rollout
from fhdp_mpc.evaluation.playing.rollout import ENDLESS_STEPS
from fhdp_mpc.models import pendulum

PENDULUM = "fhdp_envs:fhdp/Pendulum-v0"


def damp(observation):
    return np.float32([-0.1 * observation[2]])


def test_a_rollout_is_what_a_plain_loop_sees():
    env = gym.make(PENDULUM, process_noise=0.01)
    episode = rollout(env, damp, seed=3)

    observation, info = env.reset(seed=3)
    total = 0.0
    for step in range(100):
        np.testing.assert_array_equal(episode.observations[step], observation)
        np.testing.assert_array_equal(episode.states[step], info["state"])
        np.testing.assert_array_equal(episode.actions[step], damp(observation))
        observation, reward, _, _, info = env.step(damp(observation))
        np.testing.assert_array_equal(episode.controls[step], info["control"])
        total += reward
    np.testing.assert_array_equal(episode.states[100], info["state"])
    assert episode.total_reward == pytest.approx(total)
    assert (episode.steps, episode.success, episode.terminated) == (100, False, False)
    assert (episode.policy, episode.plans, episode.dt) == ("damp", None, 0.1)
    assert (episode.env_id, episode.env_kwargs) == ("fhdp/Pendulum-v0", {"process_noise": 0.01})


def test_an_unseeded_episode_can_be_played_again():
    env = gym.make(PENDULUM)
    first = rollout(env, damp, max_steps=3)
    again = rollout(env, damp, max_steps=3, seed=first.seed)
    np.testing.assert_array_equal(first.states, again.states)
    assert first.steps == 3


def test_predict_gets_its_state_back_and_the_start_of_the_episode():
    calls = []

    class Recurrent:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            calls.append((state, bool(episode_start[0]), deterministic))
            return np.zeros(1, np.float32), (state or 0) + 1

    for _ in range(2):
        rollout(gym.make(PENDULUM), Recurrent(), seed=0, max_steps=2)
    assert calls == [(None, True, True), (1, False, True)] * 2


def test_predict_may_take_the_observation_alone():
    class Plain:
        def predict(self, observation):
            return np.array(2)

    episode = rollout(gym.make("FrozenLake-v1"), Plain(), seed=0)
    assert set(episode.actions) == {2}
    assert episode.states is None and episode.success is None


def test_buffers_that_the_policy_reuses_are_copied():
    action = np.zeros(1, np.float32)

    def count_up(observation):
        observation[:] = 7
        action[0] += 0.25
        return action

    episode = rollout(gym.make(PENDULUM), count_up, seed=0, max_steps=3)
    assert episode.actions.ravel().tolist() == [0.25, 0.5, 0.75]
    assert (episode.observations != 7).all()


def test_dict_observations_reach_the_policy_whole_and_are_stored_flat():
    env = gym.make(PENDULUM)
    space = gym.spaces.Dict(a=env.observation_space, b=gym.spaces.Discrete(2))
    env = TransformObservation(env, lambda observation: {"a": observation, "b": 1}, space)
    episode = rollout(env, lambda observation: damp(observation["a"]), seed=0, max_steps=2)
    assert episode.observations.shape == (3, 5)


def test_a_reward_may_be_an_array_of_one_number():
    env = gym.wrappers.TransformReward(gym.make(PENDULUM), lambda _: np.array([1.5]))
    assert rollout(env, damp, max_steps=2).rewards.tolist() == [1.5, 1.5]


def test_an_episode_is_saved_though_a_parameter_became_a_forecast(tmp_path):
    masses = iter([1.1, 1.2, Preview([1.3, 1.4])])

    class Told(MPCAgent):
        def act(self, observation):
            self.set_parameters(mass=next(masses))
            return super().act(observation)

    env = gym.make(PENDULUM, max_episode_steps=3)
    rollout(env, Told.from_env(env, horizon=5)).save(tmp_path / "episode.npz")
    assert np.load(tmp_path / "episode.npz")["plans"].shape == (3, 6, 2)


def test_a_scheduled_goal_is_recorded_step_by_step():
    env = gym.make(PENDULUM, parameters={"goal": Schedule([[0, 0], [1, 0]])})
    episode = rollout(env, damp, seed=0, max_steps=3)
    assert episode.goals[:, 0].tolist() == [0, 1, 1, 1]
    assert episode.env_id is None  # JSON cannot say how to make this env


def test_a_goal_that_reads_the_time_is_recorded_as_it_moves():
    problem = pendulum.task().replace(cost=QuadraticCost(goal=lambda p: [2 * p.time, 0]))
    episode = rollout(ProblemEnv(problem), damp, seed=0, max_steps=2)
    assert episode.goals[:, 0] == pytest.approx([0, 0.2, 0.4])


def test_an_env_with_no_time_limit_does_not_run_for_ever():
    with pytest.warns(UserWarning, match="no time limit"):
        assert rollout(ProblemEnv(pendulum.task()), damp, seed=0).steps == ENDLESS_STEPS


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"env": PENDULUM}, TypeError, "gym.make"),
        ({"policy": 3}, TypeError, "not a policy"),
        ({"policy": "spdq"}, ValueError, "Did you mean 'spdp'"),
        ({"seed": -1}, ValueError, "seed"),
        ({"max_steps": 0}, ValueError, "max_steps"),
    ],
)
def test_mistakes_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        rollout(**{"env": gym.make(PENDULUM), "policy": damp} | changes)


def test_only_a_long_episode_shows_its_progress_and_only_in_a_terminal(capsys, monkeypatch):
    def shown(**options):
        rollout(gym.make("Pendulum-v1", max_episode_steps=7), "zero", **options)
        return capsys.readouterr().err

    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert shown() == ""
    monkeypatch.setattr("fhdp_mpc.evaluation.playing.rollout.SECONDS_OF_A_LONG_EPISODE", 0)
    monkeypatch.setattr("fhdp_mpc.evaluation.playing.progress.SECONDS_BETWEEN_DRAWINGS", 0)
    assert "3/7" in shown() and "3/5" in shown(max_steps=5)
    assert shown(progress=False) == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: False)
    assert shown() == ""
