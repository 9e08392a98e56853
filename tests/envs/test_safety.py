import pickle

import gymnasium as gym
import numpy as np
import pytest

from fhdp_envs import ProblemEnv, SafetyFilter
from fhdp_mpc import Preview, Problem, QuadraticCost, Schedule, SteadyState

RAIL = np.array([0.8, np.inf, np.inf, np.inf])


def point(size=1, normalize=False, cost=None, **limits):
    """x' = x + u from 0, with u within ±2."""
    problem = Problem(
        dynamics=lambda x, u: x + u,
        cost=cost or QuadraticCost(goal=9),
        state_size=size,
        control_size=size,
        horizon=5,
        control_bounds=(-2, 2),
        **limits,
    )
    env = SafetyFilter(ProblemEnv(problem, normalize_actions=normalize))
    env.reset()
    return env


def test_the_nearest_safe_control_is_applied():
    env = point(state_bounds=(-9, 1), normalize=True)
    info = env.step(np.float32([0.9]))[-1]
    assert info["filtered"] and info["safe"]
    assert [*info["control"], *info["action"]] == pytest.approx([1, 0.5], abs=1e-5)


def test_with_several_controls_it_is_near_the_projection():
    env = point(2, constraints=lambda x, u: (x + u) @ (x + u) - 1)
    control = env.step(np.float32([1.2, 1.6]))[-1]["control"]
    assert np.linalg.norm(control) == pytest.approx(1, abs=1e-4)
    assert control == pytest.approx([0.6, 0.8], abs=0.02)


def test_a_safe_action_passes_as_it_is_and_the_filter_pickles():
    env = pickle.loads(pickle.dumps(point(state_bounds=(-9, 1))))
    for action in np.float32([[0.3], [0.699], [-2]]):
        info = env.step(action)[-1]
        assert not info["filtered"] and info["control"] == action


@pytest.mark.parametrize(
    "limit",
    [
        {"state_bounds": (-9, Schedule([9, 9, 9, 9, 1]))},
        {"state_bounds": (-9, Preview([9, 9, 9, 9, 1]))},
        {
            "cost": QuadraticCost(goal=SteadyState(outputs=[0], setpoint=Preview([9, 9, 9, 1]))),
            "constraints": lambda x, u, p: x + u - p.setpoint,
        },
    ],
)
def test_a_limit_that_moves_is_met_in_time_in_every_episode(limit):
    env = point(**limit)
    for _ in range(2):
        states = [env.step(np.float32([2]))[-1]["state"][0] for _ in range(6)]
        assert states == pytest.approx([2, 4, 3, 1, 1, 1], abs=1e-4)
        env.reset()


def test_the_first_move_counts_from_the_control_goal():
    env = point(cost=QuadraticCost(control_goal=1), rate_bounds=(-0.1, 0.1))
    assert env.step(np.float32([2]))[-1]["control"] == pytest.approx([1.1])


@pytest.mark.parametrize("limits", [{}, {"control_bounds": (-50, 50)}, {"rate_weight": 1.0}])
def test_a_problem_with_no_constraint_is_refused(limits):
    plain = gym.make("fhdp/CartPole-v0")
    with pytest.raises(ValueError, match="no constraint, so every action would pass"):
        SafetyFilter(plain, problem=plain.unwrapped.problem.replace(**limits))


def test_where_nothing_is_safe_it_says_so_and_heads_back():
    env = point(state_bounds=(-9, 1))
    env.reset(options={"state": [6.0]})
    info = env.step(np.float32([2]))[-1]
    assert not info["safe"] and info["control"] == pytest.approx([-2])


def cart(**limits):
    plain = gym.make("fhdp/CartPole-v0")
    env = SafetyFilter(plain, problem=plain.unwrapped.problem.replace(**{"horizon": 20} | limits))
    env.reset(seed=0)
    return env


def drive(env, actions):
    infos = [env.step(np.float32([action]))[-1] for action in actions]
    return {key: np.array([info[key] for info in infos]) for key in infos[0]}


