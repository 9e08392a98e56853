"""The kernels of a function that cannot be compiled, as calls back into Python."""

import contextvars
import ctypes
import functools
import warnings
from collections.abc import Callable, Generator, Iterable
from typing import Any

import numpy as np

from fhdp_mpc.compiler import seam
from fhdp_mpc.compiler.noise import is_noisy
from fhdp_mpc.compiler.seam import HAS_RAISED, LANES, MODEL_PRECISION, Curvature, padded
from fhdp_mpc.compiler.tracing.errors import definition
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.validation import Array

_FLOAT32_PRECISION = 6e-8
# Relative to their centre. Sigma points any closer see mostly float32's rounding.
_LEAST_FLOAT32_OFFSET = 3e-4
_LARGEST_USUAL_SIZE = 10  # so that one stray iterate does not set off the warning
# When to probe for noise. The first centre may be a special point, such as the origin.
_PROBED_LOOKS = (1, 40)
# A stage with more points than this is a large batch by itself.
_MOST_POINTS_AHEAD = 2_000
# What a function raises for a point that it has no value at.
_DOMAIN_ERRORS = (ValueError, ArithmeticError, AssertionError)


class Mailbox:
    """What the callbacks of one solver have to tell it.

    No exception can pass through the core's frames. So one is posted here, every black box gives
    NaN from then on, the core stops, and its caller raises the exception.

    Attributes:
        signals: What the core reads: see `seam.HAS_RAISED`.
        domain: Bounds on z. Beyond them, a function that raises is taken to give NaN.
        has_fixed_points: The user has chosen how far apart the sigma points lie.
        centres_ahead: Gives each stage's centre, and its row of parameters.
    """

    def __init__(self) -> None:
        self.signals = np.zeros(2)
        self.errors: list[BaseException] = []
        self.domain: tuple[Any, Any] = (-np.inf, np.inf)
        self.has_fixed_points = False
        self.centres_ahead: Callable[[], tuple[Array, list[Array]]] = lambda: (np.zeros(0), [])
        self._callbacks: list[Any] = []

    def raise_errors(self) -> None:
        if self.errors:
            error = self.errors[0]
            self.signals[HAS_RAISED] = 0
            self.errors.clear()
            raise error

    def kernel(self, arity: int, function: Callable[..., None]) -> int:
        """The address of a kernel that calls `function`. It lives as long as this mailbox."""
        server = _serve(arity, function, self.errors, self.signals)
        next(server)
        self._callbacks.append(seam.KERNEL(server.send))
        return ctypes.cast(self._callbacks[-1], ctypes.c_void_p).value or 0


