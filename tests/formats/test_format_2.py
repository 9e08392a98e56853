"""What version 0.2.0 stored loads, and goes on to the same optimum."""

import csv
import json
import lzma
import pickle
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

from fhdp_mpc import CEM, MPPI, EnsembleDP, Rollout, Status, solve
from tests.formats import samples
from tests.formats.episodes import play_env
from tests.formats.test_format_1 import assert_goes_on

FOLDER = Path(__file__).with_name("format_2")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def load(name):
    saved = lzma.decompress((FOLDER / f"{name}.pickle.xz").read_bytes())
    if b"_make_function" in saved and sys.version_info[:2] != (3, 11):
        pytest.skip("It holds the bytecode of Python 3.11.")
    if b"MjModel" in saved and pytest.importorskip("mujoco").__version__ != "4.2.0":
        pytest.skip("MuJoCo reads the models of its own version alone.")
    return pickle.loads(saved), EXPECTED[name]


@pytest.mark.parametrize("name", samples.EPISODES)
def test_an_agent_goes_on(name):
    agent, expected = load(f"agent_{name}")
    np.testing.assert_array_equal(agent.plan and agent.plan.controls, expected["plan"])
    assert agent.parameters.get("mass") == pytest.approx(expected["mass"])
    for part in ("state", "state_covariance"):
        np.testing.assert_array_equal(getattr(agent, part), expected[part])
    assert_goes_on(agent, samples.EPISODES[name], expected)


@pytest.mark.parametrize("name", samples.ENV_AGENTS)
def test_an_agent_goes_on_in_its_env(name):
    agent, expected = load(f"env_agent_{name}")
    np.testing.assert_array_equal(agent.plan.controls, expected["plan"])
    assert agent.problem.step(*expected["point"]) == pytest.approx(expected["step"], abs=1e-6)
    assert agent.problem.stage_cost(*expected["point"]) == pytest.approx(expected["stage_cost"])
    env, _ = samples.env_and_agent(name)
    env.reset(seed=0)
    for action in np.array(expected["earlier"], env.action_space.dtype):
        observation, *_ = env.step(action)
    actions, cost, _ = play_env(agent, env, observation, len(expected["actions"]))
    assert all(map(env.action_space.contains, actions))
    if "tolerance" in samples.ENV_AGENTS[name][2]:  # the others stop short of any optimum
        np.testing.assert_allclose(actions, expected["actions"], atol=0.03)
        assert cost == pytest.approx(expected["cost"], rel=0.01, abs=1e-4)


@pytest.mark.parametrize("name", samples.ENVS)
def test_an_env_goes_on(name):
    env, expected = load(f"env_{name}")
    tolerance = 0.01 if name == "filtered" else 1e-6
    np.testing.assert_allclose(samples.drive(env, 8), expected["steps"], tolerance, tolerance)
    if env.render_mode:
        assert env.render().shape == (360, 480, 3)
    np.testing.assert_allclose(env.reset()[0], expected["reset"], atol=1e-6)


@pytest.mark.parametrize("name", samples.PROBLEMS)
def test_a_problem_is_the_same_problem(name):
    problem, expected = load(f"problem_{name}")
    point = expected["start"], expected["control"]
    assert problem.step(*point, time=7) == pytest.approx(expected["step"])
    assert problem.stage_cost(*point, time=7) == pytest.approx(expected["stage_cost"])
    plan = solve(problem, expected["start"], method="ddp")
    assert plan.cost == pytest.approx(expected["optimum"], rel=1e-3)


def test_a_solution_is_whole():
    solution, expected = load("solution")
    assert solution.status is Status[expected["status"]]
    for name in expected.keys() - {"status"}:
        np.testing.assert_equal(getattr(solution, name), expected[name])


def test_settings_keep_their_values():
    methods, _ = load("methods")
    assert (methods[3].rule, methods[3].covariance) == ("gh3", (1e-2, 1e-3, 1e-2))
    assert methods[6:] == [
        MPPI(noise=[0.5], temperature=2),
        CEM(iterations=2),
        EnsembleDP(samples=32, damping=3),
    ]


def test_a_rollout_is_the_same_from_its_file_and_its_pickle():
    (episode, _), expected = load("results")
    assert episode.total_reward == expected["total_reward"]
    assert list(episode.estimates["mass"]) == expected["mass"]
    np.testing.assert_equal(asdict(Rollout.load(FOLDER / "rollout.npz")), asdict(episode))


def test_a_comparison_writes_all_that_its_tables_held(tmp_path):
    (_, comparison), _ = load("results")
    comparison.save(tmp_path / "table.json")
    comparison.save(tmp_path / "table.csv")
    old, new = (json.loads((each / "table.json").read_text()) for each in (FOLDER, tmp_path))
    assert all(new[key] == old[key] for key in ("env", "seeds", "best", "failures"))
    assert all(
        new["policies"][name].items() >= row.items() for name, row in old["policies"].items()
    )
    old, new = (
        csv.DictReader((each / "table.csv").read_text().splitlines()) for each in (FOLDER, tmp_path)
    )
    for before, now in zip(old, new, strict=True):
        assert all(now[key] == before[key] for key in before.keys() - {"format_version"})
