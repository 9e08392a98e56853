import os
import threading
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest

from fhdp_mpc import MPCAgent, compare, rollout

PENDULUM = "fhdp_envs:fhdp/Pendulum-v0"
NOISY = {"process_noise": 0.02, "max_episode_steps": 20}


def idle(observation):
    return np.zeros(1, np.float32)


def on_seed(seed, event):
    """A policy that idles, but calls `event` at the start of one seed's episode."""
    start, _ = gym.make(PENDULUM).reset(seed=seed)

    def policy(observation):
        if (observation == start).all():
            event()
        return np.zeros(1, np.float32)

    return policy


def raising(error):
    def event():
        raise error

    return event


@pytest.fixture(scope="module")
def policies():
    agent = MPCAgent.from_env(gym.make(PENDULUM), method="udp", seed=1)
    return {"named": "spdp", "agent": agent, "random": "random", "lambda": lambda o: -o[2:] / 9}


@pytest.fixture(scope="module")
def serial(policies):
    return compare(PENDULUM, policies, episodes=6, seed=5, env_kwargs=NOISY)


def test_episode_i_is_the_rollout_of_seed_plus_i(policies, serial):
    for name, policy in policies.items():
        single = rollout(gym.make(PENDULUM, **NOISY), policy, seed=8)
        assert serial.returns[name][3] == single.total_reward
        assert len(serial.step_times[name]) == 6 * 20
        assert serial.rollouts[name].total_reward == serial.returns[name][0]
    assert serial.seeds == (5, 6, 7, 8, 9, 10)


def test_two_jobs_give_the_returns_of_one(policies, serial):
    result = compare(
        lambda **keywords: gym.make(PENDULUM, **keywords),
        policies,
        episodes=6,
        seed=5,
        env_kwargs=NOISY,
        jobs=2,
    )
    np.testing.assert_equal(result.returns, serial.returns)


def test_threads_do_not_share_a_policy(policies, serial, monkeypatch):
    monkeypatch.setattr("fhdp_mpc.evaluation.playing.compare.MOST_TASKS_WAITING", 5)
    with ThreadPoolExecutor(3) as threads:
        result = compare(PENDULUM, policies, episodes=6, seed=5, env_kwargs=NOISY, executor=threads)
        later = compare(PENDULUM, {"named": idle}, episodes=1, env_kwargs=NOISY, executor=threads)
    np.testing.assert_equal(result.returns, serial.returns)
    assert not later.rollouts["named"].actions.any()


def test_dask_gives_the_same_returns_when_a_worker_dies_midway(policies, serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "died"

    def die_once():
        if not marker.exists():
            marker.touch()
            os._exit(1)

    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            local_directory=tmp_path,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = compare(
            PENDULUM,
            policies | {"fatal": on_seed(8, die_once)},
            episodes=6,
            seed=5,
            env_kwargs=NOISY,
            executor=client.get_executor(),
        )
    assert marker.exists() and not result.failures
    np.testing.assert_equal({name: result.returns[name] for name in policies}, serial.returns)


@pytest.mark.parametrize(
    ("event", "jobs", "cause"),
    [(raising(KeyError("lost")), 1, "KeyError: 'lost'"), (lambda: os._exit(1), 2, "process died")],
)
def test_a_failed_episode_loses_no_other(event, jobs, cause):
    policies = {"fragile": on_seed(1, event), "sound": "zero"}
    with pytest.warns(UserWarning, match=f"fragile failed on seed 1.*{cause}"):
        result = compare(PENDULUM, policies, episodes=4, env_kwargs=NOISY, jobs=jobs)
    expected = result.returns["sound"] * [1, np.nan, 1, 1]
    np.testing.assert_array_equal(result.returns["fragile"], expected)
    assert np.isnan(expected).sum() == 1
    assert [(failure.policy, failure.seed) for failure in result.failures] == [("fragile", 1)]
    assert "3/4" in str(result) and cause in str(result)


def test_a_return_that_is_not_finite_is_a_failure():
    def broken():
        return gym.wrappers.TransformReward(gym.make(PENDULUM, **NOISY), lambda _: np.inf)

    with pytest.warns(UserWarning, match="return is inf"):
        assert compare(broken, {"zero": "zero"}, episodes=1).best is None


def test_ctrl_c_keeps_what_finished():
    policies = {"poor": lambda _: np.ones(1), "good": on_seed(2, raising(KeyboardInterrupt()))}
    with pytest.warns(UserWarning, match="Interrupted"):
        result = compare(PENDULUM, policies, episodes=5, env_kwargs=NOISY)
    assert result.interrupted and not result.failures
    assert [row.episodes for row in result.summaries.values()] == [3, 2]
    assert result.best == "good"


def test_an_executor_that_is_shut_down_midway_keeps_what_finished():
    class Closing(ThreadPoolExecutor):
        def submit(self, *arguments):
            future = super().submit(*arguments)
            self.shutdown()
            return future

    with pytest.warns(UserWarning, match="seeds 1, 2.*shutdown"):
        result = compare(PENDULUM, {"zero": "zero"}, episodes=3, executor=Closing(1))
    assert np.isfinite(result.returns["zero"]).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"env": "nowhere"}, ValueError, "Unknown env 'nowhere'"),
        ({"env": gym.make("CartPole-v1")}, TypeError, "id or a function"),
        ({"env": lambda: None}, TypeError, "factory returned None"),
        ({"policies": ["zero"]}, TypeError, "map names to policies"),
        ({"policies": {}}, ValueError, "empty"),
        ({"policies": {"a": raising(SystemExit), "b": "zer0"}}, ValueError, "Did you mean 'zero'"),
        ({"policies": {"a": None}}, TypeError, "not a policy"),
        ({"episodes": 0}, ValueError, "episodes"),
        ({"executor": "tcp://127.0.0.1:1"}, TypeError, "get_executor"),
        ({"executor": ThreadPoolExecutor(1), "jobs": 2}, ValueError, "not both"),
    ],
)
def test_mistakes_show_before_any_episode(changes, error, message):
    with pytest.raises(error, match=message):
        compare(**{"env": "fhdp/Pendulum-v0", "policies": {"a": idle}} | changes)


def test_a_policy_that_cannot_be_sent_is_named():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="'locked' or the env cannot be sent"):
        compare(PENDULUM, {"locked": lambda _: lock}, executor=ThreadPoolExecutor(1))
