"""Controls with levels and a dwell, against every sequence and against branch and bound."""

import itertools
import pickle

import numpy as np
import pytest

from benchmarks import switching
from fhdp_mpc import MPCAgent, Preview, Problem, QuadraticCost, Status, rk4, solve
from tests.posing.cart import CART, GOAL, METHODS, opaque, optimum, push

SAMPLERS = ("mppi", "cem", "ensemble")
SWITCHED = CART.replace(horizon=7, levels={0: [-1, 0, 1]}, dwell={0: 2})
THERMOSTAT = switching.thermostat()


def runs(controls):
    """How long each level was kept, but for the last, which may go on."""
    return [len(list(run)) for _, run in itertools.groupby(np.ravel(controls))][:-1]


def least_cost(is_allowed=lambda x, u: True):
    """Of `SWITCHED`, by trying every sequence."""
    costs = []
    for u in itertools.product([-1, 0, 1], repeat=7):
        if min(runs([0, 0, *u]), default=2) >= 2:
            x = np.array(list(itertools.accumulate(np.c_[list(u)], push, initial=np.zeros(2))))
            if is_allowed(x, np.array(u)):
                costs.append((np.sum((x - GOAL) ** 2) + 0.1 * np.dot(u, u)) / 2)
    return min(costs)


def play(agent, steps, problem=THERMOSTAT, state=switching.COLD):
    controls = []
    for _ in range(steps):
        controls.append(agent.act(state))
        state = problem.step(state, controls[-1])
    return np.array(controls)


@pytest.mark.parametrize("method", METHODS + SAMPLERS)
def test_every_method_finds_the_best_sequence(method):
    solution = solve(SWITCHED, [0, 0], method=method, max_iterations=50)
    assert solution.cost == pytest.approx(least_cost())
    assert set(solution.controls.flat) <= {-1, 0, 1}
    assert solution.status is not Status.CONVERGED


def test_a_black_box_finds_it_too():
    with pytest.warns(UserWarning, match="black box"):
        assert solve(SWITCHED.replace(dynamics=opaque(push)), [0, 0]).cost == pytest.approx(
            least_cost()
        )


@pytest.mark.parametrize(
    ("arguments", "is_allowed"),
    [
        ({"state_bounds": (-9, [9, 0.25])}, lambda x, u: x[:, 1].max() < 0.25),
        ({"terminal_equalities": lambda x: x[1]}, lambda x, u: abs(x[-1, 1]) < 1e-9),
        ({"control_bounds": (-1, Preview([0.5, 0.5, 1]))}, lambda x, u: u[:2].max() < 1),
        ({"rate_bounds": (-1, 0.5)}, lambda x, u: np.diff(u, prepend=0).max() < 1),
    ],
)
def test_limits_hold(arguments, is_allowed):
    solution = solve(SWITCHED.replace(**arguments), [0, 0])
    assert solution.cost == pytest.approx(least_cost(is_allowed))
    assert solution.constraint_violation < 1e-9


def test_the_search_keeps_within_a_limit_that_few_sequences_meet():
    plans, failures = np.array(list(itertools.product([-1, 1], repeat=12))), 0
    for seed in range(30):
        random = np.random.default_rng(seed)
        a, b, start = random.normal(size=(3, 3)), random.normal(size=3), random.normal(size=3)
        a *= 1.2 / np.abs(np.linalg.eigvals(a)).max()
        x, highest = start, -np.inf
        for u in plans.T:
            x = x @ a.T + np.outer(u, b)
            highest = np.maximum(highest, x[:, 0])
        problem = Problem(
            dynamics=lambda x, u, p: p.a @ x + p.b * u[0],
            cost=QuadraticCost(),
            state_size=3,
            control_size=1,
            horizon=12,
            levels={0: [-1, 1]},
            state_bounds=(None, [np.sort(highest)[10] + 1e-4, None, None]),
            parameters={"a": a, "b": b},
        )
        failures += solve(problem, start).constraint_violation > 0
    assert failures == 0


@pytest.mark.parametrize(("dwell", "bonmin", "gap"), [(1, 1.3853, 0.003), (4, 1.4237, 0.03)])
def test_fishing(dwell, bonmin, gap):
    solution = solve(switching.fishing(dwell), switching.STOCKS)
    assert solution.cost < bonmin * (1 + gap)
    assert min(runs(solution.controls)) >= dwell
    assert "With the levels relaxed, the cost is 1.3802" in solution.message


