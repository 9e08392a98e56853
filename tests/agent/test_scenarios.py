"""`scenarios=`, against the same problem stacked by hand and solved by SciPy."""

import functools
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import minimize

from fhdp_mpc import MPCAgent, Problem, QuadraticCost, Schedule, Soft, SteadyState

N, START = 5, np.array([0.3, 0.9])
SCENARIOS = [{"gain": 0.6}, {"gain": 1.5, "drag": 0.0}, {"goal": [1.2, 0.0]}]


def move(x, u, p):
    return np.array([x[0] + 0.2 * x[1], x[1] + 0.2 * (p.gain * u[0] - p.drag * np.sin(x[1]))])


COST = QuadraticCost(goal=[1, 0], state_weight=[4, 0.2], control_weight=0.1, terminal_weight=[9, 1])
PLAIN = Problem(
    dynamics=move,
    cost=COST,
    state_size=2,
    control_size=1,
    horizon=N,
    control_bounds=(-3, 3),
    parameters={"gain": 1.0, "drag": 0.5},
)
LIMITED = PLAIN.replace(
    cost={"goal": COST, "heat": lambda x, u, p: 0.01 * p.gain * u[0] ** 4},
    terminal_cost=lambda x, p: p.gain * x[1] ** 2,
    state_bounds=(-np.inf, [np.inf, 0.8]),  # the start is beyond it
    terminal_constraints=lambda x: x[0] - 0.9,
    rate_weight=0.05,
    rate_bounds=(-1.5, 1.5),
)


def stacked_optimum(problem, start, last=0.0):
    """The first control and the mean cost."""
    defaults, is_limited = {"gain": 1.0, "drag": 0.5, "goal": [1, 0]}, problem is LIMITED
    plants = [SimpleNamespace(**defaults | each) for each in SCENARIOS]

    @functools.lru_cache(64)  # SLSQP asks for the cost and for the slacks at the same points
    def outcome(*controls):
        cost, slacks = 0.0, []
        for p, later in zip(plants, np.reshape(controls[1:], (len(plants), -1)), strict=True):
            x, us = start, np.array([controls[0], *later])
            for u in us:
                cost += (x - p.goal) ** 2 @ [4, 0.2] / 2 + 0.1 * u**2 / 2
                cost, x = cost + is_limited * 0.01 * p.gain * u**4, move(x, [u], p)
                slacks.append(0.8 - x[1])
            moves = us - [last, *us[:-1]]
            cost += (x - p.goal) ** 2 @ [9, 1] / 2
            cost += is_limited * (p.gain * x[1] ** 2 + 0.05 * moves @ moves / 2)
            slacks += [0.9 - x[0], *(1.5 - moves), *(1.5 + moves)]
        return cost / len(plants), np.array(slacks)

    size = 1 + len(plants) * (N - 1)
    best = minimize(
        lambda controls: outcome(*controls)[0],
        np.zeros(size),
        method="SLSQP",
        bounds=[(-3, 3)] * size,
        constraints=[{"type": "ineq", "fun": lambda controls: outcome(*controls)[1]}] * is_limited,
        options={"ftol": 1e-10},
    )
    return best.x[0], best.fun


@pytest.mark.parametrize("problem", [PLAIN, LIMITED], ids=["plain", "limited"])
def test_cold_and_warm_steps_find_the_optimum_of_the_stacked_problem(problem):
    control, cost = stacked_optimum(problem, START)
    pushed = problem.step(START, control) + np.array([0.02, -0.1])
    later, later_cost = stacked_optimum(problem, pushed, control)
    for method in ("spdp", "ddp", "udp"):
        agent = MPCAgent(problem, method=method, scenarios=SCENARIOS, tolerance=1e-8)
        assert agent.act(START) == pytest.approx(control, abs=1e-3)
        assert agent.plan.cost == pytest.approx(cost, rel=1e-5)
        assert sum(map(np.sum, agent.plan.cost_terms.values())) == pytest.approx(cost, rel=1e-5)
        assert agent.plan.constraint_violation < 1e-5
        twin = pickle.loads(pickle.dumps(agent))
        assert agent.act(pushed) == pytest.approx(later, abs=1e-3)
        assert twin.act(pushed) == pytest.approx(later, abs=1e-3)
        assert agent.plan.cost == pytest.approx(later_cost, rel=1e-3)
        # The model's own parameters predict the plant.
        assert agent.prediction_error == pytest.approx([0.02, -0.1], abs=1e-3)


