"""Values that change while an agent runs, and what it is told between its steps."""

import pickle

import numpy as np
import pytest

from fhdp_mpc import MPCAgent, Preview, Problem, QuadraticCost, Schedule, Soft, models, solve
from tests.posing.cart import CART, GOAL, METHODS, by_step, optimum, posed, speed_limit

# Its control is the next goal, less the state.
FOLLOWER = Problem(
    dynamics=lambda x, u: x + u,
    cost=QuadraticCost(control_weight=1e-6),
    state_size=1,
    control_size=1,
    horizon=3,
)
TIGHT = {"tolerance": 1e-10, "max_iterations": 200}


def actions(agent, steps):
    return [agent.act([0])[0] for _ in range(steps)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("kind", "expected"), [(Preview, [1, 1, 1]), (Schedule, [1, 2, 3])])
def test_a_forecast_that_is_given_at_every_step(kind, expected, method):
    agent = MPCAgent(FOLLOWER, method=method)
    for control in expected:
        agent.set_parameters(goal=kind([0, 1, 2, 3]))
        assert agent.act([0]) == pytest.approx(control, abs=1e-3)


def test_a_preview_runs_on_through_pickling_and_starts_again_at_a_reset():
    agent = MPCAgent(FOLLOWER, **TIGHT)
    actions(agent, 5)
    agent.set_parameters(goal=Preview([0, 1, 2, 3, 4]))
    assert actions(agent, 2) == pytest.approx([1, 2], abs=1e-3)
    agent = pickle.loads(pickle.dumps(agent))
    assert actions(agent, 3) == pytest.approx([3, 4, 4], abs=1e-3)
    agent.reset()
    assert actions(agent, 2) == pytest.approx([1, 2], abs=1e-3)


def test_with_a_delay_a_preview_still_counts_from_the_next_act():
    agent = MPCAgent(FOLLOWER, delay=2, **TIGHT)
    assert actions(agent, 3) == pytest.approx([0, 0, 0], abs=1e-9)
    agent.set_parameters(goal=Preview(range(9)))
    assert actions(agent, 1) == pytest.approx([3], abs=1e-3)
    agent.set_parameters(control_bounds=(-9, Preview([0, 0, 0.5, 0.2])))
    assert actions(agent, 2) == pytest.approx([0.5, 0.2])


def test_each_row_of_a_batch_reads_a_preview_from_its_own_next_step():
    agent = MPCAgent(FOLLOWER, **TIGHT)
    for starts in ([1, 1], [0, 0], [0, 1]):
        agent.set_parameters(goal=Preview([0, 1, 2, 3]))
        assert agent.predict(np.zeros((2, 1)), None, starts)[0] == pytest.approx(1, abs=1e-3)


COUPLED = np.array([[2.0, 0.5], [0.5, 1.0]])
RISING = np.linspace(0.1, 2, 12)
CHANGES = [
    {"state_weight": np.array([3.0, 0.2])},
    {"state_weight": COUPLED, "control_weight": 0.5},
    {"terminal_weight": 50},
    {"terminal_weight": "lqr", "control_weight": np.array([0.3])},
    {"state_weight": Preview(RISING), "terminal_weight": None},
    {"control_weight": Preview(RISING[:5])},
    {"state_weight": 1.0, "control_weight": 0.1, "goal": np.array([2.0, 0])},
    {"control_bounds": (np.array([-0.1]), np.array([0.7]))},
    {"control_bounds": None, "state_bounds": speed_limit(0.3)},
    {"state_bounds": by_step(Preview, [9, 0.2, 0.2, 0.4, np.inf])},
    {"state_bounds": None, "rate_weight": 3},
    {"rate_weight": Preview(RISING), "rate_bounds": (-0.1, Preview([0.2, 0.5]))},
    {"rate_weight": 0, "rate_bounds": None, "goal": Preview(np.outer(RISING, GOAL))},
    {"goal": [1, 0], "control_goal": 0.5},
]


