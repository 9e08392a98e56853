"""From a graph to the LLVM text of a kernel.

A kernel is `void kernel(i64 *arguments)`. It works through `count` points, which lie in blocks
of four lanes. What does not differ between lanes is computed once, before the loop, but
in lanes all the same: that needs no branch for a choice and no broadcast for a use.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fhdp_mpc.compiler import operations, vector_math
from fhdp_mpc.compiler.graph import Graph
from fhdp_mpc.compiler.instructions import Value, Writer, literal
from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.compiler.sensitivity import Care, care_of
from fhdp_mpc.compiler.storage import Stored
from fhdp_mpc.compiler.vectors import Vectors

_GENERAL = "general"

# The node to store at each (argument, index).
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
class Loop:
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
    loop: Loop,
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
        emitter = _Emitter(Writer(declarations), graph, arguments, loop)
        return emitter.function(name, results, once or {}, doubt)

    if shortcut is None:
        functions = [function("kernel", results)]
    else:
        functions = [function(_GENERAL, results), function("kernel", *shortcut)]
    return "\n".join([*declarations.values(), *functions])


class _Emitter:
    def __init__(self, out: Writer, graph: Graph, arguments: Sequence[str], loop: Loop) -> None:
        self.graph, self.blocks, self.width, self.count = graph, loop.blocks, loop.width, loop.count
        self.out = out
        self.cosines: set[int] = set()
        self.care: dict[int, Care] = {}
        self.values: dict[int, Value] = {}
        self.widened: dict[int, Value] = {}
        self.varying: set[int] = set()
        self.waves: dict[int, list[Value]] = {}
        self.block_starts: dict[str, list[Value]] = {}
        self.arguments = {}
        integers = {"count"} | {layout.between_blocks for layout in loop.blocks.values()}
        for index, name in enumerate(arguments):
            element = "i64" if name in integers else "ptr"
            slot = self.out.assign(f"getelementptr i64, ptr %arguments, i64 {index}", 1, "ptr")
            self.arguments[name] = self.out.assign(f"load {element}, {slot}", 1, element)

    def function(self, name: str, results: Results, once: Results, doubt: int | None) -> str:
        out, nodes = self.out, self.graph.nodes
        order = self.graph.ancestors([*results.values(), *once.values(), doubt or 0])
        self.cosines = {nodes[each].operands[0] for each in order if nodes[each].operation == "cos"}
        self.care = care_of(self.graph, order)
        varying = self.varying
        for node in order:
            operation, operands, payload = nodes[node]
            if (operation == "input" and payload[0] in self.blocks) or not varying.isdisjoint(
                operands
            ):
                varying.add(node)
        vectors = Vectors(out, self.graph, order, varying, self.width, self._address_of)
        for node in order:
            if node not in varying:
                self._write(node, LANES, vectors)
        for (argument, index), node in once.items():
            address = self.out.offset(self.arguments[argument], index)
            out.lines.append(f"store {out.lane(self._operand(node, LANES), 0)}, {address}")

        before = out.block
        out.lines.append("br label %loop")
        out.begin("loop")
        out.lines.append("")  # the loop counter, once the last block has a name
        counter_line = len(out.lines) - 1
        self._find_blocks(Value("%block", 1, "i64"))
        destinations: dict[int, list[tuple[str, int]]] = {}
        for place, node in results.items():
            destinations.setdefault(node, []).append(place)
        for node in order:
            if node in varying:
                self._write(node, self.width, vectors)
            for place in destinations.get(node, ()):
                self._store(*place, self._operand(node, self.width))
        if doubt is not None:
            self._start_again_if(out.compare("ugt", self._operand(doubt, self.width), 1.0))

        following = out.binary("add", Value("%block", 1, "i64"), self.width // LANES)
        count = self.count or self.arguments["count"]
        more = out.compare("slt", out.binary("mul", following, LANES), count)
        out.lines[counter_line] = (
            f"%block = phi i64 [0, %{before}], [{following.text}, %{out.block}]"
        )
        out.lines += [f"br {more}, label %loop, label %done", "done:", "ret void", "}"]
        header = f"define void @{name}(ptr %arguments) nounwind {{"
        return "\n".join([header, "entry:", *vectors.allocation(), *out.lines])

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

    def _store(self, name: str, index: int, value: Value) -> None:
        for number, address in enumerate(self._addresses(name, index)):
            lanes = list(range(number * LANES, (number + 1) * LANES))
            part = value if self.width == LANES else self.out.shuffle(value, value, lanes)
            self.out.store(part, address)

    def _operand(self, node: int, width: int) -> Value:
        operation, _, payload = self.graph.nodes[node]
        if operation == "constant":
            return literal(payload, width)
        # Reading an input again where it is used is cheaper than holding it in a register.
        value = self._load(*payload) if operation == "input" else self.values[node]
        if value.width == 1:
            return self.out.broadcast(value, width)
        if value.width == width:
            return value
        if node not in self.widened:  # a copy for each use would take a register for each
            self.widened[node] = self.out.shuffle(value, value, list(range(width)))
        return self.widened[node]

    def _write(self, node: int, width: int, vectors: Vectors) -> None:
        operation, operands, _ = self.graph.nodes[node]
        if operation == "entry":
            lanes = vectors.entry(node)
            self.values[node] = self.out.pack(lanes * (width // len(lanes)))
        elif operation == "pack":
            vectors.pack(node, [self._operand(each, width) for each in operands])
        elif node in self.graph.lengths:
            vectors.compute(node, self.care[node])
        elif operands:
            self.values[node] = self._compute(node, width)

    def _compute(self, node: int, width: int) -> Value:
        out, care = self.out, self.care[node]
        operation, operands, payload = self.graph.nodes[node]
        if operation in ("sin", "cos") and operands[0] in self.cosines and care < Care.EXACT:
            if operands[0] not in self.waves:
                angle = self._operand(operands[0], width)
                self.waves[operands[0]] = vector_math.sin_and_cos(out, angle)
            wave = self.waves[operands[0]][operation == "cos"]
            if operation == "sin" and care is Care.SIGN:
                return operations.with_signed_zero(out, self._operand(operands[0], width), wave)
            return wave
        values = [self._operand(operand, width) for operand in operands]
        if operation == "lookup":
            return operations.look_up(out, self._address_of(payload), payload, values[0])
        if node in self.varying or not operations.calls_library(operation, care):
            return operations.compute(out, operation, values, care)
        scalars = [out.lane(value, 0) for value in values]
        return out.broadcast(operations.compute(out, operation, scalars, care), width)

    def _address_of(self, array: Stored) -> Value:
        if array.constants is None:
            return self.out.offset(self.arguments["parameters"], array.start)
        name = array.constants.name
        if name not in self.out.declarations:
            self.out.declarations[name] = array.constants.definition()
        return self.out.offset(Value(f"@{name}", 1, "ptr"), array.start)
