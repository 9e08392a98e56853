"""What the core's functions are written with: intrinsics on SIMD lanes.

An intrinsic is called without its first argument, which is the writer of its instructions.
"""

import typing
from collections.abc import Callable
from typing import Any

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.core.translation import values
from fhdp_mpc.solver.core.translation.operators import BUILTINS
from fhdp_mpc.solver.core.translation.values import Pair, Value, View, Writer, constant, packed

if typing.TYPE_CHECKING:
    Lanes = Any
    Entry = Any
else:
    Lanes, Entry = values.Lanes, float  # a number that may be written as a slice
Tile = tuple[Lanes, Lanes, Lanes, Lanes]

_LANES = values.Lanes


def intrinsic(function: Callable[..., Value]) -> Any:
    BUILTINS[function] = function
    return function


def power(base: float, exponent: int) -> float:
    """What `**` calls, unless its exponent is written out."""
    result, left = 1.0, abs(exponent)
    while left:
        result *= base if left & 1 else 1.0
        base, left = base * base, left >> 1
    return result if exponent >= 0 else 1 / result


# Views. Fewer indices than axes give a smaller view.


@intrinsic
def lanes(_: Writer, view: Value) -> Value:
    """The same memory, with the last axis counted in blocks of lanes."""
    return Value(View(_LANES, view.type.axes, LANES), view.words)


@intrinsic
def in_lane(out: Writer, blocks: Value, number: Value) -> Value:
    """One of the points, or paths, that lie in blocks of lanes along the first axis."""
    address, strides = out.locate(blocks, [block_of(out, number)])
    first = tail(out, Value(View(float, 1), (address,)), lane_in(out, number))
    return Value(View(float, len(strides), LANES), (*first.words, *strides[:-1]))


@intrinsic
def stride(_: Writer, view: Value) -> Value:
    """The distance between the entries of the first axis, in doubles."""
    return Value(int, (view.words[1],))


@intrinsic
def tail(out: Writer, view: Value, start: Value) -> Value:
    """A vector from that entry on."""
    return Value(view.type, (out.locate(view, [start])[0],))


@intrinsic
def take_turn(out: Writer, counter: Value) -> Value:
    """Count up the first entry, which threads share, and return what it was."""
    return Value(int, (out.word(f"atomicrmw add ptr {counter.words[0]}, i64 1 monotonic"),))


@intrinsic
def as_matrix(out: Writer, view: Value, width: Value) -> Value:
    """A vector as rows of that width."""
    return Value(View(float, 2), (view.words[0], *out.convert(width, int).words))


@intrinsic
def block_of(out: Writer, index: Value) -> Value:
    """index // LANES, for an index that is not negative."""
    return out.binary("udiv", out.convert(index, int), constant(LANES))


@intrinsic
def lane_in(out: Writer, index: Value) -> Value:
    """index % LANES, likewise."""
    return out.binary("urem", out.convert(index, int), constant(LANES))


@intrinsic
def shifted(out: Writer, bits: Value, count: Value) -> Value:
    """bits >> count, with zeros coming in."""
    return out.binary("lshr", bits, count)


# Arithmetic on lanes.


@intrinsic
def splat(out: Writer, number: Value) -> Value:
    """One number in every lane."""
    return out.convert(number, _LANES)


@intrinsic
def larger(out: Writer, a: Value, b: Value) -> Value:
    """In each lane. Where either is NaN, it is the first."""
    return out.choose("gt", b, splat(out, a))


@intrinsic
def smaller(out: Writer, a: Value, b: Value) -> Value:
    return out.choose("lt", b, splat(out, a))


@intrinsic
def clip(out: Writer, value: Value, low: Value, high: Value) -> Value:
    """Clip each lane. NaN stays NaN."""
    return smaller(out, larger(out, value, low), high)


@intrinsic
def square_root(out: Writer, value: Value) -> Value:
    return out.call(f"llvm.sqrt.v{LANES}f64", _LANES, splat(out, value))


@intrinsic
def lane_of(out: Writer, value: Value, lane: Value) -> Value:
    return out.value(float, f"extractelement {value}, {out.convert(lane, int)}")


@intrinsic
def with_lane(out: Writer, value: Value, lane: Value, number: Value) -> Value:
    """One lane replaced, in registers. A block that is stored in parts is slow to read whole."""
    numbering = Value(_LANES, (f"<{', '.join(f'double {i}.0' for i in range(LANES))}>",))
    is_chosen = out.compare("eq", lane, numbering).words[0]
    return out.value(_LANES, f"select <{LANES} x i1> {is_chosen}, {splat(out, number)}, {value}")


@intrinsic
def sum_lanes(out: Writer, value: Value) -> Value:
    a, b, c, d = (lane_of(out, value, constant(lane)) for lane in range(LANES))
    return out.binary("fadd", out.binary("fadd", a, b), out.binary("fadd", c, d))


@intrinsic
def transposed(out: Writer, a: Value, b: Value, c: Value, d: Value) -> Value:
    """The four columns of the matrix with these rows."""
    evens, odds = (
        (out.shuffle(_LANES, a, b, order), out.shuffle(_LANES, c, d, order))
        for order in ((0, 4, 2, 6), (1, 5, 3, 7))
    )
    orders = (0, 1, 4, 5), (2, 3, 6, 7)
    return packed([out.shuffle(_LANES, *pair, order) for order in orders for pair in (evens, odds)])


@intrinsic
def unzipped(out: Writer, a: Value, b: Value) -> Value:
    """The even lanes of two blocks, and the odd ones."""
    return packed([out.shuffle(_LANES, a, b, range(i, 2 * LANES, 2)) for i in range(2)])


@intrinsic
def joined(out: Writer, low: Value, high: Value) -> Value:
    """A pair of blocks."""
    return out.shuffle(Pair, low, high, range(2 * LANES))


@intrinsic
def halves(out: Writer, pair: Value) -> Value:
    return packed([out.shuffle(_LANES, pair, pair, range(i, i + LANES)) for i in (0, LANES)])


@intrinsic
def plus_multiple(out: Writer, total: Value, factor: Value, pair: Value) -> Value:
    """total + factor · pair, for pairs and a number."""
    return out.call(f"llvm.fmuladd.v{2 * LANES}f64", Pair, out.convert(factor, Pair), pair, total)


# Calls out of the core.


@intrinsic
def call_kernel(out: Writer, address: Value, arguments: Value) -> Value:
    """Call the kernel at `address` with a tuple of views and integers."""
    words = Value(View(int, 1), (out.room(f"[{len(arguments.type)} x i64]"),))
    for i, each in enumerate(arguments.members()):
        if isinstance(each.type, View):
            each = out.value(int, f"ptrtoint ptr {each.words[0]} to i64")
        out.store(each, int, out.locate(words, [constant(i)])[0])
    return call_function(out, address, words)


@intrinsic
def call_function(out: Writer, address: Value, *arguments: Value) -> Value:
    """Call the C function at `address`, and ignore what it returns."""
    out.do(f"call void {out.word(f'inttoptr {address} to ptr')}({packed(list(arguments))})")
    return packed([])
