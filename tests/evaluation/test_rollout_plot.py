import gymnasium as gym
import matplotlib
import pytest

from fhdp_envs import ProblemEnv
from fhdp_mpc import Rollout, rollout
from fhdp_mpc.models import pendulum, quadcopter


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


def test_an_env_names_its_own_states_and_the_file_keeps_them(tmp_path):
    env = ProblemEnv(pendulum.task())
    env.state_names, env.control_names = ("arm: tilt", "arm: $spin$"), ("motor (A)",)
    rollout(env, "zero", max_steps=2).save(tmp_path / "episode.npz")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        Rollout.load(tmp_path / "episode.npz").save_plot(tmp_path / "plot.svg")
    drawing = (tmp_path / "plot.svg").read_text(encoding="utf-8")
    assert all(drawing.count(f">{text}<") == 1 for text in ("arm", "tilt", "$spin$", "motor (A)"))
