"""Each way to pose a problem, by every route to a plan, against SciPy's optimum."""

import functools
import pickle

import numpy as np
import pytest

from fhdp_envs import ProblemEnv
from fhdp_mpc import MPCAgent, Problem, QuadraticCost, Schedule, Soft, Status, solve
from tests.posing.cart import (
    CART,
    FEATURES,
    GOAL,
    HORIZON,
    METHODS,
    by_step,
    opaque,
    optimum,
    optimum_of,
    posed,
    push,
    speed_limit,
)

every_feature = pytest.mark.parametrize("feature", FEATURES)
every_method = pytest.mark.parametrize("method", METHODS)
TIGHT = {"tolerance": 1e-9, "max_iterations": 200}


def assert_optimal(solution, expected):
    assert solution.status is Status.CONVERGED, solution.message
    assert solution.cost == pytest.approx(expected.cost, rel=1e-5)
    assert solution.controls[:, 0] == pytest.approx(expected.controls, abs=3e-3)
    assert solution.constraint_violation < 1e-5
    stages = len(expected.controls)
    assert (solution.states.shape, solution.gains.shape) == ((stages + 1, 2), (stages, 1, 2))


@pytest.mark.parametrize(
    ("arguments", "cost", "first"),
    [
        ({}, 6.387613, 2.43015),
        ({"terminal_equalities": lambda x: x - GOAL}, 7.292352, 2.94408),
        ({"rate_bounds": (-0.3, 0.3)}, 7.049433, 0.3),
        ({"rate_weight": 2}, 7.456719, 0.49027),
        ({"state_bounds": by_step(Schedule, [np.inf] + [0.2] * 9 + [np.inf])}, 7.497495, 1.66683),
        ({"state_bounds": Soft(speed_limit(0.3), linear=0.2)}, 6.676226, 2.30395),
    ],
)
def test_known_optima(arguments, cost, first):
    problem = CART.replace(**arguments)
    for method in METHODS:
        solution = solve(problem, [0, 0], method=method)
        assert solution.status is Status.CONVERGED, method
        assert solution.cost == pytest.approx(cost, abs=5e-6), method
        assert solution.controls[0, 0] == pytest.approx(first, abs=1e-4), method


@every_method
@every_feature
def test_in_solve_and_in_an_agent(feature, method):
    assert_optimal(solve(posed(feature), [0, 0], method=method), optimum_of(feature))
    agent = MPCAgent(posed(feature), method=method)
    assert agent.act([0, 0]) == pytest.approx(optimum_of(feature).controls[0], abs=3e-3)
    assert_optimal(agent.plan, optimum_of(feature))


def boxed(given):
    if isinstance(given, Soft):
        return Soft(boxed(given.what), linear=given.linear, quadratic=given.quadratic)
    if isinstance(given, list):  # one black box among compiled functions
        return [boxed(given[0]), *given[1:]]
    return opaque(given) if callable(given) else given


@pytest.mark.parametrize(
    ("feature", "method"),
    {
        **dict.fromkeys(zip(FEATURES, METHODS * 3, strict=True)),
        **dict.fromkeys(("all at once", method) for method in METHODS),
    },
)
def test_with_black_boxes(feature, method):
    arguments = {name: boxed(each) for name, each in FEATURES[feature][0].items()}
    with pytest.warns(UserWarning, match="black box"):
        solution = solve(CART.replace(dynamics=opaque(push), **arguments), [0, 0], method=method)
    assert_optimal(solution, optimum_of(feature))


@pytest.mark.parametrize("feature", ["all at once", "limit on moves", "cost on moves"])
def test_with_a_cost_function(feature):
    problem = posed(feature).replace(
        cost=lambda x, u: ((x - GOAL) @ (x - GOAL) + 0.1 * u @ u) / 2,
        terminal_cost=lambda x: (x - GOAL) @ (x - GOAL) / 2,
    )
    assert_optimal(solve(problem, [0, 0]), optimum_of(feature))


@every_feature
def test_after_pickling_and_replacing(feature):
    problem = pickle.loads(pickle.dumps(posed(feature).replace(horizon=3)))
    solution = solve(problem.replace(horizon=HORIZON), [0, 0], method="ddp")
    assert_optimal(pickle.loads(pickle.dumps(solution)), optimum_of(feature))


def play(agent, steps, state=(0.0, 0.0), pending=()):
    state, pending, controls = np.array(state), list(pending), []
    for _ in range(steps):
        pending.append(agent.act(state))
        controls.append(pending[-1][0])
        state = push(state, pending.pop(0))
    return np.array(controls), state


@every_feature
def test_an_agent_goes_on_alike_after_pickling_and_starts_alike_after_reset(feature):
    agent = MPCAgent(posed(feature), method="ddp")
    first, state = play(agent, 3)
    twin = pickle.loads(pickle.dumps(agent))
    assert play(twin, 3, state)[0] == pytest.approx(play(agent, 3, state)[0], abs=1e-9)
    agent.reset()
    assert play(agent, 3)[0] == pytest.approx(first, abs=1e-9)


