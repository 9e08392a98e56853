"""Runs the Minari example of docs/gymnasium.md, and checks the data set that it writes."""

import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

PAGE = Path(__file__).parents[2] / "docs" / "gymnasium.md"


@pytest.mark.filterwarnings("ignore:`.*` is set to None")
def test_minari_collects_an_experts_episodes(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    (example,) = re.findall(r"```py\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    exec(example, {})
    episodes = list(minari.load_dataset("pendulum/mpc-v0"))
    assert [len(each) for each in episodes] == [200] * 10
    assert all(each.observations[-1, 0] > 0.99 for each in episodes)  # upright


@pytest.mark.filterwarnings("ignore")
def test_minari_records_our_envs_infos(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    plain = gym.make("fhdp_envs:fhdp/Pendulum-v0", max_episode_steps=3)
    env = minari.DataCollector(plain, record_infos=True)
    env.reset(seed=0)
    controls = [env.step(np.float32([action]))[-1]["control"] for action in (1, -1, 0.5)]
    (episode,) = env.create_dataset("pendulum/infos-v0")
    assert np.array_equal(episode.infos["control"][1:], controls)
