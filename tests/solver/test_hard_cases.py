"""Kinds of problem that trip a solver up. The optima are IPOPT's, SciPy's or worked by hand."""

import math

import gymnasium
import numpy as np
import pytest

from benchmarks.constrained import problem_of
from benchmarks.gymnasium_scores import score
from fhdp_mpc import MPCAgent, Problem, QuadraticCost, Schedule, Status, models, rk4, solve
from tests.agent.systems import drive, integrator

every_method = pytest.mark.parametrize("method", ["spdp", "ddp", "ilqr", "udp"])
SCALAR = integrator(cost=QuadraticCost())
TROLLEY = Problem(
    dynamics=lambda x, u: [x[0] + 0.1 * x[1] + 0.005 * u[0], x[1] + 0.1 * u[0]],
    cost=QuadraticCost(goal=[1, 0], control_weight=0.1),
    state_size=2,
    control_size=1,
    horizon=20,
)
DRAINING = SCALAR.replace(
    dynamics=rk4(lambda x, u: u - np.sqrt(x), dt=0.5),
    cost=QuadraticCost(goal=1),
    control_bounds=(0, 2),
    horizon=20,
)


def assert_reaches(problem, start, optimum, method, rel=2e-6):
    solution = solve(problem, start, method=method)
    assert (solution.status, solution.cost) == (Status.CONVERGED, pytest.approx(optimum, rel=rel))
    return solution


@every_method
@pytest.mark.parametrize(("limit", "optimum"), [(np.inf, 2.118034), (1.5, 2.154508)])
def test_an_unstable_plant_over_a_long_horizon(method, limit, optimum):
    problem = SCALAR.replace(
        dynamics=lambda x, u: 2 * x + u, horizon=200, control_bounds=(-limit, limit)
    )
    plan = assert_reaches(problem, [1], optimum, method)
    assert plan.states[1:] == pytest.approx(2 * plan.states[:-1] + plan.controls, abs=1e-12)


@every_method
def test_a_linear_cost_in_watt_hours(method):
    problem = SCALAR.replace(
        cost=lambda x, u, p: p.price * u[0] / 1000,
        parameters={"price": Schedule(np.repeat([0.1, 0.3, 0.15, 0.4], [8, 4, 6, 6]))},
        horizon=24,
        state_bounds=(0, 10_000),
        control_bounds=(-3000, 3000),
    )
    assert assert_reaches(problem, [5000], -5, method).constraint_violation < 1e-3


@every_method
@pytest.mark.parametrize("name", ["cartpole", "quadcopter"])
def test_a_position_far_from_the_origin(method, name):
    problem = getattr(models, name).benchmark(limited=True)
    offset = 5.4e6 * np.eye(problem.state_size)[0]
    moved = problem.replace(parameters={"goal": problem.parameters["goal"] + offset})
    near, far = solve(problem, 0 * offset, method=method), solve(moved, offset, method=method)
    assert far.status is Status.CONVERGED
    assert far.cost == pytest.approx(near.cost, rel=1e-6)
    assert far.controls == pytest.approx(near.controls, abs=2e-3 * problem.control_bounds[1].max())


@every_method
def test_a_large_constant_in_the_cost(method):
    plain = models.pendulum.benchmark()
    problem = plain.replace(
        cost=lambda x, u: 1e6 + 0.15 * ((x[0] - np.pi) ** 2 + x[1] ** 2 + u[0] ** 2),
        terminal_cost=lambda x: 15 * ((x[0] - np.pi) ** 2 + x[1] ** 2),
    )
    assert solve(problem, [0, 0], method=method).cost - 5e7 == pytest.approx(41.72346, abs=1e-3)


@every_method
@pytest.mark.parametrize("state_bounds", [None, (0, None)])
def test_a_start_on_the_edge_of_the_models_domain(method, state_bounds):
    problem = SCALAR.replace(
        dynamics=lambda x, u: x + 0.5 * (u - 0.3 * np.sqrt(x)),
        cost=QuadraticCost(goal=1, control_weight=0.1),
        control_bounds=(0, 0.6),
        state_bounds=state_bounds,
        horizon=20,
    )
    assert_reaches(problem, [0], 1.060581, method)


@every_method
@pytest.mark.parametrize("state_bounds", [None, (0, None)])
def test_a_first_guess_that_leaves_the_domain(method, state_bounds):
    assert_reaches(DRAINING.replace(state_bounds=state_bounds), [1], 6.785034, method)


@every_method
@pytest.mark.filterwarnings("ignore::fhdp_mpc.problem.errors.BlackBoxWarning")
def test_a_black_box_may_raise_beyond_its_bounds_and_is_not_sampled_there(method):
    outside = []

    def step(x, u):
        outside.append(not 0 <= u[0] <= 0.6)
        return x[0] + 0.5 * (u[0] - 0.3 * math.sqrt(x[0]))

    problem = SCALAR.replace(
        dynamics=step,
        cost=QuadraticCost(goal=0.5, control_weight=0.01),
        control_bounds=(0, 0.6),
        state_bounds=(0, None),
        horizon=6,
    )
    compiled = problem.replace(dynamics=lambda x, u: x + 0.5 * (u - 0.3 * np.sqrt(x)))
    assert_reaches(problem, [0.1], solve(compiled, [0.1], method="ddp").cost, method)
    assert method == "udp" or not any(outside)  # its points follow the value function


