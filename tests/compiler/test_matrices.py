"""A product with a large matrix is a loop, with exact derivatives, in each of the three kernels."""

import numpy as np
import pytest

from fhdp_mpc.compiler import machine
from fhdp_mpc.compiler.kernels import CompiledKernels
from fhdp_mpc.compiler.seam import Curvature
from fhdp_mpc.compiler.tracing import as_function
from fhdp_mpc.problem.parameters import ParameterLayout
from tests.compiler.kernel_calls import evaluate, sigma_at
from tests.compiler.test_derivatives import assert_derivatives
from tests.compiler.tracing_checks import assert_kernels_match, kernels_of, traced

LAYOUT = ParameterLayout(
    {"gain": (), "A": (45, 5), "a": (45,), "B": (67, 45), "b": (67,), "C": (3, 67)}
)
RANDOM = np.random.default_rng(0)
ROW = RANDOM.normal(size=LAYOUT.size) / 3
FROZEN = LAYOUT.unpack(ROW[::-1])


def perceptron(x, p):
    return p.C @ np.tanh(p.B @ np.tanh(p.A @ x + p.a) + p.b)


def mixed(x, p):
    h = np.sin(x[0] * (p.A @ np.cos(x)) / p.gain)
    return [x[1] * (p.a @ h), np.log(1 + (p.B @ h)[7] ** 2), h[3] / (2 + x[2] ** 2)]


STYLES = {
    "parameters": perceptron,
    "constants": lambda x, p: perceptron(x, FROZEN),
    "from the left": lambda x, p: np.dot(np.sin(np.exp(x @ p.A.T / 4).dot(p.B.T)), p.C.T),
    "transposed": lambda x, p: p.A.T @ np.sin(p.B.T @ np.cos(p.C.T @ x[:3])),
    "strided": lambda x, p: p.C[:, 1::2] @ np.sin(p.B[:0:-2, 2:40:8] @ x),
    "columns": lambda x, p: (p.C @ np.tanh(p.B @ (p.A @ np.c_[x, x**2]))).ravel(),
    "linear": lambda x, p: p.C @ (p.B @ (p.A @ x)) + p.C @ p.b,
    "among scalars": mixed,
    "joined": lambda x, p: p.C @ np.r_[x, np.sin(p.B[:62] @ (p.A @ x))],
    "in a branch": lambda x, p: np.where(
        x[0] > 0, p.a @ np.log(x[0] * np.cosh(p.A @ x)), x[1] ** 3
    ),
}


def assert_kernels_agree(function, layout=LAYOUT, row=ROW, size=5):
    kernels = kernels_of(lambda x, u, p: function(x, p), size, layout)
    random, p = np.random.default_rng(1), layout.unpack(row)

    @np.errstate(all="ignore")
    def plain(points):
        return np.array([np.ravel(function(point, p)) for point in points])

    points, weights = random.normal(size=(11, size)), random.normal(size=kernels.size)
    np.testing.assert_allclose(evaluate(kernels, points, row), plain(points), atol=1e-11)
    rest = weights, weights, np.eye(kernels.size), row
    changes, _ = sigma_at(kernels, Curvature.NONE, points[0], points, *rest)
    np.testing.assert_allclose(changes, plain(points[0] + points) - weights, atol=1e-11)
    checked = [assert_derivatives(kernels, plain, each, weights, row) for each in points[:4]]
    assert sum(checked) >= 2


@pytest.mark.parametrize("name", STYLES)
def test_values_sigma_points_and_derivatives(name):
    function = STYLES[name]
    assert traced(lambda x, u, p: function(x, p), states=5, layout=LAYOUT).graph.lengths
    assert_kernels_agree(function)


def test_the_tiles_for_the_other_size_of_register(monkeypatch, own_cache):
    features = "" if "+avx512f" in machine.host().features else "+avx512f"

    class Processor:
        host = staticmethod(lambda: machine.host()._replace(features=features))

    monkeypatch.setattr("fhdp_mpc.compiler.matrices.machine", Processor)
    assert_kernels_agree(perceptron)


def test_the_code_does_not_grow_with_the_matrices():
    def lines(width):
        shapes = {"A": (width, 5), "a": (width,), "B": (width, width), "b": (width,)}
        layout = ParameterLayout(shapes | {"C": (3, width)})
        kernels = kernels_of(lambda x, u, p: perceptron(x, p), 5, layout)
        return (kernels.values_text() + kernels.derivatives_text(True)).count("\n")

    assert lines(2 * 192) == lines(3 * 192)


def test_a_replayed_expression_follows_its_parameters_to_another_layout():
    expression = traced(lambda x, u, p: perceptron(x, p), states=5, controls=0, layout=LAYOUT)
    replayed, longer = as_function(expression, LAYOUT), ParameterLayout({"z": ()} | LAYOUT.shapes)
    x = RANDOM.normal(size=5)
    np.testing.assert_allclose(replayed(x, [], FROZEN), perceptron(x, FROZEN))
    assert_kernels_agree(lambda x, p: replayed(x, [], p), longer, np.r_[7, ROW])


def test_a_sparse_matrix_keeps_its_few_terms():
    band = np.eye(60) + np.eye(60, k=1)
    graph, _ = traced(lambda x, u: band @ x, states=60)
    assert not graph.lengths
    assert len(graph.nodes) < 300


def many_rows(count):
    angles = np.linspace(0, 6, count)
    normals, offsets = np.c_[np.cos(angles), np.sin(angles)], np.arange(count) % 3
    return lambda x, u: np.r_[u[0], normals @ x[:2] - offsets, np.tanh(normals @ u) * x[2]]


def test_many_rows_take_no_more_code_than_a_few():
    few, many = (CompiledKernels(traced(many_rows(count)), 5) for count in (200, 2000))
    for write in (
        ("values_text", ()),
        ("sigma_text", [Curvature.NONE]),
        ("derivatives_text", [True]),
    ):
        short, long = (getattr(each, write[0])(*write[1]).count("\n") for each in (few, many))
        assert long < 1.3 * short
    assert_kernels_match(many_rows(131), points=1)
