"""Traced graphs give the values of the functions that they come from."""

import copy
import dataclasses
import enum
import functools
import math
import numbers
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.special

from fhdp_mpc import rk4
from fhdp_mpc.compiler.interpreter import interpret
from fhdp_mpc.compiler.tracing import trace
from fhdp_mpc.models import cartpole, pendulum, quadcopter
from fhdp_mpc.problem.errors import ShapeError
from fhdp_mpc.problem.functions import UserFunction
from tests.compiler.pendulum_styles import STYLES
from tests.compiler.tracing_checks import LAYOUT, assert_faithful, traced

MATRIX = np.array([[2.0, -1, 0.5], [0, 1, 3], [1, 0, 1]])
WHOLE = np.array([[1, 2, 0], [0, 1, 0], [3, 0, 1]])


@pytest.mark.parametrize("model", [pendulum, cartpole, quadcopter])
def test_built_in_models(model):
    problem = model.benchmark()
    sizes = {"states": problem.state_size, "controls": problem.control_size}
    for step in (problem.dynamics, problem.backward_dynamics):
        assert_faithful(step, layout=problem._parts.layout, **sizes)


@pytest.mark.parametrize("name", STYLES)
def test_every_style_traces_to_the_same_pendulum(name):
    problem = pendulum.benchmark()
    expression = traced(STYLES[name], 2, states=2, controls=1, layout=problem._parts.layout)
    points = np.random.default_rng(0).normal(scale=3, size=(20, 3))
    steps = [interpret(expression, point, problem._parts.table[0]) for point in points]
    np.testing.assert_allclose(steps, [problem.step(z[:2], z[2:]) for z in points], atol=1e-11)


UNARY = """sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh exp exp2 expm1
log log2 log10 log1p sqrt cbrt square reciprocal abs fabs negative positive sign signbit floor ceil
trunc rint round degrees radians deg2rad rad2deg sinc isnan isinf isfinite logical_not sum prod
mean var std min max all any cumsum cumprod diff flip diag"""
BINARY = """add subtract multiply divide power float_power mod fmod floor_divide arctan2 hypot
minimum maximum fmin fmax copysign heaviside logaddexp less less_equal greater greater_equal equal
not_equal logical_and logical_or logical_xor isclose dot vdot inner outer kron convolve polyval
append"""
MATH = """sin cos tan atan sinh cosh tanh asinh exp expm1 erf erfc fabs floor ceil trunc degrees
radians isnan isfinite cbrt"""


@pytest.mark.parametrize("name", UNARY.split())
def test_numpy_functions_of_one_array(name):
    assert_faithful(lambda x, u: getattr(np, name)(x))


@pytest.mark.parametrize("name", BINARY.split())
def test_numpy_functions_of_two_arrays(name):
    assert_faithful(lambda x, u: getattr(np, name)(x[:2], u))


@pytest.mark.parametrize("name", MATH.split())
def test_math_functions(name):
    assert_faithful(lambda x, u: getattr(math, name)(x[0]))


def views(x, u):
    matrix = np.eye(3)
    row, flat, same = matrix[1], np.ravel(matrix), np.asarray(matrix)
    row[:2] = u
    flat[-1] = x[0]
    matrix.flat[1] = u[0] > 0
    same.T[2, 0] = x[1]
    np.fill_diagonal(matrix[:1, :1], x[2])
    return matrix


def views_of_known_numbers(x, u):
    halves = np.arange(4) / 2
    square, same = np.reshape(halves, (2, 2)), np.asarray(halves)
    square[0, 0], same[1] = 5, 7
    return halves * x[0]


def in_place(x, u):
    result = MATRIX.copy()
    result[0] *= x
    result[:, 1] **= 2
    np.add(result, u[0], out=result)
    np.clip(result, -1, 2, out=result)
    np.divide(1, x, out=result[2], where=x != 0)
    return result


def masked(x, u):
    x[x < 0] = 0
    x[(x > 1) & ~(x > 2)] = u[0]
    return x


def truncating(x, u):
    steps = np.where(x > 0, 1, 0)
    steps[0] = u[0]
    return steps


