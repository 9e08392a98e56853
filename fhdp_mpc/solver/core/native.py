"""Teaches Numba the arena's records, bare array views and SIMD lanes.

Numba's own arrays count references and wrap negative indices, which costs more than the
arithmetic on matrices this small. A view here is an address and strides, with no checks.
"""

import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import (
    AttributeTemplate,
    ConcreteTemplate,
    builtin_registry,
    infer,
    infer_getattr,
    infer_global,
)
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver import records
from fhdp_mpc.solver.core.readers import words_in

F = TypeVar("F", bound=Callable[..., Any])

FUNCTIONS: dict[Callable[..., Any], Any] = {}  # each with its signature

_WORD = ir.IntType(64)
_BYTES = ir.IntType(8).as_pointer()
_BLOCK = ir.VectorType(ir.DoubleType(), LANES)
_PAIR = ir.VectorType(ir.DoubleType(), 2 * LANES)
_ORDER = ir.VectorType(ir.IntType(32), LANES)


class _LanesType(types.Type):
    pass


class _PairType(types.Type):
    pass


class _ViewType(types.Type):
    def __init__(self, element: Any, axes: int) -> None:
        self.element, self.axes = element, axes
        super().__init__(f"View({element}, {axes})")


class _RecordType(types.Type):
    def __init__(self, record: type) -> None:
        self.record, self.fields = record, records.field_types(record)
        super().__init__(record.__name__)


_lanes = _LanesType("Lanes")
Lanes = Any  # four doubles, with + − × / between them and with numbers
Tile = tuple[Lanes, Lanes, Lanes, Lanes]
_pair = _PairType("Pair")  # two blocks, in one register where the processor has so wide a one

register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BLOCK))
register_model(_PairType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _PAIR))
register_model(_RecordType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BYTES))


@register_model(_ViewType)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: _ViewType) -> None:
        strides = [(f"stride{axis}", types.int64) for axis in range(kind.axes - 1)]
        super().__init__(manager, kind, [("data", types.voidptr), *strides])


def numba_type(annotation: Any) -> Any:
    if axes := records.axes_of(annotation):
        return _ViewType(getattr(types, axes.dtype), axes.count)
    if records.is_record(annotation):
        return _RecordType(annotation)
    if annotation == Tile:
        return types.UniTuple(_lanes, LANES)
    plain = {float: types.float64, bool: types.boolean, Lanes: _lanes, None: types.void}
    return plain.get(annotation, types.int64)


def native(function: F) -> F:
    """Declare a function of the core, with the types in its annotations.

    Calls to it become calls to a symbol, so that each function is compiled once and alone.
    Numba's own dispatchers would compile every callee again within each of its callers.
    """
    declared = inspect.signature(function)
    arguments = [numba_type(each.annotation) for each in declared.parameters.values()]
    signature = numba_type(declared.return_annotation)(*arguments)
    FUNCTIONS[function] = signature
    infer(type(function.__name__, (ConcreteTemplate,), {"key": function, "cases": [signature]}))
    infer_global(function, types.Function(builtin_registry.functions[-1]))

    @lower_builtin(function, *arguments)
    def call(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        convention, returned = context.call_conv, signature.return_type
        kind = convention.get_function_type(returned, arguments)
        callee = cgutils.get_or_insert_function(builder.module, kind, symbol_of(function))
        return convention.call_function(builder, callee, returned, arguments, values)[1]

    return function


def symbol_of(function: Callable[..., Any]) -> str:
    return f"{function.__module__}.{function.__name__}"


# Fields of records.


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, kind: _RecordType, name: str) -> Any:
        return numba_type(kind.fields[name]) if name in kind.fields else None


def _field(context: Any, builder: Any, kind: _RecordType, record: Any, name: str) -> Any:
    address = builder.gep(record, [_WORD(records.offset_of(kind.record, name))])
    stored = context.get_value_type(numba_type(kind.fields[name]))
    return builder.bitcast(address, stored.as_pointer())


@lower_getattr_generic(_RecordType)
def _read_field(context: Any, builder: Any, kind: _RecordType, record: Any, name: str) -> Any:
    values = []
    for word in words_in(kind.record, name):
        signature = ir.FunctionType(_BYTES if word.is_address else _WORD, [_BYTES])
        reader = cgutils.get_or_insert_function(builder.module, signature, word.symbol)
        values.append(builder.call(reader, [record]))
    if records.axes_of(kind.fields[name]):
        return cgutils.make_anonymous_struct(builder, values)
    return values[0] if values else builder.load(_field(context, builder, kind, record, name))


