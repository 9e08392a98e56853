"""`ProblemEnv` on a plant simple enough to work out by hand."""

import pickle

import numpy as np
import pytest
from gymnasium.error import ResetNeeded

from fhdp_envs import ProblemEnv
from fhdp_mpc import Problem, QuadraticCost, Schedule

UNBOUNDED = Problem(
    dynamics=lambda x, u, p: x + p.gain * u,
    cost=QuadraticCost(),
    state_size=1,
    control_size=1,
    horizon=1,
    parameters={"gain": 1.0},
)
BOUNDED = UNBOUNDED.replace(control_bounds=(-1, 3))


def started(problem=UNBOUNDED, **options):
    env = ProblemEnv(problem, **options)
    env.reset(seed=0)
    return env


def test_the_reward_is_for_the_state_before_the_step():
    observation, reward, terminated, truncated, info = started(initial_state=[2]).step([-1])
    assert (observation.tolist(), reward, terminated, truncated) == ([1], -2.5, False, False)
    assert info.keys() == started().reset()[1].keys() == {"state", "control"}


def test_a_cost_function_gives_the_reward():
    env = started(BOUNDED.replace(cost=lambda x, u: 7 + u[0], control_bounds=(1, 3)), delay=1)
    assert [env.step([1])[1] for _ in range(2)] == [-8, -10]


@pytest.mark.parametrize(
    ("normalize", "actions", "controls"),
    [(True, [-5, -1, 0, 0.5, 1], [-1, -1, 1, 2, 3]), (False, [-5, 0, 2, 9], [-1, 0, 2, 3])],
)
def test_actions_map_onto_the_limits(normalize, actions, controls):
    env = started(BOUNDED, normalize_actions=normalize)
    assert [env.step([action])[4]["control"][0] for action in actions] == controls


def test_only_the_task_is_told_to_the_adapter():
    env = started(parameters={"gain": 2, "goal": [5], "control_goal": 0.5})
    told = env.adapter.problem.parameters
    assert (told["gain"], told["goal"][0], told["control_goal"][0]) == (1, 5, 0.5)
    _, reward, _, _, info = env.step([1.5])
    assert (reward, info["state"][0]) == (-13, 3)


def test_schedules_hold_their_last_row_and_restart_at_reset():
    env = ProblemEnv(
        UNBOUNDED,
        parameters={"goal": Schedule([0, 1, 5]), "gain": Schedule([1, 2])},
        terminate=lambda x, p: x[0] == p.goal[0] == 5,
    )
    for _ in range(2):
        env.reset()
        steps = [env.step([1]) for _ in range(4)]
        assert [step[4]["state"][0] for step in steps] == [1, 3, 5, 7]
        assert [step[1] for step in steps] == [-0.5, -0.5, -2.5, -0.5]
        assert [step[2] for step in steps] == [False, False, True, False]


def test_delayed_controls_start_at_the_control_goal_after_each_reset():
    env = ProblemEnv(UNBOUNDED, parameters={"control_goal": 0.5}, delay=2)
    for _ in range(2):
        env.reset()
        assert [env.step([u])[4]["control"][0] for u in (1, 2, 3, 4)] == [0.5, 0.5, 1, 2]


def test_process_noise_moves_the_state_and_observation_noise_does_not():
    shaken, blurred = started(process_noise=0.1), started(observation_noise=0.1)
    path = [shaken.step([0])[4]["state"][0] for _ in range(500)]
    assert np.std(np.diff(path)) == pytest.approx(0.1, rel=0.1)
    assert np.std([blurred.step([0])[0] for _ in range(500)]) == pytest.approx(0.1, rel=0.1)
    assert blurred.state == 0


