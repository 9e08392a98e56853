"""What each of Python's instructions does to a path. One that jumps returns where to."""

import operator
import sys
import types
from collections.abc import Callable
from functools import partial
from typing import Any

from fhdp_mpc.compiler.tracing import heap, indexing
from fhdp_mpc.compiler.tracing.bytecode import HANDLED, Instruction
from fhdp_mpc.compiler.tracing.calls import call, surely
from fhdp_mpc.compiler.tracing.merging import check_unshared
from fhdp_mpc.compiler.tracing.symbols import Symbol, cast, concrete, exact_kind, kinds_of
from fhdp_mpc.compiler.tracing.tape import current, refuse

Stack = list[Any]
Opcode = Callable[[Any, Stack, Instruction], int | None]
OPCODES: dict[str, Opcode] = {}

_NULL = object()  # pads a call, and stands for a variable with no value
_VERSION = sys.version_info[:2]
_ARITHMETIC = dict(zip(
    "+ - * / // % ** @ & | ^ << >>".split(),  # noqa: SIM905
    "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift".split(),  # noqa: SIM905
    strict=True,
))  # fmt: skip
_COMPARISONS = {"<": "lt", "<=": "le", "==": "eq", "!=": "ne", ">": "gt", ">=": "ge"}
_OPERATORS = {
    sign: getattr(operator, f"__{n}__") for sign, n in (_ARITHMETIC | _COMPARISONS).items()
}
_IN_PLACE = {f"{sign}=": getattr(operator, f"i{name}") for sign, name in _ARITHMETIC.items()}
_CONVERSIONS: tuple[Any, ...] = (lambda value: value, str, repr, ascii)
_FUNCTION_PARTS = {8: "closure", 16: "", 4: "", 2: "__kwdefaults__", 1: "__defaults__"}


def _opcode(function: Opcode) -> Opcode:
    OPCODES[function.__name__.strip("_").upper()] = function
    return function


def _taken(stack: Stack, count: int) -> list[Any]:
    values = stack[len(stack) - count :]
    del stack[len(stack) - count :]
    return values


def _applying(count: int, function: Callable[..., Any]) -> Opcode:
    return lambda frame, stack, _: stack.append(function(*_taken(stack, count)))


def _consuming(count: int, function: Callable[..., Any]) -> Opcode:
    def consume(frame: Any, stack: Stack, _: Instruction) -> None:
        function(*_taken(stack, count))

    return consume


def _building(function: Callable[[list[Any]], Any], each: int = 1) -> Opcode:
    return lambda frame, stack, at: stack.append(function(_taken(stack, each * at.number)))


def _adding(method: str, count: int = 1) -> Opcode:
    def add(frame: Any, stack: Stack, at: Instruction) -> None:
        values = _taken(stack, count)
        heap.note(stack[-at.number])
        getattr(stack[-at.number], method)(*values)

    return add


def _jumping(test: Callable[[Any], Any]) -> Opcode:
    return lambda frame, stack, at: at.target if test(stack.pop()) else None


def _keeping(answer: bool) -> Opcode:
    def jump(frame: Any, stack: Stack, at: Instruction) -> int | None:
        if bool(stack[-1]) is answer:
            return at.target
        stack.pop()
        return None

    return jump


def _truth(value: Any) -> Any:
    return cast(value, bool) if type(value) is Symbol else bool(value)


def _called(frame: Any, values: list[Any], options: dict[str, Any]) -> Any:
    function, *arguments = (each for each in values if each is not _NULL)
    if function is super and not arguments:
        cell = frame.source.__closure__[frame.source.__code__.co_freevars.index("__class__")]
        return super(cell.cell_contents, frame.first)
    return call(function, *arguments, **options)


@_opcode
def _call(frame: Any, stack: Stack, at: Instruction) -> None:
    keywords = stack.pop() if at.name == "CALL_KW" else at.value
    values = _taken(stack, at.number + 2)
    options = dict(zip(keywords, _taken(values, len(keywords)), strict=True))
    stack.append(_called(frame, values, options))


@_opcode
def _call_function_ex(frame: Any, stack: Stack, at: Instruction) -> None:
    options: Any = stack.pop() if at.number & 1 or _VERSION >= (3, 14) else _NULL
    *function, arguments = _taken(stack, 3)
    stack.append(_called(frame, [*function, *arguments], {} if options is _NULL else options))


@_opcode
def _load_fast(frame: Any, stack: Stack, at: Instruction) -> None:
    if at.value not in frame.path.names:
        raise UnboundLocalError(f"{at.value} has no value")
    stack.append(frame.path.names[at.value])


@_opcode
def _store_fast(frame: Any, stack: Stack, at: Instruction) -> None:
    frame.path.names[at.value] = _NULL if at.name == "DELETE_FAST" else stack.pop()
    if frame.path.names[at.value] is _NULL:
        del frame.path.names[at.value]


@_opcode
def _make_cell(frame: Any, stack: Stack, at: Instruction) -> None:
    names = frame.path.names
    names[at.value] = types.CellType(names[at.value]) if at.value in names else types.CellType()