def matrix_of(x, u):
    return np.array([[0, x[0], 1], [u[0], 0, x[1]], [x[2], u[1], 3]])


WITHOUT_BRANCHES = [
    views,
    views_of_known_numbers,
    in_place,
    masked,
    truncating,
    lambda x, u: [x[0] % 1.5, x[0] % -1.5, x[1] // 2, *divmod(x[2], 0.5), 2 ** x[0], x[1] ** -2],
    lambda x, u: [round(x[0]), round(x[1], 1), int(x[2]), abs(u[0]), +u[1], *x.astype(int)],
    lambda x, u: [min(x), max(x[0], 0), max(0, *u), min([u[0], 1, 2]), sum(x), math.prod(x)],
    lambda x, u: [math.hypot(*x), math.atan2(*u), math.copysign(2, x[0]), math.fsum(iter(x))],
    lambda x, u: [math.log(1 + x[0] ** 2, 3), math.pow(2, x[1]), math.dist(x[:2], u)],
    lambda x, u: [math.sqrt(abs(x[0])), math.fmod(x[1], 1.5), math.remainder(x[2], 2)],
    lambda x, u: [(x[0] > 0) + (x[1] > 0), (x[0] > 0) * 1 + (x[1] > 0), (x > 0).sum()],
    lambda x, u: [float(x[0] > 0), (x[0] > 0) ^ (u[0] > 0), (x > 0).any(), np.mean(x > 0)],
    lambda x, u: (x > 0) * x + (x <= 0).astype(float),
    lambda x, u: [*np.clip(x, [-1, 0, -2], u[0]), *x.clip(max=1), np.clip(u[0], None, 1)],
    lambda x, u: np.select([x < -1, x < 1], [-x, x**2], default=u[0]),
    lambda x, u: np.where(x > 0, np.sqrt(x), 0),
    lambda x, u: np.interp(x, [-1, 0, 0.5, 1.5], [3, u[0], -1, 2]),
    lambda x, u: np.interp(x, [-1, 1], [3, 4], left=0, right=u[0]),
    lambda x, u, p: np.interp(x[0], np.cumsum(p.gains), p.gains),
    lambda x, u: [x @ MATRIX @ x, *(WHOLE @ x), *MATRIX.dot(x), *WHOLE.dot(x), x.T.dot(x)],
    lambda x, u: [*np.cross(x, MATRIX[0]), np.trace(np.outer(x, x)), np.outer(x, x).trace()],
    lambda x, u: [np.einsum("i,ij,j", x, MATRIX, x), *np.einsum("ij,j->i", MATRIX, x)],
    lambda x, u: np.linalg.matrix_power(matrix_of(x, u), 3),
    lambda x, u: np.linalg.det(matrix_of(x, u)),
    lambda x, u: np.linalg.cholesky(np.outer(x, x) + np.eye(3)),
    lambda x, u: [np.linalg.norm(x, order) for order in (None, 1, 2, 3, np.inf, -np.inf)],
    lambda x, u: [np.linalg.norm(matrix_of(x, u)), *np.linalg.norm(matrix_of(x, u), axis=0)],
    lambda x, u: np.add.outer(x, u).max(axis=0, keepdims=True) + np.outer(x, u).sum(0),
    lambda x, u: np.block([[np.eye(2), u[:, None]], [x]]),
    lambda x, u: np.vstack([np.hstack([u, 1]), np.roll(x, 1), np.r_[0, u], np.tile(u[0], 3)]),
    lambda x, u: np.c_[x, np.ones(3), np.full(3, u[0]), np.ones_like(x), np.zeros_like(x)],
    lambda x, u: [*np.split(x, [1])[1], *np.delete(x, 1), *np.insert(x, 1, u[0]), *x[[2, 0]]],
    lambda x, u: np.sin([x[0], 1]) + np.array(x[1], ndmin=1) + np.atleast_1d(u[0]) + np.float64(u),
    lambda x, u: [*x.tolist(), len(x), x.size, np.ndim(u[0]), x[0].item(), np.squeeze(u[:1])],
    lambda x, u: np.zeros(3, dtype=x.dtype) + copy.deepcopy(x) + x[0].clip(0, 1),
    lambda x, u: np.arange(3, dtype=np.float32) * x,
    lambda x, u: scipy.linalg.expm(MATRIX) @ np.linalg.eigh(MATRIX).eigenvectors @ x,
    lambda x, u: scipy.special.expit(x) + scipy.special.erf(x),
    lambda x, u, p: p.matrix @ u + p["mass"] * p.gains[:2],
    lambda x, u: [x[1], u[:1], 2],
    lambda x, u: [max(0, np.sqrt(x[0])), min(np.log(x[1]), 1), max(float(x[2]), 0.5)],
    lambda x, u: [*np.insert(x > 0, 0, 2.5), np.trace(np.outer(x > 0, x > 0)), (x > 0) @ (x < 1)],
    lambda x, u: [*x.real, *x.imag, np.ndim(max(0, x[0])), np.ptp(x), *np.sum([x > 0, x > 1], 0)],
    lambda x, u: 3,
]  # fmt: skip


@pytest.mark.parametrize("function", WITHOUT_BRANCHES)
def test_array_code(function):
    assert_faithful(function)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, u: np.linalg.solve(matrix_of(x, u), x),
        lambda x, u: np.linalg.solve(MATRIX[[1, 0, 2]], matrix_of(x, u)),
        lambda x, u: np.linalg.inv(matrix_of(x, u)),
    ],
)
def test_linear_systems(function):
    assert_faithful(function, ties=False)


