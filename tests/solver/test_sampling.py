"""MPPI, CEM and EnsembleDP, against closed forms and against the methods that use slopes."""

import copy
import pickle

import numpy as np
import pytest

from fhdp_mpc import (
    CEM,
    MPPI,
    EnsembleDP,
    MPCAgent,
    Problem,
    QuadraticCost,
    Schedule,
    Soft,
    Status,
    models,
    solve,
)

pytestmark = pytest.mark.filterwarnings("ignore::fhdp_mpc.problem.errors.BlackBoxWarning")
every_method = pytest.mark.parametrize("method", ["mppi", "cem", "ensemble"])
A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
START = np.array([1.0, 0.0])


def move(x, u):
    return A @ x + B @ u


CART = Problem(
    dynamics=move,
    cost=QuadraticCost(state_weight=1, control_weight=0.1, terminal_weight=1),
    state_size=2,
    control_size=1,
    horizon=15,
)


def riccati():
    """The cost-to-go and the gain of the first stage."""
    value = np.eye(2)
    for _ in range(CART.horizon):
        gain = np.linalg.solve(0.1 + B.T @ value @ B, B.T @ value @ A)
        value = np.eye(2) + A.T @ value @ (A - B @ gain)
    return value, gain


def drive(agent, steps, state=START):
    states, controls = [state], []
    for _ in range(steps):
        controls.append(agent.act(states[-1]))
        states.append(move(states[-1], controls[-1]))
    return np.array(states), np.array(controls)


@every_method
@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e4])
def test_the_defaults_near_the_optimum_in_any_unit_and_claim_no_convergence(method, unit):
    problem = CART.replace(
        dynamics=lambda x, u: move(x, u / unit),
        cost=QuadraticCost(state_weight=1, control_weight=0.1 / unit**2, terminal_weight=1),
    )
    plan = solve(problem, START, method=method, max_iterations=200)
    assert plan.cost == pytest.approx(START @ riccati()[0] @ START / 2, rel=2e-3)
    assert plan.status in (Status.ITERATION_LIMIT, Status.STALLED)
    assert (np.diff(plan.cost_history) <= 0).all()
    assert plan.states[1:] == pytest.approx(plan.states[:-1] @ A.T + plan.controls @ B.T / unit)


def test_the_ensemble_finds_the_gains_of_a_linear_plant():
    method = EnsembleDP(noise=0.3, damping=1e-9)
    plan = solve(CART.replace(horizon=18), START, method=method, max_iterations=3)
    assert plan.gains[3] == pytest.approx(riccati()[1], rel=0.15)


@every_method
def test_feedback_under_the_rollouts_swings_a_pendulum_up_and_holds_it(method):
    """Over this horizon, an error in a plan with no feedback grows a billionfold."""
    problem, state = models.pendulum.task(), np.zeros(2)
    agent, heights = MPCAgent(problem, method=method), []
    for _ in range(110):
        state = problem.step(state, agent.act(state))
        heights.append(-np.cos(state[0]))
    assert min(heights[-20:]) > 0.99


@every_method
def test_an_impatient_agent_counts_the_terminal_cost_in_full(method):
    """The least of u² + (u − 1)² is at ½."""
    problem = Problem(
        dynamics=lambda x, u: x + u,
        cost=lambda x, u: u @ u,
        terminal_cost=lambda x: (x[0] - 1) ** 2,
        state_size=1,
        control_size=1,
        horizon=1,
    )
    assert MPCAgent(problem, method=method).act([0]) == pytest.approx(0.5, abs=0.01)


def test_mppi_takes_the_mean_that_its_temperature_gives():
    """With u ~ N(0, σ²) and weights exp(−|u − 1|²/2λ), the mean is σ²/(σ² + λ) in each control."""
    size, seen = 2, []

    def recorded(x, u):
        seen.append(u.copy())
        return x

    cost = QuadraticCost(state_weight=0, control_weight=1, control_goal=np.ones(size))
    problem = Problem(
        dynamics=recorded, vectorized=True, cost=cost, state_size=1, control_size=size, horizon=1
    )
    method = MPPI(samples=2000, noise=0.5, temperature=0.25)
    solve(problem, [0], method=method, initial_controls=np.zeros(size), max_iterations=1)
    draws, mean = seen[-3], seen[-2][0]  # the last call predicts the next state
    weights = np.exp(-((draws - 1) ** 2).sum(axis=1) / 2 / 0.25)
    assert draws.std(axis=0) == pytest.approx(0.5, rel=0.08)
    assert mean == pytest.approx(weights @ draws / weights.sum(), rel=1e-3)
    assert mean == pytest.approx(0.5, abs=0.1)


@every_method
@pytest.mark.parametrize(
    "limits",
    [
        {"control_bounds": (-1, 1), "state_bounds": ([-9, -0.3], 9)},
        {"constraints": Soft(lambda x, u: -0.3 - x[1], linear=0.5, quadratic=3)},
        {"rate_bounds": (-0.3, 0.3), "rate_weight": 0.5},
        {"terminal_constraints": lambda x: x[0] - 0.1},
    ],
    ids=lambda limits: next(iter(limits)),
)
def test_limits_are_kept_at_about_the_cost_that_spdp_finds(method, limits):
    problem = CART.replace(**limits)
    plan = solve(problem, START, method=method, max_iterations=400)
    assert plan.constraint_violation < 1e-6
    assert plan.cost == pytest.approx(solve(problem, START).cost, rel=0.02)