@pytest.mark.parametrize("has_moves", [False, True])
def test_a_changed_agent_plans_as_a_problem_that_was_posed_so(has_moves):
    base = CART.replace(rate_weight=0) if has_moves else CART
    agents = [MPCAgent(base, method=method, **TIGHT) for method in METHODS]
    last = {agent: agent.act([0, 0]) for agent in agents}
    values = {"goal": GOAL, "control_weight": 0.1}
    for change in CHANGES:
        values |= {name: each for name, each in change.items() if has_moves or "rate" not in name}
        of_cost = {name: values[name] for name in values.keys() & vars(CART.cost).keys()}
        others = {name: values[name] for name in values.keys() - of_cost.keys()}
        problem = base.replace(cost=QuadraticCost(**of_cost), **others)
        for agent in agents:
            agent.set_parameters(**values)  # a Preview starts again only if it is given again
            expected = solve(problem, [0, 0], method="ddp", previous_control=last[agent])
            last[agent] = agent.act([0, 0])
            assert agent.plan.cost == pytest.approx(expected.cost, rel=1e-5), (agent, change)
            assert last[agent] == pytest.approx(expected.controls[0], abs=2e-3), (agent, change)


def test_weights_of_two_kinds_keep_their_own_clocks():
    agent = MPCAgent(CART, **TIGHT)
    effort, extra = np.linspace(0.1, 3, 40), np.linspace(0, 4, 30)
    agent.set_parameters(control_weight=Schedule(effort))
    for step in range(6):
        if step == 3:
            agent.set_parameters(state_weight=Preview(1 + extra))
        if step == 4:
            agent = pickle.loads(pickle.dumps(agent))
        agent.act([0, 0])

    def added(x, u, du):
        return ((effort[5:25] - 0.1) @ u**2 + extra[2:23] @ np.sum((x - GOAL) ** 2, axis=1)) / 2

    assert agent.plan.cost == pytest.approx(optimum(extra=added).cost, rel=1e-6)


def test_a_soft_bound_stays_soft_when_it_is_moved():
    agent = MPCAgent(CART.replace(state_bounds=Soft(speed_limit(9), linear=0.2)))
    agent.set_parameters(state_bounds=speed_limit(0.3))
    assert agent.act([0, 0]) == pytest.approx(2.30395, abs=1e-3)


def test_the_last_plan_is_judged_by_the_bounds_that_it_was_made_under():
    agent = MPCAgent(CART)
    agent.act([0, 0])
    agent.set_parameters(state_bounds=speed_limit(0.1))
    assert agent.plan.constraint_violation == 0


def test_arrays_that_were_given_are_copied():
    agent = MPCAgent(CART)
    goal, weight, high = GOAL.copy(), np.ones(2), np.array([9.0])
    agent.set_parameters(goal=goal, state_weight=weight, control_bounds=(-high, high))
    goal[:] = weight[:] = high[:] = 0
    agent.reset()
    assert agent.act([0, 0]) == pytest.approx(2.43015, abs=1e-3)


def test_a_parameter_with_the_name_of_a_weight_wins():
    problem = FOLLOWER.replace(
        dynamics=lambda x, u, p: x + u + p.state_weight, parameters={"state_weight": 0.0}
    )
    agent = MPCAgent(problem)
    agent.set_parameters(state_weight=-2)
    assert agent.act([0]) == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"state_weight": np.array([1.0, -1.0])}, ValueError, "semidefinite"),
        ({"state_weight": np.array([1.0, np.nan])}, ValueError, "NaN"),
        ({"state_weight": np.ones(3)}, ValueError, "shape"),
        ({"state_weight": np.array([[1.0, 2], [2, 1]])}, ValueError, "semidefinite"),
        ({"control_weight": -1.0}, ValueError, "semidefinite"),
        ({"control_weight": np.inf}, ValueError, "inf"),
        ({"control_weight": Preview([1, -1])}, ValueError, "semidefinite"),
        ({"control_weight": None}, TypeError, "number"),
        ({"control_bounds": (np.ones(1), np.zeros(1))}, ValueError, "no room"),
        ({"control_bounds": (np.full(1, np.inf),) * 2}, ValueError, "no room"),
        ({"control_bounds": (np.zeros(1), np.full(1, np.nan))}, ValueError, "NaN"),
        ({"control_bounds": (0, Preview([1, -1]))}, ValueError, "in row 1"),
        ({"control_bounds": (Schedule([0, 0]), Preview([1, 1]))}, ValueError, "same kind"),
        ({"control_bounds": 3}, TypeError, "pair"),
        ({"state_bounds": Soft((0, 1), linear=1)}, TypeError, "Penalties are fixed"),
        ({"rate_weight": 1}, ValueError, "Give the Problem a rate_weight"),
        ({"goal": np.array([np.inf, 0])}, ValueError, "inf"),
        ({"goal": Preview([[np.inf, 0]])}, ValueError, "inf"),
        ({"goal": Preview(np.ones((4, 3)))}, ValueError, "Each row of goal's Preview"),
        ({"state_wieght": 1}, ValueError, "Did you mean 'state_weight'"),
        ({"terminal_weight": "lqr", "state_weight": 0, "control_weight": 0}, ValueError, "no LQR"),
    ],
)
def test_a_bad_change_is_refused_and_changes_nothing(change, error, text):
    agent = MPCAgent(CART)
    with pytest.raises(error, match=text):
        agent.set_parameters(**{"control_goal": np.ones(1), "state_bounds": (-1, 0.1)} | change)
    assert agent.act([0, 0]) == pytest.approx(2.43015, abs=1e-3)
    agent.reset()
    assert agent.act([0, 0]) == pytest.approx(2.43015, abs=1e-3)


