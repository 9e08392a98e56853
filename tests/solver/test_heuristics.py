"""Each test fails without the heuristic that it names. Work is counted, never timed.

The other heuristics have theirs in `test_hard_cases`, `test_optimality` and `test_restarts`.
"""

import functools

import numpy as np
import pytest

from benchmarks.closed_loop import NOISE, STEPS, play
from benchmarks.constrained import problem_of
from benchmarks.exported.__main__ import pushed
from benchmarks.large_problems import chain
from benchmarks.suite import CASES
from fhdp_mpc import MPCAgent, Problem, QuadraticCost, Status, models, solve
from tests.agent.systems import drive
from tests.solver.test_covariance import KINKED


@functools.cache
def published(name):
    case = CASES[name]()
    return case.problem(), case.start, case.solve_options(guess_states=False)


def solved(name, seed=0):
    """From the published guess, or for another seed from one that is a few tenths off."""
    problem, start, options = published(name)
    noise = np.random.default_rng(seed).standard_normal((problem.horizon, problem.control_size))
    guess = options.get("initial_controls", 0) * (1 + 0.1 * np.sqrt(seed) * noise)
    plan = solve(problem, start, method="ddp", **options | {"initial_controls": guess})
    assert plan.status is Status.CONVERGED
    return plan


@functools.cache
def real_time(case):
    problem = problem_of(case)
    return problem, MPCAgent(problem, method="ddp", max_iterations=1, restarts=0)


def test_a_short_step_raises_the_regularisation():
    assert solved("orbit_raising").iterations < 40


def test_the_regularisation_falls_fast_where_the_model_is_right():
    assert solved("polymerisation").iterations <= 12


def test_it_falls_slowly_after_a_full_step_that_the_model_misjudged():
    assert solved("race_car").iterations < 60


def test_a_gauss_newton_pass_replaces_an_indefinite_one():
    assert solved("van_der_pol").iterations < 20


def test_violations_raise_the_first_regularisation():
    """Or the first step shrinks the duration to nothing, from where no plan is feasible."""
    assert max(solved("crane", seed).iterations for seed in range(4)) < 30


def test_a_plan_with_gaps_leaves_the_control_limits_to_its_rollout():
    assert solved("rawlings_cstr", 2).iterations < 30


def test_constraints_are_soft_while_a_cold_plan_is_far_from_them():
    costs = [solved("shuttle_reentry", seed).cost for seed in (0, 5, 8, 10)]
    assert costs == pytest.approx([costs[0]] * 4, rel=1e-3)


def test_short_steps_show_a_kink_which_is_smoothed_in_renewed_scales():
    plan = solve(KINKED, [0, 0])
    assert plan.cost == pytest.approx(8.4854, rel=1e-3)


def test_a_guess_that_runs_away_does_not_set_the_scales():
    sizes = {"state_size": 1, "control_size": 1, "horizon": 100}
    doubling = Problem(dynamics=lambda x, u: 2 * x + u, cost=QuadraticCost(), **sizes)
    assert solve(doubling, [1], initial_controls=[0]).cost == pytest.approx(1 + np.sqrt(5) / 2)


def test_a_limit_on_the_action_wins_over_those_on_predictions():
    problem = Problem(
        dynamics=lambda x, u: x + u / 10,
        cost=QuadraticCost(control_weight=0.01),
        constraints=lambda x, u: -0.5 - u[0],
        state_size=1,
        control_size=1,
        horizon=10,
        control_bounds=(-1, 1),
        state_bounds=(None, 1),
    )
    assert solve(problem, [3]).controls[0] == pytest.approx([-0.5], abs=1e-4)


def test_after_a_jump_the_first_guess_competes_with_the_last_plan():
    problem = models.quadcopter.task()
    agent = MPCAgent(problem, method="ddp", restarts=0)
    agent.act(30 * np.eye(12)[-1])
    assert drive(agent, problem, 100)[-1] == pytest.approx(problem.parameters["goal"], abs=0.05)


def test_an_excess_that_noise_causes_is_not_trimmed_at_any_cost():
    assert np.mean([play(*real_time("pillars"), seed=seed).cost for seed in range(100, 104)]) < 152


def test_a_plan_that_noise_has_lost_is_given_up_before_it_leaves_the_rail():
    worst = [np.abs(play(*real_time("rail"), seed=seed).states[:, 0]).max() for seed in (707, 736)]
    assert max(worst) < 0.55


def test_with_one_iteration_a_step_a_lost_plan_starts_over():
    problem = problem_of("rail")
    agent = MPCAgent(problem, max_iterations=1, restarts=0)
    assert max(np.abs(pushed(problem, agent, seed, 1.0)[0][:, 0]).max() for seed in range(40)) < 0.5


def flight(problem, agent, seeds, push=0.0):
    """The state and the control of each step of noisy episodes, with a push at one step in 20."""
    for seed in range(seeds):
        agent.reset()
        state, rng = np.zeros(12), np.random.default_rng(seed)
        for _ in range(STEPS):
            control = agent.act(state)
            yield state, control
            state = problem.step(state, control) + NOISE * rng.standard_normal(12)
            if push:
                state[6:] += push * rng.standard_normal(6) * (rng.random() < 0.05)


def test_but_not_from_a_guess_that_is_far_further_from_the_limits():
    """With no feedback, a quadcopter that turns goes on to tumble."""
    problem, agent = real_time("speed")
    cost = sum(problem.stage_cost(*step) for step in flight(problem, agent, 25, push=0.5))
    assert cost / 25 < 500


def test_full_steps_and_inexact_solutions_keep_the_interior_point_to_a_few_passes():
    problem, agent = real_time("box")
    passes = sum(agent._horizons[0].solver.memory.search.passes for _ in flight(problem, agent, 2))
    assert passes < 2 * 5.8 * STEPS


def test_a_restart_that_wins_is_followed_by_another():
    problem = models.cartpole.task()
    agent, costs = MPCAgent(problem, method="ddp"), []
    for seed in range(8):
        agent.reset()
        state, cost = np.random.default_rng(seed).uniform(-2, 2, 4), 0.0
        for _ in range(50):
            control = agent.act(state)
            state, cost = problem.step(state, control), cost + problem.stage_cost(state, control)
        costs.append(cost)
    assert np.mean(costs) < 760


def test_a_first_step_restarts_for_as_long_as_that_wins():
    agent, costs = MPCAgent(models.cartpole.task()), []
    for seed in range(12):
        agent.reset()
        agent.act(np.random.default_rng(seed).uniform(-0.1, 0.1, 4))
        costs.append(agent.plan.cost)
    assert np.mean(costs) < 1300


def test_udp_goes_straight_to_the_test_after_a_step_that_went_as_expected():
    problem = chain(4)
    agent, random = MPCAgent(problem, method="udp", restarts=0), np.random.default_rng(0)
    state, counts = np.zeros(4), []
    for _ in range(30):
        state = problem.step(state, agent.act(state)) + NOISE * random.standard_normal(4)
        assert agent.plan.status is Status.CONVERGED
        counts.append(agent.plan.iterations)
    assert np.median(counts) == 2