def test_the_plan_is_the_first_scenarios_and_its_first_gain_counts_them_all():
    agent = MPCAgent(PLAIN, method="ddp", scenarios=SCENARIOS)
    control, plan, first = agent.act(START), agent.plan, PLAIN.replace(parameters=SCENARIOS[0])
    assert plan.states[1:] == pytest.approx(first.step(plan.states[:-1], plan.controls))
    agent.reset(initial_controls=0.5)
    assert (control - agent.act(np.add(START, [1e-3, 0]))) / 1e-3 == pytest.approx(
        plan.gains[0, :, 0], rel=0.01
    )


def test_one_scenario_acts_as_its_parameters_would_with_a_delay_a_schedule_and_a_soft_limit():
    goals = Schedule(np.column_stack([np.linspace(0, 1, 10), np.zeros(10)]))
    problem = PLAIN.replace(
        parameters={"goal": goals}, state_bounds=Soft((-9, [9, 0.4]), linear=0.3)
    )
    options = {"method": "ddp", "delay": 2, "tolerance": 1e-9}
    twice = MPCAgent(problem, scenarios=[{"drag": 0.5}, {}], **options)
    plain, x = MPCAgent(problem, **options), START
    for step in range(6):
        for agent in (plain, twice):
            agent.set_parameters(gain=1 + 0.1 * step, control_weight=0.1 + 0.1 * step)
        u = plain.act(x)
        assert twice.act(x) == pytest.approx(u, abs=1e-3)
        assert twice.plan.goal_distance == pytest.approx(plain.plan.goal_distance, abs=1e-3)
        x = problem.step(x, u)


@pytest.mark.filterwarnings("ignore::fhdp_mpc.BlackBoxWarning")
def test_a_black_box_and_a_sampling_method_take_scenarios():
    control, cost = stacked_optimum(PLAIN, START)
    boxed = PLAIN.replace(dynamics=lambda x, u, p: move(x.T, u.T, p).T, vectorized=True)
    assert MPCAgent(boxed, scenarios=SCENARIOS).act(START) == pytest.approx(control, abs=1e-2)
    sampler = MPCAgent(PLAIN, method="cem", scenarios=SCENARIOS)
    sampler.act(START)
    assert cost <= sampler.plan.cost < 1.05 * cost


def test_a_steady_state_is_the_same_in_all():
    problem = PLAIN.replace(cost=QuadraticCost(goal=SteadyState(outputs=[0], setpoint=1)))
    with pytest.raises(ValueError, match="once for all scenarios, so they cannot set setpoint"):
        MPCAgent(problem, scenarios=[{"setpoint": 2}])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": []}, "must list values"),
        ({"scenarios": {"gain": [1, 2]}}, "must list values"),
        ({"scenarios": [{"gian": 1}]}, "gain"),
        ({"scenarios": [{"gain": np.nan}]}, "gain"),
        ({"scenarios": [{"gain": Schedule([1, 2])}]}, "fixed values"),
        ({"scenarios": [{"gain": 1}], "estimate": ["gain"]}, "both estimated"),
        ({"scenarios": [{}] * 1001}, "at most 1,000"),
    ],
)
def test_bad_scenarios_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MPCAgent(PLAIN, **options)


def test_a_plan_whose_moves_have_no_limits_can_be_read():
    agent = MPCAgent(PLAIN.replace(rate_weight=0.05), scenarios=SCENARIOS)
    agent.act(START)
    assert sum(map(np.sum, agent.plan.cost_terms.values())) == pytest.approx(agent.plan.cost)
    assert not agent.plan.violations["rate_bounds"].any()
    assert agent.plan.goal_distance == pytest.approx(np.linalg.norm(agent.plan.states[-1] - [1, 0]))
