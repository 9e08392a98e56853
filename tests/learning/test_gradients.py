"""`solve(parameters=)` against new problems, and `Solution.gradient` against differences."""

import pickle

import numpy as np
import pytest

from fhdp_mpc import (
    MPCAgent,
    Network,
    Problem,
    QuadraticCost,
    Schedule,
    Stages,
    SteadyState,
    implicit,
    models,
    rk4,
    solve,
)
from tests.learning.random_problems import (
    LIMITS,
    N,
    bounds_of,
    errors_by_name,
    problem_with,
    random_loss,
    random_values,
)


def assert_exact(problem, start, values, **options):
    errors, solution = errors_by_name(problem, start, values, **{"method": "ddp"} | options)
    assert {name: error for name, error in errors.items() if not error < 1e-6} == {}
    return solution


def small(dynamics, parameters, **arguments):
    usual = {"cost": QuadraticCost(goal=[1, 0]), "state_size": 2, "control_size": 1, "horizon": 6}
    return Problem(dynamics=dynamics, parameters=parameters, **usual | arguments)


def swing(x, u, p):
    return np.array([x[1], u[0] / p.mass - np.sin(x[0])])


SWING = small(rk4(swing, dt=0.3), {"mass": 1.2})


def test_parameters_hold_for_one_solve_alone():
    changes = {"mass": 2.0, "goal": Schedule([[0, 0], [1, 1]]), "control_bounds": (-0.1, 0.2)}
    before = solve(SWING, [0, 0])
    changed = solve(SWING, [0, 0], parameters=changes | {"control_weight": 0.1})
    cost, bounds = QuadraticCost(control_weight=0.1), changes.pop("control_bounds")
    rebuilt = SWING.replace(cost=cost, control_bounds=bounds, parameters=changes)
    assert changed.controls == pytest.approx(solve(rebuilt, [0, 0]).controls, abs=1e-12)
    assert np.array_equal(solve(SWING, [0, 0]).controls, before.controls)


def test_one_step_has_a_closed_form():
    """u = −q a b x / (r + q b²)."""
    a, b, q, r, x = 0.9, 0.5, 2.0, 0.3, 1.5
    cost = QuadraticCost(state_weight=0, control_weight=r, terminal_weight=q)
    problem = small(lambda x, u, p: p.a * x + b * u, {"a": a}, cost=cost, state_size=1, horizon=1)
    gradient, u = solve(problem, [x]).gradient(controls=[1]), -q * a * b * x / (r + q * b**2)
    assert gradient["a"] == pytest.approx(u / a, rel=1e-12)
    assert gradient["initial_state"] == pytest.approx([u / x], rel=1e-12)
    assert gradient["control_weight"] == pytest.approx(-u / (r + q * b**2), rel=1e-12)
    limited = solve(problem, [x], parameters={"control_bounds": (-0.1, 1)}).gradient(controls=[1])
    assert np.ravel([limited["a"], *np.ravel(limited["control_bounds"])]) == pytest.approx(
        [0, 1, 0]
    )


@pytest.mark.parametrize("kind", LIMITS)
def test_random_problems_with_active_limits(kind):
    problem, pressed = problem_with(kind), set()
    for seed in range(3):
        start, values = random_values(seed)
        solution = assert_exact(problem, start, values | bounds_of(problem), seed=seed)
        pressed |= {name for name, each in solution.multipliers.items() if abs(each).max() > 1e-3}
    assert pressed >= LIMITS[kind].keys() - {"rate_weight", "discount"}


@pytest.mark.parametrize("method", ["spdp", "ilqr", "udp"])
def test_the_method_does_not_matter(method):
    problem = SWING.replace(control_bounds=(-0.4, 0.4), state_bounds=(-1, [1, 0.3]))
    loss = random_loss(problem, 0)
    exact, other = (solve(problem, [0, 0], method=m).gradient(**loss) for m in ("ddp", method))
    for name, slope in exact.items():
        assert np.array(other[name]) == pytest.approx(np.array(slope), abs=1e-8)


@pytest.mark.parametrize("kind", [Schedule, Stages])
def test_each_row_of_weights_and_bounds(kind):
    start, values = random_values(1)
    values |= {
        "state_weight": kind(np.linspace(1, 2, N + 3)),
        "rate_weight": kind(np.linspace([0.1, 0.3], 0.2, 3)),
        "control_bounds": (kind(np.full((4, 2), -0.3)), kind(np.linspace([0.1, 0.3], 0.2, 4))),
    }
    assert_exact(problem_with("all").replace(terminal_constraints=None), start, values)


@pytest.mark.parametrize("offset", [0, 1e-15, 1e-10])
def test_at_the_goal_the_slope_by_the_start_is_the_gain(offset):
    problem = models.pendulum.task().replace(horizon=10)
    solution = solve(problem, [np.pi + offset, offset], method="ddp")
    slope = solution.gradient(controls=np.eye(10)[0])["initial_state"]
    assert slope == pytest.approx(
        -solve(problem, [np.pi, 1e-4], method="ddp").gains[0, 0], rel=1e-4
    )