@every_method
def test_a_clip_that_repeats_the_bounds(method):
    problem = TROLLEY.replace(
        dynamics=lambda x, u: [x[0] + 0.1 * x[1], x[1] + 0.1 * np.clip(u[0], -1, 1)],
        cost=QuadraticCost(control_weight=0.01),
        control_bounds=(-1, 1),
        horizon=40,
    )
    assert_reaches(problem, [3, 0], 80.2263, method)


@every_method
@pytest.mark.parametrize("cost", [lambda x, u: u[0], lambda x, u: 1e-6 * (5 - u[0] ** 2 - u[0])])
def test_a_cost_with_no_lower_bound(method, cost):
    solution = solve(SCALAR.replace(cost=cost, horizon=3), [0], method=method)
    assert solution.status is Status.STALLED and "no lower bound" in solution.message


@every_method
def test_a_constraint_that_the_start_breaks(method):
    solution = solve(SCALAR.replace(constraints=lambda x, u: x - 1), [2], method=method)
    assert solution.controls.item() == pytest.approx(-1, abs=1e-5)
    assert (solution.status, solution.constraint_violation) == (Status.STALLED, 1)
    assert "start breaks constraints, row 0, at stage 0" in solution.message


@every_method
def test_a_constraint_that_cannot_be_met_is_named(method):
    problem = TROLLEY.replace(
        control_bounds=(-0.1, 0.1), terminal_constraints=lambda x: [x[1] - 5, 1 - x[0]]
    )
    solution = solve(problem, [0, 0], method=method)
    assert solution.status is Status.STALLED
    assert solution.constraint_violation == pytest.approx(0.8, abs=1e-5)
    assert "terminal_constraints, row 1, at stage 20" in solution.message


@pytest.mark.parametrize("method", ["spdp", "ddp"])
def test_a_saddle_is_not_called_an_optimum(method):
    problem = SCALAR.replace(cost=lambda x, u: (x[0] ** 2 - 1) ** 2 + 0.1 * u[0] ** 2, horizon=5)
    solution = solve(problem, [0], method=method)
    is_honest = solution.status is Status.STALLED and "bends down" in solution.message
    assert is_honest or solution.cost < 1.11  # rounding may tip it into a valley
    assert solve(problem, [0], method=method, initial_controls=0.01).status is Status.CONVERGED


@every_method
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"dynamics": lambda x, u, p: [x[0] + u[0], x[1] + np.sqrt(p.level)]},
            "dynamics gave NaN or inf at stage 3, in entry 1",
        ),
        ({"cost": lambda x, u, p: u[0] ** 2 + np.log(p.level)}, "cost gave NaN or inf at stage 3"),
        (
            {"constraints": [lambda x, u: x - 9, lambda x, u, p: [-1, -1, -np.sqrt(p.level)]]},
            "constraints[1] gave NaN or inf at stage 3, in entry 2",
        ),
    ],
    ids=["dynamics", "cost", "constraints"],
)
def test_a_nan_is_traced_to_its_function_stage_and_entry(method, changes, words):
    problem = TROLLEY.replace(parameters={"level": Schedule([1, 1, 1, -1])}, **changes)
    solution = solve(problem, [0, 0], method=method)
    assert solution.status is Status.FAILED and words in solution.message


def test_a_cost_function_plans_as_well_as_the_same_quadratic_cost():
    def cost(x, u):
        angle = (x[0] + np.pi) % (2 * np.pi) - np.pi
        return angle**2 + 0.1 * x[1] ** 2 + 0.001 * u[0] ** 2

    problem = MPCAgent.from_env(gymnasium.make("Pendulum-v1")).problem
    problem = problem.replace(cost=cost, terminal_cost=lambda x: cost(x, [0]))
    assert score("Pendulum-v1", range(20), problem=problem).returns.mean() > -127.2 - 3


def test_restarts_stop_once_they_stop_paying():
    """The cheapest state is out of reach, so no plan ever arrives."""
    problem = SCALAR.replace(
        dynamics=lambda x, u: 0.5 * x + u,
        cost=lambda x, u: -x[0] + 0.1 * u[0] ** 2,
        control_bounds=(-1, 1),
        horizon=5,
    )
    agent, busy = MPCAgent(problem), []
    state = np.zeros(1)
    for _ in range(400):
        state = problem.step(state, agent.act(state))
        busy.append(agent.plan.iterations > len(agent.plan.cost_history) - 1)
    assert busy[0] and not any(busy[200:])