def test_pivoting_follows_the_values_at_run_time():
    expression = traced(lambda x, u: np.linalg.solve([[x[0], 1], [x[1], x[2]]], u))
    assert interpret(expression, [0, 2, 1, 3, 5], []).tolist() == [1, 3]
    assert interpret(expression, [2, 0, 1, 3, 5], []).tolist() == [-1, 5]


def exhaustive(x, u):
    if x[0] > 0:
        result = u[0]
    if x[0] <= 0:
        result = u[1]
    return result


def bounded_loop(x, u):
    for count in range(10):
        if x[0] < count / 2:
            break
    return count


def masked_update(x, u):
    x[x > 0] *= u[0]
    return [*x, x[x < 1].sum()]


@pytest.mark.parametrize(
    "function",
    [
        exhaustive,
        bounded_loop,
        masked_update,
        lambda x, u: u[0] if -1 < x[0] <= 1 and not x[1] == 0.5 else x[2] or u[1],  # noqa: SIM201
        lambda x, u: [bool(x[0] >= x[1]), bool(x[1] != x[0]), bool(x[1] < x[0])],
        lambda x, u: (float(x[0]) > 0) - (float(x[0]) < 0) + ((x[1].item() > 0) is True),
        lambda x, u: [*sorted(x), *np.sort(x), x[np.argmax(x)], max(x, key=abs)],
        lambda x, u: x if any(x > 1) or np.allclose(u, 0) or math.isclose(x[0], 1) else -x,
        lambda x, u, p: x if p.mass > 1 else -x,
        lambda x, u: [np.array_equal(x[:1], u[:1]), np.array_equal(x, u)],
        lambda x, u: sum(u[0] if x[0] > 0 else u[1] for _ in range(300)),
    ],
)  # fmt: skip
def test_branches(function):
    assert_faithful(function)


def test_a_test_for_nan_sees_nan():
    expression = traced(lambda x, u: [0 if math.isnan(x[0]) else 1, 2 if x[1] == x[1] else 3])
    assert interpret(expression, [np.nan] * 5, []).tolist() == [0, 3]


@pytest.mark.parametrize(
    "question",
    [
        lambda v: isinstance(v, float),
        lambda v: isinstance(v, int | np.floating),
        lambda v: isinstance(v, (np.float64, np.bool_)),
        lambda v: isinstance(v, numbers.Real),
        lambda v: isinstance(v, np.ndarray),
        lambda v: type(v) is float,
        lambda v: type(v) in (np.float64, np.ndarray),
        lambda v: np.isscalar(v),
        lambda v: hasattr(v, "__len__"),
        lambda v: hasattr(v, "shape"),
        lambda v: np.asarray(v).dtype == float,
        lambda v: np.issubdtype(np.asarray(v).dtype, np.floating),
    ],
)
def test_symbols_answer_questions_of_type_as_numbers_do(question):
    assert_faithful(lambda x, u: [question(v) for v in (x, x[0], float(x[0]), int(x[0]), x[0] > 0)])


