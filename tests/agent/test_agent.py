import math
import threading
from concurrent.futures import ThreadPoolExecutor

import gymnasium
import numpy as np
import pytest

from fhdp_mpc import SPDP, MPCAgent, QuadraticCost, Schedule, Status, models
from fhdp_mpc.compiler import machine
from tests.agent.systems import METHODS, drive, integrator


@pytest.mark.parametrize("steps_before", [0, 12])
@pytest.mark.parametrize(
    "observation",
    [np.array([np.nan]), np.array([np.inf]), [np.nan], np.zeros(2), np.zeros((3, 1)), "x", None],
    ids=repr,
)
def test_a_bad_observation_is_named_and_poisons_nothing(observation, steps_before):
    agent = MPCAgent(integrator())
    for _ in range(steps_before):
        agent.act(np.ones(1))
    plan = agent.plan
    with pytest.raises((ValueError, TypeError), match="observation"):
        agent.act(observation)
    assert agent.plan is plan
    assert agent.act([2]) == pytest.approx([-1], abs=1e-6)


@pytest.mark.parametrize(
    "observation",
    [
        2,
        [2],
        (2.0,),
        [[2]],
        np.float32([2]),
        np.array([2]),
        np.array([2, 5.0])[::2],
        np.array([2], ">f8"),
    ],
    ids=repr,
)
def test_any_array_like_is_an_observation(observation):
    agent = MPCAgent(integrator())
    for _ in range(3):
        assert agent.act(observation) == pytest.approx([-1], abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "spd"}, "Did you mean 'spdp'"),
        ({"max_iterations": 0}, "max_iterations must be at least 1"),
        ({"tolerance": -1}, "tolerance"),
        ({"time_budget": 0}, "time_budget"),
        ({"restarts": 1.5}, "restarts must be a whole number"),
        ({"delay": -1}, "delay"),
        ({"seed": -1}, "seed"),
        ({"estimate": ["mas"]}, "Did you mean 'mass'"),
        ({"estimate": {"mass": 0}}, "deviation above 0"),
        ({"estimate": 3}, "estimate must list"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MPCAgent(models.pendulum.task(), **options)


def test_a_model_written_with_floats_and_branches():
    def step(x, u):
        total = float(x[0]) + float(u[0])
        return math.copysign(100.0, total) if abs(total) > 100 else total

    assert MPCAgent(integrator(dynamics=step)).act([2]) == pytest.approx([-1], abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_delay_plans_from_where_the_pending_controls_lead(method):
    agent = MPCAgent(integrator(), method=method, delay=1)
    assert [agent.act([2])[0], agent.act([2])[0]] == pytest.approx([-1, -0.5], abs=1e-3)
    agent.reset()
    assert agent.act([2]) == pytest.approx([-1], abs=1e-3)


def test_the_envs_delay_is_passed_on():
    env = gymnasium.make("fhdp_envs:fhdp/CartPole-v0", delay=3)
    agent = MPCAgent.from_env(env)
    observation, _ = env.reset(seed=0)
    for _ in range(150):
        observation, *_, info = env.step(agent.act(observation))
    assert info["is_success"]


@pytest.mark.parametrize("method", METHODS)
def test_a_schedule_moves_on_and_its_last_row_is_held(method):
    problem = integrator(cost=QuadraticCost(goal=Schedule([0, 1, 2])), horizon=2)
    agent = MPCAgent(problem, method=method, tolerance=1e-9)
    for _ in range(2):
        agent.act([0])
        assert agent.plan.controls[:, 0] == pytest.approx([0.8, 0.6], abs=1e-5)
        for _ in range(5):
            agent.act([0])
            assert agent.plan.controls[:, 0] == pytest.approx([1.2, 0.4], abs=1e-5)
        agent.reset()


def test_a_schedule_and_a_delay_share_one_clock():
    problem = integrator(dynamics=lambda x, u, p: x + u + p.wind, parameters={"wind": 0})
    agent = MPCAgent(problem, delay=1)
    agent.set_parameters(wind=Schedule([4, 2, 0]))
    assert agent.act([0]) == pytest.approx([-(4 + 2) / 2], abs=1e-6)


def test_set_parameters_compiles_nothing_and_outlasts_a_reset(monkeypatch):
    problem = models.quadcopter.task()
    agent = MPCAgent(problem, method="ddp")
    monkeypatch.setattr(machine, "assemble", None)
    agent.set_parameters(mass=0.8, goal=0)
    for _ in range(2):
        assert agent.act(np.zeros(12)) == pytest.approx([0.8 * 9.81, 0, 0, 0], abs=1e-6)
        agent.reset()
    assert agent.parameters["mass"] == 0.8 and problem.parameters["mass"] == 0.65


@pytest.mark.parametrize("bad", [{"weight": 1}, {"goal": [1, 2, 3]}, {"length": np.nan}], ids=str)
def test_a_bad_parameter_changes_nothing(bad):
    agent = MPCAgent(models.pendulum.task())
    with pytest.raises(ValueError, match=next(iter(bad))):
        agent.set_parameters(mass=2, **bad)
    assert agent.parameters["mass"] == 1


def test_the_lqr_terminal_weight_follows_the_parameters():
    problem = integrator(
        dynamics=lambda x, u, p: p.a * x + u,
        cost=QuadraticCost(terminal_weight="lqr"),
        parameters={"a": 1.0},
    )
    agent = MPCAgent(problem, tolerance=1e-12)
    for a in (1.0, 2.0):
        agent.set_parameters(a=a)
        riccati = (a**2 + math.sqrt(a**4 + 4)) / 2
        assert agent.act([1]) == pytest.approx([-a * riccati / (1 + riccati)], abs=1e-5)


@pytest.mark.parametrize("method", [SPDP(covariance=1e-2, covariance_decay=0.99), "ddp"], ids=str)
def test_a_reset_repeats_the_episode_exactly(method):
    problem = models.pendulum.task()
    agent = MPCAgent(problem, method=method, delay=1, estimate=["mass"], seed=3)
    plant = problem.replace(parameters={"mass": 1.1})
    first = drive(agent, plant, 30)
    agent.reset()
    assert agent.plan is None and agent.parameters["mass"] == 1
    np.testing.assert_array_equal(drive(agent, plant, 30), first)


def test_results_are_the_callers_to_keep():
    agent = MPCAgent(integrator())
    control, plan = agent.act([2]), agent.plan
    agent.act([8])
    assert control == pytest.approx([-1], abs=1e-6)
    assert plan.controls[0] == pytest.approx([-1], abs=1e-6)


def test_a_spent_time_budget_gives_the_best_plan_so_far():
    problem = models.cartpole.benchmark(limited=True)
    agent = MPCAgent(problem, method="ddp", time_budget=1e-9, restarts=0)
    for state in drive(agent, problem, 3):
        assert abs(agent.act(state)[0]) <= 30
        assert (agent.plan.status, agent.plan.iterations) == (Status.TIME_LIMIT, 1)
        assert agent.plan.cost <= agent.plan.cost_history[0]


@pytest.mark.parametrize("system", ["pendulum", "cartpole"])
def test_an_agent_with_no_time_to_spare_still_swings_up(system):
    problem = getattr(models, system).task()
    states = drive(MPCAgent(problem, method="ddp", time_budget=1e-9), problem, 200)
    assert math.cos(states[-1, problem.angles[0]]) < -0.99


@pytest.mark.parametrize("method", METHODS)
def test_nan_in_part_of_the_state_space_does_not_lose_the_episode(method):
    plant = models.pendulum.task()

    def holed(x, u, p):
        return np.where(abs(x[1]) > 6.5, np.nan, plant.dynamics(x, u, p))

    agent = MPCAgent(plant.replace(dynamics=holed, dt=0.1), method=method)
    state, statuses = np.array([0.1, 0.0]), []
    for step in range(150):
        state[1] += 14 * (step == 50)
        control = agent.act(state)
        assert abs(control[0]) <= 2.5
        statuses.append(agent.plan.status)
        state = plant.step(state, control)
    assert statuses[50] is Status.FAILED and statuses[-1] is not Status.FAILED
    assert math.cos(state[0]) < -0.99


def test_a_failed_step_applies_the_last_plans_feedback():
    problem = integrator(dynamics=lambda x, u: np.where(x > 5, np.nan, x + u), horizon=3)
    agent = MPCAgent(problem, method="ddp", restarts=0)
    agent.act([2])
    plan = agent.plan
    expected = plan.controls[1] - plan.gains[1] @ (6 - plan.states[1])
    assert agent.act(np.array([6.0])) == pytest.approx(expected)
    assert agent.plan.status is Status.FAILED
    assert agent.act([2]) == pytest.approx([-0.5], abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [1e6, 1e154, 1e308])
@pytest.mark.parametrize("restarts", [None, 0])
def test_absurd_states_still_get_a_bounded_action(method, size, restarts):
    problem = models.cartpole.task()
    agent = MPCAgent(problem, method=method, restarts=restarts)
    for state in (0, size, -size, 0):
        assert abs(agent.act(np.full(4, float(state)))[0]) <= 30
    assert agent.plan.status is not Status.FAILED


def test_a_model_that_raises_once_loses_nothing():
    plant, faults = models.pendulum.task(), []

    def flaky(states, controls, p):
        if faults:
            raise faults.pop()
        return plant.dynamics(states.T, controls.T, p).T

    agent = MPCAgent(plant.replace(dynamics=flaky, vectorized=True, horizon=20))
    state = drive(agent, plant, 3, [2.9, 0])[-1]
    faults.append(ConnectionError("the simulator went away"))
    with pytest.raises(ConnectionError, match="went away"):
        agent.act(state)
    assert drive(agent, plant, 20, state)[-1] == pytest.approx([np.pi, 0], abs=0.01)


def test_agents_in_threads_match_one_alone():
    problem = models.cartpole.task()
    alone, barrier = drive(MPCAgent(problem), problem, 40), threading.Barrier(3)
    fresh = models.cartpole.task()

    def run(_):
        barrier.wait()
        return drive(MPCAgent(fresh), fresh, 40)

    with ThreadPoolExecutor(3) as pool:
        for states in pool.map(run, range(3)):
            np.testing.assert_array_equal(states, alone)
