"""From a graph to the LLVM text of a kernel.

A kernel is `void kernel(i64 *arguments)`. It works through `count` points, which lie in blocks
of four lanes. What does not differ between lanes is computed once, before the loop, but
in lanes all the same: that needs no branch for a choice and no broadcast for a use.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from fhdp_mpc.compiler.graph import Graph
from fhdp_mpc.compiler.instructions import Value, Writer, literal
from fhdp_mpc.compiler.nodes import Nodes
from fhdp_mpc.compiler.seam import LANES

_GENERAL = "general"
_BLOCK = f"<{LANES} x double>"
_CONSTANT = re.compile(r"splat \(double (0x(?!0{16})\w+)\)")  # but 0, which costs nothing
_WIDTH = re.compile(r"<(\d+) x ")

# The node to store at each (argument, index). A vector is stored from there on.
Results = Mapping[tuple[str, int], int]


@dataclass(frozen=True)
class Blocks:
    """How an argument with one value per lane lies in memory, counted in doubles.

    `between_blocks` is a number, or the name of the argument that holds it.
    """

    between_entries: int
    between_blocks: int | str
    start: int = 0


@dataclass(frozen=True)
class Lanes:
    """A kernel's loop over its lanes.

    Attributes:
        blocks: The arguments that have one value per lane.
        width: The lanes in each round: one block or two.
        count: The lanes in all, where the argument `count` does not give them.
    """

    blocks: Mapping[str, Blocks]
    width: int = LANES
    count: int | None = None


class Shortcut(NamedTuple):
    """Cheaper `results`, which hold in each lane where the node `doubt` is at most 1."""

    results: Results
    doubt: int


def emit(
    graph: Graph,
    arguments: Sequence[str],
    lanes: Lanes,
    results: Results,
    *,
    once: Results | None = None,
    shortcut: Shortcut | None = None,
) -> str:
    """The module whose function `kernel` stores `results` in lanes, and `once` as scalars.

    A `shortcut` is tried first. At the first lane where it fails, the kernel starts again.
    """
    declarations: dict[str, str] = {}

    def function(name: str, results: Results, doubt: int | None = None) -> str:
        emitter = _Kernel(Writer(declarations), graph, arguments, lanes)
        return emitter.function(name, results, once or {}, doubt)

    if shortcut is None:
        functions = [function("kernel", results)]
    else:
        functions = [function(_GENERAL, results), function("kernel", *shortcut)]
    return _with_table("\n".join([*declarations.values(), *functions]))


def _with_table(text: str) -> str:
    """The module, with its constants read from one table through one address.

    Code that is loaded at run time may lie anywhere, so LLVM would spell out a whole address at
    each use of a constant. In a small model that is a fifth of all instructions.
    """
    places: dict[str, int] = {}
    lines: list[str] = []

    def read(constant: re.Match[str], width: int) -> str:
        name, place = f"%number{len(lines)}", places.setdefault(constant[1], len(places))
        order = ", ".join(f"i32 {lane % LANES}" for lane in range(width))
        lines.append(
            f"{name}.at = getelementptr {_BLOCK}, ptr %table, i64 {place}\n"
            f"{name}.is = load {_BLOCK}, ptr {name}.at, !invariant.load !{{}}\n"
            f"{name} = shufflevector {_BLOCK} {name}.is, {_BLOCK} poison, <{width} x i32> <{order}>"
        )
        return name

    for line in text.splitlines():
        if "splat (double" in line and " = phi " not in line:
            line = _CONSTANT.sub(partial(read, width=int(_WIDTH.findall(line)[0])), line)
        lines.append(line)
        if line == "entry:":  # no instruction, but LLVM cannot see through it
            lines.append('%table = call ptr asm "", "=r,0"(ptr @numbers) nounwind memory(none)')
    blocks = ", ".join(f"{_BLOCK} splat (double {number})" for number in places)
    table = f"@numbers = private constant [{len(places)} x {_BLOCK}] [{blocks}]"
    return "\n".join([*lines, table])


class _Kernel:
    def __init__(self, out: Writer, graph: Graph, arguments: Sequence[str], lanes: Lanes) -> None:
        self.out, self.graph = out, graph
        self.blocks, self.width, self.count = lanes.blocks, lanes.width, lanes.count
        self.block_starts: dict[str, list[Value]] = {}
        self.arguments = {}
        integers = {"count"} | {layout.between_blocks for layout in lanes.blocks.values()}
        for index, name in enumerate(arguments):
            element = "i64" if name in integers else "ptr"
            slot = self.out.assign(f"getelementptr i64, ptr %arguments, i64 {index}", 1, "ptr")
            self.arguments[name] = self.out.assign(f"load {element}, {slot}", 1, element)

    def function(self, name: str, results: Results, once: Results, doubt: int | None) -> str:
        out, roots = self.out, [*results.values(), *once.values(), doubt or 0]
        parameters = self.arguments["parameters"]
        nodes = Nodes(out, self.graph, roots, self.blocks, self.width, parameters, self._load)
        nodes.write_uniform()
        for (argument, index), node in once.items():
            address = self.out.offset(self.arguments[argument], index)
            out.lines.append(f"store {out.lane(nodes.operand(node, LANES), 0)}, {address}")

        before = out.block
        out.lines.append("br label %loop")
        out.begin("loop")
        out.lines.append("")  # the loop counter, once the last block has a name
        counter_line = len(out.lines) - 1
        self._find_blocks(Value("%block", 1, "i64"))
        nodes.write_varying(results, self._store)
        if doubt is not None:
            self._start_again_if(out.compare("ugt", nodes.operand(doubt, self.width), 1.0))

        following = out.binary("add", Value("%block", 1, "i64"), self.width // LANES)
        count = self.count or self.arguments["count"]
        more = out.compare("slt", out.binary("mul", following, LANES), count)
        out.lines[counter_line] = (
            f"%block = phi i64 [0, %{before}], [{following.text}, %{out.block}]"
        )
        out.lines += [f"br {more}, label %loop, label %done", "done:", "ret void", "}"]
        # On a stack that is not aligned, every other register that spills straddles a cache line.
        header = f"define void @{name}(ptr %arguments) nounwind alignstack(32) {{"
        return "\n".join([header, "entry:", *nodes.allocation(), *out.lines])

    def _start_again_if(self, failed: Value) -> None:
        out = self.out
        out.lines.append(f"br {out.any(failed)}, label %failed, label %held")
        out.lines += ["failed:", f"tail call void @{_GENERAL}(ptr %arguments)", "ret void"]
        out.begin("held")

    def _find_blocks(self, block: Value) -> None:
        for name, layout in self.blocks.items():
            step = layout.between_blocks
            stride = self.arguments[step] if isinstance(step, str) else literal(step, 1, "i64")
            starts = [self.out.offset(self.arguments[name], self.out.binary("mul", block, stride))]
            if self.width > LANES:
                starts.append(self.out.offset(starts[0], stride))
            self.block_starts[name] = starts

    def _addresses(self, name: str, index: int) -> list[Value]:
        offset = self.blocks[name].start + index * self.blocks[name].between_entries
        return [self.out.offset(start, offset) for start in self.block_starts[name]]

    def _load(self, name: str, index: int) -> Value:
        if name not in self.blocks:
            return self.out.load(self.out.offset(self.arguments[name], index), 1)
        parts = [self.out.load(address, LANES) for address in self._addresses(name, index)]
        if len(parts) == 1:
            return parts[0]
        return self.out.shuffle(parts[0], parts[1], list(range(self.width)))

    def _store(self, place: tuple[str, int], value: Value, later: Value | None = None) -> None:
        """At that place, or so many entries `later`."""
        for number, address in enumerate(self._addresses(*place)):
            if later is not None:
                step = self.blocks[place[0]].between_entries
                address = self.out.offset(address, self.out.binary("mul", later, step))
            lanes = list(range(number * LANES, (number + 1) * LANES))
            part = value if self.width == LANES else self.out.shuffle(value, value, lanes)
            self.out.store(part, address)
