"""Models that were written for CasADi, python-control, Numba and pandas."""

import logging
import pickle

import numpy as np
import pytest

from fhdp_mpc import BlackBoxWarning, Problem, QuadraticCost, rk4, solve
from fhdp_mpc.compiler.tracing import UntraceableError
from tests.compiler.tracing_checks import assert_faithful, assert_kernels_match, traced


@pytest.fixture
def casadi():
    return pytest.importorskip("casadi")


@pytest.fixture
def control():
    return pytest.importorskip("control")


def pendulum(dynamics):
    return Problem(
        dynamics=rk4(dynamics, dt=0.1),
        cost=QuadraticCost(),
        state_size=2,
        control_size=1,
        horizon=10,
    )


def assert_solves_as_numpy(dynamics):
    expected = solve(pendulum(lambda x, u: [x[1], u[0] - 4 * np.sin(x[0])]), [1, 0])
    assert solve(pendulum(dynamics), [1, 0]).cost == pytest.approx(expected.cost, rel=1e-9)


@pytest.mark.parametrize("kind", ["SX", "MX"])
def test_a_casadi_function_is_a_model(casadi, kind):
    x, u = getattr(casadi, kind).sym("x", 2), getattr(casadi, kind).sym("u")
    function = casadi.Function("f", [x, u], [casadi.vertcat(x[1], u - 4 * casadi.sin(x[0]))])
    assert_solves_as_numpy(pickle.loads(pickle.dumps(pendulum(function))).dynamics.ode)


def test_casadi_s_operations_and_ways_to_call(casadi):
    x, u, k = casadi.SX.sym("x", 3), casadi.SX.sym("u", 2), casadi.SX.sym("k", 2, 2)
    a, b, c = casadi.vertsplit(x)
    unary = "sin cos tan sinh cosh tanh exp log sqrt floor ceil fabs sign erf asin acos atan asinh"
    binary = "fmin fmax fmod atan2 copysign hypot power logic_and logic_or le lt eq ne"
    rows = [getattr(casadi, name)(a) for name in unary.split()]
    rows += [getattr(casadi, name)(b, c) for name in binary.split()]
    rows += [casadi.if_else(a > 0, casadi.log(a), 2 * b), 1 / c, a**2, a**2.5, -a, casadi.SX(1, 1)]
    every = casadi.Function("every", [x], [casadi.vertcat(*rows)])
    assert_faithful(lambda x, u: every(x))
    pair = casadi.Function("g", [x, u, k], [x * u[0], casadi.diag(k @ u)], list("xuk"), list("ym"))
    gain = casadi.DM([[1, 2], [3, 4]])
    for function in [
        lambda x, u, p: x + 0.1 * pair(x, u, p.matrix)[0],
        lambda x, u, p: pair(list(x), 2.0, gain)[1].full().ravel(),
        lambda x, u, p: np.array(pair(u=u, x=x)["y"]).flatten() + float(every(x)[1]),
        lambda x, u, p: gain @ pair(casadi.vertcat(u, p.mass), u, gain)[1][:, 1] / 2,
    ]:
        assert_faithful(function)


def test_a_casadi_function_that_does_not_expand_is_refused(casadi):
    table = casadi.interpolant("table", "linear", [[0, 1, 2]], [0, 1, 4])
    with pytest.raises(UntraceableError, match="table"):
        traced(lambda x, u: table(x[0]))


def swing(t, x, u, params):
    return np.array([x[1], u[0] - params["g"] * np.sin(x[0])])


def test_an_nlsys_is_a_model(control):
    plant = control.nlsys(swing, None, states=2, inputs=1, params={"g": 4})
    assert_solves_as_numpy(lambda x, u: plant.dynamics(0, x, u))
    assert_faithful(lambda x, u, p: plant.dynamics(0, x[:2], u[0], {"g": p.mass}))
    assert plant.params == {"g": 4}


def test_interconnected_systems_have_their_slopes_even_where_no_signal_flows(control):
    def clipped(t, x, u, params):
        return u if abs(u[0]) < params["limit"] else np.sign(u) * params["limit"]

    plant = control.nlsys(swing, states=2, inputs="torque", outputs=["angle", "rate"], name="plant")
    motor = control.ss(-2, [[1, -1]], 2, 0, inputs=["demand", "rate"], outputs="wanted")
    stop = control.nlsys(None, clipped, inputs="wanted", outputs="torque", params={"limit": 1})
    loop = control.interconnect(
        [plant, stop, motor], inputs="demand", outputs=["angle", "torque"], params={"g": 3}
    )

    def both(x, u):
        return [*loop.dynamics(0, x, u[:1]), *loop.output(0, x, u[:1])]

    assert_faithful(both)
    assert_kernels_match(both, points=1, scale=0)


def test_a_function_that_numba_compiles():
    drag = pytest.importorskip("numba").njit(lambda v: v * v if v > 0 else -v)
    assert_faithful(lambda x, u: drag(x[0]))


def test_a_result_that_only_the_trace_cannot_read_is_no_mistake():
    rest = pytest.importorskip("pandas").Series([0.0, 0.0])
    with pytest.warns(BlackBoxWarning):
        assert solve(pendulum(lambda x, u: rest), [1, 0]).states[-1].tolist() == [1, 0]


def test_a_row_of_pandas_and_a_logger():
    row = pytest.importorskip("pandas").Series({"name": "adult", "mass": 70.0})
    logger = logging.getLogger(__name__)

    def model(x, u):
        logger.debug(f"at {x[0]}")
        if u[0] > 1:
            logger.warning("a large dose: %s", u[0])
        return x / row.mass + row["mass"]

    assert_faithful(model)
