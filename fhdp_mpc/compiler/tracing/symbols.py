"""A number whose value is not known yet, and which records what is done to it."""

import itertools
import math
import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from fhdp_mpc.compiler.tracing.formulas import FORMULAS, ON_BOOLEANS, round_as_python
from fhdp_mpc.compiler.tracing.tape import COMPARISONS, current, op, refuse, refuse_if_used

NUMBERS = (float, int, np.floating, np.integer, np.bool_)
EXACT_KINDS = (bool, np.bool_, int, np.int64, float, np.float64)  # each can hold those before
_TRUTHS = (bool, np.bool_)
_DIVISIONS = ("divide", "floor_divide", "remainder")
_WHOLE_KINDS = (int, np.int64)  # which have no −0


def _operator(ufunc: np.ufunc, native: Callable[..., Any], *, reflected: bool = False) -> Any:
    def method(*operands: Any) -> Any:
        other = operands[-1]
        operands = operands[::-1] if reflected else operands
        if isinstance(other, (Symbol, *NUMBERS)):
            return compute(ufunc.__name__, native, *operands)
        if ufunc is np.multiply and isinstance(other, list | tuple | str):
            return native(*(concrete(each) for each in operands))
        if isinstance(other, np.ndarray | list | tuple | complex):
            return ufunc(*operands)
        return NotImplemented

    return method


def _operators(ufunc: np.ufunc, native: Callable[..., Any]) -> tuple[Any, Any]:
    return _operator(ufunc, native), _operator(ufunc, native, reflected=True)


def as_text(value: Any, specification: str = "") -> str:
    if type(value) is Symbol and is_choice(value):
        return format(concrete(value), specification)
    frame = current().frames[-1]
    if not frame.program.reports(frame.path.at):
        refuse("it turns a varying number into text; remove that")
    return repr(value)


class Symbol:
    """A graph node standing for a number of the type `kind`.

    The kind matters: NumPy's True + True is True, and a float32 rounds. Where it depends on
    the path, as that of max(0, x) does, `kind` is the widest. `mixed` then has all that it may be,
    and a function that decides which.
    """

    __slots__ = ("kind", "mixed", "node", "place")
    place: int  # in the row of parameters, for a symbol that is one of them

    def __init__(self, node: int, kind: type, mixed: Any = None) -> None:
        self.node, self.kind, self.mixed = node, kind, mixed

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
            return compute("rint", round, check_whole(self))
        if self.kind is not float:
            return cast(self.round(digits), self.kind)
        return number_at(round_as_python(self.node, digits), float)

    def __floor__(self) -> Any:
        return compute("floor", math.floor, check_whole(self))

    def __ceil__(self) -> Any:
        return compute("ceil", math.ceil, check_whole(self))

    def __trunc__(self) -> Any:
        return cast(self, int)

    def __bool__(self) -> bool:
        return current().decide(cast(self, np.bool_).node)

    def __float__(self) -> float:
        reason = (
            "it hands a varying number to compiled code, or to an array that is not of float64; "
            "build arrays with np.array or np.zeros, as float64"
        )
        return float(concrete(self, reason))

    def __int__(self) -> int:
        return int(self.__float__())

    def __index__(self) -> int:
        reason = "it uses a varying number as a count, or as the end of a slice"
        return operator.index(concrete(self, reason))

    def __hash__(self) -> int:
        return hash(concrete(self, "it uses a varying number as a key; use if or a list"))

    __str__ = __format__ = as_text

    def __repr__(self) -> str:
        return "<varying number>"

    def __copy__(self) -> "Symbol":
        return self

    def __deepcopy__(self, memo: Any) -> "Symbol":
        return self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return current().dispatch.call_ufunc(ufunc, method, *inputs, **options)

    def __getattr__(self, name: str) -> Any:
        """NumPy's scalars have the attributes of an array with no axes."""
        if name == "node":  # a parameter gets its node when it is first used
            self.node = current().graph.input("parameters", self.place)
            return self.node
        if name.startswith("__") or not ask_kind(self, lambda kind: hasattr(kind, name)):
            raise AttributeError(f"{self.kind.__name__!r} object has no attribute {name!r}")
        if name in ("real", "T"):
            return self
        if name == "astype":
            return lambda dtype: cast(self, np.dtype(dtype).type)
        if not hasattr(np.ndarray, name):
            refuse(f"it uses .{name} of a varying number")
        return getattr(current().dispatch.call_function(np.asarray, self), name)


def parameter_at(place: int) -> Symbol:
    symbol = object.__new__(Symbol)
    symbol.kind, symbol.mixed, symbol.place = np.float64, None, place
    return symbol


def kind_of(number: Any) -> type:
    return number.kind if type(number) is Symbol else type(number)


def kinds_of(number: Any) -> frozenset[type]:
    return number.mixed[0] if is_mixed(number) else frozenset([kind_of(number)])


