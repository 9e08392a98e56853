import threading

import gymnasium
import numpy as np
import pytest

from fhdp_mpc import MPCAgent, QuadraticCost, Schedule, rollout
from fhdp_mpc.agent import rows
from fhdp_mpc.models import pendulum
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


def test_rows_on_threads_act_as_rows_on_one_and_each_has_its_plan(monkeypatch):
    monkeypatch.setattr(rows, "_LEAST_SECONDS_A_THREAD", 1e-9)
    masses, actions = np.linspace(0.8, 1.2, 8), []
    plants = [pendulum.task().replace(parameters={"mass": mass}) for mass in masses]
    for cores in (1, 3):
        monkeypatch.setattr(rows, "usable_cores", lambda cores=cores: cores)
        agent, states = MPCAgent(pendulum.task(), estimate=["mass"]), np.ones((8, 2))
        for _ in range(20):
            batch, _ = agent.predict(states)
            states = [
                plant.step(*point) for plant, *point in zip(plants, states, batch, strict=True)
            ]
        actions.append(batch)
    np.testing.assert_array_equal(*actions)
    np.testing.assert_array_equal([plan.controls[0] for plan in agent.row_plans], batch)
    estimates = np.array([each["mass"] for each in agent.row_parameters])
    np.testing.assert_allclose(estimates, masses, atol=0.025)  # each is nearest to its own row's


def test_an_error_on_another_thread_comes_out(monkeypatch):
    monkeypatch.setattr(rows, "_LEAST_SECONDS_A_THREAD", 1e-12)
    monkeypatch.setattr(rows, "usable_cores", lambda: 2)
    both_have_a_row = threading.Barrier(2)

    def step(row):
        if row:
            both_have_a_row.wait(timeout=30)
        if threading.current_thread().name.startswith("fhdp-mpc"):
            raise KeyError(row)

    with pytest.raises(KeyError):
        rows.for_each_row(step, 3, may_spread=True)


class Line(gymnasium.Env):
    action_space = observation_space = gymnasium.spaces.Box(-9, 9, (1,), float)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = 0.0
        return np.array([self.x]), {}

    def step(self, action):
        self.x += self.gear * action[0]
        return np.array([self.x]), -((self.x - 1) ** 2), False, False, {}


def test_each_episode_may_compile_a_changed_env_anew():
    env = Line()
    env.gear = 1
    agent = MPCAgent.from_env(env, model="env", horizon=2)
    for gear in (-1, 2):  # a second change within one episode would make it a black box
        observation, env.gear = env.reset()[0], gear
        action, _ = agent.predict(observation, episode_start=[True])
        assert action == pytest.approx([1 / gear], abs=1e-3)
