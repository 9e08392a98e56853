"""The kernels of a traced function, each compiled when it is first asked for."""

import copy
import weakref
from collections.abc import Callable

from fhdp_mpc.compiler import cache, derivatives, machine, seam
from fhdp_mpc.compiler.dependence import dependence
from fhdp_mpc.compiler.emission import Blocks, Lanes, Results, Shortcut, emit
from fhdp_mpc.compiler.graph import Expression, Graph
from fhdp_mpc.compiler.loops import MOST_UNROLLED
from fhdp_mpc.compiler.rewrites import cheapened, near_centre
from fhdp_mpc.compiler.seam import LANES, LEAST_ROWS, Curvature, padded
from fhdp_mpc.compiler.storage import Stored
from fhdp_mpc.compiler.vectors import MAX_SCRATCH

# Two blocks at a time hide the latency of a small model. A large one would only spill.
_MOST_NODES_TO_INTERLEAVE = 200
# Nodes times inputs. A longer Jacobian outgrows the cache of instructions, and compiles slowly.
_MOST_WRITTEN_OUT = 10_000
# In bytes: eight lanes of each vector, and of a few more for its derivatives.
_MOST_SCRATCH_PER_NUMBER = 512

# Problems that differ only in weights, limits or parameter values share their machine code.
_loaded: weakref.WeakValueDictionary[str, machine.Code] = weakref.WeakValueDictionary()
_entries: weakref.WeakKeyDictionary[machine.Code, cache.Entry] = weakref.WeakKeyDictionary()


def loaded_texts() -> dict[int, str]:
    """The LLVM text of each compiled kernel in this process, by its address."""
    codes = [reference() for reference in _entries.keyrefs()]
    return {code.address: _entries[code].text for code in codes if code}


class CompiledKernels:
    """See `seam.Kernels`. Its mixed second derivatives are zero but among those `coupled`."""

    def __init__(self, expression: Expression, point_size: int) -> None:
        self._expression = cheapened(expression)
        self._point_size = point_size
        self.expression = expression
        self._digest = expression.digest()
        self._codes: dict[object, machine.Code] = {}
        self.size = len(expression.outputs)
        self.used, self.nonlinear, self.coupled = dependence(self._expression)
        self._graphs = self._expression.graph.with_bodies()
        is_small = sum(len(each.nodes) for each in self._graphs) <= _MOST_NODES_TO_INTERLEAVE
        self._has_vectors = any(each.lengths for each in self._graphs)
        self._width = 2 * LANES if is_small or self._has_vectors else LANES

    def check_scratch(self) -> None:
        """Raise a `ScratchError` now, if a kernel that is asked for later would."""
        numbers = sum(sum(each.lengths.values()) for each in self._graphs)
        if numbers * _MOST_SCRATCH_PER_NUMBER > MAX_SCRATCH:
            self.derivatives_text(True)
            self.sigma_text(Curvature.NONE)

    def values(self) -> int:
        return self._address(("values", LANES), self.values_text)

    def paired_values(self) -> int:
        """`values`, for batches with room for an even number of blocks."""
        return self._address(("values", self._width), lambda: self.values_text(self._width))

    def derivatives(self, *, curvature: bool) -> int:
        return self._address(("derivatives", curvature), lambda: self.derivatives_text(curvature))

    def jacobians(self) -> int:
        """A `values` kernel for the Jacobian's padded rows; or 0 if that would be too long.

        With a point in each lane, rather than a direction, it skips every slope that is zero.
        """
        is_plain = not (self._has_vectors or self._graphs[1:])
        if not is_plain or len(self._graphs[0].nodes) * self._point_size > _MOST_WRITTEN_OUT:
            return 0
        return self._address("jacobians", lambda: self.values_text(as_jacobian=True))

    def sigma(self, curvature: Curvature) -> int:
        return self._address(curvature, lambda: self.sigma_text(curvature))

    def values_text(self, width: int = LANES, *, as_jacobian: bool = False) -> str:
        graph = Graph()
        point = _inputs(graph, "points", self._point_size)
        outputs = self._at(graph, point)
        if as_jacobian:
            columns = [derivatives.tangents(graph, outputs, {each: graph.one}) for each in point]
            padding = [graph.zero] * (padded(len(point)) - len(point))
            outputs = [slope for row in zip(*columns, strict=True) for slope in (*row, *padding)]
        blocks = {
            "points": Blocks(LANES, "point_stride"),
            "outputs": Blocks(LANES, "output_stride"),
        }
        return emit(graph, seam.VALUES, Lanes(blocks, width), _rows(graph, "outputs", outputs))

    def derivatives_text(self, curvature: bool) -> str:
        """Forward over reverse, with one direction in each lane.

        The lanes cover the span of the nonlinear inputs. Outside it the Jacobian is constant.
        With matrices or loops they cover all inputs, or each constant column would need its own.
        """
        graph, size = Graph(), self._point_size
        centre = _inputs(graph, "centre", size)
        roots = outputs = self._at(graph, centre)
        if curvature:
            weights = _inputs(graph, "weights", self.size)
            roots = outputs + derivatives.gradient(graph, outputs, weights, centre)
        covered = self.used if self._has_vectors or self._graphs[1:] else self.nonlinear
        end = max(covered, default=0) + 1
        count = padded(end - min(covered, default=0))
        span = range(max(end - count, 0), max(end, count))

        seeds = {centre[j]: graph.input("identity", j) for j in span if j < size}
        rows = derivatives.tangents(graph, roots, seeds)
        results = _rows(graph, "jacobian", rows[: self.size])
        for index, row in enumerate(rows[self.size :]):
            if row != graph.zero:
                results["hessian", index] = graph.apply("add", graph.input("hessian", index), row)
        constants = {
            ("jacobian", i * padded(size) + j): slope
            for j in range(size)
            if j not in span
            for i, slope in enumerate(derivatives.tangents(graph, outputs, {centre[j]: graph.one}))
        }
        matrix = Blocks(padded(size), LANES, span.start)
        blocks = dict.fromkeys(("identity", "jacobian", "hessian"), matrix)
        lanes = Lanes(blocks, self._width if count % self._width == 0 else LANES, count)
        return emit(graph, seam.DERIVATIVES, lanes, results, once=constants)

    def sigma_text(self, curvature: Curvature) -> str:
        graph = Graph()
        centre = _inputs(graph, "centre", self._point_size)
        offsets = _inputs(graph, "offsets", self._point_size)
        point = [graph.apply("add", *pair) for pair in zip(centre, offsets, strict=True)]
        results = _scored(graph, self._at(graph, point), curvature)
        shortcut = None
        # Beside a matrix or in a large model, sines cost too little to repay a second pass.
        if not self._has_vectors and len(self._expression.graph.nodes) <= MOST_UNROLLED:
            outputs, doubt = near_centre(self._expression, graph, centre, point)
            if doubt != graph.zero:
                shortcut = Shortcut(_scored(graph, outputs, curvature), doubt)
        blocks = {
            "offsets": Blocks(LANES, LANES * self._point_size),
            "changes": Blocks(LANES, LANES * self.size),
            "scores": Blocks(LANES, LANES),
        }
        return emit(graph, seam.SIGMA, Lanes(blocks, self._width), results, shortcut=shortcut)

    def short_texts(self) -> dict[int, str]:
        """Its kernels for batches by address, with one block in each round: half the code."""
        narrow, texts = copy.copy(self), {}
        narrow._width = LANES
        for key, code in list(self._codes.items()):
            if isinstance(key, Curvature):
                texts[code.address] = narrow.sigma_text(key)
            elif key == ("values", 2 * LANES):
                texts[code.address] = self.values_text()
        return texts

    def _at(self, graph: Graph, point: list[int]) -> list[int]:
        return graph.inline(*self._expression, _placed("point", point))

    def _address(self, key: object, write: Callable[[], str]) -> int:
        if key not in self._codes:
            name = cache.name_of(self._digest, self._point_size, key)
            code = _loaded.get(name)
            if code is None:
                entry = cache.read(name)
                if entry is None:
                    entry = cache.Entry.compiled(write())
                    cache.write(name, entry)
                code = machine.Code(entry.object_code, "kernel")
                _entries[code], _loaded[name] = entry, code
            self._codes.setdefault(key, code)  # another thread may be using the first already
        return self._codes[key].address


