"""Functions that cannot be compiled: optima, model calls, warnings and exceptions."""

import inspect
import itertools
import signal
import warnings
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.closed_loop import collector_paused
from fhdp_mpc import SPDP, MPCAgent, Problem, QuadraticCost, models, rk4, solve
from fhdp_mpc.problem.errors import BlackBoxWarning, ShapeError
from fhdp_mpc.solver import arena

METHODS = ["spdp", SPDP(gauss_newton=True), "ddp", "ilqr", "udp"]
FOR_FLOAT32 = SPDP(gauss_newton=True, covariance=1e-3, covariance_decay=1)
quietly = pytest.mark.filterwarnings("ignore::fhdp_mpc.problem.errors.BlackBoxWarning")


def swing(x, u):
    return np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] - 5 * np.sin(x[0]))])


SWING = Problem(
    dynamics=swing, cost=QuadraticCost(goal=[2, 0]), state_size=2, control_size=1, horizon=8
)


def opaque(function):
    """Any count kept between calls rules out tracing."""
    calls = itertools.count()

    def wrapper(*arguments):
        next(calls)
        return function(*arguments)

    wrapper.__signature__ = inspect.signature(function)
    return wrapper


def batched(name, *, limited=False, dtype=np.float64, sizes=None):
    """A benchmark as a vectorised black box, which notes the size of each batch in `sizes`."""
    model = getattr(models, name)
    problem = model.benchmark(limited=limited)
    p = SimpleNamespace(**problem.parameters)

    def step(x, u):
        if sizes is not None:
            sizes.append(len(x))
        x, u = x.T.astype(dtype), u.T.astype(dtype)
        following = problem.dynamics.advance(lambda at: model.dynamics(at, u, p), x, problem.dt)
        return following.T.astype(dtype)

    return problem.replace(dynamics=step, vectorized=True)


@pytest.mark.parametrize(
    ("name", "limited", "optimum"),
    [
        ("pendulum", False, 41.72346),
        ("cartpole", True, 136.26356),
        ("quadcopter", True, 123.99326),
    ],
)
def test_spdp_reaches_each_benchmarks_optimum(name, limited, optimum):
    problem = batched(name, limited=limited)
    assert solve(problem, np.zeros(problem.state_size)).cost == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(("method", "points"), [(SPDP(), 51), (SPDP(gauss_newton=True), 10)])
def test_a_pass_calls_the_model_once_and_a_whole_line_search_once_a_stage(method, points):
    sizes = []
    agent = MPCAgent(batched("cartpole", sizes=sizes), method=method, max_iterations=1, restarts=0)
    agent.act([0, 3.1, 0, 0])
    state = agent.plan.states[1] + 0.01
    sizes.clear()
    agent.act(state)
    assert sizes == [1] * 50 + [points * 50] + [arena.STEP_LENGTH_COUNT] * 50 + [2]  # predicts


@quietly
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["dynamics", "cost", "terminal_cost", "constraints"])
def test_any_function_may_be_a_black_box(name, method):
    functions = {
        "dynamics": swing,
        "cost": lambda x, u: np.cosh(x[0] - 2) + 0.1 * (u[0] + 0.2 * x[1]) ** 2,
        "terminal_cost": lambda x: 5 * (x[0] - 2) ** 2 + x[0] * x[1] + x[1] ** 2,
        "constraints": lambda x, u: [x[1] * u[0] - 4, x[1] - 1.5],
    }
    compiled = SWING.replace(**functions)
    boxed = compiled.replace(**{name: opaque(functions[name])})
    expected, actual = (solve(each, [0, 0], method=method) for each in (compiled, boxed))
    assert isinstance(boxed._parts.compiled[name], int)
    assert actual.cost == pytest.approx(expected.cost, rel=1e-5)
    assert actual.controls == pytest.approx(expected.controls, abs=1e-2)


@quietly
def test_finite_differences_give_ddps_own_steps():
    boxed = SWING.replace(dynamics=opaque(lambda x, u: swing(x, u * np.cos(x[1]))))
    compiled = SWING.replace(dynamics=lambda x, u: swing(x, u * np.cos(x[1])))
    actual, expected = (
        solve(each, [1, 1], method="ddp", initial_controls=1, max_iterations=1)
        for each in (boxed, compiled)
    )
    assert actual.gains == pytest.approx(expected.gains, rel=1e-4, abs=1e-6)


def test_one_warning_names_the_line_and_the_cure():
    def rates(x, u):
        stiffness = np.linalg.eigvalsh(np.diag(5 + x**2))[0]
        return [x[1], u[0] - stiffness * x[0]]

    problem = SWING.replace(dynamics=rk4(rates, dt=0.1), horizon=2)
    with pytest.warns(BlackBoxWarning) as caught:
        for method in METHODS:
            solve(problem, [0, 0], method=method, max_iterations=1)
    (warning,) = caught
    line = rates.__code__.co_firstlineno + 1
    assert (warning.filename, warning.lineno) == (__file__, line)
    assert f"{__file__}:{line}" in str(warning.message)
    assert "vectorized=True" in str(warning.message)


