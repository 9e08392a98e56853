"""When restarts run, and what they find."""

import copy
import pickle

import numpy as np
import pytest

from benchmarks.closed_loop import play
from benchmarks.constrained import problem_of
from fhdp_mpc import MPCAgent, Problem, QuadraticCost, Status, models
from fhdp_mpc.agent.horizon import Horizon
from tests.agent.systems import METHODS, drive


def swing(x, u):
    """A pendulum too weak to lift itself, with 0 at the bottom. It takes batches too."""
    rate = x[..., 1] + 0.1 * (3 * u[..., 0] - 10 * np.sin(x[..., 0]))
    return np.stack([x[..., 0] + 0.1 * rate, rate], axis=-1)


def height_cost(x, u):
    return 1 + np.cos(x[0]) + 0.01 * x[1] ** 2 + 0.01 * u[0] ** 2


PENDULUM = Problem(
    dynamics=swing,
    cost=QuadraticCost(goal=[np.pi, 0], state_weight=[1, 0.1], control_weight=0.01),
    state_size=2,
    control_size=1,
    horizon=40,
    angles=[0],
    control_bounds=(-1, 1),
)
# Hanging is a stationary point of this cost, and it has no goal to be far from.
HANGING = PENDULUM.replace(cost=height_cost)
UP = np.array([np.pi, 0.0])
# A shallow well at 0, between two deep ones that are alike.
WELLS = Problem(
    dynamics=lambda x, u: x + u,
    cost=lambda x, u: x[0] ** 2 * ((x[0] ** 2 - 1) ** 2 - 0.5) + 0.01 * u[0] ** 2,
    state_size=1,
    control_size=1,
    horizon=8,
    control_bounds=(-1, 1),
)


@pytest.fixture
def restart_times(monkeypatch):
    times, step = [], Horizon.step

    def record(self, state):
        memory = self.solver.memory
        before, control = memory.multistart.total, step(self, state)
        times.extend([memory.episode.time] * (memory.multistart.total - before))
        return control

    monkeypatch.setattr(Horizon, "step", record)
    return times


def simulate(agent, state, steps, noise=0.0):
    random, states = np.random.default_rng(0), [np.array(state, float)]
    for _ in range(steps):
        following = agent.problem.step(states[-1], agent.act(states[-1]))
        states.append(following + noise * random.standard_normal(len(following)))
    return np.array(states)


def is_up(state):
    return np.cos(state[0]) < -0.99 and abs(state[1]) < 0.3


@pytest.mark.parametrize("method", ["spdp", "ddp", "udp"])
def test_a_stationary_start_is_left(method):
    assert is_up(simulate(MPCAgent(HANGING, method=method), [0, 0], 80)[-1])


def test_it_is_left_with_no_restarts_too_since_it_is_a_saddle():
    assert simulate(MPCAgent(HANGING, method="ddp", restarts=0), [0, 0], 10).any()


@pytest.mark.parametrize("vectorized", [False, True], ids=["compiled", "black box"])
def test_a_restart_finds_a_deeper_well(vectorized):
    problem = WELLS.replace(vectorized=vectorized)
    assert not simulate(MPCAgent(problem, method="ddp", restarts=0), [0], 6).any()
    assert abs(simulate(MPCAgent(problem, method="ddp"), [0], 6)[-1, 0]) > 1


def test_a_restart_keeps_to_state_bounds():
    limited = HANGING.replace(state_bounds=([-2.6, -np.inf], [np.inf, np.inf]))
    for seed in range(3):
        states = simulate(MPCAgent(limited, method="ddp", seed=seed), [0, 0], 80)
        assert is_up(states[-1]) and states[:, 0].min() > -2.61


def test_an_obstacle_dead_ahead_is_passed():
    problem = Problem(
        dynamics=lambda x, u: x + 0.2 * u,
        cost=QuadraticCost(goal=[2, 0], control_weight=0.1),
        constraints=lambda x, u: 0.25 - (x[0] - 1) ** 2 - x[1] ** 2,
        state_size=2,
        control_size=2,
        horizon=25,
        control_bounds=(-1, 1),
    )
    states = simulate(MPCAgent(problem, method="ddp"), [0, 0], 30)
    assert states[-1] == pytest.approx([2, 0], abs=0.01)
    assert np.hypot(*(states - [1, 0]).T).min() > 0.49


def test_a_long_horizon_does_not_hide_the_quickest_swing():
    agents = [MPCAgent(PENDULUM.replace(horizon=horizon), method="ddp") for horizon in (40, 150)]
    for start in ([2.2, -0.5], [1.5, 0.4], [-2.3, -0.8]):
        for agent in agents:
            agent.reset()
            agent.act(start)
        assert agents[1].plan.cost < 1.02 * agents[0].plan.cost


@pytest.mark.parametrize("system", ["pendulum", "cartpole", "quadcopter"])
def test_the_benchmark_needs_next_to_none_and_loses_nothing(system, restart_times):
    problem = getattr(models, system).benchmark(limited=True)
    real_time = play(problem, MPCAgent(problem, method="ddp", max_iterations=1, restarts=0))
    default = play(problem, MPCAgent(problem, method="ddp"))
    assert default.cost == pytest.approx(real_time.cost, rel=0.01)
    assert restart_times[0] == 0 and len(restart_times) <= 3