class BlackBoxKernels:
    """See `seam.Kernels`. `evaluate` takes rows of points, and a row of parameters."""

    def __init__(
        self,
        source: UserFunction,
        evaluate: Callable[[Array, Array], Array],
        sizes: tuple[int, int, int],
        used: Iterable[int],
        mailbox: Mailbox,
    ) -> None:
        self._function, self._call, self._mailbox = source, evaluate, mailbox
        self._point_size, self._parameter_size, self.size = sizes
        self.used = self.nonlinear = self.coupled = frozenset(used)
        self._is_float32 = False  # until its results show it
        self._looks = 0
        self._has_warned = False
        self._ahead: dict[tuple[int, bytes], Array] = {}  # results by parameters and centre
        self._ahead_steps = b""

    def values(self) -> int:
        return self._mailbox.kernel(len(seam.VALUES), self._values)

    def sigma(self, curvature: Curvature) -> int:
        return self._mailbox.kernel(len(seam.SIGMA), functools.partial(self._sigma, curvature))

    def _evaluate(self, points: Array, parameters: int) -> Array:
        """The function at each row of `points`. It never sees a row that is not finite."""
        results, mailbox = np.full((len(points), self.size), np.nan), self._mailbox
        usable = np.isfinite(points).all(axis=1)
        if mailbox.errors or not usable.any():
            return results
        row = _view(parameters, self._parameter_size)
        try:
            results[usable] = self._call(points[usable], row)
        except _DOMAIN_ERRORS:
            inside = ((mailbox.domain[0] <= points) & (points <= mailbox.domain[1])).all(axis=1)
            if inside[usable].all():
                raise
            if (usable & inside).any():
                results[usable & inside] = self._call(points[usable & inside], row)
        return results

    def _around(self, centre: Array, steps: Array, parameters: int) -> Array:
        """The function at centre + steps. A vectorised one gets all stages' points in one call."""
        if not self._function.vectorized or len(steps) > _MOST_POINTS_AHEAD:
            return self._evaluate(centre + steps, parameters)
        key = self._key(centre, parameters)
        if key in self._ahead and steps.tobytes() == self._ahead_steps:
            return self._ahead[key]
        groups = self._centres_by_parameters()
        if not any(key in centres for _, centres in groups):
            return self._evaluate(centre + steps, parameters)
        self._ahead, self._ahead_steps = {}, steps.tobytes()
        for row, centres in groups:
            points = np.array(list(centres.values()))[:, np.newaxis] + steps
            results = self._evaluate(points.reshape(-1, self._point_size), row.ctypes.data)
            self._ahead.update(zip(centres, results.reshape(*points.shape[:2], -1), strict=True))
        return self._ahead[key]

    def _centres_by_parameters(self) -> list[tuple[Array, dict[tuple[int, bytes], Array]]]:
        """Each run of stages that can share a `p`: its row of parameters, and its centres."""
        groups: list[tuple[Array, dict[tuple[int, bytes], Array]]] = []
        for centre, row in zip(*self._mailbox.centres_ahead(), strict=True):
            last, address = groups[-1][0] if groups else None, row.ctypes.data
            if last is None or (
                self._function.takes_parameters
                and address != last.ctypes.data
                and not np.array_equal(row, last)
            ):
                groups.append((row, {}))
            groups[-1][1][self._key(centre, address)] = centre
        return groups

    def _key(self, centre: Array, parameters: int) -> tuple[int, bytes]:
        return parameters if self._function.takes_parameters else 0, centre.tobytes()

    def _note_precision(self, centre: Array, steps: Array, parameters: int, results: Array) -> None:
        """Results at points that lie close together show it, whatever their dtype."""
        if self._is_float32 or self._looks >= max(_PROBED_LOOKS) or not np.isfinite(results).all():
            return
        self._looks += 1
        varying = results[:, (results != results[0]).any(axis=0)]
        if (varying == varying.astype(np.float32)).all():
            # Round numbers would prove nothing.
            self._is_float32 = bool((np.frexp(varying)[0] * 2**16 % 1).any())
        if not self._is_float32 and self._looks in _PROBED_LOOKS:
            evaluate = functools.partial(self._evaluate, parameters=parameters)
            self._is_float32 = is_noisy(evaluate, centre, np.abs(steps).max(axis=0))
        if self._is_float32:
            self._mailbox.signals[MODEL_PRECISION] = _FLOAT32_PRECISION

    def _check_spread(self, centre: Array, offsets: Array) -> None:
        size = min(np.abs(centre).max(), _LARGEST_USUAL_SIZE)
        if self._has_warned or np.abs(offsets).max() > _LEAST_FLOAT32_OFFSET * size:
            return
        self._has_warned = True
        warnings.warn_explicit(
            f"{self._function.name} computes in float32, whose rounding drowns sigma points this "
            "close together. Compute in float64, leave the covariance at its default, or use "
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
        self._ahead = {}  # a new plan, and perhaps a new model
        batch = _read(points, count, self._point_size, point_stride)
        _write(outputs, self._evaluate(batch, parameters), output_stride)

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
        results = self._around(point, steps, parameters)
        self._note_precision(point, steps, parameters, results)
        if self._is_float32 and self._mailbox.has_fixed_points:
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
    arity: int, kernel: Callable[..., None], errors: list[BaseException], signals: Array
) -> Generator[None, int, None]:
    """Run `kernel` on each pointer that is sent.

    A generator resumes inside its `try`. A function would start outside it, and that is just
    where a Ctrl-C pressed during compiled code lands, for ctypes to swallow.
    """
    unpack = (ctypes.c_int64 * arity).from_address

    def run(arguments: int) -> None:
        np.seterr(all="ignore")  # trial steps may well overflow
        kernel(*unpack(arguments))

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
            signals[HAS_RAISED] = 1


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
