"""What version 0.1 pickled."""

import pickle
from pathlib import Path

import matplotlib
import numpy as np
import pytest

from fhdp_mpc import Comparison, Rollout

HERE = Path(__file__).parent


@pytest.fixture
def saved():
    """The episode of rollout_version_1.npz, a comparison with failures, and its printed table."""
    return pickle.loads((HERE / "results_format_1.pickle").read_bytes())


def test_a_pickled_rollout_is_whole_and_can_be_saved(saved, tmp_path):
    saved[0].save(tmp_path / "again.npz")
    again, original = map(Rollout.load, (tmp_path / "again.npz", HERE / "rollout_version_1.npz"))
    np.testing.assert_equal(vars(again), vars(original))


def test_an_episode_saved_without_names_is_plotted_with_its_envs(saved, tmp_path):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        saved[0].save_plot(tmp_path / "plot.svg")
    assert ">torque (N m)<" in (tmp_path / "plot.svg").read_text(encoding="utf-8")


def test_a_pickled_comparison_gives_the_same_table(saved):
    _, comparison, table = saved
    assert type(comparison) is Comparison and repr(comparison) == table
    assert [failure.seed for failure in comparison.failures] == [0, 1, 2]
    assert comparison.rollouts["zero"].total_reward == comparison.returns["zero"][0]
