"""Each built-in model against its env's own step, and its maps against bad observations."""

import gymnasium as gym
import numpy as np
import pytest

from fhdp_mpc import MPCAgent
from fhdp_mpc.adapters.registry import adapter_for
from fhdp_mpc.problem.costs import state_difference

# The range of each env's physical state, and the controls that its actions stand for.
CLASSIC = {
    "Pendulum-v1": ([-4, -8], [4, 8], None),
    "CartPole-v1": ([-2, -3, -0.1, -3], [2, 3, 0.1, 3], [-1, 1]),
    "MountainCar-v0": ([-1.2, -0.07], [0.6, 0.07], [-1, 0, 1]),
    "MountainCarContinuous-v0": ([-1.2, -0.07], [0.6, 0.07], None),
    "Acrobot-v1": ([-3, -3, -10, -20], [3, 3, 10, 20], [-1, 0, 1]),
}
MUJOCO = ["InvertedPendulum-v5", "InvertedDoublePendulum-v5", "Reacher-v5"]
CHANGES = {
    "Pendulum-v1": {"g": 3.7, "m": 1.3, "l": 0.8, "dt": 0.02, "max_speed": 6},
    "CartPole-v1": {"kinematics_integrator": "semi-implicit", "masspole": 0.3, "force_mag": 7},
    "MountainCar-v0": {"force": 0.002, "gravity": 0.003, "min_position": -1.0},
    "MountainCarContinuous-v0": {"power": 0.001, "max_speed": 0.05},
    "Acrobot-v1": {"book_or_nips": "nips", "LINK_MASS_2": 1.4, "LINK_COM_POS_1": 0.4, "dt": 0.1},
}


def make(env_id, **keywords):
    if env_id in MUJOCO:
        pytest.importorskip("mujoco")
    return gym.make(env_id, **keywords).unwrapped


@pytest.mark.parametrize("changed", [False, True])
@pytest.mark.parametrize("env_id", CLASSIC)
def test_a_classic_model_steps_as_its_env_does(env_id, changed):
    env, (low, high, levels) = make(env_id), CLASSIC[env_id]
    vars(env).update(CHANGES[env_id] if changed else {})
    adapter, random, size = adapter_for(env), np.random.default_rng(0), len(low)
    problem = adapter.problem
    for _ in range(300):
        env.reset()
        state = np.zeros(problem.state_size)
        env.state = random.uniform(low, high)
        state[:size] = env.state
        control = random.choice(levels, 1) if levels else random.uniform(*problem.control_bounds)
        action = adapter.to_action(control)
        assert env.action_space.contains(action)
        observation, reward, *_ = env.step(action)
        seen = adapter.to_state(observation)
        error = state_difference(problem.step(state, control), seen, problem.angles)[:size]
        assert (np.abs(error) <= 3e-7 * np.maximum(1, np.abs(seen[:size]))).all()
        if env_id == "Pendulum-v1":
            assert problem.stage_cost(state, control) == pytest.approx(-reward, abs=1e-6)


@pytest.mark.parametrize(
    "env_id", ["Pendulum-v1", "MountainCar-v0", "MountainCarContinuous-v0", "Acrobot-v1"]
)
def test_a_backward_model_undoes_the_step(env_id):
    problem = adapter_for(make(env_id)).problem
    state, control = np.array([0.47, 0.03, 0.2, -0.4, 0.1][: problem.state_size]), np.array([0.5])
    backward = problem.replace(dynamics=problem.backward_dynamics)
    slack = 2e-3 if env_id == "Acrobot-v1" else 1e-12  # RK4 is not quite reversible
    assert backward.step(problem.step(state, control), control) == pytest.approx(state, abs=slack)


@pytest.mark.parametrize("env_id", MUJOCO)
def test_a_mujoco_model_steps_as_its_env_does(env_id):
    env = make(env_id, frame_skip=3)
    env.model.dof_damping[0] += 0.5
    adapter, random = adapter_for(env), np.random.default_rng(0)
    for seed in range(20):
        state = adapter.to_state(env.reset(seed=seed)[0])
        action = adapter.to_action(random.uniform(*adapter.problem.control_bounds))
        following = adapter.to_state(env.step(action)[0])
        assert adapter.problem.step(state, action) == pytest.approx(following, abs=1e-9)


def test_planning_leaves_the_live_simulator_alone():
    env, twin = make("InvertedDoublePendulum-v5"), make("InvertedDoublePendulum-v5")
    agent = MPCAgent.from_env(env)
    observation, _ = env.reset(seed=0)
    twin.reset(seed=0)
    for _ in range(3):
        action = agent.act(observation)
        observation = env.step(action)[0]
        assert (observation == twin.step(action)[0]).all()
    assert env.model.opt.disableflags == twin.model.opt.disableflags


def simulated(env_id):
    env = make(env_id)
    env.model.geom_contype[-1] = 1  # so that it may collide
    return adapter_for(env).problem


def test_the_simulator_does_not_clip_controls():
    problem = simulated("InvertedPendulum-v5")
    assert problem.step(np.zeros(4), [3.3])[2] > 1.09 * problem.step(np.zeros(4), [3.0])[2]


def test_a_wild_state_gives_nan_and_no_log_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = simulated("InvertedDoublePendulum-v5")
    assert np.isnan(problem.step(np.full(6, 1e11), [0])).all()
    assert not list(tmp_path.iterdir())


def test_a_mujoco_model_of_another_shape_is_refused():
    env = make("InvertedPendulum-v5", xml_file="inverted_double_pendulum.xml")
    with pytest.raises(ValueError, match=r"nq = 3.*adapter="):
        adapter_for(env)


def test_the_reachers_cost_follows_its_arm_and_its_weights():
    env = make("Reacher-v5", reward_dist_weight=2, reward_control_weight=3)
    env.model.body("body1").pos[0] = 0.15
    adapter, observation = adapter_for(env), env.reset(seed=0)[0]
    cost = adapter.problem.stage_cost(adapter.to_state(observation), [0.1, 0.2])
    assert cost == pytest.approx(2 * np.hypot(*observation[-2:]) + 3 * 0.05, abs=1e-3)
    env.model.body("body0").pos[1] = 0.05
    with pytest.raises(ValueError, match="laid out otherwise"):
        adapter_for(env)


@pytest.mark.parametrize("env_id", [*CLASSIC, *MUJOCO])
def test_no_fault_in_an_observation_is_hidden(env_id):
    env = make(env_id)
    to_state, observation = adapter_for(env).to_state, env.reset(seed=0)[0]
    assert (to_state(observation.tolist()) == to_state(observation)).all()
    for index in range(len(observation)):
        for fault in (np.nan, np.inf):
            faulty = observation.copy()
            faulty[index] = fault
            with pytest.raises(ValueError, match="observation contains NaN or inf"):
                to_state(faulty)
    for misshapen in (observation[:-1], np.append(observation, 0), np.stack([observation] * 2)):
        with pytest.raises(ValueError, match="observation has shape"):
            to_state(misshapen)
    with pytest.raises(TypeError, match="observation must be"):
        to_state(env.reset())


@pytest.mark.parametrize("env_id", MUJOCO)
def test_a_mujoco_model_is_compiled_unless_the_robot_would_differ(env_id):
    env = make(env_id)
    assert not adapter_for(env).problem.vectorized
    env.model.opt.integrator = 0  # Euler
    assert not adapter_for(env).problem.vectorized
    for field, value in (("dof_frictionloss", 0.1), ("geom_contype", 1)):
        getattr(env.model, field)[:] = value
        assert adapter_for(env).problem.vectorized
        getattr(env.model, field)[:] = 0
