"""The kernels of a function that cannot be compiled, as calls back into Python."""

import contextvars
import ctypes
import warnings
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from fhdp_mpc.compiler import seam
from fhdp_mpc.compiler.seam import LANES, Curvature, padded
from fhdp_mpc.compiler.tracing.errors import definition
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.parameters import ParameterLayout
from fhdp_mpc.problem.validation import Array

MAX_DIFFERENCE_POINTS = 20_000
# Relative steps of finite differences: near ε^¼, which suits second derivatives.
_DIFFERENCE_STEP, _FLOAT32_DIFFERENCE_STEP = 1e-4, 1e-2
# Relative to their centre. Sigma points any closer see mostly float32's rounding.
_LEAST_FLOAT32_OFFSET = 3e-4
_LARGEST_USUAL_SIZE = 10  # so that one wild iterate does not set off the warning


class BlackBoxKernels:
    """See `seam.Kernels`.

    No exception can pass through the solver's frames. So one is put in `errors`, every kernel
    that shares that list gives NaN from then on, and the list's owner raises it afterwards.
    """

    def __init__(
        self,
        function: UserFunction,
        sizes: tuple[int, int, int],
        layout: ParameterLayout,
        errors: list[BaseException],
    ) -> None:
        self._function, self._layout, self._errors = function, layout, errors
        self._state_size, control_size, self.size = sizes
        self._point_size = self._state_size + control_size
        self.used = self.nonlinear = frozenset(
            range(self._point_size if function.takes_control else self._state_size)
        )
        self._callbacks: list[Any] = []
        self._is_float32: bool | None = None  # until its results show
        self._has_warned = False

    def values(self) -> int:
        return self._callback(seam.VALUES, self._values)

    def derivatives(self, *, curvature: bool) -> int:
        count = len(self.used) * (len(self.used) + 1) + 1
        if curvature and count > MAX_DIFFERENCE_POINTS:
            is_cost = "cost" in self._function.name
            raise ValueError(
                f"The black box {self._function.name} needs {count:,} points a stage for second "
                f"differences, and the limit is {MAX_DIFFERENCE_POINTS:,}. "
                + ("Use a QuadraticCost." if is_cost else "Use DDP(gauss_newton=True).")
            )
        directions = _difference_directions(self._point_size, len(self.used), curvature)
        return self._callback(seam.DERIVATIVES, self._derivatives, directions, curvature)

    def sigma(self, curvature: Curvature) -> int:
        return self._callback(seam.SIGMA, self._sigma, curvature)

    def _callback(self, names: tuple[str, ...], kernel: Callable[..., None], *extra: Any) -> int:
        server = _serve(len(names), kernel, extra, self._errors)
        next(server)
        self._callbacks.append(seam.KERNEL(server.send))
        return ctypes.cast(self._callbacks[-1], ctypes.c_void_p).value or 0

    def _evaluate(self, points: Array, parameters: int) -> Array:
        """The function at each row of `points`. It never sees a row that is not finite."""
        results = np.full((len(points), self.size), np.nan)
        usable = np.isfinite(points).all(axis=1)
        if self._errors or not usable.any():
            return results
        try:
            results[usable] = self._call(points[usable], _view(parameters, self._layout.size))
        except BaseException as error:
            self._errors.append(error)
        return results

    def _call(self, points: Array, parameters: Array) -> Array:
        """Each call gets a `p` of its own, which it may change."""
        function, unpack, n = self._function, self._layout.unpack, self._state_size
        if function.vectorized or not function.takes_parameters:
            return function.batch(points[:, :n], points[:, n:], unpack(parameters))
        return np.array([function(point[:n], point[n:], unpack(parameters)) for point in points])

    def _note_precision(self, results: Array) -> None:
        """Results at points that lie close together show it, whatever their dtype."""
        if self._is_float32 is None and np.isfinite(results).all():
            varying = results[:, (results != results[0]).any(axis=0)]
            if (varying != varying.astype(np.float32)).any():
                self._is_float32 = False
            elif (np.frexp(varying)[0] * 2**16 % 1).any():  # round numbers would prove nothing
                self._is_float32 = True

    def _check_spread(self, centre: Array, offsets: Array) -> None:
        size = min(np.abs(centre).max(), _LARGEST_USUAL_SIZE)
        if self._has_warned or np.abs(offsets).max() > _LEAST_FLOAT32_OFFSET * size:
            return
        self._has_warned = True
        warnings.warn_explicit(
            f"{self._function.name} computes in float32, whose rounding drowns sigma points this "
            "close together. Compute in float64, or use "
            "SPDP(gauss_newton=True, covariance=1e-3, covariance_decay=1).",
            UserWarning,
            *definition(self._function.function),
        )

    def _values(
        self,
        parameters: int,
        points: int,
        point_stride: int,
        outputs: int,
        output_stride: int,
        count: int,
    ) -> None:
        batch = _read(points, count, self._point_size, point_stride)
        _write(outputs, self._evaluate(batch, parameters), output_stride)

    def _derivatives(
        self,
        directions: Array,
        curvature: bool,
        parameters: int,
        centre: int,
        _identity: int,
        weights: int,
        jacobian: int,
        hessian: int,
        count: int,
    ) -> None:
        point, used = _view(centre, count), len(self.used)
        step = _FLOAT32_DIFFERENCE_STEP if self._is_float32 else _DIFFERENCE_STEP
        steps = step * np.maximum(1, np.abs(point))
        offsets = np.vstack([directions, -directions, np.zeros((int(curvature), count))]) * steps
        results = self._evaluate(point + offsets, parameters)
        self._note_precision(results)
        ahead, behind = results[: len(directions)], results[len(directions) : 2 * len(directions)]
        slopes = _view(jacobian, self.size, padded(count))
        slopes[:] = 0
        slopes[:, :used] = (ahead[:used] - behind[:used]).T / (2 * steps[:used])
        if curvature:
            bends = (ahead + behind - 2 * results[-1]) @ _view(weights, self.size)
            rows, columns = np.triu_indices(used, 1)
            second = np.diag(bends[:used])
            second[rows, columns] = (bends[used:] - bends[rows] - bends[columns]) / 2
            second[columns, rows] = second[rows, columns]
            second /= np.outer(steps[:used], steps[:used])
            _view(hessian, used, padded(count))[:, :used] += second

    def _sigma(
        self,
        kind: Curvature,
        parameters: int,
        centre: int,
        offsets: int,
        reference: int,
        weights: int,
        curvature: int,
        changes: int,
        scores: int,
        count: int,
    ) -> None:
        size, point_size = self.size, self._point_size
        point = _view(centre, point_size)
        steps = _read(offsets, count, point_size, LANES * point_size)
        results = self._evaluate(point + steps, parameters)
        self._note_precision(results)
        if self._is_float32:
            self._check_spread(point, steps)
        change = results - _view(reference, size)
        slope = _view(weights, size)
        if kind is Curvature.MATRIX:
            slope = slope + change @ _view(curvature, size, padded(size))[:, :size] / 2
        elif kind is Curvature.DIAGONAL:
            slope = slope + change * _view(curvature, size) / 2
        _write(changes, change, LANES * size)
        _write(scores, (slope * change).sum(axis=1, keepdims=True), LANES)


