"""The instructions for a graph's nodes, within one function: a kernel or a loop's body."""

import hashlib
from collections.abc import Callable, Container, Mapping, Sequence
from functools import partial
from typing import Any

from fhdp_mpc.compiler import operations, vector_math
from fhdp_mpc.compiler.graph import Body, Graph
from fhdp_mpc.compiler.instructions import Value, Writer, literal
from fhdp_mpc.compiler.rounds import Rounds
from fhdp_mpc.compiler.seam import LANES, LEAST_ROWS
from fhdp_mpc.compiler.sensitivity import Care, care_of, care_of_bodies
from fhdp_mpc.compiler.storage import Stored
from fhdp_mpc.compiler.vectors import Vectors

_PASSING = ("%passed", "%returned")


class Nodes:
    """Writes `roots` and their ancestors.

    Args:
        in_lanes: The buffers that have one value per lane. What reads them has `width` lanes.
        parameters: Their address.
        load: Reads an entry of a buffer.
        seeds: The care that each root needs.
    """

    def __init__(
        self,
        out: Writer,
        graph: Graph,
        roots: Sequence[int],
        in_lanes: Container[str],
        width: int,
        parameters: Value,
        load: Callable[[str, Any], Value],
        seeds: Sequence[Care] = (),
    ) -> None:
        self.out, self.graph, self.width = out, graph, width
        self.parameters, self._load = parameters, load
        order = self.order = graph.ancestors(roots)
        self.care = care_of(graph, order, zip(roots, seeds, strict=False))
        self.bodies = care_of_bodies(graph, order, self.care)
        self.results = graph.results_among(order)
        self.cosines, self.varying = set[int](), set[int]()
        for node in order:
            operation, operands, payload = graph.nodes[node]
            if operation == "cos":
                self.cosines.add(operands[0])
            is_in_lanes = operation == "input" and payload[0] in in_lanes
            if is_in_lanes or not self.varying.isdisjoint(operands):
                self.varying.add(node)
        self.vectors = Vectors(out, graph, order, self.varying, width, self._address_of)
        self.vectors.keep(roots)
        self.values: dict[int, Value] = {}
        self.widened: dict[int, Value] = {}
        self.waves: dict[int, list[Value]] = {}
        self.passed = 0  # the most doubles that go to or from a loop

    def write_uniform(self) -> None:
        """What is the same in all lanes."""
        for node in self.order:
            if node not in self.varying:
                self._write(node, LANES)

    def write_varying(self, results: Mapping[Any, int], store: Callable[..., None]) -> None:
        """The rest. Calls `store(place, value)` for each of `results` as soon as it is known."""
        destinations: dict[int, list[Any]] = {}
        for place, node in results.items():
            destinations.setdefault(node, []).append(place)
        for node in self.order:
            if node in self.varying:
                self._write(node, self.width)
            for place in destinations.get(node, ()):
                if node in self.graph.lengths:
                    self.vectors.for_each(node, self.width, partial(store, place))
                else:
                    store(place, self.operand(node, self.width))

    def allocation(self) -> list[str]:
        """The function's first instructions, once all the others have been written."""
        passing = [f"{name} = alloca [{self.passed} x double], align 64" for name in _PASSING]
        return self.vectors.allocation() + (passing if self.passed else [])

    def operand(self, node: int, width: int) -> Value:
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

    def _write(self, node: int, width: int) -> None:
        operation, operands, _ = self.graph.nodes[node]
        if operation == "entry":
            lanes = self.vectors.entry(node)
            self.values[node] = self.out.pack(lanes * (width // len(lanes)))
        elif operation == "loop":
            self._run(node, width)
        elif operation == "pack" and (start := self._start_of_run(node)):
            self.vectors.gather(
                node, lambda at: self._load(start[0], self.out.binary("add", at, start[1]))
            )
        elif operation == "pack":
            self.vectors.pack(node, [self.operand(each, width) for each in operands])
        elif node in self.graph.lengths:
            self.vectors.compute(node, self.care[node])
        elif operands and operation != "result":
            self.values[node] = self._compute(node, width)

    def _start_of_run(self, node: int) -> Any:
        """The first input of a long "pack" of consecutive ones, alike in all lanes; or None."""
        places = [self.graph.nodes[each].payload for each in self.graph.nodes[node].operands]
        if node in self.varying or len(places) < LEAST_ROWS or type(places[0]) is not tuple:
            return None
        buffer, first = places[0]
        return places[0] if places == [(buffer, first + i) for i in range(len(places))] else None

    def _run(self, node: int, width: int) -> None:
        """A loop, whose results are read at once: all loops pass values in the same memory."""
        out, (_, operands, loop) = self.out, self.graph.nodes[node]
        given, new = (Value(name, 1, "ptr") for name in _PASSING)
        outputs = max(len(each.outputs) for each in (loop.body, loop.back) if each)
        self.passed = max(self.passed, width * max(len(operands), outputs))
        for index, operand in enumerate(operands):
            out.store(self.operand(operand, width), out.offset(given, index * width))
        rounds = Rounds(loop, width, lambda body: self._function_of(body, width))
        results = rounds.run(out, self.parameters, given, new)
        for index, result in self.results[node].items():
            self.values[result] = out.load(out.offset(results, index * width), width)

    def _function_of(self, body: Body, width: int) -> str:
        seeds = self.bodies[body]

        def write(out: Writer, parameters: Value, given: Value, new: Value) -> None:
            def load(_: str, index: int) -> Value:
                return out.load(out.offset(given, index * width), width)

            def store(index: int, value: Value) -> None:
                out.store(value, out.offset(new, index * width))

            graph, outputs = body.graph, body.outputs
            nodes = Nodes(out, graph, outputs, ["argument"], width, parameters, load, seeds)
            nodes.write_uniform()
            nodes.write_varying(dict(enumerate(outputs)), store)
            out.lines[:0] = nodes.allocation()

        name = f"{body.name}_{width}_{hashlib.sha256(bytes(seeds)).hexdigest()[:16]}"
        self.out.define(name, write, *[self.parameters] * 3)
        return name

    def _compute(self, node: int, width: int) -> Value:
        out, care = self.out, self.care[node]
        operation, operands, payload = self.graph.nodes[node]
        if operation in ("sin", "cos") and operands[0] in self.cosines and care < Care.EXACT:
            if operands[0] not in self.waves:
                self._write_waves(operands[0], width)
            wave = self.waves[operands[0]][operation == "cos"]
            if operation == "sin" and care is Care.SIGN:
                return operations.with_signed_zero(out, self.operand(operands[0], width), wave)
            return wave
        values = [self.operand(operand, width) for operand in operands]
        if operation == "lookup":
            return operations.look_up(out, self._address_of(payload), payload, values[0])
        if node in self.varying or not operations.calls_library(operation, care):
            return operations.compute(out, operation, values, care)
        scalars = [out.lane(value, 0) for value in values]
        return out.broadcast(operations.compute(out, operation, scalars, care), width)

    def _write_waves(self, angle: int, width: int) -> None:
        """Its sine and cosine. Angles that are the same in all lanes take a lane each instead."""
        out, packed, group = self.out, self.operand(angle, width), [angle]
        for other in () if angle in self.varying else sorted(self.cosines - self.varying - {angle}):
            is_ready = other in self.values or self.graph.nodes[other].operation == "input"
            if is_ready and other not in self.waves and len(group) < LANES:
                order = [lane + LANES * (lane == len(group)) for lane in range(LANES)]
                packed = out.shuffle(packed, self.operand(other, LANES), order)
                group.append(other)
        waves = self.waves[angle] = vector_math.sin_and_cos(out, packed)
        for lane, each in enumerate(group if len(group) > 1 else ()):
            self.waves[each] = [out.shuffle(wave, wave, [lane] * LANES) for wave in waves]

    def _address_of(self, array: Stored) -> Value:
        if array.constants is None:
            return self.out.offset(self.parameters, array.start)
        name = array.constants.name
        if name not in self.out.declarations:
            self.out.declarations[name] = array.constants.definition()
        return self.out.offset(Value(f"@{name}", 1, "ptr"), array.start)
