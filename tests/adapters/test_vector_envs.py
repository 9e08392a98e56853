"""One agent for all the rows of a vector env."""

import dataclasses
import threading
from contextlib import closing
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from fhdp_envs import ProblemEnv
from fhdp_mpc import Adapter, MPCAgent, Problem, QuadraticCost
from fhdp_mpc.adapters.registry import adapter_for, bind
from tests.agent.systems import integrator

OURS = "fhdp_envs:fhdp/Pendulum-v0"
STEPS = 6
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def drive(envs, agent, steps):
    """The loop of docs/gymnasium.md. Returns each step's rewards."""
    mode, history = envs.metadata["autoreset_mode"], []
    observations, _ = envs.reset(seed=0)
    starts, ended = np.ones(envs.num_envs, bool), np.zeros(envs.num_envs, bool)
    for _ in range(steps):
        actions, _ = agent.predict(observations, episode_start=starts)
        assert envs.action_space.contains(actions)
        observations, rewards, terminated, truncated, _ = envs.step(actions)
        starts = ended if mode is AutoresetMode.NEXT_STEP else terminated | truncated
        ended = terminated | truncated
        if mode is AutoresetMode.DISABLED and ended.any():
            observations, _ = envs.reset(options={"reset_mask": ended})
        history.append(rewards)
    return np.array(history)


def two_episodes(env, agent, seed):
    total = 0.0
    for episode_seed in (seed, None):
        observation, _ = env.reset(seed=episode_seed)
        agent.reset()
        for _ in range(STEPS):
            observation, reward, *_ = env.step(agent.act(observation))
            total += reward
    return total


@pytest.fixture(scope="module", params=[("Pendulum-v1", {"g": 7.0}), (OURS, {"delay": 1})])
def single_runs(request):
    env_id, keywords = request.param
    keywords = keywords | {"max_episode_steps": STEPS}
    env = gym.make(env_id, **keywords)
    agent = MPCAgent.from_env(env, method="ddp")
    return env_id, keywords, [two_episodes(env, agent, seed) for seed in (0, 1)]


@pytest.mark.parametrize("autoreset", AutoresetMode)
@pytest.mark.parametrize("kind", ["sync", "async"])
def test_each_row_plays_as_a_single_env_does(single_runs, kind, autoreset):
    env_id, keywords, returns = single_runs
    envs = gym.make_vec(env_id, 2, kind, {"autoreset_mode": autoreset}, **keywords)
    with closing(envs):
        steps = 2 * STEPS + (autoreset is AutoresetMode.NEXT_STEP)
        rewards = drive(envs, MPCAgent.from_env(envs, method="ddp"), steps)
    assert rewards.sum(axis=0) == pytest.approx(returns, rel=1e-9)


def test_the_vector_entry_point_of_cartpole_is_balanced():
    envs = gym.make_vec("CartPole-v1", 3, max_episode_steps=100)
    assert type(envs).__name__ == "CartPoleVectorEnv"
    assert (drive(envs, MPCAgent.from_env(envs), 201).sum(axis=0) == 200).all()


@pytest.mark.parametrize("kind", ["sync", "async"])
def test_live_settings_are_read_and_must_agree(kind):
    with closing(gym.make_vec("Pendulum-v1", 2, kind)) as envs:
        envs.set_attr("g", 4.0)
        assert adapter_for(envs).problem.parameters["g"] == 4.0
        envs.set_attr("g", [4.0, 5.0])
        with pytest.raises(ValueError, match="differ in their g"):
            adapter_for(envs)


def test_rows_with_other_goals_or_wrappers_share_no_adapter():
    goals = [partial(gym.make, OURS, parameters={"goal": [angle, 0]}) for angle in (1, 2)]
    with pytest.raises(ValueError, match="differ in their adapter"):
        adapter_for(SyncVectorEnv(goals))
    plain = partial(gym.make, "Pendulum-v1")
    halved = partial(gym.wrappers.RescaleAction, min_action=-1, max_action=1)
    envs = SyncVectorEnv([lambda: halved(plain())] * 2)
    envs.envs[1] = plain()
    with pytest.raises(ValueError, match="differ in their wrappers"):
        adapter_for(envs)


