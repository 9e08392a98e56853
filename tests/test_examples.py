"""Runs each example as a script, and checks where it ended and that it drew a picture."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

from fhdp_mpc import rk4, solve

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


def test_the_reactor_does_as_under_do_mpc(run):
    # do-mpc's figures, from `python -m benchmarks.reactor`.
    runs = run("reactor").runs
    for kinetics, cost, excess in [(0.9, 0.021036, 0), (1.1, 0.019654, 0.06826)]:
        states, controls = runs[kinetics]
        moves = np.diff(controls, axis=0, prepend=[[5, 0]])
        found = np.sum((states[:, 1] - 0.6) ** 2) + np.sum(moves**2 @ [1e-5, 2.5e-10])
        overshoot = max(states[:, 2].max() - 140, 0)
        assert (found, overshoot) == pytest.approx((cost, excess), rel=0.05)


def test_the_car_overtakes_with_room_to_spare_and_steers_within_its_rate(run):
    example = run("overtaking")
    states, moves = example.states, np.diff(example.controls[:, 1], prepend=0)
    assert (np.abs(example.gaps) / [example.LENGTH, example.WIDTH]).max(axis=2).min() > 1.3
    assert (example.gaps[-1, :2, 0] < -20).all()
    assert states[-1, 1:] == pytest.approx([0, 0, example.CRUISE], abs=0.1)
    assert 0.999 < np.abs(moves).max() / (example.STEERING_RATE * example.DT) <= 1


def test_the_crane_leaves_its_load_still_and_could_be_no_quicker(run):
    example = run("crane")
    solution, state = example.solution, np.zeros(4)
    for control in solution.controls:
        state = rk4(example.swing, dt=solution.duration / 80, substeps=4)(state, control)
    assert state == pytest.approx([12, 0, 0, 0], abs=1e-4)
    hurried = example.problem.replace(duration=(1, 0.995 * solution.duration))
    assert solve(hurried, np.zeros(4)).constraint_violation > 1e-4
    assert 12 / 2.5 + 2.5 / 1.5 < solution.duration < 7.6  # the first, with no load to mind


def test_the_reactor_ends_with_no_offset_after_an_unmeasured_step(run):
    example = run("no_offset")
    assert np.abs(example.offsets(example.run[0])).max() < 1e-3
    assert example.run[3][-20:].mean() == pytest.approx(0.11, rel=0.01)


def test_the_heat_pump_keeps_its_dwell_and_the_band_for_less_than_a_thermostat(run):
    example = run("heat_pump")
    room, levels = example.runs["MPC"]
    assert set(levels) == {0, 1} and np.diff(np.flatnonzero(np.diff(levels))).min() >= 4
    assert room.min() > 19.9 and room.max() < 22.6
    assert example.bill(levels) < 0.85 * example.bill(example.runs["thermostat"][1])


def test_the_pendulum_is_learned_in_200_real_steps():
    pytest.importorskip("torch")
    example = SimpleNamespace(**runpy.run_path(str(EXAMPLES / "learn_and_plan.py")))
    *_, (steps, problem) = example.learn("pendulum")
    assert steps == 200
    assert example.mean_return("pendulum", problem) > example.mean_return("pendulum") - 10


def test_a_log_gives_a_controller_that_the_guess_does_not(run):
    by_guess, by_fit = run("log_to_controller").tilts
    assert by_fit < 0.1 < by_guess


def test_weights_and_length_are_learned_from_demonstrations():
    pytest.importorskip("torch")
    assert runpy.run_path(str(EXAMPLES / "imitation.py"))["error"] < 0.01
