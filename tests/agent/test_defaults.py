"""Ordinary inputs that once gave a wrong result in silence."""

from collections import namedtuple
from functools import partial
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from fhdp_envs import ProblemEnv
from fhdp_mpc import Adapter, MPCAgent, Preview, Problem, QuadraticCost, Schedule, Soft, rk4, solve
from fhdp_mpc.agent import rows


def cart(**changes):
    return Problem(
        dynamics=rk4(lambda x, u, p: [x[1], u[0] / p.m + p.wind], dt=0.1),
        cost=QuadraticCost(state_weight=[1, 0.1], control_weight=0.1),
        state_size=2,
        control_size=1,
        horizon=12,
        control_bounds=(-2, 4),
        parameters={"m": 1.0, "wind": 0.0},
    ).replace(**changes)


def learn_from_actions(env, agent, steps=25):
    """Every other action is replaced by a random one, and the agent is told each."""
    observation, action = env.reset(seed=0)[0], None
    env.action_space.seed(0)
    for step in range(steps):
        action = agent.act(observation, applied=action)
        action = env.action_space.sample() if step % 2 else action
        observation, *_ = env.step(action)
    return agent.parameters


def heavy_pendulum():
    env = gym.make("Pendulum-v1")
    env.unwrapped.m = 1.2
    return gym.wrappers.RescaleAction(env, np.float32(0), np.float32(10))


def test_applied_is_in_the_units_that_act_returns():
    env = gym.make("fhdp/Pendulum-v0", parameters={"mass": 1.2})
    agent = MPCAgent.from_env(env, estimate=["mass"], horizon=10)
    assert learn_from_actions(env, agent)["mass"] == pytest.approx(1.2, rel=0.01)


def test_applied_comes_back_through_wrappers():
    env = heavy_pendulum()
    agent = MPCAgent.from_env(env, estimate=["mass"], horizon=10)
    agent.set_parameters(mass=1.0)
    assert learn_from_actions(env, agent)["mass"] == pytest.approx(1.2, rel=0.01)


def test_a_discrete_action_is_applied_as_its_level():
    env = gym.make("CartPole-v1")
    agent = MPCAgent.from_env(env, estimate=["force"])
    agent.set_parameters(force=8.0)
    assert learn_from_actions(env, agent, 8)["force"] == pytest.approx(10, rel=0.01)


def slow_mover(**maps):
    """Its next control lies within 0.01 of the one that it takes to have been applied."""
    env = ProblemEnv(cart(), normalize_actions=False)
    if "to_action" in maps and isinstance(maps["to_action"](np.zeros(1)), dict):
        env.action_space = gym.spaces.Dict({"force": env.action_space})
    adapter = Adapter(cart(rate_bounds=(-0.01, 0.01)), **maps)
    return MPCAgent.from_env(env, adapter=adapter)


@pytest.mark.parametrize(
    ("maps", "action", "control"),
    [
        ({}, 3.0, 3.0),
        ({}, [9.0], 4.0),
        ({"to_action": lambda u: 1 - u / 2}, [-0.5], 3.0),
        ({"to_action": lambda u: {"force": 2 * u}}, {"force": [3.0]}, 1.5),
        ({"to_action": lambda u: u**3, "to_control": np.cbrt}, [8.0], 2.0),
    ],
)
def test_applied_undoes_a_users_map(maps, action, control):
    agent = slow_mover(**maps)
    agent.act([0, 0], applied=action)
    assert agent.plan.controls[0] == pytest.approx(control, abs=0.0101)


@pytest.mark.parametrize(
    "to_action", [lambda u: u**3, np.round, lambda u: np.where(u > 3.5, 2 * u - 3.5, u)]
)
def test_a_map_that_cannot_be_undone_asks_for_its_inverse(to_action):
    agent = slow_mover(to_action=to_action)
    with pytest.raises(ValueError, match="Give the Adapter a to_control"):
        agent.act([0, 0], applied=[3.9])
    assert agent.plan is None


@pytest.mark.parametrize("applied", [[np.nan], [1, 2], "up"])
def test_a_bad_applied_action_is_named(applied):
    with pytest.raises((ValueError, TypeError), match="applied"):
        slow_mover().act([0, 0], applied=applied)


@pytest.mark.parametrize(
    "limits",
    [
        {"constraints": lambda x, u: x[1] <= 0.5},
        {"constraints": lambda x, u: [x[0] - 9, x[1] <= 0.5]},
        {"constraints": Soft(lambda x, u: np.abs(x) < 2, linear=1)},
        {"terminal_constraints": lambda x: bool(x[0] > 1)},
    ],
)
def test_a_comparison_is_no_constraint(limits):
    for use in (lambda problem: solve(problem, [-3, 0]), MPCAgent):
        with pytest.raises(ValueError, match=r"returned True or False. For a <= b, return a - b"):
            use(cart(**limits))


def with_mapping(x, u, p={"m": 1.0}):  # noqa: B006
    return [x[1], u[0] / p["m"]]


def with_record(x, u, p=SimpleNamespace(m=1.0)):  # noqa: B008
    return [x[1], u[0] / p.m]