def test_success_takes_ten_states_in_a_row_and_no_early_end():
    env = started(success=lambda x: abs(x) < 1, terminate=lambda x: x < 0, termination_cost=100)
    assert [env.step([0])[4]["is_success"] for _ in range(9)] == [False] * 8 + [True]
    flags = [env.step([u])[4]["is_success"] for u in [2, -2] + [0] * 9]
    assert flags == [False] * 10 + [True]
    _, reward, terminated, _, info = env.step([-0.5])
    assert (reward, terminated, info["is_success"]) == (-100.125, True, False)


def test_a_push_adds_to_the_state_and_nothing_else_reaches_it():
    env = started(initial_state=[1])
    env.state[0] = 50
    env.step([0])[4]["state"][0] = 60
    env.show([70], step=3)
    env.push([2])
    assert env.step([0])[0] == 3
    assert env.reset()[0] == 1


def test_an_env_made_of_lambdas_pickles_in_mid_episode():
    env = started(initial_state=lambda rng: rng.normal(), terminate=lambda x: x > 5)
    env.step([3])
    twin = pickle.loads(pickle.dumps(env))
    assert twin.step([3])[1:3] == env.step([3])[1:3]
    assert twin.reset()[0] == env.reset()[0] != 0


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"parameters": {"gian": 2}}, ValueError, "Unknown parameter 'gian'.*'gain'"),
        ({"parameters": {"gain": [1, 2]}}, ValueError, "gain has shape"),
        ({"parameters": [2]}, TypeError, "parameters must map"),
        ({"normalize_actions": True}, ValueError, "control 0 is unbounded.*control_bounds"),
        ({"normalize_actions": "no"}, TypeError, "normalize_actions must be True or False"),
        ({"process_noise": -1}, ValueError, "process_noise.*at least 0"),
        ({"observation_noise": [1, 2]}, ValueError, "observation_noise has shape"),
        ({"delay": 0.5}, TypeError, "delay must be a whole number"),
        ({"initial_state": [1, 2]}, ValueError, "initial_state has shape"),
        ({"initial_state": lambda: [1]}, TypeError, r"initial_state.*f\(rng\)"),
        ({"terminate": lambda: True}, TypeError, r"terminate.*f\(x\)"),
        ({"termination_cost": -1}, ValueError, "termination_cost.*at least 0"),
        ({"render_mode": "rgb"}, ValueError, "Unknown render_mode.*rgb_array"),
    ],
)
def test_a_bad_keyword_is_named(options, error, message):
    with pytest.raises(error, match=message):
        ProblemEnv(UNBOUNDED, **options)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda env: env.step([np.nan]), "action contains NaN"),
        (lambda env: env.step([1, 2]), r"action has shape \(2,\). Give shape \(1,\)"),
        (lambda env: env.push([np.inf]), "delta contains NaN or inf"),
        (lambda env: env.reset(options={"start": [1]}), "Unknown reset option 'start'"),
        (lambda env: env.reset(options={"state": [1, 2]}), "state.* has shape"),
        (lambda env: env.show_plan(np.zeros((5, 2))), r"Give shape \(steps, 1\)"),
    ],
)
def test_a_bad_call_is_named_and_changes_nothing(mistake, message):
    env = started(delay=1)
    env.step([2])
    with pytest.raises(ValueError, match=message):
        mistake(env)
    assert env.step([0])[0] == 2


@pytest.mark.parametrize(
    "use", [lambda env: env.step([0]), lambda env: env.push([0]), lambda env: env.render()]
)
def test_reset_comes_first(use):
    with pytest.raises(ResetNeeded, match=r"Call reset\(\)"):
        use(ProblemEnv(UNBOUNDED, render_mode="rgb_array"))


def test_a_state_test_must_answer():
    with pytest.raises(ValueError, match="success returned None"):
        started(success=lambda x: None)


def test_a_plant_that_blows_up_says_so():
    env = started(UNBOUNDED.replace(dynamics=lambda x, u: [np.nan if u[0] else 1]))
    with pytest.raises(FloatingPointError, match="substeps"):
        env.step([1])
    assert env.step([0])[0] == 1