def _serve(
    arity: int, kernel: Callable[..., None], extra: tuple[Any, ...], errors: list[BaseException]
) -> Generator[None, int, None]:
    """Run `kernel` on each pointer that is sent.

    A generator resumes inside its `try`. A function would start outside it, and that is just
    where a Ctrl-C pressed during compiled code lands, for ctypes to swallow.
    """
    unpack = (ctypes.c_int64 * arity).from_address

    def run(arguments: int) -> None:
        np.seterr(all="ignore")  # trial steps may well overflow
        kernel(*extra, *unpack(arguments))

    while True:
        try:
            while True:
                arguments = yield
                # Unlike `np.errstate`, a context is restored wherever Ctrl-C lands.
                contextvars.copy_context().run(run, arguments)
        except GeneratorExit:
            return
        except BaseException as error:
            errors.append(error)


def _difference_directions(point_size: int, used: int, curvature: bool) -> Array:
    """The axes, and for second derivatives the sum of each two."""
    axes = np.eye(used, point_size)
    rows, columns = np.triu_indices(used if curvature else 0, 1)
    return np.vstack([axes, axes[rows] + axes[columns]])


def _view(address: int, *shape: int) -> Array:
    doubles = shape[0] * (shape[1] if len(shape) > 1 else 1)
    memory: Any = (ctypes.c_double * doubles).from_address(address)
    return np.ndarray(shape, np.float64, memory)


def _blocks(address: int, count: int, size: int, stride: int) -> Array:
    """A batch in memory, as [block][lane][entry]."""
    blocks = padded(count) // LANES
    memory = _view(address, (blocks - 1) * stride + LANES * size)
    return np.ndarray((blocks, LANES, size), np.float64, memory, 0, (8 * stride, 8, 8 * LANES))


def _read(address: int, count: int, size: int, stride: int) -> Array:
    return _blocks(address, count, size, stride).reshape(-1, size)[:count]


def _write(address: int, rows: Array, stride: int) -> None:
    count, size = rows.shape
    whole = np.zeros((padded(count), size))
    whole[:count] = rows
    _blocks(address, count, size, stride)[:] = whole.reshape(-1, LANES, size)
