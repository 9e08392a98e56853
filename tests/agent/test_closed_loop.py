import functools

import gymnasium
import numpy as np
import pytest

from benchmarks import robustness
from benchmarks.closed_loop import play
from fhdp_mpc import MPCAgent, Status, models, solve
from tests.agent.systems import METHODS, drive

# What converged solvers of other makes pay on the closed-loop benchmark.
GOOD_COSTS = {"pendulum": 64.8, "cartpole": 137.3, "quadcopter": 128.9}
ENVS = ["Pendulum", "CartPole", "Quadcopter"]


def episode(env, policy, seed):
    observation, _ = env.reset(seed=seed)
    total, done = 0.0, False
    while not done:
        observation, reward, terminated, truncated, info = env.step(policy(observation))
        total, done = total + reward, terminated or truncated
    return total, info["is_success"]


@functools.cache
def env_and_idle_return(name):
    env = gymnasium.make(f"fhdp_envs:fhdp/{name}-v0")
    return env, episode(env, lambda _: np.zeros(env.action_space.shape, np.float32), 0)[0]


@functools.cache
def benchmark(system):
    return getattr(models, system).benchmark(limited=True)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ENVS)
def test_reaches_the_goal_and_beats_doing_nothing(name, method):
    env, idle = env_and_idle_return(name)
    agent = MPCAgent.from_env(env, method=method)
    for seed in range(10):
        agent.reset()
        total, success = episode(env, agent.act, seed)
        assert success, seed
        assert seed or total > idle


@pytest.mark.parametrize("options", [{}, {"max_iterations": 1, "restarts": 0}], ids=["full", "rti"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("system", GOOD_COSTS)
def test_benchmark_cost_and_exact_limits(system, method, options):
    problem = benchmark(system)
    played = play(problem, MPCAgent(problem, method=method, **options))
    assert played.cost == pytest.approx(GOOD_COSTS[system], rel=0.01)
    low, high = problem.control_bounds
    assert (played.controls >= low).all() and (played.controls <= high).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("system", GOOD_COSTS)
def test_warm_starts_halve_the_iterations(system, method):
    problem = benchmark(system)
    agent, tolerance = MPCAgent(problem, method=method, tolerance=1e-4, max_iterations=60), 1e-4
    states = play(problem, agent).states
    agent.reset()
    agent.act(states[0])
    warm = cold = 0
    for state in states[1:]:
        agent.act(state)
        warm += agent.plan.iterations
        cold += solve(problem, state, method=method, tolerance=tolerance).iterations
    assert warm <= cold / 2


@pytest.mark.parametrize("scenario", ["exact", "estimated"])
@pytest.mark.parametrize("system", robustness.TASKS)
def test_survives_pushes_noise_and_wrong_parameters(system, scenario):
    setting = robustness.SCENARIOS[scenario]
    for seed, method in enumerate(METHODS):
        agent = robustness.make_agent(system, setting, method=method)
        outcome = robustness.play(system, setting, agent, seed)
        assert outcome.success and outcome.actions_valid
        assert outcome.parameter_error < 0.1


@pytest.mark.parametrize("method", METHODS)
def test_the_quadcopter_hovers_at_its_goal(method):
    problem = benchmark("quadcopter")
    agent = MPCAgent(problem, method=method)
    assert agent.act(problem.parameters["goal"]) == pytest.approx([6.3765, 0, 0, 0], abs=1e-6)
    assert agent.plan.cost == pytest.approx(0, abs=1e-10)


def test_wrapped_angles_do_not_disturb_the_plan():
    problem = models.pendulum.task()
    straight, wrapped = MPCAgent(problem), MPCAgent(problem)
    state = np.array([0.05, 0.0])
    for step in range(40):
        control = straight.act(state)
        turned = state + np.array([2 * np.pi * (step % 3 - 1) * (step > 0), 0])
        assert wrapped.act(turned) == pytest.approx(control, abs=1e-3)
        assert wrapped.plan.states[0] == pytest.approx(turned)
        state = problem.step(state, control)


@pytest.mark.parametrize(
    "changes",
    [
        {"cost": lambda x, u: (x[0] - np.pi) ** 2 + 0.1 * x[1] ** 2 + 0.01 * u[0] ** 2},
        {"state_bounds": ([2, -np.inf], [4, np.inf])},
        {"constraints": lambda x, u: 2 - x[0]},
    ],
)
def test_what_is_not_periodic_sees_the_unwrapped_angle(changes):
    problem, state = models.pendulum.task().replace(horizon=15, **changes), np.array([3.1, 2.0])
    straight, wrapped = (MPCAgent(problem, method="ilqr", restarts=0) for _ in range(2))
    for _ in range(10):
        control = straight.act(state)
        seen = [(state[0] + np.pi) % (2 * np.pi) - np.pi, state[1]]
        assert wrapped.act(seen) == pytest.approx(control, abs=1e-6)
        state = problem.step(state, control)
    assert wrapped.plan.states[0, 0] > np.pi


def test_a_plan_that_falls_short_can_be_told_from_one_that_arrives():
    problem = models.pendulum.task()
    weak, strong = MPCAgent(problem.replace(control_bounds=(-0.05, 0.05))), MPCAgent(problem)
    for agent in (weak, strong):
        drive(agent, problem, 1)
        assert agent.plan.status is Status.CONVERGED
    assert weak.plan.goal_distance > 2 and strong.plan.goal_distance < 0.01


def test_a_plan_that_tumbles_through_a_singularity_does_not_spoil_the_scales():
    problem, random = models.quadcopter.task(), np.random.default_rng(0)
    agent, goal = MPCAgent(problem, restarts=0, max_iterations=1), problem.parameters["goal"]
    scales, remeasured = agent._horizons[0].solver.memory.scales, 0
    for push in random.uniform(-4, 4, (300, 3)):  # to the rates, so that the old gains tumble it
        agent.reset()
        agent.act(goal + 0.5)
        agent.act(np.concatenate([goal[:9], push]))
        remeasured += scales.cost != scales.least_cost
        assert scales.cost < 1e7 * scales.least_cost
    assert remeasured
