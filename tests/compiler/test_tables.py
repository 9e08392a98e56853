"""Look-up tables compile to a search, and give SciPy's and NumPy's values."""

import numpy as np
import pytest
from scipy import interpolate as si

from fhdp_mpc.compiler.interpreter import interpret
from fhdp_mpc.compiler.tracing import UntraceableError
from fhdp_mpc.problem.parameters import ParameterLayout
from tests.compiler.kernel_calls import derivatives_at, evaluate
from tests.compiler.tracing_checks import kernels_of, traced

RANDOM = np.random.default_rng(0)
X, Y = np.cumsum(RANDOM.exponential(size=40) ** 2 + 0.01), np.linspace(-1, 2, 7)
V, VECTORS, GRID = RANDOM.normal(size=40), RANDOM.normal(size=(40, 2)), RANDOM.normal(size=(40, 7))
SPAN = X[-1] - X[0]
ALONG = np.r_[
    X, np.nextafter(X, 0), X[1:] / 2 + X[:-1] / 2, RANDOM.uniform(X[0] - 2, X[-1] + 2, 80)
]
POINTS = np.c_[ALONG, RANDOM.choice([*Y, *RANDOM.uniform(-1.3, 2.3, 14), -0.75], len(ALONG))]
SPLINE = si.CubicSpline(X, V)
SURFACE = si.RectBivariateSpline(X, Y, GRID)
KINDS = ("linear", "nearest", "nearest-up", "previous", "next", "zero", "quadratic", "cubic")

CURVES = {
    "cubic": SPLINE,
    "a bound method": SPLINE.__call__,
    "its slope": lambda x: SPLINE(x, 1) + SPLINE.derivative(2)(x) + SPLINE.x[3] + SPLINE(1.0),
    "its steps": lambda x: SPLINE(x, nu=3),
    "made in the model": lambda x: si.CubicSpline(X, V * 2)(x),
    "periodic": si.CubicSpline(X, np.r_[V[:-1], V[0]], bc_type="periodic"),
    "of vectors": si.CubicSpline(X, VECTORS, extrapolate=False),
    "along an axis": lambda x, table=si.CubicSpline(X, VECTORS.T, axis=1): table([x, x / 2, 1]),  # noqa: B008
    "pchip": si.PchipInterpolator(X, V),
    "akima": si.Akima1DInterpolator(X, V),
    "jumping": si.PPoly(GRID[:-1, :2].T, X),
    "b-spline": si.make_interp_spline(X, VECTORS, k=5),
    "univariate": si.InterpolatedUnivariateSpline(X, V, ext="const"),
    "smoothing": si.UnivariateSpline(X, V, s=20, ext="zeros"),
    "splev": lambda x, tck=si.splrep(X, V): si.splev(x, tck, der=1),  # noqa: B008
    "interp1d, raising": si.interp1d(X, V),
    "interp1d, filled": si.interp1d(X, VECTORS.T, bounds_error=False, fill_value=(1, [2, 3])),
    **{kind: si.interp1d(X, V, kind, fill_value="extrapolate") for kind in KINDS},
    "np.interp": lambda x: np.interp(x, X, V),
    "np.interp, ends": lambda x: np.interp(x, list(X), list(V), left=5, right=x),
    "np.interp, steps": lambda x: np.interp(x, np.repeat(X[::2], 2), V),
    "np.interp, period": lambda x: np.interp(3 * x, X, V, period=SPAN + 1),
}
SURFACES = {
    **{
        f"{method}, {fill}": si.RegularGridInterpolator(
            (X, Y), GRID, method, bounds_error=False, fill_value=fill
        )
        for method, fill in [("linear", None), ("linear", 3), ("nearest", None), ("cubic", 0)]
    },
    "raising, falling": si.RegularGridInterpolator((X, Y[::-1]), np.dstack([GRID, -GRID])),
    "of a tuple": lambda z, table=si.RegularGridInterpolator((X, Y), GRID): table((z[0], z[1])),  # noqa: B008
    "interpn": lambda z: si.interpn((X, Y), GRID, z, bounds_error=False),
    "bivariate": lambda z: [SURFACE(*z)[0, 0], SURFACE.ev(*z), SURFACE(*z, dy=1, grid=False)],
}


def assert_equal_everywhere(function):
    """Where the table raises, compiled code gives NaN."""
    actual = evaluate(kernels_of(lambda x, u: function(x), 2), POINTS, np.zeros(1))
    expected = np.full_like(actual, np.nan)
    for row, point in zip(expected, POINTS, strict=True):
        if not isinstance(result := _or_error(function, point), ValueError):
            row[:] = np.ravel(result)
    assert np.isfinite(expected).mean() > 0.5
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-9)