def test_steady_noise_is_no_surprise_but_a_push_is(restart_times):
    agent = MPCAgent(PENDULUM, method="ddp")
    state = simulate(agent, UP, 500, noise=0.005)[-1]
    assert is_up(state) and sum(time >= 100 for time in restart_times) <= 4
    agent.act(state + np.array([0, 2]))
    assert restart_times[-1] == 500


def test_a_goal_out_of_reach_is_tried_ever_more_seldom_but_for_ever(restart_times):
    feeble = PENDULUM.replace(control_bounds=(-0.001, 0.001))
    simulate(MPCAgent(feeble, method="ddp"), [0, 0], 200)
    assert len(restart_times) < 15 and restart_times[-1] > 160


def test_a_first_guess_that_gives_nan_is_replaced():
    problem = Problem(
        dynamics=lambda x, u: x + np.sqrt(u - 0.2) - 0.5,
        cost=QuadraticCost(control_weight=0.01),
        state_size=1,
        control_size=1,
        horizon=3,
        control_bounds=(-1, 1),
    )
    for restarts in (0, None):
        assert MPCAgent(problem, restarts=restarts).act([0.0]) == pytest.approx([0.45], abs=0.01)


def test_a_candidate_that_udp_cannot_invert_is_dropped():
    problem = Problem(
        dynamics=lambda x, u: np.clip(x + u, -0.5, 0.5),
        cost=lambda x, u: 0.01 * u[0] ** 2,
        terminal_cost=lambda x: -(x[0] ** 2) * (x[0] ** 2 > 0.2) + 0.1 * x[0] ** 2,
        state_size=1,
        control_size=1,
        horizon=3,
        control_bounds=(-1, 1),
    )
    agent = MPCAgent(problem, method="udp")
    agent.act([0.0])
    assert agent.plan.status is not Status.FAILED


def test_the_plan_reports_the_winner_and_all_the_work():
    agent = MPCAgent(WELLS, method="ddp")
    agent.act([0])
    plan = agent.plan
    assert plan.cost == plan.cost_history[-1] < plan.cost_history[0] < 0
    assert plan.iterations > len(plan.cost_history)


def test_the_seed_decides_and_copies_carry_on_alike():
    agent = MPCAgent(HANGING, method="ddp", seed=3)
    first = simulate(agent, [0, 0], 5)
    copies = [copy.deepcopy(agent), pickle.loads(pickle.dumps(agent))]
    rest = simulate(agent, [0.5, -1], 30)
    for each in copies:
        assert (simulate(each, [0.5, -1], 30) == rest).all()
    agent.reset()
    assert (simulate(agent, [0, 0], 5) == first).all()
    sides = {np.sign(MPCAgent(WELLS, method="ddp", seed=n).act([0])[0]) for n in range(12)}
    assert sides == {-1, 1}


def test_a_goal_beyond_the_horizon_needs_no_more_while_the_plan_closes_in(restart_times):
    crawler = Problem(
        dynamics=lambda x, u: [x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]],
        cost=QuadraticCost(goal=[5, 0], control_weight=0.1),
        state_size=2,
        control_size=1,
        horizon=20,
        state_bounds=(None, [np.inf, 1]),
    )
    assert drive(MPCAgent(crawler, restarts=256), crawler, 100)[-1] == pytest.approx(
        [5, 0], abs=0.1
    )
    assert len(restart_times) <= 2
    restart_times.clear()
    walled = crawler.replace(state_bounds=(None, [2.5, 1]))
    drive(MPCAgent(walled, restarts=256), walled, 100)
    assert len(restart_times) > 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("push", [-1.2, 0.9])
def test_one_iteration_a_step_lets_the_pole_fall_rather_than_leave_the_rail(method, push):
    problem = problem_of("rail")
    agent = MPCAgent(problem, method=method, max_iterations=1, restarts=0)
    state = drive(agent, problem, 3, [0, np.pi, 0, 0])[-1] + [0, 0, 0, push]
    state = drive(agent, problem, 1, state)[-1]
    twin = pickle.loads(pickle.dumps(agent))
    states = drive(agent, problem, 30, state)
    assert np.abs(states[:, 0]).max() < 0.3 and agent.plan.iterations == 1
    assert np.array_equal(states, drive(twin, problem, 30, state))


def test_a_plan_is_not_given_up_for_a_guess_that_runs_away():
    toppling = Problem(
        dynamics=lambda x, u: [x[0] + 0.1 * x[1], x[1] + 3 * x[0] + 0.1 * u[0]],
        cost=QuadraticCost(control_weight=0.01),
        state_size=2,
        control_size=1,
        horizon=100,
        control_bounds=(-61, 61),
        state_bounds=([-0.3, -np.inf], [0.3, np.inf]),
    )
    agent = MPCAgent(toppling, max_iterations=1, restarts=0)
    drive(agent, toppling, 3)
    assert np.abs(drive(agent, toppling, 40, [0, 8])[-1]).max() < 0.05
