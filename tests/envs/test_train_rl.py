"""The RL example, on a budget too small to learn from."""

import csv
import runpy
import sys
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "train_rl.py"


def test_it_trains_compares_and_then_reuses_its_checkpoints(tmp_path, monkeypatch, capsys):
    pytest.importorskip("stable_baselines3")
    options = ["--envs", "pendulum", "--steps", "2040", "--episodes", "1"]
    monkeypatch.setattr(sys, "argv", [str(EXAMPLE), "--output", str(tmp_path), *options])

    def run():
        runpy.run_path(str(EXAMPLE), run_name="__main__")
        with (tmp_path / "pendulum.csv").open(encoding="utf-8") as table:
            returns = {row["policy"]: float(row["mean_return"]) for row in csv.DictReader(table)}
        return returns, capsys.readouterr().out

    returns, output = run()
    assert output.count("Trained") == 2
    assert len(list(tmp_path.glob("pendulum-*.vecnormalize.pkl"))) == 2
    assert list(returns) == ["spdp", "lqr", "zero", "sac", "ppo"]
    assert max(returns, key=returns.get) == "spdp"

    again, output = run()
    assert (output.count("Trained"), output.count("Reusing")) == (0, 2)
    assert again == returns
