"""The three registered envs."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import fhdp_envs  # noqa: F401
from fhdp_mpc import Schedule

PENDULUM, CARTPOLE, QUADCOPTER = IDS = [
    "fhdp/Pendulum-v0",
    "fhdp/CartPole-v0",
    "fhdp/Quadcopter-v0",
]
HOVER = [6.3765, 0, 0, 0]


def play(env, policy, **reset_arguments):
    """The rewards of one episode, and whether it ended early."""
    env.reset(**reset_arguments)
    rewards = []
    while True:
        _, reward, terminated, truncated, _ = env.step(policy(len(rewards)))
        rewards.append(reward)
        if terminated or truncated:
            return np.array(rewards), terminated


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", IDS)
def test_gymnasiums_checker_is_silent(env_id, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    with gym.make(env_id, render_mode="rgb_array") as env:
        check_env(env.unwrapped)


@pytest.mark.parametrize("env_id", IDS)
def test_stable_baselines_checker_is_silent(env_id, recwarn):
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    recwarn.clear()
    checker.check_env(gym.make(env_id, render_mode="rgb_array"), skip_render_check=False)
    assert [str(warning.message) for warning in recwarn] == []


@pytest.mark.parametrize(
    ("env_id", "steps", "fps", "observed", "half_widths"),
    [
        (PENDULUM, 100, 10, 3, [0.1] * 2),
        (CARTPOLE, 150, 10, 5, [0.1] * 4),
        (QUADCOPTER, 150, 20, 13, [1] * 3 + [0.1] * 9),
    ],
)
def test_lengths_spaces_and_starts(env_id, steps, fps, observed, half_widths):
    env = gym.make(env_id)
    assert (env.spec.max_episode_steps, env.metadata["render_fps"]) == (steps, fps)
    assert env.observation_space.shape == (observed,)
    starts = np.array([env.reset(seed=seed)[1]["state"] for seed in range(200)]) / half_widths
    assert np.abs(starts).max() <= 1
    assert starts.max(axis=0).min() > 0.9
    assert starts.min(axis=0).max() < -0.9


@pytest.mark.parametrize(("env_id", "expected"), [(PENDULUM, -147), (CARTPOLE, -7250)])
def test_the_return_of_doing_nothing(env_id, expected):
    rewards, ended_early = play(gym.make(env_id), lambda step: [0], seed=0)
    assert rewards.sum() == pytest.approx(expected, rel=0.02)
    assert not ended_early


def test_an_episode_starts_from_a_chosen_state():
    env = gym.make(PENDULUM)
    observation, info = env.reset(options={"state": [1, 0]})
    assert info["state"].tolist() == [1, 0]
    assert observation == pytest.approx([np.cos(1), np.sin(1), 0])
    assert env.step([0])[4]["state"] == pytest.approx([0.919294, -1.58846], abs=1e-5)


def test_an_action_of_two_is_applied_and_charged_as_one():
    env = gym.make(PENDULUM)
    results = []
    for action in (2, 1):
        env.reset(options={"state": [0, 0]})
        _, reward, _, _, info = env.step([action])
        results.append((reward, *info["control"], *info["state"]))
    assert results[0] == results[1]
    assert results[0][:2] == pytest.approx((-0.15 * (np.pi**2 + 2.5**2), 2.5))


def test_action_zero_hovers_at_the_goal_for_nothing():
    env = gym.make(QUADCOPTER)
    goal = env.unwrapped.problem.parameters["goal"]
    env.reset(options={"state": goal})
    _, reward, _, _, info = env.step(np.zeros(4))
    assert info["control"] == pytest.approx(HOVER)
    assert info["state"] == pytest.approx(goal)
    assert reward == pytest.approx(0)


def test_a_heavier_plant_keeps_the_actions_scale_and_the_nominal_model():
    env = gym.make(QUADCOPTER, parameters={"mass": 0.78}, delay=1)
    env.reset(options={"state": np.zeros(12)})
    for _ in range(2):
        info = env.step(np.zeros(4))[4]
        assert info["control"] == pytest.approx(HOVER)
    assert info["state"][5] == pytest.approx(0.1 * 9.81 * (0.65 / 0.78 - 1))
    assert env.unwrapped.adapter.problem.parameters["control_goal"] == pytest.approx(HOVER)


@pytest.mark.parametrize(
    ("env_id", "parameters"),
    [
        (PENDULUM, {"length": 0}),
        (CARTPOLE, {"pole_mass": Schedule([1, -1])}),
        (QUADCOPTER, {"inertia": [0.01, 0, 0.01]}),
    ],
)
def test_masses_and_lengths_must_be_positive(env_id, parameters):
    with pytest.raises(ValueError, match=f"{next(iter(parameters))}.*above 0"):
        gym.make(env_id, parameters=parameters)


@pytest.mark.parametrize(
    ("env_id", "index", "inside", "outside"),
    [
        (PENDULUM, 0, 0.19 - 2 * np.pi, 0.21),
        (CARTPOLE, 0, -0.99, -1.01),
        (CARTPOLE, 1, 0.19 + 2 * np.pi, -0.21),
        (QUADCOPTER, 2, 0.49, 0.51),
        (QUADCOPTER, 6, 0.19, 0.21),
        (QUADCOPTER, 7, -0.19, -0.21),
        (QUADCOPTER, 8, 0.19 + 2 * np.pi, 0.21),
    ],
)
def test_the_edge_of_the_goal(env_id, index, inside, outside):
    """The plant rests in an equilibrium, and the goal is set off from it."""
    for offset, expected in ((inside, True), (outside, False)):
        goal = np.zeros(gym.make(env_id).unwrapped.problem.state_size)
        goal[index] = offset
        env = gym.make(env_id, parameters={"goal": goal})
        env.reset(options={"state": np.zeros_like(goal)})
        infos = [env.step(np.zeros(env.action_space.shape))[4] for _ in range(10)]
        assert infos[-1]["is_success"] is expected


@pytest.mark.parametrize(
    ("env_id", "index", "inside", "outside"),
    [
        (CARTPOLE, 0, -19.9, -20.1),
        (QUADCOPTER, 0, 19.9, 20.1),
        (QUADCOPTER, 6, np.radians(79), np.radians(81)),
        (QUADCOPTER, 7, np.radians(-79), np.radians(-81)),
    ],
)
def test_the_edge_of_an_early_end(env_id, index, inside, outside):
    env = gym.make(env_id)
    for offset, expected in ((inside, False), (outside, True)):
        state = env.unwrapped.problem.parameters["goal"].copy()
        state[index] += offset
        env.reset(options={"state": state})
        assert env.step(np.zeros(env.action_space.shape))[2] is expected


@pytest.mark.parametrize(
    ("env_id", "start", "parameters", "action", "waits"),
    [
        (CARTPOLE, [0, 0, 0, 0], {}, [1], (0, 105)),
        (CARTPOLE, [19.5, 0, 0, 0], {}, [1], (0, 140)),
        (QUADCOPTER, [-1] * 3 + [0] * 9, {}, [0, 1, 0, 0], (0, 139)),
        (QUADCOPTER, [0] * 12, {"goal": [12, 12, 5] + [0] * 9}, [0, 0, 1, 0], (0, 139)),
    ],
)
def test_ending_early_on_purpose_does_not_pay(env_id, start, parameters, action, waits):
    env = gym.make(env_id, parameters=parameters)
    action, options = np.array(action), {"state": start}
    staying, ended_early = play(env, lambda step: 0 * action, options=options)
    assert not ended_early
    for wait in waits:
        quitting, ended_early = play(
            env, lambda step, t=wait: action * (step >= t), options=options
        )
        assert ended_early
        for discount in (1, 0.99):
            weights = discount ** np.arange(150)
            # The charge alone is enough, however cheap the steps before it could be made.
            assert quitting[-1] * weights[len(quitting) - 1] < staying @ weights


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_after_rendering_carries_on_alike(env_id, clone):
    noise = {"process_noise": 0.01, "observation_noise": 0.01}
    env = gym.make(env_id, render_mode="rgb_array", delay=2, **noise)
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(5):
        env.step(env.action_space.sample())
    env.render()
    twin, action = clone(env), env.action_space.sample()
    first, second = env.step(action), twin.step(action)
    assert np.array_equal(first[0], second[0])
    assert first[1] == second[1]
    assert np.array_equal(env.render(), twin.render())
