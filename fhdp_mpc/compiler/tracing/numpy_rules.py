"""What NumPy's functions do with symbols. Those not named here take known numbers only."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from fhdp_mpc.compiler.tracing import linear_algebra, tables
from fhdp_mpc.compiler.tracing.arrays import (
    as_array,
    elementwise,
    entries,
    kind_in,
    laid_out,
    unboxed,
)
from fhdp_mpc.compiler.tracing.symbols import below, select

# NumPy's own code serves for these, on object arrays: it only moves, adds and multiplies.
REARRANGING = frozenset({
    np.append, np.array_split, np.atleast_1d, np.atleast_2d, np.atleast_3d, np.block,
    np.broadcast_arrays, np.broadcast_to, np.column_stack, np.concatenate, np.copy, np.delete,
    np.diag, np.diagflat, np.diagonal, np.dstack, np.expand_dims, np.flip, np.fliplr, np.flipud,
    np.hsplit, np.hstack, np.meshgrid, np.moveaxis, np.ndim, np.ravel, np.repeat, np.reshape,
    np.roll, np.shape, np.size, np.split, np.squeeze, np.stack, np.swapaxes, np.take, np.tile,
    np.transpose, np.tril, np.triu, np.vsplit, np.vstack,
})  # fmt: skip
ARITHMETIC = frozenset({np.cross, np.diff, np.outer})
# The order and rounding of their sums is the BLAS's choice, so there is none to reproduce.
PRODUCTS = frozenset({
    np.convolve, np.dot, np.einsum, np.inner, np.kron, np.linalg.multi_dot, np.matmul, np.tensordot,
})  # fmt: skip
# And for these on our arrays: it only uses their methods and operators.
BY_METHODS = frozenset({
    np.all, np.amax, np.amin, np.any, np.cumprod, np.cumsum, np.linalg.matmul,
    np.linalg.matrix_power, np.max, np.min, np.prod, np.ptp, np.sum, np.trace,
})  # fmt: skip


def _array(object: Any, dtype: Any = None, *, copy: bool | None = True, **layout: Any) -> Any:
    # Converting one of NumPy's own arrays would part it from its other names.
    is_kept = not copy and type(object) is np.ndarray and object.dtype.kind != "O"
    if not is_kept or (dtype is not None and object.dtype != dtype):
        object = as_array(object, dtype)
    return np.array(object, copy=copy or None, subok=True, **layout)


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return np.broadcast_to(as_array(fill_value, dtype), shape).copy()


def _full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    array = as_array(a)
    dtype = array.dtype if dtype is None else dtype
    if shape is not None:
        return _full(shape, fill_value, dtype)
    return as_array(laid_out(entries(_full(array.shape, fill_value, dtype)), [entries(array)]))


def _like(fill_value: float) -> Callable[..., Any]:
    return lambda a, *arguments, **options: _full_like(a, fill_value, *arguments, **options)


def _fill_diagonal(a: Any, val: Any) -> None:
    a[np.diag_indices(min(a.shape), a.ndim)] = val


def _copyto(dst: Any, src: Any) -> None:
    dst[...] = src


def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Any:
    array = as_array(arr)
    added = entries(as_array(values, array.dtype))
    return as_array(np.insert(entries(array).astype(object), obj, added, axis), array.dtype)


def _where(condition: Any, *choices: Any) -> Any:
    if not choices:
        return np.nonzero(np.asarray(condition).astype(bool))
    return elementwise(select, condition, *choices)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _clip(
    a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, min: Any = None, max: Any = None
) -> Any:
    result = as_array(a, copy=True)
    for limit, bound in zip([np.maximum, np.minimum] * 2, (a_min, a_max, min, max), strict=True):
        if bound is not None:
            result = limit(as_array(bound), result)  # at a tie of zeros, the second is kept
    if out is None:
        return unboxed(result)
    out[...] = result
    return out


def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    array = as_array(a, float)
    total = array.sum(axis=axis, keepdims=keepdims)
    return total / (array.size // total.size)


def _var(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _mean((as_array(a) - _mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)


def _polyval(p: Any, x: Any) -> Any:
    point = as_array(x)
    return reduce(lambda total, coefficient: total * point + coefficient, as_array(p), 0)


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    a, b = as_array(a), as_array(b)
    return ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b)) | (a == b)


def _sinc(x: Any) -> Any:
    angle = np.pi * as_array(x)
    series = 1 - angle**2 / 6 * (1 - angle**2 / 20)  # keeps the derivatives right near zero
    return unboxed(_where(elementwise(below, abs(angle), 1e-3), series, np.sin(angle) / angle))


def _round(a: Any, decimals: int = 0) -> Any:
    array, scale = as_array(a), 10.0 ** abs(decimals)
    rounded = np.rint(array * scale) / scale if decimals >= 0 else np.rint(array / scale) * scale
    return unboxed(as_array(rounded, kind_in(array)))


def _sorted(a: Any, axis: int | None = -1, kind: Any = None) -> tuple[Any, Any]:
    """The values and their places, by stable insertion. NaN goes last."""
    array = np.moveaxis(as_array(a).ravel() if axis is None else as_array(a), axis or 0, 0)
    rows = [(row, np.full(np.shape(row), place)) for place, row in enumerate(array)]
    for last in range(1, len(rows)):
        for at in range(last, 0, -1):
            left, right = rows[at - 1 : at + 1]
            swaps = (right[0] < left[0]) | (np.isnan(left[0]) & ~np.isnan(right[0]))
            rows[at - 1] = _where(swaps, right[0], left[0]), _where(swaps, right[1], left[1])
            rows[at] = _where(swaps, left[0], right[0]), _where(swaps, left[1], right[1])
    values, places = (np.moveaxis(np.stack(each), 0, axis or 0) for each in zip(*rows, strict=True))
    return values, places


def _place_of(beats: np.ufunc, a: Any, axis: int | None = None) -> Any:
    """`np.argmax` or `np.argmin`. The first NaN wins."""
    array = np.moveaxis(as_array(a).ravel() if axis is None else as_array(a), axis or 0, 0)
    best, place = array[0], np.zeros(array.shape[1:], np.int64)
    for index, row in enumerate(array[1:], 1):
        wins = (beats(row, best) | np.isnan(row)) & ~np.isnan(best)
        best, place = _where(wins, row, best), _where(wins, index, place)
    return unboxed(place)


def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    side = "left" if right else "right"
    if bins[-1] < bins[0]:
        return len(bins) - tables.searchsorted(bins[::-1], x, side)
    return tables.searchsorted(bins, x, side)


# These keep or change the arrays that they are given, so they apply to known numbers too.
ALIASING: dict[Any, Callable[..., Any]] = {
    np.asarray: partial(_array, copy=False),
    np.asanyarray: partial(_array, copy=False),
    np.ascontiguousarray: partial(_array, copy=False, ndmin=1, order="C"),
    np.fill_diagonal: _fill_diagonal,
    np.copyto: _copyto,
    np.clip: _clip,
}

RULES: dict[Any, Callable[..., Any]] = {
    np.array: _array,
    np.full: _full,
    np.full_like: _full_like,
    np.zeros_like: _like(0),
    np.empty_like: _like(0),
    np.ones_like: _like(1),
    np.insert: _insert,
    np.where: _where,
    np.select: _select,
    np.interp: tables.interp,
    np.searchsorted: tables.searchsorted,
    np.digitize: _digitize,
    np.sort: lambda *arguments, **options: _sorted(*arguments, **options)[0],
    np.argsort: lambda *arguments, **options: _sorted(*arguments, **options)[1],
    np.argmax: partial(_place_of, np.greater),
    np.argmin: partial(_place_of, np.less),
    np.mean: _mean,
    np.var: _var,
    np.std: lambda *arguments, **options: np.sqrt(_var(*arguments, **options)),
    np.vdot: lambda a, b: as_array(a).ravel() @ as_array(b).ravel(),
    np.polyval: _polyval,
    np.isclose: _isclose,
    np.allclose: lambda *arguments, **options: bool(_isclose(*arguments, **options).all()),
    np.array_equal: lambda a, b: np.shape(a) == np.shape(b) and bool((as_array(a) == b).all()),
    np.isscalar: np.isscalar,
    np.sinc: _sinc,
    np.round: _round,
    np.around: _round,
    np.linalg.solve: linear_algebra.solve,
    np.linalg.inv: linear_algebra.inv,
    np.linalg.det: linear_algebra.det,
    np.linalg.cholesky: linear_algebra.cholesky,
    np.linalg.norm: linear_algebra.norm,
}
