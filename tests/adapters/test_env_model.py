"""`from_env(env, model="env")`."""

import copy
import pickle
import random
import threading

import gymnasium as gym
import numpy as np
import pytest

from fhdp_mpc import MPCAgent, rollout
from fhdp_mpc.adapters.env_model.noise import MeanNoise
from fhdp_mpc.problem.errors import BlackBoxWarning
from tests.adapters import users_envs
from tests.adapters.edited_models import EDITS, edited_file
from tests.adapters.users_envs import box

CHEAP = {"horizon": 3, "restarts": 0, "max_iterations": 1, "first_iterations": 1}


def own(env, **options):
    return MPCAgent.from_env(env, model="env", **options)


def mean_return(env, agent, episodes):
    return np.mean([rollout(env, agent, seed=seed).total_reward for seed in range(episodes)])


class Line(gym.Env):
    action_space, observation_space = box(1, 1), box(1)

    def __init__(self):
        self.goal, self.sign = 1.0, 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = 0.0
        return np.float32([self.x]), {}

    def moved(self, action):
        return self.x + self.sign * action[0]

    def step(self, action):
        self.x = self.moved(action)
        return np.float32([self.x]), -((self.x - self.goal) ** 2), False, False, {}


def test_pendulum_scores_as_with_its_adapter():
    env = gym.make("Pendulum-v1")
    assert mean_return(env, own(env), 10) > mean_return(env, MPCAgent.from_env(env), 10) - 6


def test_cartpole_is_balanced_for_a_reward_that_has_no_slope():
    env = gym.make("CartPole-v1")
    assert mean_return(env, own(env), 3) >= 490


@pytest.mark.parametrize("name", ["PointMass", "Thermostat", "Rover", "BallOnBeam", "Grid"])
def test_an_env_in_plain_numpy_is_compiled_and_solved(name):
    env = getattr(users_envs, name)()
    agent = own(env)  # a BlackBoxWarning would be an error
    for seed in (10, 11, 12):
        rollout(env, agent, seed=seed)
        assert env.solved


def test_an_env_that_cannot_be_traced_is_solved_on_copies():
    env = users_envs.Tank()
    with pytest.warns(BlackBoxWarning, match=r"users_envs.py:\d+: it uses .*solve_ivp"):
        agent = own(env, horizon=4, budget=500)
    rollout(env, agent, seed=10)
    assert env.solved


def snapshot(env):
    held = {name: each for name, each in vars(env).items() if not callable(each)}
    held.pop("mujoco_renderer", None)
    return pickle.dumps((held, np.random.get_state(), random.getstate()))  # noqa: NPY002


@pytest.mark.filterwarnings("ignore:.*black box")
@pytest.mark.parametrize("name", ["PointMass", "BallOnBeam", "Rover", "Tank", "Reacher-v5"])
def test_the_live_env_and_its_generator_are_unchanged(name):
    if name.endswith("v5"):
        pytest.importorskip("mujoco")
    env = getattr(users_envs, name, lambda: gym.make(name).unwrapped)()
    env.reset(seed=3)
    observation, *_ = env.step(env.action_space.low / 2)
    before = snapshot(env)
    own(env, **CHEAP).act(observation)
    assert snapshot(env) == before


@pytest.mark.parametrize("kind", [*EDITS, "Ant-v5"])
def test_a_private_simulator_predicts_the_env_with_its_whole_state(kind, tmp_path):
    pytest.importorskip("mujoco")
    is_edited = kind in EDITS
    keywords = {"xml_file": edited_file(kind, tmp_path)} if is_edited else {}
    env = gym.make("InvertedPendulum-v5" if is_edited else kind, **keywords)
    adapter = own(env)._adapter
    observation, _ = env.reset(seed=7)
    env.unwrapped.data.mocap_pos[:] = [0.3, 0, 0]
    env.action_space.seed(0)
    for _ in range(4):
        state, action = adapter.to_state(observation), env.action_space.sample() / 10
        predicted = adapter.problem.step(state, action)
        observation, reward, *_ = env.step(action)
        assert predicted[:-2] == pytest.approx(adapter.to_state(observation)[:-2], abs=1e-6)
        effort = adapter.problem.stage_cost(state, action) - adapter.problem.stage_cost(
            state, 0 * action
        )
        assert predicted[-2] - effort == pytest.approx(reward, abs=0.01)


def test_a_simulator_with_a_reward_for_surviving_alone_is_balanced():
    pytest.importorskip("mujoco")
    env = gym.make("InvertedPendulum-v5", max_episode_steps=40)
    assert rollout(env, "zero", seed=0).terminated
    assert not rollout(env, own(env, horizon=10, budget=1200), seed=0).terminated