@pytest.mark.parametrize("feature", [name for name in FEATURES if "by step" not in name])
def test_a_later_step_is_the_optimum_from_where_the_actions_lead(feature):
    prompt, late = (MPCAgent(posed(feature), delay=delay, **TIGHT) for delay in (0, 2))
    controls, _ = play(prompt, 4)
    assert play(late, 4, pending=[[0.0]] * 2)[0] == pytest.approx(controls, abs=1e-5)
    start = functools.reduce(push, controls[:-1, None], np.zeros(2))
    best = optimum(**FEATURES[feature][1], start=start, previous=controls[-2])
    for agent in (prompt, late):
        assert_optimal(agent.plan, best)


def test_an_agent_keeps_every_hard_limit_in_an_env():
    env = ProblemEnv(posed("all at once"))
    agent, (observation, _), controls = MPCAgent.from_env(env), env.reset(seed=0), [0.0]
    for _ in range(80):
        observation, *_, info = env.step(agent.act(observation))
        controls.append(info["control"][0])
    assert np.abs(np.diff(controls)).max() == pytest.approx(0.5, abs=1e-6)
    assert env.state == pytest.approx(GOAL, abs=0.01)


def test_an_env_steps_and_rewards_by_the_row_of_a_weight():
    env = ProblemEnv(posed("weight by step"), initial_state=GOAL)
    env.reset()
    assert env.step([1.0])[1] == pytest.approx(-0.1 / 2)
    assert env.step([1.0])[1] == pytest.approx(-(0.2 + 0.005**2 + 0.1**2) / 2)


@every_method
def test_every_action_meets_the_limit_on_moves_exactly_under_noise(method):
    agent = MPCAgent(posed("limit on moves"), method=method, max_iterations=1, restarts=0)
    agent.reset(previous_control=-1.0)
    random = np.random.default_rng(0)
    moves = np.diff([-1.0, *(agent.act(random.normal(0, 3, 2))[0] for _ in range(200))])
    assert moves.min() >= -0.2 and moves.max() <= 0.4
    assert (moves.min(), moves.max()) == pytest.approx((-0.2, 0.4))


def test_the_first_move_counts_from_the_previous_control_or_else_the_control_goal():
    expected = optimum(**FEATURES["cost on moves"][1], previous=-2.0)
    assert_optimal(solve(posed("cost on moves"), [0, 0], previous_control=-2), expected)
    hovering = posed("limit on moves").replace(parameters={"control_goal": -3})
    assert solve(hovering, [0, 0]).controls[0, 0] == pytest.approx(-2.6)


def test_moves_count_from_the_control_that_was_applied():
    agent = MPCAgent(posed("limit on moves"))
    agent.act([0, 0])
    assert agent.act([0, 0], applied=[-1.0]) == pytest.approx(-0.6, abs=1e-4)


@pytest.mark.parametrize("delay", [0, 3])
def test_the_first_action_is_one_move_from_the_previous_control(delay):
    agent = MPCAgent(posed("limit on moves"), delay=delay)
    agent.reset(previous_control=-1.0)
    assert agent.act([0, 0]) == pytest.approx(-0.6, abs=1e-4)
    assert agent.plan.states[0, 1] == pytest.approx(-0.1 * delay)


@pytest.mark.parametrize("method", ["mppi", "cem", "ensemble"])
@pytest.mark.parametrize("feature", [name for name in FEATURES if "equality" not in name][:-1])
def test_sampling_comes_near_within_the_limits(feature, method):
    solution = solve(posed(feature), [0, 0], method=method, max_iterations=100)
    assert solution.constraint_violation < 1e-6
    assert 1 - 1e-6 < solution.cost / optimum_of(feature).cost < 1.06


def test_a_matrix_weighs_the_moves_of_two_controls():
    weight, previous = np.array([[2.0, 0.7], [0.7, 1.0]]), np.array([0.5, -1.0])
    sizes = {"state_size": 2, "control_size": 2, "horizon": 1}
    problem = Problem(
        dynamics=lambda x, u: x + u, cost=QuadraticCost(), rate_weight=weight, **sizes
    )
    expected = np.linalg.solve(2 * np.eye(2) + weight, weight @ previous - [1, 2])
    for method in METHODS:
        found = solve(problem, [1, 2], method=method, previous_control=previous)
        assert found.controls[0] == pytest.approx(expected, abs=1e-5)


@every_method
def test_a_guess_of_the_states_picks_the_side_of_an_obstacle(method):
    problem = Problem(
        dynamics=lambda x, u: x + u,
        cost=QuadraticCost(state_weight=0),
        constraints=lambda x, u: 1 - x @ x,
        terminal_equalities=lambda x: x - np.array([2, 0]),
        state_size=2,
        control_size=2,
        horizon=10,
    )
    angles = np.linspace(np.pi, 0, 11)
    for side in (-1, 1):
        arc = 2 * np.column_stack([np.cos(angles), side * np.sin(angles)])
        solution = solve(problem, [-2, 0], method=method, initial_states=arc)
        assert solution.status is Status.CONVERGED
        assert solution.states[5] == pytest.approx([0, side], abs=1e-3)
        assert np.diff(solution.states, axis=0) == pytest.approx(solution.controls, abs=1e-9)
