"""What "rgb_array" mode draws."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

from fhdp_envs import ProblemEnv
from fhdp_envs.rendering import style
from fhdp_mpc import Problem, QuadraticCost, Schedule, models

SCENES = ["Pendulum", "CartPole", "Quadcopter", "traces"]


def make(scene):
    if scene == "traces":
        return ProblemEnv(models.cartpole.task(), render_mode="rgb_array")
    return gym.make(f"fhdp/{scene}-v0", render_mode="rgb_array").unwrapped


def pixels_of(colour, frame):
    """The (x, y) of the scene's pixels that have about this colour."""
    matches = np.abs(frame.astype(int) - colour).max(axis=-1) < 30
    matches[: style.SCENE_TOP] = matches[style.SCENE_BOTTOM :] = False
    return np.argwhere(matches)[:, ::-1]


@pytest.mark.parametrize("scene", SCENES)
def test_shown_moments_give_the_frames_of_the_live_episode(scene):
    live, replay = make(scene), make(scene)
    replay.reset(seed=1)
    replay.step(np.ones(replay.action_space.shape))
    live.action_space.seed(0)
    replay.show(live.reset(seed=0)[1]["state"])
    frames = [live.render()]
    assert np.array_equal(frames[0], replay.render())
    for step in range(1, 5):
        plan = np.linspace(live.state, live.problem.parameters["goal"], 20)
        for env in (live, replay):
            env.show_plan(plan)
            env.show_caption(f"step {step}")
        live.push(np.full(len(live.state), 0.05))
        _, reward, _, _, info = live.step(live.action_space.sample())
        replay.show(info["state"], info["control"], reward=reward, step=step)
        frames.append(live.render())
    assert np.array_equal(frames[-1], replay.render())
    assert len({frame.tobytes() for frame in frames}) == len(frames)

    replay.show(info["state"], info["control"], reward=reward, step=step)
    assert np.array_equal(frames[-1], replay.render())


@pytest.mark.parametrize("scene", SCENES)
def test_the_plan_the_caption_and_a_push_are_drawn_until_a_reset(scene):
    env = make(scene)
    env.reset(seed=0)
    plain = env.render()
    assert (plain.shape, plain.dtype) == ((360, 480, 3), np.uint8)
    assert len(pixels_of(style.PLAN, plain)) == 0
    env.show_plan(np.linspace(env.state, env.problem.parameters["goal"], 20))
    assert len(pixels_of(style.PLAN, env.render())) > 10
    env.show_plan(None)
    env.show_caption("spdp\n\0θ 🙂" * 99)
    changed_rows = np.flatnonzero((env.render() != plain).any(axis=(1, 2)))
    assert 0 < changed_rows.max() < style.SCENE_TOP
    env.push(np.full(len(env.state), 0.3))
    assert not np.array_equal(env.render()[style.SCENE_TOP :], plain[style.SCENE_TOP :])
    env.show_plan([env.state, -env.state])
    env.reset(seed=0)
    assert np.array_equal(env.render(), plain)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scene", SCENES)
def test_a_plan_is_drawn_as_far_as_it_is_finite(scene):
    env = make(scene)
    env.reset(seed=0)
    plan = env.state + np.outer([0, 0.5, -30, 1e300, np.nan, 1], np.ones_like(env.state))
    env.show_plan(plan)
    whole = env.render()
    env.show_plan(plan[:4])
    assert np.array_equal(whole, env.render())


@pytest.mark.parametrize("scene", ["CartPole", "Quadcopter"])
@pytest.mark.parametrize("velocity", [(2, 0, 0), (-1, -2, 1), (0, 0, -2)])
def test_the_camera_keeps_the_subject_in_view(scene, velocity):
    env = make(scene)
    state = np.zeros(env.problem.state_size)
    moving = 3 if scene == "Quadcopter" else 1
    for step in range(10):
        state[:moving] = step * np.array(velocity[:moving])
        env.show(state, step=step)
    x, y = pixels_of(style.INK, env.render()).T
    assert 20 < x.min() < x.max() < style.WIDTH - 20
    assert style.SCENE_TOP + 5 < y.min() < y.max() < style.SCENE_BOTTOM - 5


@pytest.mark.parametrize(("scene", "angle"), [("Pendulum", 0), ("CartPole", 1)])
def test_the_pole_covers_the_goal_when_upright_and_swings_to_the_right(scene, angle):
    env = make(scene)
    state, bobs = np.zeros(env.problem.state_size), []
    for state[angle] in (np.pi, np.pi / 2):
        env.show(state)
        frame = env.render()
        bobs.append(np.median(pixels_of(style.BODY, frame), axis=0))
    assert bobs[0] == pytest.approx(np.median(pixels_of(style.GOAL, frame), axis=0), abs=15)
    assert (bobs[1] - bobs[0] > 80).all()


@pytest.mark.parametrize("cost", [lambda x, u: x @ x, QuadraticCost(goal=Schedule([0, 1, 2]))])
@pytest.mark.parametrize("sizes", [(1, 1), (40, 10)])
def test_any_problem_can_be_drawn(cost, sizes):
    n, s = sizes
    problem = Problem(
        dynamics=lambda x, u: x + u[0], cost=cost, state_size=n, control_size=s, horizon=500
    )
    env = ProblemEnv(problem, render_mode="rgb_array")
    env.reset()
    before = env.render()
    for _ in range(20):
        env.step(np.ones(s))
    assert len(pixels_of(style.BODY, env.render())) > len(pixels_of(style.BODY, before))


def test_record_video_writes_the_episode_at_real_time(tmp_path):
    moviepy = pytest.importorskip("moviepy")
    env = gym.make("fhdp/Quadcopter-v0", render_mode="rgb_array", max_episode_steps=9)
    with gym.wrappers.RecordVideo(env, tmp_path / "videos") as recorder:
        recorder.reset(seed=0)
        for _ in range(9):
            recorder.step(np.zeros(4))
    (path,) = (tmp_path / "videos").glob("*.mp4")
    with moviepy.VideoFileClip(path) as clip:
        assert (clip.fps, list(clip.size)) == (20, [480, 360])
        assert clip.duration == pytest.approx(0.5, abs=0.06)  # MoviePy may drop the last frame


def test_pygame_loads_at_the_first_frame_and_prints_nothing():
    script = """
import sys, gymnasium
env = gymnasium.make("fhdp_envs:fhdp/Pendulum-v0", render_mode="rgb_array")
env.reset()
env.step([0.0])
assert not {"pygame", "numba"} & sys.modules.keys()
env.render()
assert "pygame" in sys.modules
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, ""), result.stderr