@quietly
@pytest.mark.parametrize("kind", ["traced", "opaque", "vectorized"])
@pytest.mark.parametrize("method", METHODS)
def test_a_model_may_change_its_arguments(kind, method):
    def careless(x, u, p):
        if kind != "traced":
            p.gravity /= 2
        u -= (5 if kind == "traced" else p.gravity) * np.sin(x[..., :1])
        x[..., 0] += 0.1 * x[..., 1]
        x[..., 1] += 0.1 * u[..., 0]
        return x

    problem = SWING.replace(
        dynamics=careless, parameters={"gravity": 10.0}, vectorized=kind == "vectorized"
    )
    expected = solve(SWING, [0, 0], method=method).cost
    assert solve(problem, [0, 0], method=method).cost == pytest.approx(expected, rel=1e-7)


@quietly
@pytest.mark.parametrize("method", ["spdp", "ddp", "udp"])
@pytest.mark.parametrize(
    ("kind", "calls_before"),
    [(ZeroDivisionError, 0), (KeyboardInterrupt, 20), (StopIteration, 110), (SystemExit, 165)],
)
def test_an_exception_comes_out_as_itself_and_the_agent_goes_on(kind, calls_before, method):
    script, error = [], kind("from the model")

    @opaque
    def fragile(x, u):
        if script and script.pop():
            raise error
        return swing(x, u)

    agent = MPCAgent(SWING.replace(dynamics=fragile), method=method, tolerance=1e-9, restarts=0)
    agent.act([0, 0])
    script += [True, True] + [False] * calls_before
    with pytest.raises(kind) as caught:
        agent.act([0.5, 0])
    assert caught.value is error
    assert script.pop()  # the model was not called again
    assert agent.act([0.5, 0]) == pytest.approx(solve(SWING, [0.5, 0]).controls[0], abs=1e-3)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs an interval timer")
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_at_any_moment_comes_out_and_leaves_no_trace():
    problem = SWING.replace(dynamics=lambda x, u: swing(x.T, u.T).T, vectorized=True)
    agent = MPCAgent(problem, restarts=0)
    first, error_state = agent.act([0, 0]), np.geterr()
    handler = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for delay in np.random.default_rng(0).uniform(1e-5, 2e-3, 300):
            # Python drops an interrupt that lands in another library's hook on the collector.
            with collector_paused(), pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, delay)
                for _ in range(1000):
                    agent.act([0, 0])
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)
    assert np.geterr() == error_state
    agent.reset()
    assert agent.act([0, 0]) == first


def test_a_batch_of_the_wrong_shape_is_named():
    with pytest.raises(ShapeError, match=r"vectorized=True it must return shape \(1, 2\)"):
        solve(SWING.replace(dynamics=lambda x, u: x.T, vectorized=True), [0, 0])


def test_udps_own_inverse_is_as_good_as_the_exact_one():
    def unswing(x, u):
        speed = x[1] - 0.1 * (u[0] - 5 * np.sin(x[0]))
        return [x[0] - 0.1 * speed, speed]

    def leapfrog(x, u):
        angle = x[0] + 0.1 * x[1]
        return [angle, x[1] + 0.1 * (u[0] - 5 * np.sin(angle))]

    problem = SWING.replace(dynamics=leapfrog)
    newton, exact = (
        solve(each, [1, 1], method="udp", max_iterations=2)
        for each in (problem, problem.replace(backward_dynamics=unswing))
    )
    assert newton.gains == pytest.approx(exact.gains, abs=1e-5)
    assert newton.controls == pytest.approx(exact.controls, abs=1e-5)


def test_udp_says_when_two_states_merge_into_one():
    def merge(x, u):
        mix = 0.3 * x[0] + 0.7 * x[1]
        return [mix, 0.1 * mix + u[0]]

    with pytest.raises(ValueError, match=r"no inverse.*backward_dynamics"):
        solve(SWING.replace(dynamics=merge), [0.3, 0.1], method="udp")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", [*METHODS[:4], FOR_FLOAT32], ids=str)
def test_the_float32_cartpole_is_solved_with_no_warning(method):
    """Gauss–Newton passes are slow in any precision, so they start from another pole's plan."""
    problem, guess = batched("cartpole", dtype=np.float32), {}
    if method not in ("spdp", "ddp"):
        heavier = {"pole_mass": 1.1 * problem.parameters["pole_mass"]}
        rough = solve(models.cartpole.benchmark(), np.zeros(4), method="ddp", parameters=heavier)
        guess = {"initial_states": rough.states, "initial_controls": rough.controls}
    solution = solve(problem, np.zeros(4), method=method, tolerance=1e-6, **guess)
    assert 131.75 < solution.cost < 131.8


@pytest.mark.parametrize("returned", [np.float32, np.float64])
def test_float32_under_a_narrow_covariance_gets_one_warning_with_the_cure(returned):
    def single(x, u):
        return swing(x.T, u.T).T.astype(np.float32).astype(returned)

    problem = SWING.replace(dynamics=single, vectorized=True)
    agent = MPCAgent(problem, method=SPDP(covariance=1e-6), restarts=0)
    with pytest.warns(UserWarning, match=r"float32.*gauss_newton=True, covariance=1e-3") as caught:
        for _ in range(3):
            agent.act([1, 0])
    (warning,) = caught
    assert (warning.filename, warning.lineno) == (__file__, single.__code__.co_firstlineno)


def test_round_numbers_are_not_taken_for_float32():
    problem = SWING.replace(dynamics=lambda x, u: np.floor(x + u), vectorized=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(problem, [1, 1], max_iterations=20)
    assert not caught


def test_ddp_widens_its_differences_for_float32():
    solution = solve(batched("pendulum", dtype=np.float32), [0, 0], method="ddp", max_iterations=50)
    assert solution.cost == pytest.approx(41.72346, rel=1e-5)
