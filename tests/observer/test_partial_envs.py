import pickle

import gymnasium
import matplotlib.pyplot as plt
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from fhdp_mpc import Adapter, MPCAgent, Observer, Rollout, rollout
from fhdp_mpc.problem.costs import state_difference

NOISES = {"process_noise": 0.01, "observation_noise": 0.02}


def make(name="Pendulum", **keywords):
    return gymnasium.make(f"fhdp_envs:fhdp/{name}-v0", **keywords)


def test_the_observation_is_those_entries_of_the_whole_one():
    whole, part = make("CartPole", **NOISES), make("CartPole", observe=[3, 1], **NOISES)
    check_env(part.unwrapped, skip_render_check=True)
    assert part.reset(seed=3)[0].tolist() == whole.reset(seed=3)[0][[4, 1, 2]].tolist()
    part = pickle.loads(pickle.dumps(part.unwrapped))
    assert part.step([0.5])[0].tolist() == whole.step([0.5])[0][[4, 1, 2]].tolist()
    observer = part.observer
    assert observer.measurement_noise.tolist() == [0.02, 0.02]
    assert observer.initial_deviation == pytest.approx(0.1 / 3**0.5, rel=0.15)


@pytest.mark.parametrize("observe", [[], [2], [0, 0], [-1], 0, [0.5]])
def test_bad_indices_are_refused(observe):
    with pytest.raises((ValueError, TypeError), match="observe"):
        make(observe=observe)


@pytest.mark.parametrize(
    ("name", "observe"), [("Pendulum", [0]), ("Quadcopter", [0, 1, 2, 6, 7, 8])]
)
def test_from_env_needs_no_other_setting(name, observe):
    whole = rollout(make(name, process_noise=0.01), "ddp", seed=1)
    episode = rollout(make(name, observe=observe, **NOISES), "ddp", seed=1)
    assert episode.success
    assert episode.total_reward == pytest.approx(whole.total_reward, rel=0.2)
    errors = state_difference(episode.state_estimates, episode.states[:-1], episode.angles)
    assert 0.88 < np.mean(np.abs(errors) < 2 * episode.state_deviations) < 0.995
    assert whole.state_estimates is None


@pytest.mark.parametrize("keywords", [{}, {"parameters": {"mass": 0.9}}, {"delay": 2}])
def test_an_env_with_no_noise_is_observed_too(keywords):
    assert rollout(make(observe=[0], **keywords), "ddp", seed=0).success


def test_a_start_far_from_the_usual_ones_is_found():
    env = make(observe=[0], **NOISES)
    agent = MPCAgent.from_env(env, method="ddp")
    observation, info = env.reset(seed=0, options={"state": [2.5, -2]})
    for _ in range(8):
        state = info["state"]
        observation, *_, info = env.step(agent.act(observation))
    assert agent.state == pytest.approx(state, abs=0.25)


def test_a_vector_env_shares_one_observer():
    envs = gymnasium.make_vec("fhdp_envs:fhdp/Pendulum-v0", 2, observe=[0], **NOISES)
    agent = MPCAgent.from_env(envs, method="ddp")
    assert agent.predict(envs.reset(seed=0)[0])[0].shape == (2, 1)


def test_lqr_is_refused():
    with pytest.raises(ValueError, match="whole state"):
        rollout(make(observe=[0]), "lqr")


def test_estimates_are_saved_and_drawn(tmp_path, monkeypatch):
    episode = rollout(make(observe=[0], **NOISES), "ddp", seed=0, max_steps=9)
    episode.save(tmp_path / "run.npz")
    loaded = Rollout.load(tmp_path / "run.npz")
    assert loaded.state_estimates.tolist() == episode.state_estimates.tolist()
    assert loaded.env_kwargs["observe"] == [0]
    bands = []
    monkeypatch.setattr(plt.Axes, "fill_between", lambda _, t, *edges, **style: bands.append(edges))
    loaded.save_plot(tmp_path / "run.png")
    low, high = np.transpose(bands, (1, 2, 0))
    assert (low + high) / 2 == pytest.approx(episode.state_estimates)
    assert high - low == pytest.approx(4 * episode.state_deviations)


def test_any_envs_observation_can_be_the_measurement(tmp_path):
    env = gymnasium.wrappers.TransformObservation(
        gymnasium.make("Pendulum-v1"), lambda seen: seen[:2], gymnasium.spaces.Box(-1, 1, (2,))
    )
    known = MPCAgent.from_env(env.unwrapped).problem
    observer = Observer(
        measurement=lambda x: [np.cos(x[0]), np.sin(x[0])],
        measurement_noise=0.01,
        process_noise=0.01,
        initial_deviation=[2, 1],
    )
    agent = MPCAgent.from_env(env, adapter=Adapter(known), observer=observer)
    episode = rollout(env, agent, seed=0)
    assert episode.observations[-20:, 0].min() > 0.99
    episode.save_plot(tmp_path / "run.png")