@_opcode
def _store_deref(frame: Any, stack: Stack, at: Instruction) -> None:
    heap.note(frame.path.names[at.value])
    frame.path.names[at.value].cell_contents = stack.pop()


@_opcode
def _load_global(frame: Any, stack: Stack, at: Instruction) -> None:
    try:
        stack += [*[_NULL] * (at.number & 1), frame.source.__globals__[at.value]]
    except KeyError:
        raise NameError(f"name {at.value!r} is not defined") from None


@_opcode
def _load_attr(frame: Any, stack: Stack, at: Instruction) -> None:
    is_method = at.name == "LOAD_METHOD" or (_VERSION >= (3, 12) and at.number & 1)
    stack += [surely(getattr, stack.pop(), at.value), *[_NULL] * is_method]


@_opcode
def _load_super_attr(frame: Any, stack: Stack, at: Instruction) -> None:
    _, kind, owner = _taken(stack, 3)
    stack += [getattr(super(kind, owner), at.value), *[_NULL] * (at.number & 1)]


@_opcode
def _store_attr(frame: Any, stack: Stack, at: Instruction) -> None:
    owner = stack.pop()
    heap.note(owner)
    setattr(owner, at.value, stack.pop()) if at.name == "STORE_ATTR" else delattr(owner, at.value)
    if frame.path.guard and not heap.is_record(owner):
        refuse(f"it sets .{at.value} of a {type(owner).__name__} within a branch")


@_opcode
def _binary_op(frame: Any, stack: Stack, at: Instruction) -> None:
    right, left = stack.pop(), stack.pop()
    if at.value in _OPERATORS:
        return stack.append(_OPERATORS[at.value](left, right))
    heap.note(left)
    return stack.append(_IN_PLACE[at.value](left, right))


@_opcode
def _is_op(frame: Any, stack: Stack, at: Instruction) -> None:
    pair = _taken(stack, 2)
    if all(bool in kinds_of(each) for each in pair):
        pair = [concrete(each) if exact_kind(each) is bool else each for each in pair]
    elif type(pair[0]) is type(pair[1]):
        for each in pair:
            check_unshared(heap.storage(each))
    stack.append((pair[0] is pair[1]) != at.number)


