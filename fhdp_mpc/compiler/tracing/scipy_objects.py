"""Stand-ins for SciPy's interpolators, its and python-control's linear systems, and pandas' rows.

They are known by their modules' names, so that tracing imports none of those libraries.
"""

import itertools
import math
import sys
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NoReturn

import numpy as np

from fhdp_mpc.compiler.tracing import tables
from fhdp_mpc.compiler.tracing.arrays import as_array, lowered, mapped, varies
from fhdp_mpc.compiler.tracing.tape import current, refuse
from fhdp_mpc.problem.validation import Array

_PACKAGES = ("scipy.interpolate.", "scipy.signal._ltisys")
_CONTROL_SYSTEMS = ("control.statesp", "control.xferfcn")
_CHANGING_METHODS = ("extend", "insert_knot", "set_")
_SPLINE_DEGREES = {"slinear": 1, "cubic": 3, "quintic": 5}


class Standin:
    """An object, class or function of those libraries, which a model may read but not change."""

    def __init__(self, original: Any, copy: Callable[[Any], Any]) -> None:
        vars(self).update(_original=original, _copy=copy)

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._original, name)
        if name.startswith(_CHANGING_METHODS):
            self._refuse_change()
        if callable(value) and type(self._original).__name__ == "Series":
            refuse(f"it calls .{name} of a Series; do that outside the model")
        return Standin(value, self._copy) if callable(value) else self._copy(value)

    def _refuse_change(self, *arguments: Any) -> NoReturn:
        refuse(f"it changes a {type(self._original).__name__}; keep all state in x")

    __setattr__ = __setitem__ = _refuse_change

    def __getitem__(self, key: Any) -> Any:
        return self._copy(self._original[key])

    def __deepcopy__(self, memo: Any) -> "Standin":
        return self

    def __copy__(self) -> "Standin":
        return self

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        original = self._original
        arguments = mapped(_unwrapped, arguments)
        options = {name: mapped(_unwrapped, value) for name, value in options.items()}
        if not varies([arguments, *options.values()]):
            result = original(*arguments, **options)
            return mapped(self._fresh, result)
        owner = getattr(original, "__self__", original)
        name = getattr(original, "__name__", "__call__")
        kinds = [f"{kind.__name__}.{name}" for kind in type(owner).__mro__]
        rule = next(filter(None, map(_RULES.get, [*kinds, name])), None)
        if rule is None:
            subject = name if hasattr(original, "__name__") else type(original).__name__
            refuse(f"it gives a varying number to {subject}, which cannot be traced")
        return rule(owner, *arguments, **options)

    def _fresh(self, result: Any) -> Any:
        return as_array(result, copy=True) if type(result) is np.ndarray else self._copy(result)


def standin_for(value: Any, copy: Callable[[Any], Any]) -> Standin | None:
    """None for what is not of these libraries. `copy` makes the sandbox's copy of an attribute."""
    is_named = isinstance(value, type) or type(value).__name__ == "function"
    module = getattr(value if is_named else type(value), "__module__", None) or ""
    is_system = module in _CONTROL_SYSTEMS and "control.iosys" in sys.modules
    is_row = module.startswith("pandas") and type(value).__name__ == "Series"
    return Standin(value, copy) if is_system or is_row or module.startswith(_PACKAGES) else None


def _unwrapped(value: Any) -> Any:
    if type(value) is Standin:
        return value._original
    if isinstance(value, np.ndarray) and not varies(value):
        return np.array(lowered(value))
    return value


def _interpolate() -> Any:
    return sys.modules["scipy.interpolate"]


def _real(values: Any) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "iub" and array.dtype != np.float64:
        refuse(f"it reads a table of {array.dtype}; use float64")
    return array.astype(np.float64)


def _at_each(function: Callable[..., Any], *coordinates: Any, axis: int = 0) -> Any:
    """`function` of each point. The points' axes go at `axis` among those of a value."""
    arrays = np.broadcast_arrays(*(as_array(each, float) for each in coordinates))
    shape = arrays[0].shape
    values = as_array([function(*(each[at] for each in arrays)) for at in np.ndindex(shape)])
    values = values.reshape(shape + values.shape[1:])
    return np.moveaxis(values, range(len(shape)), range(axis, axis + len(shape)))


def _outside(x: Any, knots: Array) -> Any:
    return (x < knots[0]) | (x > knots[-1])


def _unless(condition: Any, fill: Any, value: Any) -> Any:
    return np.where(condition, as_array(fill, float), value)


def _check_bounds(is_outside: Any) -> None:
    """Where SciPy raises, the table is NaN, unless a `try` may catch that."""
    if current().catches and is_outside:
        raise current().own(ValueError("A value is out of the table's bounds."))