@lower_setattr_generic(_RecordType)
def _write_field(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    kind, given = signature.args
    if words_in(kind.record, name):
        raise TypeError(f"The core cannot change {kind}.{name}, which it takes to be constant.")
    value = context.cast(builder, values[1], given, numba_type(kind.fields[name]))
    builder.store(value, _field(context, builder, kind, values[0], name))


# Indexing of views. Fewer indices than axes give a smaller view.


def _indexed(view: Any, index: Any) -> Any:
    if not isinstance(view, _ViewType):
        return None
    left = view.axes - (len(index) if isinstance(index, types.BaseTuple) else 1)
    return _ViewType(view.element, left) if left else view.element


type_callable(operator.getitem)(lambda _: _indexed)
type_callable(operator.setitem)(
    lambda _: lambda view, index, value: types.void if _indexed(view, index) else None
)


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, list[Any]]:
    """The address of an entry, and the strides of the axes that are left."""
    view, index = signature.args[:2]
    data, *strides = cgutils.unpack_tuple(builder, values[0], view.axes)
    strides.append(_WORD(LANES if view.element == _lanes else 1))
    several = isinstance(index, types.BaseTuple)
    indices = cgutils.unpack_tuple(builder, values[1], len(index)) if several else [values[1]]
    address = builder.bitcast(data, _WORD.as_pointer())
    for position, stride in zip(indices, strides, strict=False):
        address = builder.gep(address, [builder.mul(position, stride)], inbounds=True)
    element = context.get_value_type(view.element)
    return builder.bitcast(address, element.as_pointer()), strides[len(indices) :]


