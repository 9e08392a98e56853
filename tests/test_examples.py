"""Runs each example as a script, and checks where it ended and that it drew a picture."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run_example(name):
        picture = tmp_path / "picture.png"
        monkeypatch.setattr(sys, "argv", [name, str(picture)])
        names = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert plt.imread(picture).std() > 0.05
        return SimpleNamespace(**names)

    plt.switch_backend("agg")
    yield run_example
    plt.close("all")


def test_the_car_parks_without_touching_anything(run):
    example = run("car_parking")
    assert example.states[-1] == pytest.approx(0, abs=0.1)
    for state in example.states:
        along, across = example.outline(*state[:3])
        assert across.min() > example.KERB
        edges = np.linspace([along, across], np.roll([along, across], 1, axis=1))
        for parked in example.PARKED:
            ends, sides = example.outline(parked, 0, 0)
            beside = (ends.min() < edges[:, 0]) & (edges[:, 0] < ends.max())
            assert (edges[:, 1][beside] > sides.max()).all()


def test_the_quadcopter_stays_on_the_figure_of_eight(run):
    example = run("figure_of_eight")
    assert example.errors(example.states)[60:].max() < 5e-3
    assert np.ptp(example.states[:, :2], axis=0) == pytest.approx([4, 2], abs=0.05)


def test_the_quadcopter_passes_the_pillars_at_its_top_speed(run):
    example = run("obstacles")
    states, pillars = example.states, example.PILLARS
    distances = np.linalg.norm(states[:, np.newaxis, :2] - pillars[:, :2], axis=2)
    assert (distances - pillars[:, 2]).min() == pytest.approx(0, abs=1e-2)
    assert np.linalg.norm(states[:, 3:6], axis=1).max() == pytest.approx(2, abs=1e-2)
    assert states[-1, :3] == pytest.approx(example.GOAL, abs=1e-2)


def test_the_pole_swings_up_on_the_short_rail(run):
    example = run("short_rail")
    assert np.abs(example.states[:, 0]).max() < example.RAIL + 1e-2
    assert np.cos(example.states[-10:, 1]).max() < -0.999


def test_the_reactor_settles_at_its_unstable_point(run):
    example = run("black_box")
    assert example.rows[-1] == pytest.approx([0.5, 350, 300], rel=5e-3)


def test_the_pendulum_is_learned_in_200_real_steps():
    pytest.importorskip("torch")
    example = SimpleNamespace(**runpy.run_path(str(EXAMPLES / "learn_and_plan.py")))
    *_, (steps, problem) = example.learn("pendulum")
    assert steps == 200
    assert example.mean_return("pendulum", problem) > example.mean_return("pendulum") - 10