def test_random_problems():
    cases = map(switching.random_problem, range(10))
    gaps = [solve(problem, start).cost / best - 1 for problem, start, best in cases]
    assert min(gaps) > -1e-9 and np.mean(gaps) < 0.02


def test_the_thermostat_keeps_its_dwell_across_steps():
    error, _, controls = switching.keep_warm(MPCAgent(THERMOSTAT).act)
    assert error < 0.46
    assert set(controls) == {0, 1} and min(runs(controls)) == 3


def test_a_model_that_is_flat_between_its_levels():
    switch = rk4(lambda x, u: switching.heat(x, [1.0 if u[0] > 0.5 else 0.0]), dt=5)
    agent = MPCAgent(THERMOSTAT.replace(dynamics=switch))
    assert switching.keep_warm(agent.act)[0] < 0.46
    assert agent.plan.status is not Status.CONVERGED


def test_a_flat_model_is_switched_on_when_that_is_first_needed_long_after_the_start():
    problem = Problem(
        dynamics=lambda x, u: x - 0.1 + (0.3 if u[0] > 0.5 else 0.0),
        cost=QuadraticCost(goal=0, state_weight=1, control_weight=1e-3),
        state_size=1,
        control_size=1,
        horizon=10,
        levels={0: [0, 1]},
    )
    agent, states = MPCAgent(problem, restarts=0), [np.array([3.0])]
    for _ in range(60):
        states.append(problem.step(states[-1], agent.act(states[-1])))
    assert np.abs(states[30:]).max() < 0.25


def test_the_dwell_counts_from_what_was_applied():
    agent = MPCAgent(THERMOSTAT)
    assert play(agent, 4, state=[5, 5]).all()
    actions = [agent.act([5, 5], applied=[0]), agent.act([5, 5]), agent.act([5, 5])]
    assert np.ravel(actions).tolist() == [0, 0, 1]


@pytest.mark.parametrize("options", [{}, {"delay": 2}, {"method": "mppi"}, {"time_budget": 1e-9}])
def test_the_dwell_outlasts_jumps_and_pickling(options):
    agent, random, controls = MPCAgent(THERMOSTAT, **options), np.random.default_rng(0), []
    for step in range(40):
        agent = pickle.loads(pickle.dumps(agent)) if step in (11, 22) else agent
        controls.append(agent.act(21 + 20 * random.standard_normal(2)))
    assert set(np.ravel(controls)) == {0, 1} and min(runs([0, 0, 0, *np.ravel(controls)])) == 3


def test_the_continuous_controls_are_solved_again():
    problem = Problem(
        dynamics=lambda x, u: push(x, [u[0] + u[1]]),
        cost=QuadraticCost(goal=GOAL, control_weight=[0.1, 0.01]),
        state_size=2,
        control_size=2,
        horizon=20,
        levels={1: [0, 3]},
    )
    solution = solve(problem, [0, 0])
    kicks = solution.controls[:, 1]
    assert set(kicks) == {0, 3}
    best = optimum(extra=lambda x, u, du: 0.05 * (np.sum((u - kicks) ** 2) - u @ u))
    assert solution.cost == pytest.approx(best.cost + 0.005 * kicks @ kicks, rel=1e-6)


def test_the_status_claims_no_more_than_is_known():
    at_rest = solve(SWITCHED, GOAL)
    assert at_rest.status is Status.CONVERGED and at_rest.cost == 0
    between = solve(SWITCHED.replace(terminal_equalities=lambda x: x[1] - 0.25), [0, 0])
    assert between.status is Status.STALLED and "no sequence of levels" in between.message


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"levels": [0, 1]}, "mapping by the control's index"),
        ({"levels": {1: [0, 1]}}, "A key of levels"),
        ({"levels": {0: []}}, "List from 1 to 256 values"),
        ({"levels": {0: [0, np.nan]}}, r"levels\[0\]"),
        ({"dwell": {0: 2}}, "has a dwell but no levels"),
        ({"levels": {0: [0, 1]}, "dwell": {0: 0}}, r"dwell\[0\]"),
        ({"levels": {0: [0, 1]}, "control_bounds": (0.2, 0.8)}, "none of its levels"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CART.replace(**arguments)
