"""Writes the functions of an exported controller, as C declarations and as LLVM text."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from fhdp_mpc.compiler.instructions import Value, Writer, literal
from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.export.image import Image
from fhdp_mpc.export.maps import Map
from fhdp_mpc.solver import records

BAD_INPUT = -1
_TYPES = {"void": "void", "int": "i32", "double": "double"}


class Module:
    """All the functions of one controller, whose names start with `name`.

    Attributes:
        routines: In the order of the header.
        notes: Why a function is missing.
    """

    def __init__(self, name: str, image: Image) -> None:
        self.name, self.image = name, image
        self.routines: list[Routine] = []
        self.notes: list[str] = []
        self.declarations: dict[str, str] = {}
        self.add("void init()", "Start an episode, with the parameters that were exported.")

    def add(self, prototype: str, comment: str) -> "Routine":
        """`prototype` is as for a method in C++, such as "void state(double *state) const"."""
        self.routines.append(Routine(self, prototype, comment))
        return self.routines[-1]

    def text(self) -> str:
        init, *others = self.routines
        functions = [self.image.initialiser(init.header), *(each.text() for each in others)]
        return "\n".join([self.image.readers(), *self.declarations.values(), *functions])


class Routine:
    """Its first argument is the controller, and `arguments` are the others.

    Attributes:
        result: What it returns at its end: by default 0, or nothing.
    """

    def __init__(self, module: Module, prototype: str, comment: str) -> None:
        kind, name, listed, const = re.findall(r"(\w+) (\w+)\((.*)\) ?(.*)", prototype)[0]
        self.symbol, self.comment = f"{module.name}_{name}", comment
        arguments = listed.split(", ") if listed else []
        first = f"{const} {module.name}_t *memory".lstrip()
        self.declaration = f"{kind} {self.symbol}({', '.join([first, *arguments])});"
        self.arguments = [
            Value(f"%argument{index}", 1, "ptr" if "*" in each else _TYPES[each.split()[0]])
            for index, each in enumerate(arguments)
        ]
        listed = ", ".join(["ptr %memory", *map(str, self.arguments)])
        self.header = f"define {_TYPES[kind]} @{self.symbol}({listed})"
        self.result = None if kind == "void" else literal(0, 1, "i32")
        self.out, self._image, self._room = Writer(module.declarations), module.image, list[str]()

    def text(self) -> str:
        lines = [*self._room, *self.out.lines, f"ret {self.result or 'void'}"]
        return "\n".join([f"{self.header} {{", "entry:", *lines, "}"])

    def at(self, part: Any, field: str = "") -> Value:
        """The address of an array or a record of the arena, or of that record's field."""
        place = self._image.place_of(part) + (records.offset_of(type(part), field) if field else 0)
        return self.out.assign(f"getelementptr inbounds i8, ptr %memory, i64 {place}", 1, "ptr")

    def return_field(self, record: Any, field: str) -> None:
        self.result = self.out.assign(f"load i32, {self.at(record, field)}", 1, "i32")

    def room(self, words: int) -> Value:
        name = self.out.fresh("%room")
        self._room.append(f"{name} = alloca [{words} x i64], align 8")
        return Value(name, 1, "ptr")

    def stored(self, values: Sequence[Value]) -> Value:
        """The address of a copy of them, a word each."""
        room = self.room(len(values))
        for index, value in enumerate(values):
            self.out.store(value, self.out.offset(room, index))
        return room

    def call(self, function: str, result: str, *arguments: Value | int) -> Value:
        """Call a function of `core.mpc`. `result` is its type in LLVM, or "void"."""
        symbol, values = f"@fhdp_mpc.solver.core.mpc.{function}", list(map(_value, arguments))
        types = ", ".join(each.type for each in values)
        self.out.declarations[symbol] = f"declare {result} {symbol}({types})"
        instruction = f"call {result} {symbol}({', '.join(map(str, values))})"
        if result != "void":
            return self.out.assign(instruction, 1, result)
        self.out.lines.append(instruction)
        return _value(0)

    def leave_if(self, condition: Value, status: int) -> None:
        leaving, staying = self.out.fresh("leave"), self.out.fresh("stay")
        self.out.lines.append(f"br {condition}, label %{leaving}, label %{staying}")
        self.out.begin(leaving)
        self.out.lines.append(f"ret i32 {status}")
        self.out.begin(staying)

    def require(self, function: str, *arguments: Value | int) -> None:
        """Call one of `core.setters`, or of another module, and leave with BAD_INPUT on a no."""
        answer = self.call(function if "." in function else f"setters.{function}", "i1", *arguments)
        self.leave_if(self.out.assign(f"xor {answer}, true", 1, "i1"), BAD_INPUT)

    def copy(self, target: Value, source: Value, count: int) -> None:
        self.out.lines.append(
            f"call void @llvm.memcpy.p0.p0.i64({target}, {source}, i64 {8 * count}, i1 false)"
        )

    def copy_out(self, target: Value, view: np.ndarray) -> None:
        """From a vector or a matrix in the arena, whose rows may be padded."""
        rows, out = np.atleast_2d(view), self.out
        source, width, stride = self.at(rows[0]), rows.shape[1], rows.strides[0] // 8

        def copy_row(row: Value, _: list[Value]) -> list[Value]:
            start = out.offset(source, out.binary("mul", row, stride))
            self.copy(out.offset(target, out.binary("mul", row, width)), start, width)
            return []

        out.repeat(len(rows), copy_row)

    def apply(self, function: Map, target: Value, source: Value) -> None:
        out = self.out
        points, images = (self.room(LANES * n) for n in (function.input_size, function.output_size))
        for i in range(function.input_size):
            lanes = out.broadcast(out.load(out.offset(source, i), 1), LANES)
            out.store(lanes, out.offset(points, LANES * i))
        first, second = (out.assign(f"ptrtoint {at} to i64", 1, "i64") for at in (points, images))
        words: list[Value | int] = [0, first, 0, second, 0, 1]  # see `seam.VALUES`
        arguments = self.stored([_value(word) for word in words])
        out.lines.append(f"call void @{function.symbol}({arguments})")
        for i in range(function.output_size):
            value = out.load(out.offset(images, LANES * i), 1)
            if function.is_single:
                single = out.assign(f"fptrunc {value} to float", 1, "float")
                value = out.assign(f"fpext {single} to double", 1)
            out.store(value, out.offset(target, i))


def _value(given: Value | int) -> Value:
    return given if isinstance(given, Value) else literal(given, 1, "i64")
