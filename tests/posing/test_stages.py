"""What varies along a plan: `Stages`, the discount, and a delay for each control."""

import pickle

import numpy as np
import pytest

from fhdp_envs import ProblemEnv, SafetyFilter
from fhdp_mpc import MPCAgent, Preview, Problem, QuadraticCost, Stages, rollout, solve
from tests.posing.cart import CART, GOAL, HORIZON, METHODS, opaque, optimum, push

ROOM = np.where(np.isin(range(7), (0, 2, 5)), np.inf, 0)
BLOCKED = CART.replace(control_bounds=(-2, 2), rate_bounds=(Stages(-ROOM), Stages(ROOM)))


@pytest.mark.parametrize("method", METHODS[:3])
def test_blocked_moves_do_not_slide_away(method):
    agent, state = MPCAgent(BLOCKED, method=method), np.zeros(2)
    for step in range(40):
        agent = pickle.loads(pickle.dumps(agent)) if step == 20 else agent
        state = push(state, agent.act(state))
    assert state == pytest.approx([0.96577, 0.03296], abs=2e-4)


def test_goals_and_weights_by_stage_give_the_same_plan_at_every_step():
    efforts, goals = np.linspace(0.1, 2, HORIZON), np.c_[np.linspace(0, 1, 21), np.zeros(21)]
    best = optimum(
        extra=lambda x, u, du: (
            ((efforts - 0.1) @ u**2 + np.sum((x - goals) ** 2 - (x - GOAL) ** 2)) / 2
        )
    )
    agent = MPCAgent(CART)
    agent.act([0, 0])
    agent.set_parameters(goal=Stages(goals), control_weight=Stages(efforts))
    for _ in range(3):
        agent.act([0, 0])
        assert agent.plan.cost == pytest.approx(best.cost, rel=1e-6)
    with pytest.raises(ValueError, match="One weight is Stages and another"):
        agent.set_parameters(state_weight=Preview([1, 2, 3]))


def quadratic(x, u):
    return ((x - GOAL) @ (x - GOAL) + 0.1 * u @ u) / 2


@pytest.fixture(scope="module")
def best():
    """With a discount of 0.9."""
    less = 0.9 ** np.arange(HORIZON + 1) - 1
    return optimum(
        extra=lambda x, u, du: (less @ np.sum((x - GOAL) ** 2, 1) + 0.1 * less[:-1] @ u**2) / 2
    )


@pytest.mark.filterwarnings("ignore::fhdp_mpc.problem.errors.BlackBoxWarning")
@pytest.mark.parametrize(
    "cost",
    [
        {},
        {"cost": QuadraticCost(goal=GOAL, control_weight=Preview([0.1, 0.1]))},
        {"cost": quadratic, "terminal_cost": lambda x: quadratic(x, np.zeros(1))},
        {"cost": opaque(quadratic), "terminal_cost": QuadraticCost(goal=GOAL)},
    ],
)
def test_discount(cost, best):
    agent = MPCAgent(CART.replace(discount=0.9, **cost))
    for _ in range(2):
        agent.act([0, 0])
        assert agent.plan.cost == pytest.approx(best.cost, rel=1e-6)
        assert sum(agent.plan.cost_terms.values()).sum() == pytest.approx(best.cost, rel=1e-6)


def test_a_discounted_lqr_weight_stands_for_an_endless_horizon():
    short = CART.replace(cost=QuadraticCost(terminal_weight="lqr"), horizon=2, discount=0.9)
    long = short.replace(cost=QuadraticCost(), horizon=300)
    assert solve(short, [1, 0]).cost == pytest.approx(solve(long, [1, 0]).cost, rel=1e-6)


def late_problem(dynamics, size, horizon):
    first = np.eye(size)[0]
    return Problem(
        dynamics=dynamics,
        cost=QuadraticCost(goal=first, state_weight=first, control_weight=0.01),
        state_size=size,
        control_size=2,
        horizon=horizon,
        control_bounds=(-2, 2),
    )


def mix(x, u):
    return 0.95 * x + 0.05 * u[0] + 0.01 * u[1]


@pytest.mark.parametrize("method", METHODS)
def test_one_input_is_late(method):
    """With the delay as a shift register of 120 states, the least cost is 30.364439."""
    agent = MPCAgent(late_problem(mix, 1, 140), delay=[120, 0], method=method)
    agent.act([0])
    assert agent.plan.cost == pytest.approx(30.364439, rel=1e-6)


def test_a_late_input_acts_as_through_a_shift_register():
    register = late_problem(lambda x, u: [mix(x[0], [x[4], u[1]]), u[0], *x[1:4]], 5, 15)
    exact, agent = MPCAgent(register), MPCAgent(late_problem(mix, 1, 15), delay=[4, 0])
    state = np.zeros(5)
    for step in range(12):
        agent = pickle.loads(pickle.dumps(agent)) if step == 6 else agent
        control = exact.act(state)
        assert agent.act(state[:1]) == pytest.approx(control, abs=1e-5)
        state = register.step(state, control)


def test_an_env_with_two_delays_follows_the_first_plan():
    episode = rollout(ProblemEnv(late_problem(mix, 1, 80), delay=[4, 1]), "spdp", max_steps=8)
    assert np.argmax(episode.controls != 0, axis=0).tolist() == [4, 1]
    assert episode.states[1:] == pytest.approx(episode.plans[0, :8], abs=1e-4)


@pytest.mark.parametrize(
    "problem",
    [
        BLOCKED,
        CART.replace(levels={0: [-1, 1]}),
        CART.replace(constraints=lambda x, u, p: x[0] - p.time),
    ],
)
def test_a_safety_filter_refuses_what_its_last_plan_would_not_keep(problem):
    with pytest.raises(ValueError, match="cannot have levels, Stages"):
        SafetyFilter(ProblemEnv(CART.replace(control_bounds=(-3, 3))), problem=problem).reset()


@pytest.mark.parametrize(
    ("delay", "message"),
    [([1], "delay has 1 entries"), ([0, 15], "horizon of more than 15"), ([0, -1], "delay")],
)
def test_delays_that_are_refused(delay, message):
    with pytest.raises(ValueError, match=message):
        MPCAgent(late_problem(mix, 1, 15), delay=delay)
