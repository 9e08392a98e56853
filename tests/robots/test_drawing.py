"""A robot's env, and its frames."""

import pickle

import numpy as np
import pytest

from fhdp_envs import ProblemEnv
from fhdp_envs.rendering import style
from fhdp_mpc.robots import Robot
from tests.robots.files import add_mesh, urdf_in

pytest.importorskip("mujoco")


def env_of(folder, *, floating=False, **options):
    robot = Robot.load(urdf_in(folder), floating=floating)
    problem = robot.problem(
        dt=0.02, horizon=5, cost=lambda x, u: u @ u, parameters={"target": [0.3, 0, 0.9]}
    )
    env = ProblemEnv(problem, render_mode="rgb_array", **options)
    env.reset(seed=0)
    return env


def frame_of(env):
    try:
        return env.render().astype(int)
    except OSError as error:
        pytest.skip(str(error))


def places_of(colour, frame):
    """The rows and columns of the pixels of that hue, however they are lit."""
    hues = frame / np.linalg.norm(frame, axis=2, keepdims=True).clip(1)
    return np.argwhere(hues @ colour > 0.998 * np.linalg.norm(colour))


def test_a_frame_shows_the_robot_its_target_and_the_plan(tmp_path):
    add_mesh(tmp_path)
    env = env_of(tmp_path)
    bare = frame_of(env)
    assert len(places_of(style.GOAL, bare)) > 10 and not len(places_of(style.PLAN, bare))
    env.show_plan(np.linspace([0, 0, 0, 0], [1, 0, 0, 0], 20))
    planned = frame_of(env)
    rising = places_of(style.PLAN, planned)
    assert np.ptp(rising[:, 0]) > 80
    assert (frame_of(pickle.loads(pickle.dumps(env))) == planned).all()
    env.close()
    env.reset(options={"state": [1.5, 0, 0, 0]})
    moved = np.argwhere(np.abs(frame_of(env) - bare).max(axis=2) > 40)
    assert moved[:, 0].min() < rising[:, 0].min() + 5  # a link with no mesh is drawn too
    env.close()


def test_a_floating_robot_starts_upright_stays_in_view_and_keeps_a_unit_quaternion(tmp_path):
    env = env_of(tmp_path, floating=True, process_noise=0.05)
    assert env.state[3:7].tolist() == [1, 0, 0, 0]
    for _ in range(70):  # it falls 10 m
        env.step(np.zeros(2))
    assert np.linalg.norm(env.state[3:7]) == pytest.approx(1, abs=1e-12)
    assert len(places_of(style.BODY, frame_of(env))) > 10
    with pytest.raises(ValueError, match="1, 0, 0, 0"):
        env.reset(options={"state": np.zeros(17)})
    env.close()