@pytest.mark.parametrize("kind", ["sync", "async"])
def test_a_wrapper_inside_is_named_and_the_envs_live_on(kind):
    envs = gym.make_vec("Pendulum-v1", 2, kind, wrappers=[gym.wrappers.NormalizeObservation])
    with closing(envs):
        with pytest.raises(ValueError, match="wrapper NormalizeObservation"):
            adapter_for(envs)
        assert envs.reset(seed=0)[0].shape == (2, 3)


def test_a_remote_env_of_another_class_is_refused():
    class Windy(type(gym.make("Pendulum-v1").unwrapped)):
        def step(self, u):
            return super().step(u + 1)

    spec = gym.envs.registration.EnvSpec("Pendulum-v1", entry_point=Windy)
    envs = gym.vector.AsyncVectorEnv([lambda: gym.make(spec)])
    with closing(envs), pytest.raises(ValueError, match=r"No adapter is known .*Windy"):
        adapter_for(envs)


def test_vector_wrappers_are_followed_or_named():
    envs, vector = gym.make_vec("Pendulum-v1", 2, "sync"), gym.wrappers.vector
    scaled = vector.RescaleAction(vector.ClipReward(vector.RecordEpisodeStatistics(envs), 0), 0, 1)
    assert adapter_for(scaled).to_action(np.array([1.0])) == pytest.approx([0.75])
    with pytest.raises(ValueError, match="wrapper NormalizeObservation"):
        adapter_for(vector.NormalizeObservation(envs))


def test_a_remote_mujoco_model_is_fetched():
    pytest.importorskip("mujoco")
    with closing(gym.make_vec("InvertedPendulum-v5", 2, "async", frame_skip=3)) as envs:
        assert adapter_for(envs).problem.dt == pytest.approx(0.06)


@pytest.mark.parametrize("kind", ["DummyVecEnv", "SubprocVecEnv"])
def test_stable_baselines_evaluates_as_single_runs_do(single_runs, kind):
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    env_id, keywords, returns = single_runs
    makers = [lambda: Monitor(gym.make(env_id, **keywords))] * 2
    extra = {"start_method": "fork"} if kind == "SubprocVecEnv" else {}
    with closing(getattr(vec_env, kind)(makers, **extra)) as envs:
        envs.seed(0)
        agent = MPCAgent.from_env(vec_env.VecCheckNan(envs), method="ddp")
        mean, _ = evaluate_policy(agent, envs, n_eval_episodes=4)
        assert 4 * mean == pytest.approx(sum(returns), rel=1e-5)
        assert bind(vec_env.VecNormalize(envs, norm_obs=False)).observation_shape == (3,)
        for wrapped in (vec_env.VecNormalize(envs), vec_env.VecFrameStack(envs, 2)):
            with pytest.raises(ValueError, match=f"wrapper {type(wrapped).__name__}"):
                bind(wrapped)


def test_a_vectorized_wrapper_counts_as_the_wrapper_that_it_applies():
    envs, vector, single = gym.make_vec("Pendulum-v1", 2, "sync"), gym.wrappers.vector, gym.wrappers
    doubled = vector.VectorizeTransformReward(envs, single.TransformReward, func=lambda r: 2 * r)
    scaled = vector.VectorizeTransformAction(
        doubled, single.RescaleAction, min_action=0, max_action=1
    )
    assert adapter_for(scaled).to_action(np.array([1.0])) == pytest.approx([0.75])
    reshaped = vector.VectorizeTransformObservation(envs, single.ReshapeObservation, shape=(3, 1))
    with pytest.raises(ValueError, match="wrapper VectorizeTransformObservation"):
        adapter_for(reshaped)


def cart(gain=1.0, weight=1.0, wall=9.0, speed=9.0):
    lock = threading.Lock()  # so that no two of these functions pickle, let alone alike
    return ProblemEnv(
        Problem(
            dynamics=lambda x, u: lock and x + gain * u,
            cost=QuadraticCost(state_weight=weight),
            constraints=lambda x, u: x - wall,
            state_bounds=(-speed, speed),
            state_size=1,
            control_size=1,
            horizon=3,
        )
    )


@pytest.mark.parametrize("setting", ["gain", "weight", "wall", "speed"])
def test_members_whose_problems_differ_in_any_way_share_no_adapter(setting):
    assert adapter_for(SyncVectorEnv([cart, cart])).problem.horizon == 3
    with pytest.raises(ValueError, match="differ in their adapter"):
        adapter_for(SyncVectorEnv([cart, partial(cart, **{setting: 2.0})]))