def test_a_control_with_no_room():
    gradient = solve(SWING, [0, 0], parameters={"control_bounds": (0.1, 0.1)}).gradient(cost=1)
    ahead, behind = (
        solve(SWING, [0, 0], parameters={"control_bounds": (each, each)}).cost
        for each in (0.1001, 0.0999)
    )
    assert np.sum(gradient["control_bounds"]) == pytest.approx((ahead - behind) / 2e-4, rel=1e-6)


@pytest.mark.parametrize("integrator", [rk4, implicit])
def test_a_network_and_a_table_within_an_integrator(integrator):
    rng = np.random.default_rng(0)
    layers = [(rng.normal(size=(8, 2)), rng.normal(size=8)), (0.2 * rng.normal(size=(1, 8)), [0])]
    values = {"net": Network(layers), "drag": np.array([0.1, 0.5, 0.2, 0.4])}

    def rates(x, u, p):
        return np.array([x[1], u[0] + p.net(x)[0] - np.interp(x[0], [-1, 0.2, 0.6, 2], p.drag)])

    assert_exact(small(integrator(rates, dt=0.3, substeps=3), values), [0, 0], values)


def test_goals_that_follow_parameters_and_an_lqr_weight():
    cost = QuadraticCost(
        goal=lambda p: [p.aim, 0],
        control_goal=lambda p: p.mass * np.sin(p.goal[0]),
        terminal_weight="lqr",
    )
    values = {"mass": 1.2, "aim": 2.0}
    problem = SWING.replace(cost=cost, parameters=values, discount=0.95, rate_weight=0.1)
    assert_exact(problem, [0, 0], values | {"state_weight": np.array([1.0, 2.0])}, width=1e-4)


def test_a_free_duration_and_an_uneven_grid_with_a_clock():
    timed = SWING.replace(duration=(0.5, 9), terminal_equalities=lambda x: x - [1, 0])
    assert_exact(timed, [0, 0], {"mass": 1.2, "goal": np.array([1.0, 0.1])})
    steps = rk4(lambda x, u, p: swing(x, u, p) * np.cos(p.time), dt=[0.1] * 3 + [0.3] * 3)
    values = {"mass": Schedule(np.linspace(1, 2, 9)), "state_weight": 2.0}
    assert_exact(SWING.replace(dynamics=steps), [0, 0], values)


def test_quaternions():
    def turn(q, u, p):
        x, y, z = p.gain * u
        return q + np.array([[0, -x, -y, -z], [x, 0, z, -y], [y, -z, 0, x], [z, y, -x, 0]]) @ q

    cost = QuadraticCost(goal=[-0.5, 0.5, 0.5, -0.5], state_weight=[1, 2, 3, 4])
    sizes = {"state_size": 4, "control_size": 3, "quaternions": [0]}
    problem = small(turn, {"gain": 0.2}, cost=cost, **sizes)
    values = {"gain": 0.2, "goal": cost.goal, "state_weight": cost.state_weight}
    assert_exact(problem, [1, 0, 0, 0], values, width=1e-7)


@pytest.mark.filterwarnings("ignore::fhdp_mpc.BlackBoxWarning")
@pytest.mark.parametrize(
    ("plan", "said"),
    [
        (lambda: solve(SWING, [0, 0], method="mppi", max_iterations=2), "sampling method"),
        (lambda: solve(SWING, [0, 0], max_iterations=1), "not converged"),
        (
            lambda: solve(
                SWING, [0, 9], parameters={"control_bounds": (-1, 1), "state_bounds": (-1, 1)}
            ),
            "not converged",
        ),
        (lambda: pickle.loads(pickle.dumps(solve(SWING, [0, 0]))), "straight from solve"),
        (lambda: (agent := MPCAgent(SWING), agent.act([0, 0]), agent.plan)[2], "straight from"),
        (lambda: solve(small(lambda x, u: x + u, {}, vectorized=True), [0, 0]), "black box"),
        (
            lambda: solve(
                SWING.replace(cost=QuadraticCost(goal=SteadyState(outputs=[0], setpoint=1))), [0, 0]
            ),
            "SteadyState",
        ),
        (lambda: solve(small(lambda x, u: x, {}, cost=lambda x, u: x @ x), [1, 0]), "not the only"),
    ],
)
def test_a_plan_with_no_gradient_says_why(plan, said):
    solution = plan()
    with pytest.raises(ValueError, match=said):
        solution.gradient(controls=np.ones(6))


def test_bad_input_is_named():
    solution = solve(SWING, [0, 0])
    with pytest.raises(ValueError, match=r"same shape: \(7, 2\)"):
        solution.gradient(states=np.ones((6, 2)))
    with pytest.raises(TypeError, match="needs a loss"):
        solution.gradient()
    with pytest.raises(ValueError, match="Did you mean 'mass'"):
        solve(SWING, [0, 0], parameters={"mas": 1})
    with pytest.raises(ValueError, match="compiled in"):
        solve(SWING.replace(duration=(1, 2)), [0, 0], parameters={"state_weight": 2})
