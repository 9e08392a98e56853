"""Writes LLVM instructions as text, on scalars or on vectors of doubles."""

import itertools
import struct
from collections.abc import Callable, Sequence
from typing import NamedTuple


class Value(NamedTuple):
    """An LLVM value: its name or literal, how many lanes it has, and their type."""

    text: str
    width: int
    element: str = "double"

    @property
    def type(self) -> str:
        return self.element if self.width == 1 else f"<{self.width} x {self.element}>"

    def __str__(self) -> str:
        return f"{self.type} {self.text}"


def literal(number: float, width: int, element: str = "double") -> Value:
    """`number` in every lane."""
    text = "0x" + struct.pack(">d", number).hex() if element == "double" else str(number)
    return Value(text if width == 1 else f"splat ({element} {text})", width, element)


class Writer:
    """Collects the body of one function, and adds what it calls to the module's `declarations`."""

    def __init__(self, declarations: dict[str, str]) -> None:
        self.lines: list[str] = []
        self.declarations = declarations
        self.block = "entry"
        self._numbers = itertools.count()

    def fresh(self, stem: str) -> str:
        return f"{stem}{next(self._numbers)}"

    def begin(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    def assign(self, instruction: str, width: int, element: str = "double") -> Value:
        name = self.fresh("%v")
        self.lines.append(f"{name} = {instruction}")
        return Value(name, width, element)

    def binary(self, opcode: str, left: Value, right: Value | float) -> Value:
        other = _like(left, right)
        return self.assign(f"{opcode} {left}, {other.text}", left.width, left.element)

    def compare(self, predicate: str, left: Value, right: Value | float) -> Value:
        opcode = "fcmp" if left.element == "double" else "icmp"
        other = _like(left, right)
        return self.assign(f"{opcode} {predicate} {left}, {other.text}", left.width, "i1")

    def select(self, condition: Value, yes: Value | float, no: Value | float) -> Value:
        model = Value("", condition.width)
        return self.assign(
            f"select {condition}, {_like(model, yes)}, {_like(model, no)}", condition.width
        )

    def bitcast(self, value: Value, element: str) -> Value:
        target = Value("", value.width, element)
        return self.assign(f"bitcast {value} to {target.type}", value.width, element)

    def call(self, name: str, first: Value, *others: Value | float) -> Value:
        """Call a function whose arguments and result all have the type of `first`."""
        arguments = [first, *(_like(first, other) for other in others)]
        types = ", ".join(each.type for each in arguments)
        self.declarations.setdefault(name, f"declare {first.type} @{name}({types}) nounwind")
        return self.assign(
            f"call {first.type} @{name}({', '.join(map(str, arguments))})", first.width
        )

    def intrinsic(self, name: str, first: Value, *others: Value | float) -> Value:
        suffix = "f64" if first.width == 1 else f"v{first.width}f64"
        return self.call(f"llvm.{name}.{suffix}", first, *others)

    def lane(self, value: Value, index: int) -> Value:
        if value.width == 1:
            return value
        return self.assign(f"extractelement {value}, i32 {index}", 1, value.element)

    def pack(self, scalars: list[Value]) -> Value:
        if len(scalars) == 1:
            return scalars[0]
        packed = Value("poison", len(scalars))
        for index, scalar in enumerate(scalars):
            packed = self.assign(f"insertelement {packed}, {scalar}, i32 {index}", len(scalars))
        return packed

    def shuffle(self, left: Value, right: Value, lanes: list[int]) -> Value:
        mask = ", ".join(f"i32 {lane}" for lane in lanes)
        return self.assign(
            f"shufflevector {left}, {right}, <{len(lanes)} x i32> <{mask}>", len(lanes)
        )

    def broadcast(self, scalar: Value, width: int) -> Value:
        seed = self.assign(f"insertelement <{width} x double> poison, {scalar}, i32 0", width)
        return self.shuffle(seed, seed, [0] * width)

    def offset(self, pointer: Value, doubles: Value | int) -> Value:
        index = doubles if isinstance(doubles, Value) else f"i64 {doubles}"
        return self.assign(f"getelementptr double, {pointer}, {index}", 1, "ptr")

    def load(self, address: Value, width: int) -> Value:
        return self.assign(f"load {Value('', width).type}, {address}, align 8", width)

    def store(self, value: Value, address: Value) -> None:
        self.lines.append(f"store {value}, {address}, align 8")

    def call_routine(self, name: str, write: Callable[..., None], *arguments: Value) -> None:
        """Call a function of the module. The first time, `write(writer, *arguments)` defines it."""
        self.define(name, write, *arguments)
        self.lines.append(f"call void @{name}({', '.join(map(str, arguments))})")

    def define(self, name: str, write: Callable[..., None], *arguments: Value) -> None:
        if name not in self.declarations:
            body = Writer(self.declarations)
            names = [each._replace(text=f"%given{index}") for index, each in enumerate(arguments)]
            write(body, *names)
            given = ", ".join(map(str, names))
            header = f"define internal void @{name}({given}) nounwind alignstack(32) {{"
            self.declarations[name] = "\n".join([header, "entry:", *body.lines, "ret void", "}"])

    def count_while(self, holds: Callable[[Value], Value], body: Callable[[Value], None]) -> Value:
        """`body(index)` for as long as `holds(index)`. Returns how many rounds it took."""
        before, (top, inside, after) = self.block, map(self.fresh, ("test", "round", "after"))
        self.lines.append(f"br label %{top}")
        self.begin(top)
        line, index = len(self.lines), self.assign("", 1, "i64")
        self.lines.append(f"br {holds(index)}, label %{inside}, label %{after}")
        self.begin(inside)
        body(index)
        following = self.binary("add", index, 1)
        self.lines[line] += f"phi i64 [0, %{before}], [{following.text}, %{self.block}]"
        self.lines.append(f"br label %{top}")
        self.begin(after)
        return index

    def repeat(
        self,
        count: int,
        body: Callable[[Value, list[Value]], list[Value]],
        carried: Sequence[Value] = (),
    ) -> list[Value]:
        """A loop. `body(index, carried)` writes one round, and returns what the next carries."""
        if count <= 1:
            return body(literal(0, 1, "i64"), list(carried)) if count else list(carried)
        before, top, after = self.block, self.fresh("round"), self.fresh("after")
        self.lines.append(f"br label %{top}")
        self.begin(top)
        firsts, line = [literal(0, 1, "i64"), *carried], len(self.lines)
        index, *values = merged = [self.assign("", each.width, each.element) for each in firsts]
        results = body(index, values)
        following = self.binary("add", index, 1)
        self.lines[line : line + len(merged)] = [
            f"{each.text} = phi {each.type} [{first.text}, %{before}], [{last.text}, %{self.block}]"
            for each, first, last in zip(merged, firsts, [following, *results], strict=True)
        ]
        more = self.compare("slt", following, count)
        self.lines.append(f"br {more}, label %{top}, label %{after}")
        self.begin(after)
        return results

    def in_steps(
        self,
        total: int,
        step: int,
        body: Callable[[Value, int, list[Value]], list[Value]],
        carried: Sequence[Value] = (),
    ) -> list[Value]:
        """A loop of `body(start, size, carried)` over whole steps, then once over the rest."""
        whole, rest = divmod(total, step)
        results = self.repeat(
            whole,
            lambda index, values: body(self.binary("mul", index, step), step, values),
            carried,
        )
        return body(literal(whole * step, 1, "i64"), rest, results) if rest else results

    def any(self, mask: Value) -> Value:
        if mask.width == 1:
            return mask
        bits = self.assign(f"bitcast {mask} to i{mask.width}", 1, f"i{mask.width}")
        return self.compare("ne", bits, 0)

    def branch(
        self, mask: Value, if_any: Callable[[], list[Value]], if_none: Callable[[], list[Value]]
    ) -> list[Value]:
        """The values of whichever side runs. Each side writes its own instructions."""
        labels, joined = (self.fresh("any"), self.fresh("none")), self.fresh("joined")
        self.lines.append(f"br {self.any(mask)}, label %{labels[0]}, label %{labels[1]}")
        sides = []
        for label, write in zip(labels, (if_any, if_none), strict=True):
            self.begin(label)
            values = write()
            sides.append([f"[{value.text}, %{self.block}]" for value in values])
            self.lines.append(f"br label %{joined}")
        self.begin(joined)
        return [
            self.assign(f"phi {value.type} {first}, {second}", value.width)
            for value, first, second in zip(values, *sides, strict=True)
        ]


def _like(model: Value, value: Value | float) -> Value:
    return value if isinstance(value, Value) else literal(value, model.width, model.element)
