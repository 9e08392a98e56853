import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import RenderCollection, RescaleAction, TransformAction

from fhdp_envs import ProblemEnv
from fhdp_mpc import Rollout, rollout
from fhdp_mpc.evaluation.pictures.replay import CAPTION_HEIGHT
from fhdp_mpc.models import pendulum


@pytest.fixture(autouse=True)
def no_display(monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")


def live_and_replayed(env, policy, tmp_path):
    filmed = RenderCollection(env)
    rollout(filmed, policy, seed=4, max_steps=6).save(tmp_path / "episode.npz")
    return filmed.render(), list(Rollout.load(tmp_path / "episode.npz").frames())


@pytest.mark.parametrize("name", ["Pendulum", "CartPole", "Quadcopter"])
def test_a_saved_rollout_replays_to_the_frames_that_were_shown(name, tmp_path):
    env = gym.make(f"fhdp_envs:fhdp/{name}-v0", render_mode="rgb_array", process_noise=0.01)
    live, replayed = live_and_replayed(env, "ilqr", tmp_path)
    assert len(replayed) == 7
    # The first frame is drawn inside reset, before the env can be given a caption.
    np.testing.assert_array_equal(replayed[1:], live[1:])
    np.testing.assert_array_equal(replayed[0][50:], live[0][50:])


def test_the_plan_is_drawn():
    episode = rollout(gym.make("fhdp_envs:fhdp/CartPole-v0"), "ilqr", seed=0, max_steps=1)
    planless = Rollout(**vars(episode) | {"plans": None})
    assert (list(episode.frames())[1] != list(planless.frames())[1]).any()


def test_a_foreign_env_replays_by_seed_and_actions_with_its_keywords(tmp_path):
    env = gym.make("Pendulum-v1", render_mode="rgb_array", g=3.0)
    live, replayed = live_and_replayed(env, "random", tmp_path)
    np.testing.assert_array_equal(np.array(replayed)[:, CAPTION_HEIGHT:], live)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: RescaleAction(env, -1.0, 1.0),
        lambda env: TransformAction(env, np.negative, None),
    ],
)
def test_a_video_under_a_wrapper_is_the_same_episode_or_none(wrap, tmp_path):
    def make():
        return wrap(gym.make("Pendulum-v1", render_mode="rgb_array"))

    filmed = RenderCollection(make())
    episode = rollout(filmed, "random", seed=0, max_steps=2)
    with pytest.raises(ValueError, match=r"At step 1.*same wrappers"):
        episode.save_video(tmp_path / "wrong.gif")
    assert not list(tmp_path.iterdir())
    replayed = np.array(list(episode.frames(env=make)))
    np.testing.assert_array_equal(replayed[:, CAPTION_HEIGHT:], filmed.render())


def test_an_env_without_an_id_is_passed_in():
    episode = rollout(ProblemEnv(pendulum.task()), "zero", seed=0, max_steps=2)
    with pytest.raises(ValueError, match="pass env="):
        next(episode.frames())
    with pytest.raises(ValueError, match="render_mode='rgb_array'"):
        next(episode.frames(env=ProblemEnv(pendulum.task())))
    with pytest.raises(ValueError, match="not played in"):
        next(episode.frames(env="cartpole"))
    stage = ProblemEnv(pendulum.task(), render_mode="rgb_array")
    assert len(list(episode.frames(env=stage))) == 3
