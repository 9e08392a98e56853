"""The adapters for the walkers and Pusher, against the envs themselves."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

from fhdp_mpc import SPDP, EnsembleDP, MPCAgent, rollout
from fhdp_mpc.adapters.kinematics import BodyPoint
from fhdp_mpc.adapters.registry import bind
from fhdp_mpc.evaluation.pictures.replay import stage_for
from fhdp_mpc.evaluation.playing import policies

mujoco = pytest.importorskip("mujoco")
WALKERS = ["HalfCheetah-v5", "Hopper-v5", "Walker2d-v5", "Swimmer-v5", "Ant-v5"]
CHEAP = {"method": EnsembleDP(samples=8, iterations=1), "first_iterations": 1, "horizon": 3}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # MuJoCo logs its warnings about Gymnasium's models there


@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [
        *((env_id, {}) for env_id in [*WALKERS, "Pusher-v5"]),
        ("Hopper-v5", {"exclude_current_positions_from_observation": False, "frame_skip": 2}),
        ("Ant-v5", {"include_cfrc_ext_in_observation": False}),
    ],
)
def test_a_stage_predicts_the_env_and_its_speed(env_id, keywords):
    env = gym.make(env_id, **keywords)
    binding, data = bind(env), env.unwrapped.data
    problem, to_state = binding.adapter.problem, binding.adapter.to_state
    observation, _ = env.reset(seed=0)
    action = np.linspace(-0.1, 0.2, problem.control_size)
    before, place = to_state(observation), data.qpos[0]
    predicted = problem.step(before, action)
    for _ in range(binding.options["hold"]):
        env.step(action)
    truth = np.r_[data.qpos, data.qvel]
    assert np.abs(predicted - truth)[2:].max() < 0.25 * np.abs(before - truth)[2:].max()
    assert problem.dt == pytest.approx(data.time)
    if env_id in WALKERS:
        assert predicted[0] == pytest.approx((truth[0] - place) / data.time, abs=0.03)


@pytest.mark.parametrize("env_id", ["Pusher-v5", "Swimmer-v5", "Walker2d-v5"])
def test_points_of_bodies_are_where_mujoco_has_them(env_id):
    model = gym.make(env_id).unwrapped.model
    data = mujoco.MjData(model)
    data.qpos = np.random.default_rng(0).normal(size=model.nq)
    mujoco.mj_kinematics(model, data)
    for body in range(model.nbody):
        point = BodyPoint(model, body, model.body_ipos[body])
        assert point(data.qpos) == pytest.approx(data.xipos[body], abs=1e-12)


def test_the_actions_are_the_same_on_any_number_of_threads_and_after_pickling(monkeypatch):
    env, actions = gym.make("Hopper-v5", max_episode_steps=20), []
    agent = MPCAgent.from_env(env, **CHEAP)
    for threads in ("1", "3"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        actions.append(rollout(env, agent, seed=0).actions)
        agent = pickle.loads(pickle.dumps(agent))
    assert np.array_equal(*actions)
    assert np.array_equal(actions[0], np.repeat(actions[0][::4], 4, axis=0))
    assert np.ptp(actions[0]) > 0.1


@pytest.mark.parametrize("method", ["ensemble", "mppi", "cem", "spdp"])
@pytest.mark.parametrize(("horizon", "budget"), [(4, 700), (12, 3300)])
def test_no_action_simulates_more_than_the_budget(method, horizon, budget, monkeypatch):
    from fhdp_mpc.adapters.simulator import Simulator

    rows, simulate = [], Simulator._simulate
    monkeypatch.setattr(
        Simulator, "_simulate", lambda *given: (rows.append(len(given[1])), simulate(*given))[1]
    )
    env = gym.make("Swimmer-v5")
    agent = MPCAgent.from_env(env, method=method, horizon=horizon, budget=budget, hold=1)
    observation, _ = env.reset(seed=0)
    for _ in range(2):
        rows.clear()
        observation, *_ = env.step(agent.act(observation))
        assert (0 if method == "spdp" else budget / 2) < sum(rows) <= budget


@pytest.mark.parametrize("env_id", ["Walker2d-v5", "Hopper-v5", "InvertedDoublePendulum-v5"])
def test_clipped_speeds_are_recovered_on_other_envs_in_a_batch(env_id):
    adapter, random = bind(gym.make(env_id)).adapter, np.random.default_rng(0)
    envs, fastest = [gym.make(env_id).unwrapped for _ in range(2)], 0
    observations = [env.reset(seed=seed)[0] for seed, env in enumerate(envs)]
    for step in range(60):
        for env, observation in zip(envs, observations, strict=True):
            speeds, fastest = env.data.qvel, max(fastest, *np.abs(env.data.qvel))
            assert adapter.to_state(observation)[-len(speeds) :] == pytest.approx(speeds, abs=1e-3)
        if step % 15 == 0:
            controls = random.choice([-1.0, 1.0], (2, *envs[0].action_space.shape))
        observations = [
            env.step(adapter.to_action(u))[0] for env, u in zip(envs, controls, strict=True)
        ]
    assert fastest > 11


def test_a_walkers_agent_plays_a_second_env_as_its_own():
    own, other = (gym.make("Walker2d-v5", max_episode_steps=30) for _ in range(2))
    agent = MPCAgent.from_env(own, **CHEAP)
    twin, expected = pickle.loads(pickle.dumps(agent)), rollout(own, agent, seed=0)
    assert np.abs(expected.observations).max() == 10
    for each in (agent, twin):
        assert np.array_equal(rollout(other, each, seed=0).actions, expected.actions)


@pytest.mark.parametrize("env_id", ["InvertedPendulum-v5", "Hopper-v5"])
def test_a_methods_name_means_the_same_in_from_env_and_in_a_comparison(env_id):
    env = gym.make(env_id)
    named = MPCAgent.from_env(env, method="spdp").method
    assert named == policies.prepared("spdp", env).method == SPDP(gauss_newton=True)
    assert MPCAgent.from_env(env, method=SPDP()).method == SPDP()


def test_a_video_follows_the_walker():
    env = gym.make("Hopper-v5", max_episode_steps=1)
    with stage_for(rollout(env, "zero", seed=0), None) as stage:
        camera = stage.unwrapped.model.camera(stage.unwrapped.mujoco_renderer.camera_id)
        assert camera.mode == mujoco.mjtCamLight.mjCAMLIGHT_TRACKCOM


def test_a_simulation_that_blows_up_gives_nan_and_spoils_no_other_row():
    problem = bind(gym.make("Swimmer-v5")).adapter.problem
    states, controls = np.zeros((3, 10)), np.array([[0.5, 0], [9000, -9000], [0.5, 0]])
    first, wild, last = problem.dynamics(states, controls)
    assert np.isnan(wild).all()
    assert np.array_equal(first, last)


def test_a_policy_is_the_method_that_it_names():
    env = gym.make("Hopper-v5")
    assert isinstance(policies.prepared("spdp", env).method, SPDP)
    assert isinstance(policies.prepared("mpc", env).method, EnsembleDP)
    assert isinstance(MPCAgent.from_env(env, model="env").method, EnsembleDP)


def test_the_hopper_hops_where_it_would_have_fallen():
    env = gym.make("Hopper-v5", max_episode_steps=160)
    assert rollout(env, "zero", seed=0).terminated
    assert not rollout(env, MPCAgent.from_env(env, max_iterations=2), seed=0).terminated
    assert env.unwrapped.data.qpos[0] > 0.8
