"""Arrays that can hold symbols, and the conversions to and from NumPy's own."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from fhdp_mpc.compiler.storage import Constants, Stored
from fhdp_mpc.compiler.tracing.errors import WRITES_TO_FROZEN
from fhdp_mpc.compiler.tracing.symbols import (
    NUMBERS,
    Symbol,
    as_text,
    cast,
    compute,
    concrete,
    exact_kind,
    is_mixed,
    kind_of,
    mixture_of,
    node_of,
    select,
    widened,
)
from fhdp_mpc.compiler.tracing.tape import MAX_NODES, current, refuse

_PLACE = operator.attrgetter("place")


def _as_function(function: Callable[..., Any]) -> Any:
    return lambda self, *arguments, **options: function(self, *arguments, **options)


def _refused(name: str) -> Any:
    def method(*arguments: Any, **options: Any) -> NoReturn:
        refuse(f"it uses .{name} of an array")

    return method


class SymbolicArray(np.ndarray):
    """An object array that passes for a numeric one. Its entries are all of one NumPy kind.

    Every float64 array in a trace is one, even with no symbol in it yet, so that it can be filled.
    """

    __array_priority__ = 100.0

    @property
    def dtype(self) -> Any:
        """That of np.array([max(0, x), 1]) depends on x, so asking may fork the path."""
        return np.dtype(exact_kind(entries(self).flat[0]) if self.size else np.float64)

    @property
    def flat(self) -> Any:
        """Unlike NumPy's iterator, this converts what is written through it."""
        if not self.flags.c_contiguous:
            refuse("it uses .flat of a strided array; use .ravel()")
        return self.reshape(-1)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return current().dispatch.call_ufunc(ufunc, method, *inputs, **options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return current().dispatch.call_function(function, *arguments, **options)

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(_known_index(index))

    def __setitem__(self, index: Any, value: Any) -> None:
        if not self.flags.writeable:
            refuse(WRITES_TO_FROZEN)
        values = as_array(value, self.dtype)
        if _is_mask(index) and index.shape == self.shape and values.ndim == 0:
            index, values = ..., elementwise(select, index, values, self)
        target, index = entries(self), _known_index(index)
        is_part = isinstance(target[index], np.ndarray)
        target[index] = entries(values) if is_part else entries(values).item()

    def astype(self, dtype: Any, *, copy: bool = True) -> Any:  # type: ignore[override]
        return as_array(self, dtype, copy=copy)

    def clip(self, min: Any = None, max: Any = None, out: Any = None) -> Any:  # type: ignore[override]
        return np.clip(self, min, max, out=out)  # before NumPy 2.1, it knows them by other names

    def fill(self, value: Any) -> None:
        self[...] = value

    def sort(self, axis: Any = -1) -> None:  # type: ignore[override]
        self[...] = np.sort(self, axis)

    def item(self, *index: Any) -> Any:
        return compute("positive", _as_python, entries(self).item(*index))

    def tolist(self) -> Any:
        return [self[row, ...].tolist() for row in range(len(self))] if self.ndim else self.item()

    real = property(lambda self: self)
    imag = property(np.zeros_like)
    __pow__ = _as_function(np.power)  # NumPy's shortcuts depend on the true dtype
    argmax = _as_function(np.argmax)
    argmin = _as_function(np.argmin)
    argsort = _as_function(np.argsort)
    dot = _as_function(np.dot)
    mean = _as_function(np.mean)
    round = _as_function(np.round)
    std = _as_function(np.std)
    var = _as_function(np.var)
    put = _refused("put")
    resize = _refused("resize")
    tobytes = _refused("tobytes")
    view = _refused("view")
    __str__ = __format__ = as_text

    def __repr__(self) -> str:
        return f"<array of shape {self.shape}>"


class ArrayHolder:
    """Stands for another library's matrix, which NumPy takes for its `array`."""

    array: Any

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return entries(self.array).copy()


def entries(array: np.ndarray) -> np.ndarray:
    """A view that NumPy treats as any other array."""
    return np.ndarray.view(array, np.ndarray)


def as_array(value: Any, dtype: Any = None, *, copy: bool = False) -> Any:
    """`np.asarray`: a `SymbolicArray`, unless its numbers are known, and many or not float64."""
    array = value if isinstance(value, SymbolicArray) else np.asarray(value)
    if current().widens and (dtype is not None or entries(array).dtype != object):
        dtype = widened(np.dtype(array.dtype if dtype is None else dtype).type)
    if isinstance(array, SymbolicArray) and (
        dtype is None or (np.dtype(kind_in(array)) == dtype and not _is_mixed(array))
    ):
        return array.copy("K") if copy else array
    array = entries(array)
    if array.dtype != object:
        array = array.astype(array.dtype if dtype is None else dtype, copy=copy)
        if array.dtype != np.float64 or array.size > MAX_NODES:
            return array
        numbers, kind = list(array.flat), np.float64
    else:
        numbers = [_number(entry) for entry in array.flat]
        kinds = set(map(kind_of, numbers)) or {float}
        kind = (np.result_type(*kinds) if dtype is None else np.dtype(dtype)).type
        if kind is not np.float64 and Symbol not in map(type, numbers):
            return np.array(numbers, kind).reshape(array.shape)
        if dtype is None and (mixed := mixture_of(numbers)):
            numbers = [Symbol(node_of(number), kind, mixed) for number in numbers]
        else:
            numbers = [cast(number, kind) for number in numbers]
    return laid_out(_filled(numbers, array.shape), [array]).view(SymbolicArray)


def kind_in(array: np.ndarray) -> type:
    """The type of its entries; the widest, where that depends on the path."""
    if not isinstance(array, SymbolicArray):
        return array.dtype.type
    return kind_of(entries(array).flat[0]) if array.size else np.float64


def _is_mixed(array: np.ndarray) -> bool:
    return array.size > 0 and is_mixed(entries(array).flat[0])


def laid_out(result: np.ndarray, sources: list[np.ndarray]) -> np.ndarray:
    """In the order in memory that NumPy would give it, which decides whether `ravel` copies."""
    if result.ndim < 2 or all(each.flags.c_contiguous for each in sources):
        return result
    kinds = [None] * len(sources) + [np.dtype(object)]
    flags: Any = ["refs_ok", "zerosize_ok"]
    array = np.nditer([*sources, None], flags, op_dtypes=kinds).operands[-1]
    array[...] = result
    return array


def elementwise(function: Callable[..., Any], *operands: Any) -> Any:
    """Broadcast a function of single numbers over `operands`."""
    sources = list(map(_operand, operands))
    broadcast = np.broadcast(*sources)
    current().spend(broadcast.size)
    result = _filled([function(*numbers) for numbers in broadcast], broadcast.shape)
    return as_array(laid_out(result, sources))


def unboxed(value: Any) -> Any:
    """The number in an array with no axes, as NumPy's functions return it."""
    return value[()] if isinstance(value, np.ndarray) and value.ndim == 0 else value


def varies(value: Any) -> bool:
    """Whether there is a symbol in `value`."""
    if isinstance(value, np.ndarray):
        return entries(value).dtype == object and any(map(varies, entries(value).flat))
    if isinstance(value, list | tuple):
        return any(map(varies, value))
    return type(value) is Symbol or issubclass(type(value), ArrayHolder)


def mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply `function` to the leaves of nested lists and tuples."""
    if not isinstance(value, list | tuple):
        return function(value)
    leaves = [mapped(function, each) for each in value]
    return tuple.__new__(type(value), leaves) if isinstance(value, tuple) else leaves


def lowered(value: Any) -> Any:
    """A `SymbolicArray` of known numbers as NumPy's own: read-only, because it is a copy."""
    if not isinstance(value, SymbolicArray):
        return value
    array: np.ndarray = entries(value).astype(kind_in(value))
    array.flags.writeable = False
    return array


def stored(array: Any) -> Stored | None:
    """Where a kernel can read `array`: if it is constant, or a strided part of the parameters."""
    if not varies(array):
        numbers = np.array(lowered(array), np.float64, order="C")
        strides = tuple(stride // numbers.itemsize for stride in numbers.strides)
        return Stored(Constants(numbers), 0, numbers.shape, strides)
    try:
        places = np.fromiter(map(_PLACE, entries(array).flat), np.int64).reshape(array.shape)
    except AttributeError:
        return None
    start = int(places.flat[0])
    seconds = (np.take(places, min(1, size - 1), axis) for axis, size in enumerate(places.shape))
    result = Stored(None, start, array.shape, tuple(int(each.flat[0]) - start for each in seconds))
    return result if np.array_equal(result.indices(), places) else None


def _operand(value: Any) -> np.ndarray:
    """A lone number keeps its kind, since Python's numbers yield to the other side's dtype."""
    return _filled([value], ()) if isinstance(value, NUMBERS) else entries(as_array(value))


def _filled(numbers: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(numbers, object, len(numbers)).reshape(shape)


def _number(entry: Any) -> Any:
    entry = unboxed(entry)
    if not isinstance(entry, (Symbol, *NUMBERS)):
        raise TypeError(f"an array holds {type(entry).__name__}, which is not a real number")
    return entry


def _as_python(number: Any) -> Any:
    return np.asarray(number).item()


def _is_mask(index: Any) -> bool:
    return isinstance(index, SymbolicArray) and kind_in(index) is np.bool_


def decided(value: Any, reason: str) -> Any:
    """With plain numbers for those that branches have chosen among constants."""
    if isinstance(value, list | tuple):
        return mapped(partial(decided, reason=reason), value)
    if isinstance(value, np.ndarray) and varies(value):
        return np.reshape([concrete(each, reason) for each in entries(value).flat], value.shape)
    return concrete(lowered(value), reason)


def _known_index(index: Any) -> Any:
    """The size of a masked array depends on the mask, so each of its entries is a branch."""
    reason = "it uses a varying number as an index in an unusual way; index by whole numbers"
    return index if type(index) is int else decided(index, reason)