@_opcode
def _unpack_sequence(frame: Any, stack: Stack, at: Instruction) -> None:
    values = list(stack.pop())
    before, after = (at.number % 256, at.number // 256) if at.name == "UNPACK_EX" else (0, None)
    if after is not None and len(values) >= before + after:
        values[before : len(values) - after] = [values[before : len(values) - after]]
    elif after is not None or len(values) != at.number:
        raise current().own(ValueError(f"{len(values)} values cannot be unpacked here"))
    stack += reversed(values)


@_opcode
def _for_iter(frame: Any, stack: Stack, at: Instruction) -> int | None:
    stack.append(next(stack[-1], _NULL))
    if stack[-1] is not _NULL:
        return None
    _taken(stack, 2 * (_VERSION < (3, 12)))  # later versions pop these where they land
    return at.target


@_opcode
def _format_value(frame: Any, stack: Stack, at: Instruction) -> None:
    specification = stack.pop() if at.number & 4 else ""
    stack.append(format(_CONVERSIONS[at.number & 3](stack.pop()), specification))


@_opcode
def _make_function(frame: Any, stack: Stack, at: Instruction) -> None:
    """Since Python 3.13, further instructions set its parts one by one."""
    code, parts = stack.pop(), {}
    if at.name == "SET_FUNCTION_ATTRIBUTE":
        code, parts = frame.unfinished
    parts |= {name: stack.pop() for flag, name in _FUNCTION_PARTS.items() if at.number & flag}
    frame.unfinished = code, parts
    cells = parts.get("closure") or tuple(types.CellType() for _ in code.co_freevars)
    source = types.FunctionType(
        code, frame.source.__globals__, None, parts.get("__defaults__"), cells
    )
    source.__kwdefaults__ = parts.get("__kwdefaults__")
    stack.append(frame.interpreted(source))


@_opcode
def _import_name(frame: Any, stack: Stack, at: Instruction) -> None:
    level, names = _taken(stack, 2)
    load = frame.source.__globals__["__builtins__"]["__import__"]
    stack.append(load(at.value, None, None, names, level))


@_opcode
def _raise_varargs(frame: Any, stack: Stack, at: Instruction) -> None:
    error = _taken(stack, at.number)[0] if at.number else frame.path.names.get(HANDLED)
    raise current().own(error() if isinstance(error, type) else error)


@_opcode
def _reraise(frame: Any, stack: Stack, at: Instruction) -> None:
    raise stack.pop()


@_opcode
def _push_exc_info(frame: Any, stack: Stack, at: Instruction) -> None:
    stack.insert(-1, frame.path.names.get(HANDLED, _NULL))
    frame.path.names[HANDLED] = stack[-1]


@_opcode
def _before_with(frame: Any, stack: Stack, at: Instruction) -> None:
    manager = stack.pop()
    stack += [manager.__exit__, manager.__enter__()]


@_opcode
def _with_except_start(frame: Any, stack: Stack, at: Instruction) -> None:
    leave, error = stack[-5 if _VERSION >= (3, 14) else -4], stack[-1]
    stack.append(leave(type(error), error, None))


@_opcode
def _delete_subscr(frame: Any, stack: Stack, at: Instruction) -> None:
    items, index = _taken(stack, 2)
    heap.note(items)
    del items[index]


@_opcode
def _swap(frame: Any, stack: Stack, at: Instruction) -> None:
    stack[-1], stack[-at.number] = stack[-at.number], stack[-1]


_COMMON = (AssertionError, NotImplementedError, tuple, all, any, list, set)
OPCODES |= {
    "NOP": lambda *_: None,
    "POP_TOP": _consuming(1, lambda _: None),
    "PUSH_NULL": _applying(0, lambda: _NULL),
    "COPY": lambda frame, stack, at: stack.append(stack[-at.number]),
    "LOAD_CONST": lambda frame, stack, at: stack.append(at.value),
    "LOAD_ASSERTION_ERROR": _applying(0, lambda: AssertionError),
    "LOAD_COMMON_CONSTANT": lambda frame, stack, at: stack.append(_COMMON[at.number]),
    "LOAD_FAST_AND_CLEAR": lambda frame, s, at: s.append(frame.path.names.pop(at.value, _NULL)),
    "LOAD_DEREF": lambda frame, stack, at: stack.append(frame.path.names[at.value].cell_contents),
    "LOAD_SPECIAL": lambda frame, stack, at: stack.extend(
        [getattr(stack.pop(), ("__enter__", "__exit__")[at.number]), _NULL]
    ),
    "IMPORT_FROM": lambda frame, stack, at: stack.append(getattr(stack[-1], at.value)),
    "DELETE_FAST": _store_fast,
    "LOAD_METHOD": _load_attr,
    "DELETE_ATTR": _store_attr,
    "CALL_KW": _call,
    "UNPACK_EX": _unpack_sequence,
    "SET_FUNCTION_ATTRIBUTE": _make_function,
    "UNARY_NEGATIVE": _applying(1, operator.neg),
    "UNARY_POSITIVE": _applying(1, operator.pos),
    "UNARY_INVERT": _applying(1, operator.invert),
    "UNARY_NOT": _applying(1, lambda value: _truth(value) == 0),
    "TO_BOOL": _applying(1, _truth),
    "CONTAINS_OP": lambda frame, s, at: s.append(operator.contains(s.pop(), s.pop()) != at.number),
    "BINARY_SUBSCR": _applying(2, indexing.item),
    "BINARY_SLICE": _applying(3, lambda items, *ends: indexing.item(items, slice(*ends))),
    "STORE_SUBSCR": _consuming(3, indexing.store),
    "STORE_SLICE": _consuming(
        4, lambda new, items, *ends: indexing.store(new, items, slice(*ends))
    ),
    "BUILD_TUPLE": _building(tuple),
    "BUILD_LIST": _building(list),
    "BUILD_SET": _building(set),
    "BUILD_STRING": _building("".join),
    "BUILD_SLICE": _building(lambda parts: slice(*parts)),
    "BUILD_MAP": _building(lambda parts: dict(zip(parts[::2], parts[1::2], strict=True)), 2),
    "BUILD_CONST_KEY_MAP": lambda frame, stack, at: stack.append(
        dict(zip(stack.pop(), _taken(stack, at.number), strict=True))
    ),
    "LIST_APPEND": _adding("append"),
    "LIST_EXTEND": _adding("extend"),
    "SET_ADD": _adding("add"),
    "SET_UPDATE": _adding("update"),
    "MAP_ADD": _adding("__setitem__", 2),
    "LIST_TO_TUPLE": _applying(1, tuple),
    "FORMAT_SIMPLE": _applying(1, format),
    "FORMAT_WITH_SPEC": _applying(2, format),
    "CONVERT_VALUE": lambda frame, stack, at: stack.append(_CONVERSIONS[at.number](stack.pop())),
    "GET_ITER": _applying(1, partial(call, iter)),
    "JUMP": lambda frame, stack, at: at.target,
    "POP_JUMP_IF_TRUE": _jumping(bool),
    "POP_JUMP_IF_FALSE": _jumping(operator.not_),
    "POP_JUMP_IF_NONE": _jumping(lambda value: value is None),
    "POP_JUMP_IF_NOT_NONE": _jumping(lambda value: value is not None),
    "JUMP_IF_TRUE_OR_POP": _keeping(True),
    "JUMP_IF_FALSE_OR_POP": _keeping(False),
    "RETURN_VALUE": lambda *_: -1,
    "RETURN_GENERATOR": lambda frame, *_: frame.suspend(is_start=True),
    "YIELD_VALUE": lambda frame, *_: frame.suspend(is_start=False),
    "STOPITERATION_ERROR": lambda *_: None,
    "POP_EXCEPT": lambda frame, stack, at: _store_fast(frame, stack, at._replace(value=HANDLED)),
    "CHECK_EXC_MATCH": lambda frame, stack, at: stack.append(isinstance(stack[-2], stack.pop())),
}