def _or_error(function, point):
    try:
        return function(point)
    except ValueError as error:
        return error


@pytest.mark.parametrize("name", CURVES)
def test_curves(name):
    curve = CURVES[name]
    assert_equal_everywhere(lambda z: curve(z[0]))


@pytest.mark.parametrize("name", SURFACES)
def test_surfaces(name):
    assert_equal_everywhere(SURFACES[name])


def test_derivatives_are_the_spline_s():
    kernels = kernels_of(lambda x, u: SPLINE(x[0]) + SURFACE.ev(*x), 2)
    for x, y in RANDOM.uniform([X[0], Y[0]], [X[-1], Y[-1]], (20, 2)):
        jacobian, hessian = derivatives_at(kernels, [x, y], [1])
        slopes = [SPLINE(x, 1) + SURFACE.ev(x, y, 1), SURFACE.ev(x, y, 0, 1)]
        bends = [SPLINE(x, 2) + SURFACE.ev(x, y, 2), SURFACE.ev(x, y, 1, 1)]
        np.testing.assert_allclose([jacobian[0], hessian[0]], [slopes, bends], atol=1e-8)


def test_a_table_in_the_parameters_is_searched_as_it_is_at_run_time():
    layout = ParameterLayout({"gain": (), "table": (500, 2)})
    function = lambda x, u, p: np.interp(x, *p.table.T)  # noqa: E731
    assert len(traced(function, states=1, controls=0, layout=layout).graph.nodes) < 150
    kernels = kernels_of(function, 1, layout)
    for scale in (0.1, 1):
        table = np.c_[np.cumsum(scale * RANDOM.random(500)), RANDOM.normal(size=500)]
        points = np.r_[ALONG, table[:, 0], -1, 1e9]
        actual = evaluate(kernels, points[:, np.newaxis], np.r_[0, table.ravel()])
        np.testing.assert_allclose(actual[:, 0], np.interp(points, *table.T), atol=1e-12)


@pytest.mark.parametrize("size", [1000, 100_000])
def test_a_large_table_takes_few_nodes(size):
    knots = np.linspace(0, 1, size) ** 2
    spline = si.CubicSpline(knots, np.sin(knots))
    expression = traced(lambda x, u: spline(x[0]) + np.interp(x[1], knots, knots))
    assert len(expression.graph.nodes) < 200


def test_no_argument_reads_outside_a_table():
    wild = np.array([[np.nan], [np.inf], [-np.inf], [1e300], [-1e300]])
    actual = evaluate(kernels_of(lambda x, u: np.interp(x, X, V)), wild, np.zeros(1))
    np.testing.assert_array_equal(actual, np.interp(wild, X, V))


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x, u: si.CubicSpline([0, 1, 2], x)(0.5), "varying number to CubicSpline"),
        (lambda x, u: SPLINE.extend(SPLINE.c, SPLINE.x), "changes a CubicSpline"),
        (lambda x, u: si.interpn((X, Y), GRID, u, method="pchip"), "by 'pchip'"),
    ],
)
def test_what_has_no_rule_is_refused(function, reason):
    with pytest.raises(UntraceableError, match=reason):
        traced(function)


@pytest.mark.parametrize("count", [5, 9])
@pytest.mark.parametrize("holes", [[np.nan], [np.inf], [-np.inf, -np.inf], [np.inf, -np.inf]])
@pytest.mark.parametrize("first", [0, 2, 3])
def test_interp_beside_a_nan_or_an_infinity(count, holes, first):
    knots, values = np.arange(count, dtype=float), np.arange(count) ** 2.0
    values[first : first + len(holes)] = holes
    expression = traced(lambda x, u: np.interp(x[0], knots, values))
    points = np.r_[np.arange(-1, count + 1, 0.5), np.nan]
    actual = [interpret(expression, [each], [])[0] for each in points]
    np.testing.assert_array_equal(actual, np.interp(points, knots, values))


@pytest.mark.parametrize("kind", ["cubic", "quadratic", "linear"])
@pytest.mark.parametrize("where", [0, 1])
def test_interp1d_with_a_nan(kind, where):
    data = np.arange(6.0) ** [[1], [2]]
    data[where, 4] = np.nan
    table = si.interp1d(*data, kind, bounds_error=False)
    points = np.arange(-1, 6, 0.5)
    try:
        expression = traced(lambda x, u: table(x[0]))
    except UntraceableError:
        assert where == 0  # knots that do not rise
        return
    actual = [interpret(expression, [each], [])[0] for each in points]
    np.testing.assert_allclose(actual, table(points))