def test_the_type_of_an_observation_changes_nothing():
    problem = TROLLEY.replace(
        dynamics=lambda x, u: [x[0] + 0.1 * x[1], np.clip(x[1] + 0.1 * u[0], -2, 2)]
    )
    outcomes = []
    for kind in (np.array, list, np.float32):
        agent = MPCAgent(problem, method="udp", restarts=0)
        actions = [agent.act(kind(state))[0] for state in ([0.0, 0.0], [0.5, 0.5], [-40.0, 2.0])]
        outcomes.append((actions, agent.plan.status))
    assert outcomes[0] == outcomes[1] == outcomes[2] and outcomes[0][1] is not Status.FAILED


@every_method
@pytest.mark.parametrize("budget", [{}, {"max_iterations": 1, "restarts": 0}], ids=["full", "rti"])
def test_an_agent_that_is_paid_to_lean_on_a_wall_stays_behind_it(method, budget):
    problem = TROLLEY.replace(
        cost=lambda x, u, p: p.now * (u[0] - 1) ** 2 + 1e-4 * u[0] ** 2,
        parameters={"now": 0.0},
        state_bounds=(None, [1, np.inf]),
        control_bounds=(-1, 1),
        horizon=30,
    )
    agent, state, furthest = MPCAgent(problem, method=method, **budget), np.zeros(2), 0
    for step in range(300):
        agent.set_parameters(now=Schedule(np.arange(step + 2) == step))
        state = problem.step(state, agent.act(state))
        furthest = max(furthest, state[0])
    assert 0.99 < furthest <= 1.0001


@pytest.mark.parametrize("method", ["spdp", "ddp", "udp"])
def test_a_light_cart_keeps_to_its_rail_after_a_push_with_no_restarts(method):
    """Catching the pole would take 0.65 m, so it has to let it fall and swing it up again."""
    rail = np.array([0.5, np.inf, np.inf, np.inf])
    problem = models.cartpole.task().replace(
        parameters={"cart_mass": 1.0, "pole_mass": 0.1}, state_bounds=(-rail, rail)
    )
    agent = MPCAgent(problem, method=method, restarts=0)
    drive(agent, problem, 10, [0, np.pi, 0, 0])
    states = drive(agent, problem, 80, [0, np.pi, 0, 3])
    assert np.abs(states[:, 0]).max() < 0.501 and np.cos(states[-1, 1]) < -0.99


@every_method
def test_one_iteration_holds_a_bound_that_has_just_been_tightened(method):
    problem = TROLLEY.replace(control_bounds=(-5, 5))
    agent = MPCAgent(problem, method=method, max_iterations=1, restarts=0)
    state = drive(agent, problem, 2)[-1]
    agent.set_parameters(state_bounds=(None, [np.inf, 0.1]))
    assert state[1] > 0.4 and drive(agent, problem, 20, state)[1:, 1].max() < 0.1 + 1e-4


@every_method
@pytest.mark.parametrize("limit", [1e6, 1e20])
def test_a_huge_limit_is_as_good_as_none(method, limit):
    """A stock that must be kept up, at a linear cost. The optimum is a linear program's."""
    problem = SCALAR.replace(
        dynamics=lambda x, u: 0.9 * x + u - 3,
        cost=lambda x, u: u[0] + 0.1 * x[0],
        state_bounds=(2, None),
        control_bounds=(0, limit),
        horizon=20,
    )
    assert assert_reaches(problem, [10], 62.48, method).constraint_violation < 1e-5


@every_method
def test_a_control_that_starts_where_its_slope_is_boundless(method):
    """To eat a growing cake at a utility of √u, each bite is 1.03² times the last."""
    problem = SCALAR.replace(
        dynamics=lambda x, u: 1.03 * x - u,
        cost=lambda x, u: -np.sqrt(u[0]),
        state_bounds=(0, None),
        control_bounds=(0, None),
        horizon=30,
    )
    assert_reaches(problem, [1e5], -math.sqrt(1e5 * sum(1.03 ** np.arange(1, 31))), method)


@pytest.mark.parametrize("method", ["spdp", "ddp"])
def test_an_empty_tank_whose_model_overshoots_at_a_trickle(method):
    problem = TROLLEY.replace(
        dynamics=lambda x, u: [
            x[0] + 0.56 * (np.sqrt(x[1]) - np.sqrt(x[0])) + 0.4 * u[0],
            x[1] - 0.56 * np.sqrt(x[1]) + 0.24 * u[0],
        ],
        cost=lambda x, u: (x[0] - 12) ** 2 + 0.01 * u[0] ** 2,
        control_bounds=(0, 10),
        state_bounds=(0, 20),
    )
    guided = solve(problem, [0, 0], method="ddp", initial_controls=3)
    assert guided.cost < 0.2 * 20 * 12**2
    assert_reaches(problem, [0, 0], guided.cost, method)


@pytest.mark.parametrize("method", ["ilqr", "udp"])
def test_a_last_small_excess_is_mended_though_its_full_step_gains_nothing(method):
    problem, start = problem_of("speed"), np.zeros(12)
    optimum = solve(problem, start, method="ddp")
    plan = solve(problem, start, method=method, max_iterations=100, tolerance=1e-7)
    assert (plan.status, plan.cost) == (Status.CONVERGED, pytest.approx(optimum.cost, rel=1e-5))
