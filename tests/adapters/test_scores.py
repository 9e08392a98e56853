"""A quick sample of `benchmarks.gymnasium_scores`, and agents that are copied mid-episode."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest

from benchmarks.gymnasium_scores import main, score
from benchmarks.pendulum_reference import VALUE_ITERATION_RETURNS
from fhdp_mpc import MPCAgent


def make(env_id, **keywords):
    if env_id.endswith("v5"):
        pytest.importorskip("mujoco")
    return gym.make(env_id, **keywords)


def play(env, agent, observation, steps):
    total = 0.0
    for _ in range(steps):
        observation, reward, terminated, *_ = env.step(agent.act(observation))
        total += reward
        if terminated:
            break
    return total, observation


def test_the_pendulum_keeps_up_with_value_iteration():
    shortfall = VALUE_ITERATION_RETURNS[:20] - score("Pendulum-v1", range(20)).returns
    assert shortfall.mean() < 0.3 and shortfall.max() < 3


@pytest.mark.parametrize(
    ("env_id", "least"),
    [
        ("CartPole-v1", 500),
        ("MountainCarContinuous-v0", 98.5),
        ("MountainCar-v0", -104),
        ("Acrobot-v1", -72),
    ],
)
def test_a_classic_env_is_solved(env_id, least):
    assert score(env_id, range(3)).returns.mean() >= least


@pytest.mark.parametrize("env_id", ["LunarLander-v3", "LunarLanderContinuous-v3"])
def test_the_lander_lands_and_its_agent_can_be_pickled(env_id):
    pytest.importorskip("Box2D")
    assert score(env_id, range(3)).returns.min() > 230
    env = gym.make(env_id)
    agent, (observation, _) = MPCAgent.from_env(env), env.reset(seed=0)
    stored = pickle.dumps(agent)
    assert b"cloudpickle" not in stored
    np.testing.assert_array_equal(pickle.loads(stored).act(observation), agent.act(observation))


@pytest.mark.parametrize("method", ["spdp", "ddp", "udp"])
def test_a_pendulum_hanging_exactly_at_rest_swings_up(method):
    env = make("Pendulum-v1")
    env.reset(seed=0)
    env.unwrapped.state = np.array([np.pi, 0.0])
    total, observation = play(env, MPCAgent.from_env(env, method=method), [-1.0, 0.0, 0.0], 100)
    assert total > -300 and observation == pytest.approx([1, 0, 0], abs=0.005)


def test_a_car_at_the_very_bottom_arrives_in_time():
    env = make("MountainCarContinuous-v0")
    observation, _ = env.reset(options={"low": -np.pi / 6, "high": -np.pi / 6})
    assert play(env, MPCAgent.from_env(env), observation, 700)[0] > 98.5


@pytest.mark.parametrize(
    ("env_id", "steps", "least"),
    [("InvertedPendulum-v5", 60, 60), ("InvertedDoublePendulum-v5", 40, 373.8)],
)
def test_a_simulated_pendulum_is_balanced(env_id, steps, least):
    env = make(env_id)
    assert play(env, MPCAgent.from_env(env), env.reset(seed=0)[0], steps)[0] >= least


def test_the_reacher_plans_to_reach_its_target():
    env = make("Reacher-v5")
    agent = MPCAgent.from_env(env, restarts=0, max_iterations=2)
    start, _ = env.reset(seed=0)
    _, end = play(env, agent, start, 30)
    assert np.hypot(*end[-2:]) < 0.01 < 0.1 * np.hypot(*start[-2:])


@pytest.mark.parametrize("env_id", ["Pendulum-v1", "CartPole-v1", "InvertedDoublePendulum-v5"])
def test_copies_act_alike_each_in_its_own_thread(env_id):
    env = make(env_id)
    if env_id == "Pendulum-v1":
        unit = np.float32([0, 1])
        env = gym.wrappers.RescaleObservation(gym.wrappers.RescaleAction(env, *unit), *unit)
    agent = MPCAgent.from_env(env)
    _, observation = play(env, agent, env.reset(seed=1)[0], 3)
    copies = [copy.deepcopy(agent), copy.deepcopy(agent), pickle.loads(pickle.dumps(agent))]
    observations, actions = [], []
    for _ in range(10):
        observations.append(observation)
        actions.append(agent.act(observation))
        observation = env.step(actions[-1])[0]
    with ThreadPoolExecutor(3) as pool:
        for replayed in pool.map(lambda each: list(map(each.act, observations)), copies):
            assert np.array_equal(replayed, actions)


def test_the_command_prints_a_row_for_the_seeds_asked(capsys):
    main(["--envs", "Pendulum-v1", "--first-seed", "1", "--episodes", "1"])
    output = capsys.readouterr().out
    assert "| Pendulum-v1 | 1–1 | -0.3" in output and "Value iteration scores -0.37" in output
