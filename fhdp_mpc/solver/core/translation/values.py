"""The types of the core's language, and a writer of instructions on their values."""

import functools
import struct
import typing
from dataclasses import dataclass
from typing import Any, NamedTuple

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver import records


class Lanes:
    """Four doubles, with + − × / between them and with numbers."""


class Pair:
    """Two blocks of lanes, in one register where the processor has so wide a one."""


@dataclass(frozen=True)
class View:
    """An array as an address and the strides of its outer axes."""

    element: type
    axes: int
    step: int = 1  # along the last axis, in doubles


Type = Any  # bool, int, float, Lanes, Pair, a View, a record's class, or a tuple of types
NUMBERS = (bool, int, float)  # each converts to those after it
WIDTHS: dict[type, int] = {Lanes: LANES, Pair: 2 * LANES}
SCALARS = {bool: "i1", int: "i64", float: "double"} | {
    kind: f"<{width} x double>" for kind, width in WIDTHS.items()
}


class Value(NamedTuple):
    """`words` are its operands in LLVM: a view has one for each axis, a tuple all its members'."""

    type: Type
    words: tuple[str, ...]

    def __str__(self) -> str:
        return ", ".join(map(" ".join, zip(layout(self.type), self.words, strict=True)))

    def members(self) -> list["Value"]:
        if not isinstance(self.type, tuple):
            raise TypeError(f"Expected a tuple, not {self.type}.")
        words = iter(self.words)
        return [Value(kind, tuple(next(words) for _ in layout(kind))) for kind in self.type]


def type_of(annotation: Any) -> Type:
    if axes := records.axes_of(annotation):
        return View(float if axes.dtype == "float64" else int, axes.count)
    if typing.get_origin(annotation) is tuple:
        return tuple(map(type_of, typing.get_args(annotation)))
    return {None: (), records.Fixed: int}.get(annotation, annotation)


@functools.cache
def layout(kind: Type) -> list[str]:
    """The LLVM type of each word."""
    if isinstance(kind, tuple):
        return [word for member in kind for word in layout(member)]
    if isinstance(kind, View):
        return ["ptr", *["i64"] * (kind.axes - 1)]
    return ["ptr" if records.is_record(kind) else SCALARS[kind]]


def common(*kinds: Type) -> Type:
    """The narrowest type that holds them all."""
    if len(set(kinds)) == 1:
        return kinds[0]
    if all(kind in (*NUMBERS, Lanes) for kind in kinds):
        return max(kinds, key=(*NUMBERS, Lanes).index)
    if all(isinstance(kind, tuple) for kind in kinds):
        return tuple(common(*members) for members in zip(*kinds, strict=True))
    raise TypeError(f"No one type holds {' and '.join(map(str, kinds))}.")


def packed(members: list[Value]) -> Value:
    words = tuple(word for each in members for word in each.words)
    return Value(tuple(each.type for each in members), words)


def constant(given: Any) -> Value:
    if isinstance(given, tuple):
        return packed([constant(each) for each in given])
    if isinstance(given, bool):
        return Value(bool, (str(given).lower(),))
    if isinstance(given, int):
        return Value(int, (str((given + 2**63) % 2**64 - 2**63),))
    if isinstance(given, float):
        return Value(float, ("0x" + struct.pack(">d", given).hex(),))
    raise TypeError(f"A constant must be a number or a tuple, not {given!r}.")


class Block(NamedTuple):
    label: str
    lines: list[str]