@pytest.mark.parametrize(
    ("pose", "error", "text"),
    [
        (lambda: Soft(abs), ValueError, "no penalty"),
        (lambda: Soft(abs, linear=-1), ValueError, "at least 0"),
        (lambda: Soft(Soft(abs, linear=1), linear=1), TypeError, "another Soft"),
        (lambda: {"control_bounds": Soft((0, 1), linear=1)}, TypeError, "cannot be Soft"),
        (lambda: {"rate_bounds": Soft((-1, 1), linear=1)}, TypeError, "cannot be Soft"),
        (lambda: {"state_bounds": (0, Soft(1, linear=1))}, TypeError, "the whole pair"),
        (lambda: {"state_bounds": Schedule([[0, 1]])}, TypeError, "each side"),
        (lambda: {"rate_bounds": (0.1, 1)}, ValueError, "stay as it is"),
        (lambda: {"state_bounds": Soft((0, 1), linear=[1, 2, 3])}, ValueError, "penalty of state_"),
        (
            lambda: {"constraints": Soft(lambda x, u: x, linear=[1] * 3)},
            ValueError,
            "penalty of con",
        ),
        (lambda: {"constraints": [lambda x, u: u, 3]}, TypeError, r"constraints\[1\] must be"),
        (lambda: {"terminal_equalities": lambda x, u, p: x}, TypeError, r"f\(x\) or f\(x, p\)"),
        (lambda: {"terminal_constraints": lambda x, u: x[0] + u[0]}, TypeError, "not the control"),
        (lambda: {"state_bounds": (0, Schedule(np.ones((3, 5))))}, ValueError, "Each row"),
    ],
)
def test_a_problem_that_makes_no_sense_is_refused(pose, error, text):
    with pytest.raises(error, match=text):
        solve(CART.replace(**pose()), [0, 0], method="ddp")


def test_a_constraint_may_have_no_rows():
    problem = CART.replace(constraints=lambda x, u: [], equalities=[])
    assert solve(problem, [0, 0]).cost == pytest.approx(6.387613)


def test_an_estimate_learns_from_the_action_that_was_applied():
    problem = models.pendulum.task()
    agent, random = MPCAgent(problem, estimate=["mass"]), np.random.default_rng(0)
    state, applied = np.zeros(2), None
    for step in range(60):
        control = agent.act(state, applied=applied)
        applied = random.uniform(-2.5, 2.5, 1) if step % 2 else None
        state = problem.step(state, control if applied is None else applied)
    assert agent.parameters["mass"] == pytest.approx(1, abs=1e-3)


def test_the_first_step_starts_from_the_guess_and_keeps_to_its_budget():
    agent = MPCAgent(posed("all at once"), first_iterations=1, restarts=0)
    agent.act([0, 0])
    assert agent.plan.iterations == 1
    double_well = FOLLOWER.replace(cost=lambda x, u: (u[0] ** 2 - 1) ** 2)
    agent = MPCAgent(double_well, restarts=0)
    for side in (-1, 1):
        agent.reset(initial_controls=0.8 * side)
        assert agent.act([0]) == pytest.approx(side, abs=1e-3)
