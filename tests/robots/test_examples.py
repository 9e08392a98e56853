"""The two examples' episodes. Their videos take too long here: `test_drawing` has the frames."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

pytest.importorskip("mujoco")


def played(name):
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "examples" / name)))


def test_the_arm_follows_its_target_round_the_ball():
    example = played("arm.py")
    states = example.episode.states
    tips = np.array([example.arm.position(state[:6], "tip") for state in states])
    path = example.path[: len(tips)]
    is_clear = np.linalg.norm(path - example.ball, axis=1) > 0.25
    assert np.linalg.norm(tips - path, axis=1)[25:][is_clear[25:]].max() < 0.01
    assert np.max([example.depths(state, None) for state in states]) == pytest.approx(0, abs=2e-3)


def test_the_quadrotor_turns_over_once_and_comes_back():
    example = played("flip.py")
    states = example.episode.states
    assert example.DT * states[:, 10].sum() == pytest.approx(2 * np.pi, abs=0.02)
    assert np.abs(states[-1]) == pytest.approx(example.hovering, abs=0.02)
    assert np.linalg.norm(states[:, 3:7], axis=1) == pytest.approx(1, abs=1e-12)