def _curve(breaks: Array, coefficients: Array, extrapolate: Any) -> Callable[[Any], Any]:
    """A piecewise polynomial of one variable, with `coefficients` as [power][interval]."""
    if (np.diff(breaks) < 0).any():
        refuse("it reads a piecewise polynomial whose breakpoints fall")
    jumps = _has_jumps(breaks, coefficients)

    def at(x: Any) -> Any:
        if extrapolate == "periodic":
            x = breaks[0] + (x - breaks[0]) % (breaks[-1] - breaks[0])
        value = tables.piecewise([breaks], coefficients, [x], jumps=jumps)
        if len(coefficients) == 1:
            value = _unless(np.isnan(x), np.nan, value)
        return value if extrapolate else _unless(_outside(x, breaks), np.nan, value)

    return at


def _has_jumps(breaks: Array, coefficients: Array) -> bool:
    widths = np.diff(breaks).reshape(-1, *[1] * (coefficients.ndim - 2))
    ends = np.sum([each * widths**power for power, each in enumerate(coefficients)], axis=0)
    gaps = np.abs(ends[:-1] - coefficients[0, 1:])
    return not (gaps <= 1e-12 * np.abs(coefficients[0]).max()).all()


def _taylor(derivative: Callable[..., Any], degrees: Sequence[int]) -> Array:
    """Coefficients as [powers][cells], from a spline's `derivative(orders)` at cells' corners."""
    terms = [
        _real(derivative(orders)) / math.prod(map(math.factorial, orders))
        for orders in itertools.product(*(range(degree + 1) for degree in degrees))
    ]
    return np.reshape(terms, (*(degree + 1 for degree in degrees), *terms[0].shape))