def dead_zone(x, u):
    return [u[0] if value > 1 else -value if value < -1 else 0.5 for value in x]


def rebinds(x, u):
    gain = 1
    step = rk4(lambda y, v: gain * y, dt=0.1)
    halfway = step(x, u)
    gain = u[0]
    return step(halfway, u)


STEP = rk4(dead_zone, dt=0.2, substeps=3)


@pytest.mark.parametrize(
    "function",
    [
        STEP,
        rebinds,
        lambda x, u: STEP.backward()(STEP(x, u), -u) if x[0] > 1 else x,
        lambda x, u, p: rk4(lambda y, v: p.mass * np.array(dead_zone(y, v)) + x, dt=0.1)(x, u),
        rk4(lambda x, u: rk4(lambda y, v: x * np.sin(y), dt=0.1)(-x, u), dt=0.1),
    ],
)
def test_branches_in_an_ode_do_not_multiply(function):
    assert_faithful(function, ties=False)


class Mode(enum.Enum):
    SOFT = 1
    HARD = 2


@dataclasses.dataclass(slots=True)
class Vector:
    a: float
    b: float

    def __add__(self, other):
        return Vector(self.a + other.a, self.b + other.b)

    @classmethod
    def polar(cls, angle):
        return cls(math.cos(angle), math.sin(angle))


def doubled(function):
    @functools.wraps(function)
    def wrapper(*arguments):
        return 2 * function(*arguments)

    return wrapper


@functools.cache
def table(size):
    return np.linspace(0, 1, size)


class Plant:
    offset = Vector(1.0, 2.0)

    def __init__(self):
        self.mode, self.itself, self.unused = Mode.HARD, self, np.random.default_rng(0)
        self.settings = {"shapes": [math.tanh, self.bend], "matrix": MATRIX}

    @staticmethod
    def bend(value):
        return math.atan(value)

    @functools.cached_property
    def gain(self):
        return np.trace(self.settings["matrix"])

    @doubled
    def step(self, x, u):
        with np.errstate(divide="ignore"):
            tip = dataclasses.replace(Vector.polar(x[0]), b=u[0]) + self.offset
        shapes = [shape(tip.a) for shape in self.itself.settings["shapes"]]
        if self.mode is Mode.HARD and isinstance(self.offset, Vector):
            return self.gain * np.array([*shapes, tip.b]) + table(3)
        return x


def test_objects_and_decorators():
    plant = Plant()
    traced(plant.step)
    assert "gain" not in vars(plant)
    assert_faithful(plant.step)


def test_a_terminal_cost_gets_the_state_alone():
    cost = UserFunction("terminal_cost", lambda x, p: p.mass * x @ x, 1, takes_control=False)
    expression = trace(cost, 2, 1, LAYOUT)
    assert interpret(expression, [1, 2, 9], [3.0]).tolist() == [15]


@pytest.mark.parametrize(
    "function",
    [
        lambda x, u: u,
        lambda x, u: None,
        lambda x, u: [x[0], None, 1],
        lambda x, u: {"x": x},
        lambda x, u: np.outer(x, u),
        rk4(lambda x, u: u, dt=0.1),
    ],
)
def test_a_wrong_result_is_a_shape_error(function):
    with pytest.raises(ShapeError):
        traced(function, 3)


def test_threads_trace_independently():
    def work(scale):
        expression = traced(lambda x, u: sum(scale * STEP(x, u)[0] for _ in range(3)))
        return interpret(expression, np.zeros(5), [])[0]

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(work, [1, 2, 3])) == pytest.approx([0.3, 0.6, 0.9])


def test_tracing_imports_nothing_heavy():
    script = "import sys, fhdp_mpc.compiler.tracing; print({'scipy', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
