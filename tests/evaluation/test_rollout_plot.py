import gymnasium as gym
import matplotlib
import pytest

from fhdp_envs import ProblemEnv
from fhdp_mpc import rollout
from fhdp_mpc.models import quadcopter


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("make", "labels"),
    [
        (lambda: gym.make("fhdp_envs:fhdp/Quadcopter-v0"), ["thrust (N)", "yaw", "time (s)"]),
        (lambda: ProblemEnv(quadcopter.task()), ["state", "11", "control 3", "dashed: limits"]),
        (lambda: gym.make("FrozenLake-v1"), ["observation", "action", "step"]),
    ],
)
def test_the_plot_labels_what_the_env_offers(make, labels, tmp_path):
    episode = rollout(make(), "random", seed=0, max_steps=3, name="$\\frac$")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        episode.save_plot(tmp_path / "plot.svg")
    drawing = (tmp_path / "plot.svg").read_text(encoding="utf-8")
    assert all(f">{label}<" in drawing for label in [*labels, "step time (ms)"])
    assert ">$\\frac$" in drawing