@pytest.mark.parametrize(
    ("force", "limits"),
    [
        (30, {"state_bounds": (-RAIL, RAIL), "control_bounds": (-100, 100)}),
        (5, {"state_bounds": (-RAIL, RAIL), "control_bounds": (-5, 5)}),
        (1, {"state_bounds": (-RAIL, RAIL), "control_bounds": (-1, 1), "horizon": 5}),
        (9, {"state_bounds": (-RAIL, RAIL), "control_bounds": (-9, 9), "rate_bounds": (-2, 2)}),
        (5, {"constraints": lambda x, u: 1e-6 * (x[0] ** 2 - 0.64), "control_bounds": (-5, 5)}),
    ],
    ids=["wider than the env's", "tighter", "too short to stop in", "moves", "small units"],
)
def test_a_cart_that_is_pushed_hard_keeps_every_limit(force, limits):
    steps = drive(cart(**limits), [1] * 100 + [-1] * 50)
    assert 0.75 < np.abs(steps["state"][:, 0]).max() <= 0.8 and steps["safe"].all()
    assert 0.99 * force < np.abs(steps["control"]).max() <= force
    assert (
        steps["filtered"] == (np.abs(steps["action"][:, 0] - np.repeat([1, -1], [100, 50])) > 0)
    ).all()
    if "rate_bounds" in limits:
        assert np.abs(np.diff(steps["control"][:, 0], prepend=0)).max() <= 2


def test_a_clipped_action_is_a_filtered_one():
    steps = drive(cart(control_bounds=(-15, 30)), [-1, -0.5, 0.3, 1, 1.5])
    assert steps["control"][:, 0] == pytest.approx([-15, -15, 9, 30, 30], abs=1e-4)
    assert steps["filtered"].tolist() == [True, False, False, False, True]


@pytest.mark.parametrize(
    "plant",
    [{"process_noise": 0.01}, {"observation_noise": 0.01}, {"parameters": {"cart_mass": 7}}],
)
def test_a_step_that_breaks_a_limit_is_never_called_safe(plant):
    plain = gym.make("fhdp/CartPole-v0", **plant)
    model = plain.unwrapped.adapter.problem.replace(state_bounds=(-RAIL, RAIL), horizon=10)
    env = SafetyFilter(plain, problem=model)
    env.reset(seed=0)
    steps = drive(env, [1] * 50)
    is_broken = steps["state"][:, 0] > 0.8
    assert is_broken.any() and steps["safe"].any() and not steps["safe"][is_broken].any()


def test_a_limit_on_an_angle_counts_its_turns():
    plain = gym.make("fhdp/Pendulum-v0", parameters={"mass": 0.3})
    limits = {"state_bounds": ([-9, -np.inf], [9, np.inf]), "horizon": 15}
    env = SafetyFilter(plain, problem=plain.unwrapped.problem.replace(**limits))
    env.reset(options={"state": [4.0, 0]})
    assert 8.99 < drive(env, [1] * 30)["state"][:, 0].max() <= 9


def test_a_black_box_is_filtered_too():
    problem = Problem(
        dynamics=lambda x, u: np.column_stack([x[:, 0] + x[:, 1], x[:, 1] + u[:, 0]]),
        vectorized=True,
        cost=QuadraticCost(),
        state_size=2,
        control_size=1,
        horizon=4,
        control_bounds=(-0.1, 0.1),
        state_bounds=(-np.inf, [5, np.inf]),
    )
    env = SafetyFilter(ProblemEnv(problem))
    env.reset()
    assert 4.9 < drive(env, [1] * 25)["state"][:, 0].max() <= 5


def test_a_reset_that_it_would_not_see_is_refused():
    with pytest.raises(ValueError, match="Put Autoreset around it"):
        SafetyFilter(gym.wrappers.Autoreset(gym.make("fhdp/Quadcopter-v0")))


@pytest.mark.parametrize(
    ("env_id", "keywords", "cause"),
    [("CartPole-v1", {}, "a Box of actions"), ("fhdp/Pendulum-v0", {"delay": 1}, "has a delay")],
)
def test_what_it_cannot_filter_is_refused(env_id, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        SafetyFilter(gym.make(env_id, **keywords))