class Writer:
    """The body of one function. `declarations` are shared by all the functions of a module."""

    def __init__(self, declarations: dict[str, str]) -> None:
        self.declarations, self.blocks, self._count = declarations, list[Block](), 0
        self.block = self.new_block()
        self.factors: dict[Value, tuple[Value, Value]] = {}  # of each product

    def text(self) -> str:
        return "\n".join("\n  ".join([f"{label}:", *lines]) for label, lines in self.blocks)

    def new_block(self) -> Block:
        self.blocks.append(Block(f"b{len(self.blocks)}", []))
        return self.blocks[-1]

    def do(self, instruction: str) -> None:
        self.block.lines.append(instruction)

    def word(self, instruction: str) -> str:
        self._count += 1
        self.do(f"%v{self._count} = {instruction}")
        return f"%v{self._count}"

    def value(self, kind: Type, instruction: str) -> Value:
        return Value(kind, (self.word(instruction),))

    def room(self, kind: str, *, is_zeroed: bool = False) -> str:
        """An address on the stack. LLVM may do anything with a value that was never set."""
        self._count += 1
        name = f"%v{self._count}"
        zeroing = [f"store {kind} zeroinitializer, ptr {name}"] * is_zeroed
        self.blocks[0].lines[:0] = [f"{name} = alloca {kind}", *zeroing]
        return name

    def jump(self, target: Block) -> None:
        self.do(f"br label %{target.label}")

    def branch(self, condition: Value) -> tuple[Block, Block]:
        """The blocks where it holds and where it does not."""
        yes, no = self.new_block(), self.new_block()
        self.do(f"br {self.convert(condition, bool)}, label %{yes.label}, label %{no.label}")
        return yes, no

    def merge(self, arms: list[tuple[Value, Block]]) -> Value:
        """Join the blocks, and go on with the value of the one that ran."""
        kind, end, sources = common(*(value.type for value, _ in arms)), self.new_block(), []
        for value, block in arms:
            self.block = block
            sources.append([f"[{word}, %{block.label}]" for word in self.convert(value, kind)[1]])
            self.jump(end)
        self.block = end
        choices = zip(layout(kind), *sources, strict=True)
        return Value(kind, tuple(self.word(f"phi {t} {', '.join(each)}") for t, *each in choices))

    def convert(self, value: Value, kind: Type) -> Value:
        """To a wider type, or from a number to its truth."""
        given = value.type
        if given == kind:
            return value
        if kind is bool and given in NUMBERS:
            test = f"icmp ne {value}, 0" if given is int else f"fcmp une {value}, 0.0"
            return self.value(bool, test)
        if given is bool and kind in NUMBERS:
            return self.value(
                kind, f"{'zext' if kind is int else 'uitofp'} {value} to {SCALARS[kind]}"
            )
        if given is int and kind is float:
            return self.value(float, f"sitofp {value} to double")
        if given in NUMBERS and kind in WIDTHS:
            number = self.convert(value, float)
            first = self.value(kind, f"insertelement {SCALARS[kind]} poison, {number}, i64 0")
            return self.shuffle(kind, first, first, [0] * WIDTHS[kind])
        if isinstance(kind, tuple):
            pairs = zip(value.members(), kind, strict=True)
            return packed([self.convert(*each) for each in pairs])
        raise TypeError(f"Expected {kind}, not {given}.")

    def alike(self, *values: Value, at_least: Type = int) -> list[Value]:
        kind = common(at_least, *(each.type for each in values))
        return [self.convert(each, kind) for each in values]

    def shuffle(
        self, kind: Type, first: Value, second: Value, order: typing.Sequence[int]
    ) -> Value:
        """Lanes of two vectors, numbered through both."""
        mask = f"<{len(order)} x i32> <{', '.join(f'i32 {each}' for each in order)}>"
        return self.value(kind, f"shufflevector {first}, {second}, {mask}")

    def binary(self, opcode: str, left: Value, right: Value) -> Value:
        return self.value(left.type, f"{opcode} {left}, {right.words[0]}")

    def select(self, condition: Value, yes: Value, no: Value) -> Value:
        return self.value(yes.type, f"select {condition}, {yes}, {no}")

    def compare(self, relation: str, left: Value, right: Value) -> Value:
        """As Python does: with NaN, only "ne" holds. The result for lanes is a `select`'s alone."""
        left, right = self.alike(left, right)
        if left.type is int:
            opcode = f"icmp {relation if relation in ('eq', 'ne') else 's' + relation}"
        else:
            opcode = f"fcmp {'u' if relation == 'ne' else 'o'}{relation}"
        return self.value(bool, f"{opcode} {left}, {right.words[0]}")

    def choose(self, relation: str, other: Value, held: Value) -> Value:
        """`other` where it stands in that relation to `held`, and else `held`."""
        other, held = self.alike(other, held)
        condition = self.compare(relation, other, held).words[0]
        mask = f"<{LANES} x i1>" if held.type is Lanes else "i1"
        return self.value(held.type, f"select {mask} {condition}, {other}, {held}")

    def call(self, symbol: str, result: Type, *arguments: Value, is_declared: bool = True) -> Value:
        returned, given = returned_as(result), packed(list(arguments))
        if is_declared:
            types = ", ".join(layout(given.type))
            self.declarations[symbol] = f"declare {returned} @{symbol}({types})"
        instruction, count = f"call {returned} @{symbol}({given})", len(layout(result))
        if count == 0:
            self.do(instruction)
            return packed([])
        whole = self.word(instruction)
        if count == 1:
            return Value(result, (whole,))
        words = [self.word(f"extractvalue {returned} {whole}, {i}") for i in range(count)]
        return Value(result, tuple(words))

    def leave(self, value: Value) -> None:
        returned, types = returned_as(value.type), layout(value.type)
        whole = "".join(value.words) if len(types) < 2 else "poison"
        for i, word in enumerate(value.words if len(types) > 1 else ()):
            whole = self.word(f"insertvalue {returned} {whole}, {types[i]} {word}, {i}")
        self.do(f"ret {returned} {whole}")

    def locate(self, view: Value, indices: list[Value]) -> tuple[str, tuple[str, ...]]:
        """The address of an entry, and the strides of the axes that are left."""
        if not isinstance(view.type, View) or len(indices) > view.type.axes:
            raise TypeError(f"{view.type} cannot take {len(indices)} indices.")
        address, *strides = *view.words, str(view.type.step)
        for index, stride in zip(indices, strides, strict=False):
            offset = self.convert(index, int).words[0]
            offset = offset if stride == "1" else self.word(f"mul i64 {offset}, {stride}")
            address = self.word(f"getelementptr inbounds i64, ptr {address}, i64 {offset}")
        return address, tuple(strides[len(indices) :])

    def load(self, kind: Type, address: str) -> Value:
        return self.value(kind, f"load {SCALARS[kind]}, ptr {address}, align 8")

    def store(self, value: Value, kind: Type, address: str) -> None:
        self.do(f"store {self.convert(value, kind)}, ptr {address}, align 8")


def returned_as(kind: Type) -> str:
    types = layout(kind)
    return f"{{{', '.join(types)}}}" if len(types) > 1 else "".join(types) or "void"
