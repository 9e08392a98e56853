import csv
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from markdown_it import MarkdownIt

from fhdp_mpc import MPCAgent, compare, rollout

ENVS = ["Pendulum-v1", "CartPole-v1"]
SHORT = {"episodes": 2, "env_kwargs": {"max_episode_steps": 4}}
NAMES = ["a|b_c*d*", "<b>&amp; `x` [y](z)", r"50% \input{x} #1 ~^$", "two\nlines"]


@pytest.fixture(scope="module")
def result():
    return compare(ENVS, dict.fromkeys(NAMES, "zero") | {"random": "random"}, **SHORT)


def test_each_env_scores_as_it_does_alone(result, tmp_path):
    again = pickle.loads(pickle.dumps(result))
    result.save(tmp_path / "table.csv")
    result.save(tmp_path / "table.json")
    with (tmp_path / "table.csv").open(newline="") as stream:
        means = {(row["env"], row["policy"]): row["mean_return"] for row in csv.DictReader(stream)}
    documents = json.loads((tmp_path / "table.json").read_text())["comparisons"]
    for env, document in zip(ENVS, documents, strict=True):
        alone = compare(env, {"random": "random"}, **SHORT).returns["random"]
        assert again[env].returns["random"].tolist() == alone.tolist()
        assert document["policies"]["random"]["returns"] == alone.tolist()
        assert float(means[env, "random"]) == pytest.approx(alone.mean())
        assert str(result).count(env) == 5


def test_names_stay_text_in_markdown(result, tmp_path):
    result.save(tmp_path / "table.md")
    tokens = MarkdownIt().enable("table").parse((tmp_path / "table.md").read_text())
    rows = [at for at, token in enumerate(tokens) if token.type == "tr_open"]
    assert len(rows) == 11
    for at, name in zip(rows[1:], NAMES[:3], strict=False):
        assert [(each.type, each.content) for each in tokens[at + 5].children] == [("text", name)]


def test_names_stay_text_in_latex(result, tmp_path):
    result.save(tmp_path / "table.tex")
    text = (tmp_path / "table.tex").read_text()
    assert r"50\% \textbackslash{}input\{x\} \#1 \textasciitilde{}\textasciicircum{}\$ &" in text
    rows = [line for line in text.splitlines() if line.endswith(r"\\")]
    assert [line.count(" & ") for line in rows] == [6] * 12


def test_the_options_reach_the_mpc_policies():
    options = {"model": "env", "horizon": 7, "budget": 500}
    played = compare(ENVS[0], {"MPC": "mppi", "zero": "zero"}, **SHORT, **options).rollouts["MPC"]
    env = gym.make(ENVS[0], max_episode_steps=4)
    expected = rollout(env, MPCAgent.from_env(env, method="mppi", **options), seed=0)
    assert played.plans.shape[1] == 8
    np.testing.assert_array_equal(played.actions, expected.actions)


@pytest.mark.parametrize(
    ("envs", "options", "message"),
    [
        ([], {}, "no env"),
        (ENVS * 2, {}, "Two of the envs are Pendulum-v1"),
        (ENVS, {"horizon": 5}, "horizon= is for an MPC policy"),
    ],
)
def test_mistakes_are_named(envs, options, message):
    with pytest.raises(ValueError, match=message):
        compare(envs, {"zero": "zero"}, **options)