def test_members_whose_maps_differ_share_no_adapter():
    envs = SyncVectorEnv([cart, cart])
    envs.envs[1].adapter = dataclasses.replace(envs.envs[1].adapter, to_action=np.negative)
    with pytest.raises(ValueError, match="differ in their adapter"):
        adapter_for(envs)


def in_parts(kind):
    """Our pendulum, observed as a Dict or a Tuple, with an agent for it."""
    keys = ["turn", "rate"] if kind is dict else [0, 1]
    spaces = [gym.spaces.Box(-99, 99, (2,)), gym.spaces.Box(-99, 99, ())]
    space = (
        gym.spaces.Dict(turn=spaces[0], rate=spaces[1])
        if kind is dict
        else gym.spaces.Tuple(spaces)
    )

    def split(flat):
        parts = flat[:2], np.array(flat[2])
        return dict(zip(keys, parts, strict=True)) if kind is dict else parts

    plain = gym.make(OURS, max_episode_steps=STEPS)
    env, own = gym.wrappers.TransformObservation(plain, split, space), plain.unwrapped.adapter
    adapter = dataclasses.replace(
        own, to_state=lambda seen: own.to_state(np.append(seen[keys[0]], seen[keys[1]]))
    )
    return env, MPCAgent.from_env(env, adapter=adapter, method="ddp")


@pytest.mark.parametrize("kind", [dict, tuple])
def test_observations_in_parts_come_singly_or_in_batches(kind):
    env, agent = in_parts(kind)
    returns = [two_episodes(env, agent, seed) for seed in (0, 1)]
    envs = SyncVectorEnv([lambda: in_parts(kind)[0]] * 2)
    assert drive(envs, agent, 2 * STEPS + 1).sum(axis=0) == pytest.approx(returns, rel=1e-9)
    assert agent.predict(env.reset(seed=0)[0])[0].shape == (1,)


@pytest.mark.filterwarnings("ignore:Evaluation environment")
def test_stable_baselines_evaluates_one_env_with_dict_observations():
    evaluation = pytest.importorskip("stable_baselines3.common.evaluation")
    env, agent = in_parts(dict)
    expected = two_episodes(env, agent, 0)
    env.reset = partial(
        lambda reset, seeds, **_: reset(seed=next(seeds, None)), env.reset, iter([0])
    )
    mean, _ = evaluation.evaluate_policy(agent, env, n_eval_episodes=2)
    assert 2 * mean == pytest.approx(expected, rel=1e-5)


BOX, TEXT, CHOICE = gym.spaces.Box(-9, 9, (1,)), gym.spaces.Text(3), gym.spaces.Discrete(4)


class Echo(gym.Env):
    """Shows a sample of its space, and keeps the action that it gets."""

    def __init__(self, space):
        self.observation_space = self.action_space = space

    def reset(self, *, seed=None, options=None):
        self.observation_space.seed(seed)
        self.shown = self.observation_space.sample()
        return self.shown, {}

    def step(self, action):
        self.got = action
        return self.shown, 0.0, False, False, {}


@pytest.mark.parametrize(
    "space",
    [
        gym.spaces.Tuple([BOX, BOX]),
        gym.spaces.Tuple([CHOICE, gym.spaces.Tuple([BOX, TEXT])]),
        gym.spaces.Dict(a=gym.spaces.Tuple([BOX, BOX]), b=gym.spaces.MultiBinary(2)),
        gym.spaces.MultiDiscrete([9, 9]),
        gym.spaces.OneOf([BOX, CHOICE]),
        gym.spaces.Sequence(CHOICE),
        gym.spaces.Graph(BOX, CHOICE),
        TEXT,
        CHOICE,
    ],
    ids=lambda space: type(space).__name__,
)
def test_each_env_gets_its_own_action_in_any_space(space):
    seen, envs = [], SyncVectorEnv([lambda: Echo(space)] * 2)
    adapter = Adapter(
        integrator(),
        to_state=lambda observation: seen.append(observation) or [0.0],
        to_action=lambda u: seen.pop(0),
    )
    agent = MPCAgent.from_env(envs, adapter=adapter, method="ddp")
    envs.step(agent.predict(envs.reset(seed=0)[0])[0])
    for env in envs.envs:
        np.testing.assert_equal(env.got, env.shown)
        np.testing.assert_equal(agent.predict(env.shown)[0], env.shown)
