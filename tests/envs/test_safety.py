import pickle

import gymnasium as gym
import numpy as np
import pytest

from fhdp_envs import ProblemEnv, SafetyFilter
from fhdp_mpc import Preview, Problem, QuadraticCost, Schedule, SteadyState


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


def test_a_problem_with_no_constraint_gets_a_warning():
    with pytest.warns(UserWarning, match="no constraint, so every action passes"):
        point()


def test_where_nothing_is_safe_it_says_so_and_heads_back():
    env = point(state_bounds=(-9, 1))
    env.reset(options={"state": [6.0]})
    info = env.step(np.float32([2]))[-1]
    assert not info["safe"] and info["control"] == pytest.approx([-2])


def test_a_cart_that_is_pushed_hard_stays_on_its_rail():
    plain, rail = gym.make("fhdp/CartPole-v0"), np.array([0.8, *[np.inf] * 3])
    env = SafetyFilter(plain, problem=plain.unwrapped.problem.replace(state_bounds=(-rail, rail)))
    env.reset(seed=0)
    actions = np.random.default_rng(0).choice([-1, 1], 15).repeat(10).astype(np.float32)
    furthest = max(abs(env.step(action[None])[-1]["state"][0]) for action in actions)
    assert 0.79 < furthest < 0.801


@pytest.mark.parametrize(
    ("env_id", "keywords", "cause"),
    [("CartPole-v1", {}, "a Box of actions"), ("fhdp/Pendulum-v0", {"delay": 1}, "has a delay")],
)
def test_what_it_cannot_filter_is_refused(env_id, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        SafetyFilter(gym.make(env_id, **keywords))
