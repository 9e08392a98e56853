"""A number whose value is not known yet, and which records what is done to it."""

import math
import operator
from collections.abc import Callable
from functools import cache
from typing import Any, NoReturn

import numpy as np

from fhdp_mpc.compiler.tracing.formulas import FORMULAS, ON_BOOLEANS, round_as_python
from fhdp_mpc.compiler.tracing.tape import current, op, refuse, refuse_if_used

NUMBERS = (float, int, np.floating, np.integer, np.bool_)
_EXACT_KINDS = (float, int, bool, np.float64, np.int64, np.bool_)
_NARROW_KINDS = {np.float32: np.float64, np.float16: np.float64}
_WHOLE_KINDS = (int, np.int64)  # which have no −0


def _operator(ufunc: np.ufunc, native: Callable[..., Any], *, reflected: bool = False) -> Any:
    def method(*operands: Any) -> Any:
        other = operands[-1]
        operands = operands[::-1] if reflected else operands
        if isinstance(other, (Symbol, *NUMBERS)):
            return compute(ufunc.__name__, native, *operands)
        if isinstance(other, np.ndarray | list | tuple | complex):
            return ufunc(*operands)
        return NotImplemented

    return method


def _operators(ufunc: np.ufunc, native: Callable[..., Any]) -> tuple[Any, Any]:
    return _operator(ufunc, native), _operator(ufunc, native, reflected=True)


def refuse_index(value: Any) -> NoReturn:
    refuse("it uses a varying number as an index or a count; use np.interp or np.where")


def refuse_text(value: Any, specification: str = "") -> NoReturn:
    refuse("it turns a varying number into text, as for a message; remove that")


class Symbol:
    """A graph node standing for a number of the type `kind`.

    The kind matters: NumPy's True + True is True, and a float32 rounds.
    """

    __slots__ = ("kind", "node", "place")
    place: int  # in the row of parameters, for a symbol that is one of them

    def __init__(self, node: int, kind: type) -> None:
        self.node = node
        self.kind = kind

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Make `isinstance` answer as it does for the number."""
        return self.kind

    __add__, __radd__ = _operators(np.add, operator.add)
    __sub__, __rsub__ = _operators(np.subtract, operator.sub)
    __mul__, __rmul__ = _operators(np.multiply, operator.mul)
    __truediv__, __rtruediv__ = _operators(np.divide, operator.truediv)
    __floordiv__, __rfloordiv__ = _operators(np.floor_divide, operator.floordiv)
    __mod__, __rmod__ = _operators(np.remainder, operator.mod)
    __pow__, __rpow__ = _operators(np.power, operator.pow)
    __and__, __rand__ = _operators(np.bitwise_and, operator.and_)
    __or__, __ror__ = _operators(np.bitwise_or, operator.or_)
    __xor__, __rxor__ = _operators(np.bitwise_xor, operator.xor)
    __lt__ = _operator(np.less, operator.lt)
    __le__ = _operator(np.less_equal, operator.le)
    __gt__ = _operator(np.greater, operator.gt)
    __ge__ = _operator(np.greater_equal, operator.ge)
    __eq__ = _operator(np.equal, operator.eq)
    __ne__ = _operator(np.not_equal, operator.ne)
    __neg__ = _operator(np.negative, operator.neg)
    __pos__ = _operator(np.positive, operator.pos)
    __abs__ = _operator(np.absolute, operator.abs)
    __invert__ = _operator(np.invert, operator.invert)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __rdivmod__(self, other: Any) -> tuple[Any, Any]:
        return other // self, other % self

    def __round__(self, digits: int | None = None) -> Any:
        if digits is None:
            return compute("rint", round, self)
        if self.kind is not float:
            return cast(self.round(digits), self.kind)
        return number_at(round_as_python(self.node, digits), float)

    def __floor__(self) -> Any:
        return compute("floor", math.floor, self)

    def __ceil__(self) -> Any:
        return compute("ceil", math.ceil, self)

    def __trunc__(self) -> Any:
        return cast(self, int)

    def __bool__(self) -> bool:
        return current().decide(cast(self, np.bool_).node)

    def __float__(self) -> NoReturn:
        refuse(
            "it hands a varying number to compiled code, or to an array that is not of float64; "
            "build arrays with np.array or np.zeros, as float64"
        )

    __int__ = __float__

    __index__ = refuse_index

    def __hash__(self) -> NoReturn:
        refuse("it uses a varying number as a key; use if or np.where")

    __str__ = __format__ = refuse_text

    def __repr__(self) -> str:
        return "<varying number>"

    def __copy__(self) -> "Symbol":
        return self

    def __deepcopy__(self, memo: Any) -> "Symbol":
        return self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return current().dispatcher.call_ufunc(ufunc, method, *inputs, **options)

    def __getattr__(self, name: str) -> Any:
        """NumPy's scalars have the attributes of an array with no axes."""
        if name == "node":  # a parameter gets its node when it is first used
            self.node = current().graph.input("parameters", self.place)
            return self.node
        if name.startswith("__") or not hasattr(self.kind, name):
            raise AttributeError(f"{self.kind.__name__!r} object has no attribute {name!r}")
        if name in ("real", "T"):
            return self
        if name == "astype":
            return lambda dtype: cast(self, np.dtype(dtype).type)
        if not hasattr(np.ndarray, name):
            refuse(f"it uses .{name} of a varying number")
        return getattr(current().dispatcher.call_function(np.asarray, self), name)