def with_none(x, u, p=None):
    return [x[1], u[0] / (1.0 if p is None else p.m)]


def with_keyword(x, u, m=1.0):
    return [x[1], u[0] / m]


BOUND = partial(with_record, p=namedtuple("Constants", "m")(1.0))


@pytest.mark.parametrize("function", [with_mapping, with_record, with_keyword, BOUND])
def test_a_parameter_that_a_default_hides_is_not_ignored(function):
    problem = cart(dynamics=rk4(function, dt=0.1))
    agent = MPCAgent(problem)
    agent.set_parameters(wind=0.1, goal=[1, 0])
    for change in (
        lambda: agent.set_parameters(m=2.0),
        lambda: MPCAgent(problem, estimate=["m"]),
        lambda: ProblemEnv(problem, parameters={"m": 2.0}),
        lambda: problem.replace(parameters={"m": 2.0}),
    ):
        with pytest.raises(ValueError, match=r"would ignore the parameter m.*no default"):
            change()
    assert agent.parameters["m"] == 1


def test_a_function_that_would_never_get_p_is_refused():
    with pytest.raises(ValueError, match="would ignore the parameter m"):
        cart(dynamics=rk4(with_none, dt=0.1))


TIMES = np.arange(200)
WAVE = np.column_stack([np.sin(0.2 * TIMES), 0 * TIMES])
NOISE = np.random.default_rng(0).normal(0, 0.01, (40, 12))
FORECASTS = {
    "goal": lambda kind, k: kind(WAVE[k : k + 12]),
    "wind": lambda kind, k: kind(WAVE[k : k + 12, 0] + NOISE[k]),
    "control_weight": lambda kind, k: kind(2 + WAVE[k:, 0]),
    "control_bounds": lambda kind, k: (-2, kind(2 + WAVE[k : k + 12, 0])),
}


def follow(agent, name, value_at, every=1):
    for step in range(30):
        if step % every == 0:
            agent.set_parameters(**{name: value_at(step)})
        agent.act([0, 0])


@pytest.mark.parametrize("every", [1, 4])
@pytest.mark.parametrize("name", FORECASTS)
def test_a_forecast_given_as_a_schedule_is_refused(name, every):
    agent = MPCAgent(cart(), method="ddp")
    follow(agent, name, partial(FORECASTS[name], Preview), every)
    agent.reset()
    with pytest.raises(ValueError, match=rf"{name} is given a new Schedule.*Preview"):
        follow(agent, name, partial(FORECASTS[name], Schedule), every)


def test_schedules_that_do_count_from_the_reset_may_be_given_at_any_time():
    agent = MPCAgent(cart(), method="ddp")
    for revised in (
        lambda k: Schedule(WAVE[:10]),
        lambda k: Schedule(WAVE[: k + 12]),
        lambda k: Schedule(WAVE * (1 + k / 100)),
    ):
        follow(agent, "goal", revised, every=7)
        agent.set_parameters(goal=Schedule(WAVE[30:50]))  # for the next episode
        agent.reset()
        assert agent.parameters["goal"].rows[0, 0] == WAVE[30, 0]


def test_too_many_estimates_are_refused_at_once():
    with pytest.raises(ValueError, match="estimate has 2,000 values, and the limit is 1,000"):
        MPCAgent(cart(parameters={"w": np.ones(2000)}), estimate=["w"])


def test_a_batch_that_is_slow_to_start_says_how_far_it_is(monkeypatch, capsys):
    agent = MPCAgent(cart())
    agent.predict(np.ones((2, 2)))
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(rows, "_SECONDS_BETWEEN_LINES", -1.0)
    agent.predict(np.ones((5, 2)))
    assert {"Preparing row 5 of 5", "Planning row 5 of 5"} <= set(
        capsys.readouterr().err.split("\n")
    )
    agent.predict(np.ones((5, 2)))
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    "goals",
    [
        {"goal": lambda p: [6 / p.control_goal[0], 0], "control_goal": lambda p: [2 * p.m]},
        {"goal": lambda p: [3 / p.m, 0], "control_goal": lambda p: [6 / p["goal"][0]]},
    ],
)
def test_either_goal_may_follow_the_other(goals):
    agent = MPCAgent(cart(cost=QuadraticCost(**goals)), method="ddp")
    for mass in (1, 1.5):
        agent.set_parameters(m=mass)
        fixed = cart(cost=QuadraticCost(goal=[3 / mass, 0], control_goal=2 * mass))
        expected = solve(fixed.replace(parameters={"m": mass}), [2, 0], method="ddp")
        agent.reset()
        assert agent.act([2, 0]) == pytest.approx(expected.controls[0], rel=1e-3)
        assert agent.parameters["goal"] == pytest.approx([3 / mass, 0])


def test_goals_that_follow_each_other_are_refused():
    cost = QuadraticCost(goal=lambda p: [p.control_goal[0], 0], control_goal=lambda p: p.goal[:1])
    with pytest.raises(ValueError, match=r"reads p\.goal, if only through another"):
        cart(cost=cost)