def _inputs(graph: Graph, buffer: str, size: int) -> list[int]:
    return [graph.input(buffer, index) for index in range(size)]


def _placed(buffer: str, nodes: list[int]) -> dict[tuple[str, int], int]:
    return {(buffer, index): node for index, node in enumerate(nodes)}


def _rows(graph: Graph, buffer: str, nodes: list[int]) -> dict[tuple[str, int], int]:
    """As `_placed`, with a long vector in place of all its entries."""
    rows, index = {}, 0
    while index < len(nodes):
        operation, operands, place = graph.nodes[nodes[index]]
        length = graph.lengths[operands[0]] if operation == "entry" else 0
        run = [graph.nodes[each] for each in nodes[index : index + length]] if place == 0 else []
        is_whole = length >= LEAST_ROWS and run == [("entry", operands, i) for i in range(len(run))]
        is_whole &= len(run) == length
        rows[buffer, index] = operands[0] if is_whole else nodes[index]
        index += length if is_whole else 1
    return rows


def _scored_rows(graph: Graph, rows: dict[tuple[str, int], int]) -> Results:
    """`_scored` with no curvature, where some rows are vectors."""
    results, score = {}, graph.zero
    for (_, first), node in rows.items():
        length = graph.lengths.get(node, 0)
        reference, weight = (
            graph.apply("pack", *(graph.input(name, first + i) for i in range(length)))
            if length
            else graph.input(name, first)
            for name in ("reference", "weights")
        )
        change = results["changes", first] = graph.apply("sub", node, reference)
        term = graph.apply("mul", weight, change)
        if length:
            ones = Stored.of([1.0] * length)._replace(shape=(1, length), strides=(length, 1))
            term = graph.apply("entry", graph.apply("product", term, payload=ones), payload=0)
        score = graph.apply("add", score, term)
    return results | {("scores", 0): score}


def _scored(graph: Graph, outputs: list[int], curvature: Curvature) -> Results:
    """A sigma kernel's `changes` and `scores`, from the function's outputs."""
    apply = graph.apply
    if curvature is Curvature.NONE and len(rows := _rows(graph, "", outputs)) < len(outputs):
        return _scored_rows(graph, rows)
    changes = [apply("sub", each, graph.input("reference", i)) for i, each in enumerate(outputs)]
    score = graph.zero
    for row, change in enumerate(changes):
        slope = graph.input("weights", row)
        if curvature is not Curvature.NONE:
            start = row * padded(len(outputs)) if curvature is Curvature.MATRIX else 0
            half = apply("mul", graph.constant(0.5), change)
            others = changes[:row] if curvature is Curvature.MATRIX else []
            for column, other in [*enumerate(others), (row, half)]:
                term = apply("mul", graph.input("curvature", start + column), other)
                slope = apply("add", slope, term)
        score = apply("add", score, apply("mul", slope, change))
    return _placed("changes", changes) | {("scores", 0): score}
