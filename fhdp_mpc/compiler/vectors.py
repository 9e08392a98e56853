"""The instructions for a graph's vector nodes: calls of loops over a kernel's scratch memory.

Equal loops are written once, so the code grows with neither a layer's width nor its repeats.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence

from fhdp_mpc.compiler import matrices, operations
from fhdp_mpc.compiler.graph import Graph
from fhdp_mpc.compiler.instructions import Value, Writer, literal
from fhdp_mpc.compiler.matrices import CHUNK, padded_length
from fhdp_mpc.compiler.sensitivity import Care
from fhdp_mpc.compiler.storage import Stored

# In bytes. It is on the stack, so that threads can share a kernel.
MAX_SCRATCH = 1_000_000
_SCRATCH = Value("%scratch", 1, "ptr")


class ScratchError(ValueError):
    """A kernel's vectors would not fit on the stack."""


class Vectors:
    """The vector nodes of one kernel. Those that are `varying` hold `width` lanes, others one."""

    def __init__(
        self,
        out: Writer,
        graph: Graph,
        order: Sequence[int],
        varying: Collection[int],
        width: int,
        address_of: Callable[[Stored], Value],
    ) -> None:
        self._out, self._graph, self._address_of = out, graph, address_of
        self._lanes = {node: width if node in varying else 1 for node in order}
        self._addresses: dict[int, Value] = {}
        self._starts: dict[int, int] = {}
        self._free: dict[int, list[int]] = defaultdict(list)
        self._size = 0
        uses = [(each, node) for node in order for each in graph.nodes[node].operands]
        self._uses_left = Counter(operand for operand, _ in uses)
        # What the kernel's loop reads from before it has to last through every round.
        self._uses_left.update(a for a, b in uses if b in varying and a not in varying)

    def allocation(self) -> list[str]:
        """The function's first instruction, once all the others have been written."""
        if 8 * self._size > MAX_SCRATCH:
            raise ScratchError(
                f"its layers need more than MAX_SCRATCH = {MAX_SCRATCH:,} bytes of working memory"
            )
        return [f"{_SCRATCH.text} = alloca [{self._size} x double], align 64"] if self._size else []

    def entry(self, node: int) -> list[Value]:
        """The value of an "entry" node in each of its lanes."""
        _, (vector,), index = self._graph.nodes[node]
        places = self._places(vector, index)
        self._release(node)
        return [self._out.load(place, 1) for place in places]

    def keep(self, nodes: Sequence[int]) -> None:
        self._uses_left.update(nodes)

    def for_each(self, node: int, width: int, use: Callable[[Value, Value], None]) -> None:
        """A loop of `use(entry, index)`."""
        out = self._out

        def step(index: Value, _: list[Value]) -> list[Value]:
            lanes = [out.load(out.offset(each, index), 1) for each in self._places(node, 0)]
            use(out.pack(lanes * (width // len(lanes))), index)
            return []

        out.repeat(self._graph.lengths[node], step)

    def gather(self, node: int, load: Callable[[Value], Value]) -> None:
        """A "pack" of one lane, by a loop of `load(index)`."""
        out, target, length = self._out, self._allocate(node), self._graph.lengths[node]

        def step(index: Value, _: list[Value]) -> list[Value]:
            out.store(load(index), out.offset(target, index))
            return []

        matrices.clear_padding(out, target, length, 1)
        out.repeat(length, step)

    def pack(self, node: int, values: Sequence[Value]) -> None:
        out = self._out
        target = self._allocate(node)
        matrices.clear_padding(out, target, len(values), self._lanes[node])
        for index, value in enumerate(values):
            for lane, place in enumerate(self._places(node, index)):
                out.store(out.lane(value, lane), place)

    def compute(self, node: int, care: Care) -> None:
        operation, operands, payload = self._graph.nodes[node]
        if operation == "stored":
            self._load(node, payload)
        elif operation == "product":
            addresses = self._address_of(payload), self._addresses[operands[0]]
            target = self._allocate(node)
            matrices.multiply(self._out, payload, self._lanes[node], *addresses, target)
        else:
            self._map(node, care)
        self._release(node)

    def _load(self, node: int, vector: Stored) -> None:
        """Read it where it lies, unless its last chunk would reach past its end."""
        out, source = self._out, self._address_of(vector)
        if vector.shape[0] % CHUNK:
            self.gather(node, lambda at: out.load(out.offset(source, at), 1))
        else:
            self._addresses[node] = source

    def _map(self, node: int, care: Care) -> None:
        """An elementwise operation. Each operand is a vector or a constant."""
        graph, lanes = self._graph, self._lanes
        operation, operands, _ = graph.nodes[node]
        length = padded_length(graph.lengths[node])
        vectors = [each for each in operands if each in graph.lengths]

        def write(out: Writer, target: Value, *sources: Value) -> None:
            def in_lane(lane: Value, _: list[Value]) -> list[Value]:
                start = out.binary("mul", lane, length)

                def in_chunk(at: Value, size: int, _: list[Value]) -> list[Value]:
                    place = out.binary("add", start, at)
                    loaded = {
                        each: out.load(out.offset(source, place if lanes[each] > 1 else at), size)
                        for each, source in zip(vectors, sources, strict=True)
                    }
                    values = [
                        loaded.get(each) or literal(graph.nodes[each].payload, size)
                        for each in operands
                    ]
                    result = operations.compute(out, operation, values, care)
                    out.store(result, out.offset(target, place))
                    return []

                return out.in_steps(length, CHUNK, in_chunk)

            out.repeat(lanes[node], in_lane)

        kinds = [
            f"{vectors.index(each)}x{lanes[each]}"
            if each in vectors
            else literal(graph.nodes[each].payload, 1).text
            for each in operands
        ]
        name = "_".join([operation, care.name, str(length), *kinds])
        sources = [self._addresses[each] for each in vectors]
        self._out.call_routine(name, write, self._allocate(node), *sources)

    def _places(self, vector: int, index: int) -> list[Value]:
        length = padded_length(self._graph.lengths[vector])
        return [
            self._out.offset(self._addresses[vector], lane * length + index)
            for lane in range(self._lanes[vector])
        ]

    def _room(self, node: int) -> int:
        return self._lanes[node] * padded_length(self._graph.lengths[node])

    def _allocate(self, node: int) -> Value:
        free = self._free[self._room(node)]
        if not free:
            free.append(self._size)
            self._size += self._room(node)
        self._starts[node] = free.pop()
        self._addresses[node] = self._out.offset(_SCRATCH, self._starts[node])
        return self._addresses[node]

    def _release(self, user: int) -> None:
        for operand in self._graph.nodes[user].operands:
            self._uses_left[operand] -= 1
            if not self._uses_left[operand] and operand in self._starts:
                self._free[self._room(operand)].append(self._starts[operand])