@pytest.mark.filterwarnings("ignore:.*black box")
@pytest.mark.parametrize(("budget", "method"), [(200, "spdp"), (300, "ddp"), (2500, "ilqr")])
def test_no_action_simulates_more_than_the_budget_not_even_the_first(budget, method):
    calls = []

    class Counted(Line):
        def moved(self, action):
            calls.append(np.linalg.eigvals([[self.x]]))
            return self.x + np.sin(3 * action[0]) * np.cos(self.x)

    env = Counted()
    agent = own(env, horizon=1 + (method != "ddp"), budget=budget, method=method)
    observation, _ = env.reset()
    for _ in range(3):
        calls.clear()
        action = agent.act(observation)
        assert 0 < len(calls) <= budget
        observation, *_ = env.step(action)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": "copy"}, 'Give "env"'),
        ({"model": "env", "budget": 50}, "shorten the horizon"),
        ({"budget": 10**5, "restarts": 3}, "A budget sets restarts"),
        ({"model": "env", "horizon": 0}, "horizon"),
    ],
)
def test_settings_that_cannot_be_met_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        MPCAgent.from_env(gym.make("Pendulum-v1"), **options)


def test_a_setting_that_changes_is_followed_or_named():
    env = Line()
    agent = own(env, horizon=5)
    observation, _ = env.reset()
    env.goal = -0.25
    assert agent.act(observation) == pytest.approx([-0.25], abs=1e-3)
    assert agent.parameters["goal"] == -0.25
    env.sign = -1
    with pytest.raises(ValueError, match="sign has changed"):
        agent.act(observation)


def test_a_change_that_no_trial_meets_is_in_the_model():
    class Later(Line):
        def moved(self, action):
            if self.x > 500:
                self.goal = -self.goal
            return super().moved(action)

    problem = own(Later()).problem
    assert sorted(problem.step([1.0, 600.0], [0.0])) == [-1, 600]


def test_wrappers_that_act_are_part_of_the_model():
    flipped = gym.wrappers.TransformAction(Line(), lambda action: -0.5 * action, box(1, 4))
    env = gym.wrappers.NormalizeObservation(gym.wrappers.RecordEpisodeStatistics(flipped))
    observation, _ = env.reset()
    assert own(env, horizon=5).act(observation) == pytest.approx([-2], abs=1e-2)


class Hidden(Line):
    def reset(self, **options):
        self.gusts = iter(np.linspace(0, 9, 100).tolist())
        return super().reset(**options)

    def moved(self, action):
        return self.x + action[0] + next(self.gusts)


class Uncopyable(Line):
    def __init__(self):
        super().__init__()
        self.plant = threading.local()
        self.plant.gain = 2.0

    def moved(self, action):
        return self.x + self.plant.gain * action[0]


class SharedNoise(Line):
    def moved(self, action):
        return self.x + action[0] + np.random.normal()  # noqa: NPY002


@pytest.mark.parametrize(
    ("kind", "cause"),
    [(Hidden, "another x"), (Uncopyable, "plant could not be"), (SharedNoise, "self.np_random")],
)
def test_an_env_that_cannot_be_copied_faithfully_is_refused(kind, cause):
    before = np.random.get_state()  # noqa: NPY002
    with pytest.raises(ValueError, match=f"cannot be copied faithfully.*{cause}.*adapter="):
        own(kind())
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_the_agent_is_for_its_own_env_alone():
    env = Line()
    agent = own(env, **CHEAP)
    env.reset()
    with pytest.raises(ValueError, match="has not moved"):
        for position in range(3):
            agent.act(np.float32([position]))
    with pytest.raises(ValueError, match="one observation at a time"):
        agent.predict(np.zeros((2, 1)))
    for duplicate in (pickle.dumps, copy.deepcopy):
        with pytest.raises(TypeError, match="from_env again"):
            duplicate(agent)


@pytest.mark.parametrize(
    ("draw", "arguments"),
    [
        *[("normal", (2, 3)), ("uniform", (1, 4)), ("exponential", (2,)), ("poisson", (3,))],
        *[("gamma", (2, 3)), ("binomial", (9, 0.3)), ("beta", (2, 5)), ("lognormal", (0.2, 0.5))],
        *[("triangular", (0, 1, 5)), ("integers", (2, 7)), ("choice", (5,)), ("random", ())],
    ],
)
def test_a_draw_is_replaced_by_its_mean(draw, arguments):
    mean = getattr(np.random.default_rng(0), draw)(*arguments, size=100_000).mean()
    assert getattr(MeanNoise(), draw)(*arguments, size=(2,)) == pytest.approx([mean] * 2, rel=0.02)
