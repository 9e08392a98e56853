"""What version 0.1.0 pickled loads, and goes on as it would have then."""

import json
import pickle
from pathlib import Path

import gymnasium
import numpy as np
import pytest

from fhdp_mpc import DDP, SPDP, UDP, Status, solve
from tests.formats.episodes import ENV_ID, EPISODES, PROBLEMS, STEPS_AFTER, play_env

FOLDER = Path(__file__).with_name("format_1")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes()), EXPECTED[name]


def assert_goes_on(agent, episode, expected):
    actions, cost, *_ = episode.play(
        agent, expected["states"], expected["pending"], episode.steps, STEPS_AFTER
    )
    stored = expected["actions"]
    np.testing.assert_allclose(actions[: len(stored)], stored, atol=episode.action_tolerance)
    np.testing.assert_allclose(cost, expected["cost"], rtol=episode.cost_tolerance)


@pytest.mark.parametrize("name", EPISODES)
def test_an_agent_goes_on(name):
    agent, expected = load(f"agent_{name}")
    if expected["plan"] is None:
        assert agent.plan is None
    else:
        np.testing.assert_allclose(agent.plan.controls, expected["plan"], atol=1e-9)
    assert agent.parameters.get("mass") == pytest.approx(expected["mass"])
    assert_goes_on(agent, EPISODES[name], expected)


@pytest.mark.parametrize("name", ["committed", "delayed_estimating_changed", "batch"])
def test_an_agent_goes_on_when_saved_again(name):
    agent, expected = load(f"agent_{name}")
    assert_goes_on(pickle.loads(pickle.dumps(agent)), EPISODES[name], expected)


@pytest.mark.parametrize("name", ["tracking", "delayed", "estimating"])
def test_a_lost_clock_pending_control_or_estimate_would_show(name):
    agent, expected = load(f"agent_{name}")
    agent.reset()
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_goes_on(agent, EPISODES[name], expected)


def test_the_next_step_starts_from_the_stored_plan():
    agent, expected = load("agent_committed")
    agent.act(expected["states"][0])
    warm = agent.plan.cost_history[0]
    agent.reset()
    agent.act(expected["states"][0])
    assert warm < 0.5 * agent.plan.cost_history[0]


def test_a_reset_keeps_what_was_set_and_forgets_what_was_learnt():
    agent, _ = load("agent_delayed_estimating_changed")
    agent.reset()
    assert agent.parameters["mass"] == pytest.approx(1.0)
    assert list(agent.parameters["goal"]) == [2.5, 0]


def test_an_agent_goes_on_in_its_env():
    agent, expected = load("agent_from_env")
    env = gymnasium.make(ENV_ID)
    env.reset(seed=0)
    for action in np.float32(expected["earlier"]):
        observation, *_ = env.step(action)
    actions, cost, _ = play_env(agent, env, observation, STEPS_AFTER)
    assert env.action_space.contains(actions[0])
    np.testing.assert_allclose(actions[: len(expected["actions"])], expected["actions"], atol=0.03)
    assert cost == pytest.approx(expected["cost"], rel=0.01)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_is_the_same_problem(name):
    problem, expected = load(f"problem_{name}")
    point = expected["start"], expected["control"]
    assert problem.step(*point, time=7) == pytest.approx(expected["step"])
    assert problem.stage_cost(*point, time=7) == pytest.approx(expected["stage_cost"])
    plan = solve(problem.replace(), expected["start"], method="ddp")
    assert plan.cost == pytest.approx(expected["optimum"], rel=1e-3)


def test_a_solution_is_whole():
    solution, expected = load("solution")
    assert solution.status is Status[expected["status"]]
    for name in expected.keys() - {"status"}:
        np.testing.assert_array_equal(getattr(solution, name), expected[name])
    assert "converged" in str(solution).lower()


def test_settings_keep_their_values_and_still_solve():
    methods, _ = load("methods")
    assert [type(each) for each in methods] == [SPDP, DDP, UDP] * 2
    assert (methods[3].rule, methods[3].covariance) == ("gh3", (1e-2, 1e-3, 1e-2))
    assert methods[4:] == [DDP(gauss_newton=True), UDP(spread=0.02)]
    problem, expected = load("problem_tracking")
    for method in methods:
        plan = solve(problem, expected["start"], method=method)
        assert plan.cost == pytest.approx(expected["optimum"], rel=1e-3)


def test_no_sample_holds_bytecode_which_one_python_alone_could_load():
    for name in EXPECTED:
        assert b"_make_function" not in (FOLDER / f"{name}.pickle").read_bytes(), name