@every_method
def test_a_limit_that_cannot_be_met_is_reported(method):
    problem = CART.replace(control_bounds=(-0.1, 0.1), terminal_constraints=lambda x: x[0])
    plan = solve(problem, START, method=method, max_iterations=50)
    assert plan.constraint_violation == pytest.approx(1 - 0.05 * 1.5**2, abs=0.01)
    assert "terminal_constraints" in plan.message


@every_method
def test_samples_that_are_not_finite_are_left_out(method):
    problem = CART.replace(dynamics=lambda x, u: move(x, u) + 1e-9 * np.log(4 - u[0] ** 2))
    plan = solve(problem, START, method=method, max_iterations=100)
    bounded = solve(CART.replace(control_bounds=(-2, 2)), START)
    assert plan.cost == pytest.approx(bounded.cost, rel=0.02)
    hopeless = CART.replace(dynamics=lambda x, u: move(x, u) * np.sqrt(-1 - u[0] ** 2))
    assert solve(hopeless, START, method=method).status is Status.FAILED


@every_method
def test_an_agent_follows_a_schedule_through_a_delay(method):
    agent = MPCAgent(CART, method=method, delay=2)
    agent.set_parameters(goal=Schedule([[0, 0]] * 60 + [[2, 0]]))
    state, pending, positions = START, [np.zeros(1)] * 2, []
    for _ in range(130):
        pending.append(agent.act(state))
        state = move(state, pending.pop(0))
        positions.append(state[0])
    assert [positions[40], positions[-1]] == pytest.approx([0, 2], abs=0.1)


@every_method
def test_a_copy_a_pickle_and_a_reset_act_alike_and_a_seed_does_not(method):
    agent = MPCAgent(CART, method=method)
    states, controls = drive(agent, 4)
    twins = [pickle.loads(pickle.dumps(agent)), copy.deepcopy(agent)]
    later = drive(agent, 4, states[-1])[1]
    for twin in twins:
        assert np.array_equal(drive(twin, 4, states[-1])[1], later)
    agent.reset()
    assert np.array_equal(drive(agent, 4)[1], controls)
    assert not np.array_equal(drive(MPCAgent(CART, method=method, seed=1), 4)[1], controls)


@pytest.mark.parametrize(
    ("method", "iterations"),
    [(MPPI(samples=50), 1), (CEM(samples=50, iterations=3), 3), (EnsembleDP(samples=50), 4)],
)
def test_a_black_box_gets_all_samples_in_one_call_a_stage(method, iterations):
    batches = []

    def batched(x, u):
        batches.append(len(x))
        return x @ A.T + u @ B.T

    agent = MPCAgent(CART.replace(dynamics=batched, vectorized=True), method=method)
    agent.act(START)
    batches.clear()
    agent.act(START)
    assert batches.count(50) == iterations * CART.horizon
    assert len(batches) <= (iterations + 2) * CART.horizon + 1  # and one for `prediction_error`


def test_with_a_given_noise_a_step_simulates_no_more_when_the_cost_leaps():
    rows = []

    def batch(x, u):
        rows.append(len(x))
        return x @ A.T + u @ B.T

    problem = CART.replace(dynamics=batch, vectorized=True)
    agent = MPCAgent(problem, method=EnsembleDP(samples=8, iterations=2, noise=0.1))
    agent.act(START)
    rows.clear()
    agent.act(10 * START)
    assert sum(rows) == CART.horizon * (1 + 2 * 8) + 2  # and two for `prediction_error`


def test_a_held_action_is_repeated_and_survives_pickling():
    agent, plain = MPCAgent(CART, hold=3), MPCAgent(CART)
    first = plain.act(START)
    assert [agent.act(START), agent.act(2 * START)] == [first, first]
    agent = pickle.loads(pickle.dumps(agent))
    assert [agent.act(START), agent.act(-START)] == [first, pytest.approx(plain.act(-START))]
    agent.reset()
    assert agent.act(START) == first


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: MPPI(samples=3), "samples"),
        (lambda: MPPI(noise=0), "noise"),
        (lambda: MPPI(noise=[[1]]), "noise"),
        (lambda: MPPI(temperature=np.nan), "temperature"),
        (lambda: CEM(colour=-1), "colour"),
        (lambda: CEM(impatience=1), "impatience"),
        (lambda: CEM(iterations=0), "iterations"),
        (lambda: EnsembleDP(damping=-1), "damping"),
        (lambda: MPCAgent(CART, method=CEM(noise=[1, 1])), "control_size is 1"),
        (lambda: MPCAgent(CART, method=MPPI(samples=10**9)), "samples"),
        (lambda: MPCAgent(CART, hold=0), "hold"),
    ],
)
def test_bad_settings_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