def is_mixed(number: Any) -> bool:
    return type(number) is Symbol and number.mixed is not None


def exact_kind(number: Any) -> type:
    """Its type on this path, which may fork to find that out."""
    current().spend(1)
    return number.mixed[1]() if is_mixed(number) else kind_of(number)


def ask_kind(number: Any, question: Callable[[type], bool]) -> bool:
    """The answer for its type. The path forks only where that depends on it."""
    answers = set(map(question, kinds_of(number)))
    return answers.pop() if len(answers) == 1 else question(exact_kind(number))


def mixture_of(numbers: list[Any]) -> Any:
    """`Symbol.mixed` for an entry of their array."""
    if not any(map(is_mixed, numbers)):
        return None
    kinds = {np.bool_}
    for own in set(map(kinds_of, numbers)):
        kinds = {np.promote_types(*pair).type for pair in itertools.product(kinds, own)}
    if len(kinds) == 1 or not kinds <= set(EXACT_KINDS):
        return None

    def decide() -> type:
        kind: Any = np.bool_
        for number in numbers:
            if kind is not np.float64:
                kind = np.promote_types(kind, exact_kind(number)).type
        return kind

    return frozenset(kinds), decide


def of_kinds(node: int, kinds: frozenset[type], decide: Callable[[], type]) -> Any:
    widest = max(kinds, key=EXACT_KINDS.index)
    return Symbol(node, widest, (kinds, decide)) if len(kinds) > 1 else number_at(node, widest)


def are_alike(a: Any, b: Any) -> bool:
    is_plain = not (is_mixed(a) or is_mixed(b))
    return is_plain and kind_of(a) is kind_of(b) and node_of(a) == node_of(b)


def is_choice(number: Any) -> bool:
    """Whether it is one of a few constants, which conditions choose."""
    nodes, pending, seen = current().graph.nodes, [node_of(number)], set[int]()
    while pending:
        operation, operands, _ = nodes[node := pending.pop()]
        if operation in ("input", "result", "entry"):
            return False
        if node not in seen and operation not in COMPARISONS:
            pending += operands[operation == "select" :]
        seen.add(node)
    return True


def concrete(number: Any, reason: str = "it needs the value of a varying number") -> Any:
    """A plain number, by a fork at each condition that chooses it."""
    if type(number) is not Symbol:
        return number
    tape = current()

    @cache
    def known(node: int) -> int:
        operation, operands, payload = tape.graph.nodes[node]
        if operation in COMPARISONS:
            return tape.graph.constant(tape.decide(node))
        if operation == "select":
            return known(operands[1 if tape.decide(operands[0]) else 2])
        return op(operation, *map(known, operands), payload=payload) if operands else node

    value = tape.graph.value(known(number.node)) if is_choice(number) else None
    return refuse(reason) if value is None else exact_kind(number)(value)


def node_of(number: Any) -> int:
    return number.node if type(number) is Symbol else current().graph.constant(number)


def widened(kind: Any) -> Any:
    """The type that the trace computes in, where the function asks for `kind`."""
    return np.float64 if kind in (np.float32, np.float16) and current().widens else kind


def number_at(node: int, kind: type) -> Any:
    """A symbol for `node`, or a plain number where its value is known."""
    if kind is bool and current().unfollowed:  # only the interpreter can tell that it `is True`
        return bool(number_at(node, np.bool_))
    kind = widened(kind)
    if kind not in EXACT_KINDS:
        if not issubclass(kind, NUMBERS):
            refuse(f"it computes in {kind.__name__}; use float64")
        return Symbol(refuse_if_used(f"it computes in {kind.__name__}; use float64"), kind)
    value = current().graph.value(node)
    return Symbol(node, kind) if value is None else kind(value)


def compute(name: str, native: Callable[..., Any], *operands: Any) -> Any:
    """`native(*operands)`, where `name` is the ufunc with the same values."""
    if Symbol not in map(type, operands):
        return native(*operands)
    if any(map(is_mixed, operands)):
        return _of_mixed(name, native, operands)
    kind = widened(_result_kind(native, *map(kind_of, operands)))
    if kind not in EXACT_KINDS:
        return number_at(current().graph.zero, kind)
    if kind in _TRUTHS:
        name = ON_BOOLEANS.get(name, name)
    if name not in FORMULAS or (name == "reciprocal" and kind is np.int64):
        if all(map(is_choice, operands)):
            return native(*map(concrete, operands))
        return number_at(refuse_if_used(f"it applies {name} to a varying number"), kind)
    node = FORMULAS[name](*map(node_of, operands))
    if kind in (int, float) and (name in _DIVISIONS or name == "power") and current().catches:
        _raise_as_python(name, Symbol(node, float), *operands)
    return number_at(op("plus_zero", node) if kind in _WHOLE_KINDS else node, kind)