def parameter_at(place: int) -> Symbol:
    symbol = object.__new__(Symbol)
    symbol.kind, symbol.place = np.float64, place
    return symbol


def kind_of(number: Any) -> type:
    return number.kind if type(number) is Symbol else type(number)


def node_of(number: Any) -> int:
    return number.node if type(number) is Symbol else current().graph.constant(number)


def widened(kind: Any) -> Any:
    """The type that the trace computes in, where the function asks for `kind`."""
    if current().widens and kind in _NARROW_KINDS:
        return _NARROW_KINDS[kind]
    return kind


def number_at(node: int, kind: type) -> Any:
    """A symbol for `node`, or a plain number where its value is known."""
    if kind is bool:  # `is True` cannot be overloaded, so Python's booleans are never symbols
        return bool(number_at(node, np.bool_))
    kind = widened(kind)
    if kind not in _EXACT_KINDS:
        if not issubclass(kind, NUMBERS):
            refuse(f"it computes in {kind.__name__}; use float64")
        return Symbol(refuse_if_used(f"it computes in {kind.__name__}; use float64"), kind)
    value = current().graph.value(node)
    return Symbol(node, kind) if value is None else kind(value)


def compute(name: str, native: Callable[..., Any], *operands: Any) -> Any:
    """`native(*operands)`, where `name` is the ufunc with the same values."""
    if Symbol not in map(type, operands):
        return native(*operands)
    kind = widened(_result_kind(native, *map(kind_of, operands)))
    if kind not in _EXACT_KINDS:
        return number_at(current().graph.zero, kind)
    if kind is np.bool_:
        name = ON_BOOLEANS.get(name, name)
    if name not in FORMULAS or (name == "reciprocal" and kind is np.int64):
        return number_at(refuse_if_used(f"it applies {name} to a varying number"), kind)
    node = FORMULAS[name](*map(node_of, operands))
    return number_at(op("plus_zero", node) if kind in _WHOLE_KINDS else node, kind)


def cast(number: Any, kind: type) -> Any:
    """`kind(number)`."""
    kind = widened(kind)
    if type(number) is not Symbol:
        return kind(number)
    if number.kind is kind:
        return number
    node = number.node
    if kind in (bool, np.bool_) and number.kind is not np.bool_:
        node = FORMULAS["not_equal"](node, 0.0)
    elif kind in _WHOLE_KINDS and issubclass(number.kind, float):
        node = op("plus_zero", FORMULAS["trunc"](node))
    return number_at(node, kind)


def select(condition: Any, yes: Any, no: Any) -> Any:
    """`np.where` of single numbers."""
    kind = _result_kind(np.add, kind_of(yes), kind_of(no))
    if type(condition) is not Symbol:
        return cast(yes if condition else no, kind)
    truth = node_of(cast(condition, np.bool_))
    return number_at(op("select", truth, node_of(yes), node_of(no)), kind)


def below(a: Any, b: Any) -> Any:
    """a < b, for a choice whose sides agree at a tie, so that rounding may decide it."""
    return number_at(op("below", node_of(a), node_of(b)), np.bool_)


@cache
def _result_kind(native: Callable[..., Any], *kinds: type) -> type:
    return type(native(*(kind(1) for kind in kinds)))