@lower_builtin(operator.getitem, _ViewType, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, strides = _locate(context, builder, signature, values)
    if strides:
        members = [builder.bitcast(address, _BYTES), *strides[:-1]]
        return cgutils.make_anonymous_struct(builder, members)
    return builder.load(address, align=8)


@lower_builtin(operator.setitem, _ViewType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, _ = _locate(context, builder, signature, values)
    element, given = signature.args[0].element, signature.args[2]
    builder.store(_convert(context, builder, values[2], given, element), address, align=8)
    return context.get_dummy_value()


@intrinsic
def lanes(_: Any, view: Any) -> Any:
    """The same memory, with the last axis counted in blocks of lanes."""
    return _ViewType(_lanes, view.axes)(view), lambda _c, _b, _s, values: values[0]


@intrinsic
def stride(_: Any, view: Any) -> Any:
    """The distance between the entries of the first axis, in doubles."""
    return types.int64(view), lambda _c, builder, _s, values: builder.extract_value(values[0], 1)


@intrinsic
def tail(_: Any, view: Any, start: Any) -> Any:
    """A vector from that entry on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, _ = _locate(context, builder, signature, values)
        return cgutils.make_anonymous_struct(builder, [builder.bitcast(address, _BYTES)])

    return view(view, types.int64), lower


@intrinsic
def as_matrix(_: Any, view: Any, width: Any) -> Any:
    """A vector as rows of that width."""

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        data = builder.extract_value(values[0], 0)
        return cgutils.make_anonymous_struct(builder, [data, values[1]])

    return _ViewType(view.element, 2)(view, types.int64), lower


# Arithmetic on lanes.


def _convert(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    if wanted != _lanes or given == _lanes:
        return context.cast(builder, value, given, wanted)
    number = context.cast(builder, value, given, types.float64)
    first = builder.insert_element(_BLOCK(None), number, _WORD(0))
    return builder.shuffle_vector(first, first, _ORDER(None))


def _lanewise(instruction: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return instruction(builder, *(_convert(context, builder, *each, _lanes) for each in pairs))

    return lower


def _define(operation: Any, opcode: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: _lanes if _lanes in (a, b) else None)
    lower = _lanewise(lambda builder, a, b: getattr(builder, opcode)(a, b, flags=["contract"]))
    for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(operation, *pair)(lower)


for _name, _opcode in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _opcode)
    _define(getattr(operator, f"i{_name}"), _opcode)


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """One number in every lane."""
    return _lanes(number), _lanewise(lambda _builder, value: value)


@intrinsic
def clip(_: Any, value: Any, low: Any, high: Any) -> Any:
    """Clip each lane. NaN stays NaN."""

    def instruction(builder: Any, value: Any, low: Any, high: Any) -> Any:
        value = builder.select(builder.fcmp_ordered("<", value, low), low, value)
        return builder.select(builder.fcmp_ordered(">", value, high), high, value)

    return _lanes(value, low, high), _lanewise(instruction)


def _choice(comparison: str) -> Callable[..., Any]:
    return _lanewise(
        lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, b, a), b, a)
    )


@intrinsic
def larger(_: Any, a: Any, b: Any) -> Any:
    """In each lane. Where either is NaN, it is the first."""
    return _lanes(a, b), _choice(">")


@intrinsic
def smaller(_: Any, a: Any, b: Any) -> Any:
    return _lanes(a, b), _choice("<")


@intrinsic
def square_root(_: Any, value: Any) -> Any:
    def instruction(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_BLOCK, [_BLOCK])
        name = f"llvm.sqrt.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])

    return _lanes(value), _lanewise(instruction)


@intrinsic
def lane_of(_: Any, value: Any, lane: Any) -> Any:
    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(value, types.int64), lower


@intrinsic
def with_lane(_: Any, value: Any, lane: Any, number: Any) -> Any:
    """One lane replaced, in registers. A block that is stored in parts is slow to read whole."""

    def instruction(builder: Any, value: Any, lane: Any, number: Any) -> Any:
        is_chosen = builder.fcmp_ordered("==", lane, _BLOCK([float(i) for i in range(LANES)]))
        return builder.select(is_chosen, number, value)

    return _lanes(value, lane, number), _lanewise(instruction)


@intrinsic
def sum_lanes(_: Any, value: Any) -> Any:
    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        a, b, c, d = (builder.extract_element(values[0], _WORD(lane)) for lane in range(LANES))
        return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))

    return types.float64(value), lower


@intrinsic
def transposed(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The four columns of the matrix with these rows."""

    def lower(_context: Any, builder: Any, _signature: Any, rows: Any) -> Any:
        evens = [_picked(builder, rows[i : i + 2], (0, 4, 2, 6)) for i in (0, 2)]
        odds = [_picked(builder, rows[i : i + 2], (1, 5, 3, 7)) for i in (0, 2)]
        orders = ((0, 1, 4, 5), (2, 3, 6, 7))
        columns = [_picked(builder, pair, order) for order in orders for pair in (evens, odds)]
        return cgutils.pack_array(builder, columns)

    return types.UniTuple(_lanes, LANES)(a, b, c, d), lower


def _picked(builder: Any, sources: Any, order: Sequence[int]) -> Any:
    """Lanes of two vectors, numbered through both."""
    return builder.shuffle_vector(*sources, ir.VectorType(ir.IntType(32), len(order))(list(order)))


@intrinsic
def joined(_: Any, low: Any, high: Any) -> Any:
    """A pair of blocks."""
    return _pair(low, high), lambda _c, builder, _s, at: _picked(builder, at, range(2 * LANES))


@intrinsic
def halves(_: Any, pair: Any) -> Any:
    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        orders = range(LANES), range(LANES, 2 * LANES)
        return cgutils.pack_array(builder, [_picked(builder, values * 2, each) for each in orders])

    return types.UniTuple(_lanes, 2)(pair), lower


@intrinsic
def plus_multiple(_: Any, total: Any, factor: Any, pair: Any) -> Any:
    """total + factor · pair, for pairs and a number."""

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        first = builder.insert_element(_PAIR(None), values[1], _WORD(0))
        factors = _picked(builder, (first, first), [0] * 2 * LANES)
        product = builder.fmul(factors, values[2], flags=["contract"])
        return builder.fadd(values[0], product, flags=["contract"])

    return _pair(total, factor, pair), lower


@intrinsic
def call_kernel(_: Any, address: Any, arguments: Any) -> Any:
    """Call the kernel at `address` with a tuple of views and integers."""

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        words = [
            builder.ptrtoint(builder.extract_value(value, 0), _WORD)
            if isinstance(kind, _ViewType)
            else value
            for kind, value in zip(
                arguments, cgutils.unpack_tuple(builder, values[1], len(arguments)), strict=True
            )
        ]
        packed = cgutils.alloca_once_value(builder, cgutils.pack_array(builder, words))
        kernel = ir.FunctionType(ir.VoidType(), [packed.type])
        builder.call(builder.inttoptr(values[0], kernel.as_pointer()), [packed])
        return context.get_dummy_value()

    return types.void(address, arguments), lower


@intrinsic
def call_function(_: Any, address: Any, first: Any, second: Any) -> Any:
    """Call the C function at `address` with two words, and ignore what it returns."""

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [_WORD, _WORD])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])
        return context.get_dummy_value()

    return types.void(address, first, second), lower


@intrinsic
def block_of(_: Any, index: Any) -> Any:
    """index // LANES, for an index that is not negative."""
    return types.int64(types.int64), lambda _c, builder, _s, at: builder.udiv(at[0], _WORD(LANES))


@intrinsic
def lane_in(_: Any, index: Any) -> Any:
    """index % LANES, likewise."""
    return types.int64(types.int64), lambda _c, builder, _s, at: builder.urem(at[0], _WORD(LANES))