def _of_mixed(name: str, native: Callable[..., Any], operands: tuple[Any, ...]) -> Any:
    """Mostly the value is the same whatever the types, and they need not be decided."""
    kinds = _result_kinds(native, *map(kinds_of, operands))
    may_raise = name in (*_DIVISIONS, "power") and not kinds.isdisjoint((int, float))
    if not kinds or name == "reciprocal" or (may_raise and current().catches):
        return compute(name, native, *(_as_kind(each, exact_kind(each)) for each in operands))
    result = compute(name, native, *(_as_kind(each, kind_of(each)) for each in operands))
    return of_kinds(
        node_of(result), kinds, lambda: _result_kind(native, *map(exact_kind, operands))
    )


def _as_kind(number: Any, kind: type) -> Any:
    return Symbol(number.node, kind) if is_mixed(number) else number


def _raise_as_python(name: str, result: Any, left: Any, right: Any) -> None:
    tape = current()
    if name == "power" and np.isinf(result) and np.isfinite(left) and np.isfinite(right):
        raise tape.own(ZeroDivisionError() if left == 0 else OverflowError())
    is_cosine = tape.graph.nodes[node_of(right)].operation == "cos"  # of no float is that 0
    if name != "power" and not is_cosine and right == 0:
        raise tape.own(ZeroDivisionError("division by zero"))


def cast(number: Any, kind: type) -> Any:
    """`kind(number)`."""
    kind = widened(kind)
    if type(number) is not Symbol:
        return kind(number)
    if number.kind is kind and number.mixed is None:
        return number
    node = number.node
    if kind in _TRUTHS and number.kind not in _TRUTHS:
        node = FORMULAS["not_equal"](node, 0.0)
    elif kind in _WHOLE_KINDS and issubclass(number.kind, float):
        if kind is int:
            check_whole(number)
        node = op("plus_zero", FORMULAS["trunc"](node))
    return number_at(node, kind)


def check_whole(number: Any) -> Any:
    """Python has no int for NaN or infinity."""
    if current().catches and not np.isfinite(number):
        raise current().own(ValueError() if np.isnan(number) else OverflowError())
    return number


def chosen(condition: int, yes: Any, no: Any) -> Any:
    """`yes if condition else no`, with the type of whichever it is."""
    tape = current()
    truths, given = [tape.graph.one, tape.graph.zero], (node_of(yes), node_of(no))
    nodes = [
        truth if each == condition else each for each, truth in zip(given, truths, strict=True)
    ]
    is_truth = nodes == truths
    node = condition if is_truth else op("select", *_without_jump(condition, *nodes))
    kinds = kinds_of(yes) | kinds_of(no)
    return of_kinds(node, kinds, lambda: exact_kind(yes if tape.decide(condition) else no))


def _without_jump(condition: int, yes: int, no: int) -> tuple[int, int, int]:
    """A select's operands. A saturation is the same on both sides of a tie, as a clip is."""
    graph = current().graph
    operation, pair, _ = graph.nodes[condition]
    if operation not in ("less", "less_equal"):
        return condition, yes, no
    free, limit = pair if graph.value(pair[0]) is None else pair[::-1]

    def at_tie(node: int) -> int:
        operation, operands, _ = graph.nodes[node]
        if operation == "select" and graph.nodes[operands[0]].operation in COMPARISONS:
            test, sides, _ = graph.nodes[operands[0]]
            truth = graph.value(op(test, *(limit if each == free else each for each in sides)))
            return node if truth is None else at_tie(operands[1 if truth else 2])
        return limit if node == free else node

    keeps_zeros = operation == "less" or graph.value(limit) != 0
    is_continuous = keeps_zeros and at_tie(yes) == at_tie(no)
    return (op("below", *pair) if is_continuous else condition), yes, no


def select(condition: Any, yes: Any, no: Any) -> Any:
    """`np.where` of single numbers."""
    kind = _result_kind(np.add, kind_of(yes), kind_of(no))
    mixed = mixture_of([yes, no])
    if type(condition) is not Symbol and mixed is None:
        return cast(yes if condition else no, kind)
    node = op("select", node_of(cast(condition, np.bool_)), node_of(yes), node_of(no))
    return number_at(node, kind) if mixed is None else Symbol(node, kind, mixed)


def below(a: Any, b: Any) -> Any:
    """a < b, for a choice whose sides agree at a tie, so that rounding may decide it."""
    return number_at(op("below", node_of(a), node_of(b)), np.bool_)


@cache
def _result_kinds(native: Callable[..., Any], *kinds: frozenset[type]) -> frozenset[type]:
    """Empty if the operation means something else for some of them."""
    try:
        results = frozenset(_result_kind(native, *each) for each in itertools.product(*kinds))
    except TypeError:
        return frozenset()
    is_alike = results <= set(_TRUTHS) or results <= set(EXACT_KINDS) - set(_TRUTHS)
    return results if is_alike else frozenset()


@cache
def _result_kind(native: Callable[..., Any], *kinds: type) -> type:
    return type(native(*(kind(1) for kind in kinds)))