def _ppoly(spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    extrapolate = spline.extrapolate if extrapolate is None else extrapolate
    coefficients = _real((spline.derivative(nu) if nu else spline).c)[::-1]
    return _at_each(_curve(_real(spline.x), coefficients, extrapolate), x, axis=spline.axis)


def _bspline(spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    extrapolate = spline.extrapolate if extrapolate is None else extrapolate
    breaks, degree = np.unique(spline.t[spline.k : len(spline.t) - spline.k]), spline.k
    if degree == 0:  # its last knot may start a step of its own
        breaks = np.r_[breaks, breaks[-1]]
    coefficients = _taylor(
        lambda orders: np.moveaxis(spline(breaks[:-1], nu + orders[0]), spline.axis, 0),
        [max(degree - nu, 0)],
    )
    return _at_each(_curve(breaks, coefficients, extrapolate), x, axis=spline.axis)


def _splev(_: Any, x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    if varies(tck):
        refuse("it gives splev a spline that varies; use np.interp")
    spline = _interpolate().BSpline(*tck) if isinstance(tck, tuple | list) else tck
    ends, x = spline.t[[spline.k, -spline.k - 1]], as_array(x, float)
    _check_bounds((ext == 2) & _outside(x, ends).any())
    value = _bspline(spline, np.clip(x, *ends) if ext == 3 and not der else x, der, True)
    return _unless(_outside(x, ends), 0 if ext == 1 else np.nan, value) if ext in (1, 2) else value


def _univariate(spline: Any, x: Any, nu: int = 0, ext: Any = None) -> Any:
    ext = spline.ext if ext is None else ext
    modes = ("extrapolate", "zeros", "raise", "const")
    knots, coefficients = spline.get_knots(), spline.get_coeffs()
    degree = len(coefficients) - len(knots) + 1
    tck = np.pad(knots, degree, "edge"), coefficients, degree
    return _splev(None, x, tck, nu, modes.index(ext) if ext in modes else ext)


def _interp1d(table: Any, x: Any) -> Any:
    knots, values = _real(table.x), np.moveaxis(_real(table.y), table.axis, 0)
    shape, kind = values.shape[1:], table._kind

    def inside(x: Any) -> Any:
        if kind == "spline" and np.isnan(knots).any() | np.isnan(values).any():
            return np.full(shape, np.nan)  # SciPy then fits a dummy, and hides what it gives
        if kind == "spline":
            return _bspline(table._spline, x).reshape(shape)
        if kind == "linear":
            slopes = (np.diff(values, axis=0).T / np.diff(knots)).T
            if not table._extrapolate and not shape:
                return tables.interp(x, knots, values)
            return _curve(knots, np.stack([values[:-1], slopes]), True)(x)
        edges = {"previous": knots[1:], "next": knots[:-1]}.get(
            kind, knots[1:] / 2 + knots[:-1] / 2
        )
        edges = np.nextafter(edges, np.inf) if kind in ("next", "nearest") else edges
        return tables.entry(values, tables.rank(edges, x, jumps=True) if len(edges) else 0)

    def at(x: Any) -> Any:
        if table._extrapolate:
            beyond = {"previous": x < knots[0], "next": x > knots[-1]}.get(kind, False)
            return _unless(beyond, np.nan, inside(x))
        _check_bounds(table.bounds_error & _outside(x, knots))
        fills = table._fill_value_below, table._fill_value_above
        low, high = (np.nan if table.bounds_error else np.resize(each, shape) for each in fills)
        return _unless(x < knots[0], low, _unless(x > knots[-1], high, inside(x)))

    return _at_each(at, x, axis=table.axis)


def _surface(spline: Any, nu: Any) -> Callable[..., Any]:
    """An `NdBSpline`'s derivative of the orders `nu`, as a function of one point."""
    pairs = list(zip(spline.t, spline.k, strict=True))
    breaks = [np.unique(knots[degree : len(knots) - degree]) for knots, degree in pairs]
    corners = np.stack(np.meshgrid(*(each[:-1] for each in breaks), indexing="ij"), axis=-1)
    degrees = np.maximum(np.subtract(spline.k, nu), 0)
    coefficients = _taylor(lambda orders: spline(corners, nu=np.add(orders, nu)), degrees)
    return lambda *point: tables.piecewise(breaks, coefficients, point, jumps=not degrees.all())


def _regular_grid(table: Any, xi: Any, method: str | None = None, *, nu: Any = None) -> Any:
    grid, method = [_real(along) for along in table.grid], method or table.method
    if isinstance(xi, tuple) and len(xi) == len(grid) > 1:
        coordinates = list(xi)
    else:
        points = as_array(xi[0] if isinstance(xi, tuple) and len(xi) == 1 else xi, float)
        points = points.reshape(-1, len(grid)) if points.ndim == 1 else points
        coordinates = [points[..., axis] for axis in range(points.shape[-1])]
    if method in ("linear", "nearest") and nu is None:
        values = _real(table.values)

        def inside(*point: Any) -> Any:
            return tables.on_grid(grid, values, point, nearest=method == "nearest")

    elif method in _SPLINE_DEGREES:
        spline = table._spline if method == table.method else table._construct_spline(method)
        inside = _surface(spline, [0] * len(grid) if nu is None else nu)
    else:
        refuse(f"it reads a RegularGridInterpolator by {method!r}; use 'linear' or 'cubic'")
    fill = np.nan if table.bounds_error else table.fill_value

    def at(*point: Any) -> Any:
        _check_bounds(table.bounds_error & reduce(np.logical_or, map(_outside, point, grid)))
        value = inside(*point)
        if method == "nearest":
            value = _unless(reduce(np.logical_or, map(np.isnan, point)), np.nan, value)
        if fill is None:
            return value
        return _unless(reduce(np.logical_or, map(_outside, point, grid)), fill, value)

    return _at_each(at, *coordinates)


def _interpn(_: Any, points: Any, values: Any, xi: Any, *arguments: Any, **options: Any) -> Any:
    if varies([points, values]):
        refuse("it gives interpn a table that varies; use np.interp")
    options |= dict(zip(("method", "bounds_error", "fill_value"), arguments, strict=False))
    return _regular_grid(_interpolate().RegularGridInterpolator(points, values, **options), xi)


def _bivariate(spline: Any, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True) -> Any:
    knots, degrees = spline.get_knots(), spline.degrees
    shape = [len(each) - degree - 1 for each, degree in zip(knots, degrees, strict=True)]
    tensor = _interpolate().NdBSpline(tuple(knots), spline.get_coeffs().reshape(shape), degrees)
    x, y = (
        np.clip(as_array(at, float), each[0], each[-1])
        for at, each in zip((x, y), knots, strict=True)
    )
    if grid:
        x, y = np.reshape(x, (-1, 1)), np.reshape(y, (1, -1))
    return _at_each(_surface(tensor, [dx, dy]), x, y)


_RULES: dict[str, Callable[..., Any]] = {
    "PPoly.__call__": _ppoly,
    "BSpline.__call__": _bspline,
    "UnivariateSpline.__call__": _univariate,
    "interp1d.__call__": _interp1d,
    "RegularGridInterpolator.__call__": _regular_grid,
    "RectBivariateSpline.__call__": _bivariate,
    "RectBivariateSpline.ev": partial(_bivariate, grid=False),
    "splev": _splev,
    "interpn": _interpn,
}
