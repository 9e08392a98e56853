"""The kernel through which a loss's slopes reach a function's parameters."""

import weakref
from typing import Any, NamedTuple

import numpy as np

from fhdp_mpc.compiler import derivatives
from fhdp_mpc.compiler.graph import Expression, Graph
from fhdp_mpc.compiler.kernels import CompiledKernels
from fhdp_mpc.compiler.storage import Stored

MAX_UNROLLED = 200_000  # nodes, which take minutes to compile
_built: weakref.WeakKeyDictionary[CompiledKernels, dict[Any, "Pullback"]]
_built = weakref.WeakKeyDictionary()


class Pullback(NamedTuple):
    """The gradient by p of wᵀ ∇f(z, p) δz + δwᵀ f(z, p), at a point (z, δz, w, δw).

    Each term adds a product of two outputs, `lefts` and `rights`, to one of the `columns`. So a
    network's layer needs only its input and its output's slope, however many weights it has.
    """

    kernels: CompiledKernels
    columns: Any
    lefts: Any
    rights: Any


def pullback_of(kernels: CompiledKernels, point_size: int, *, by_point: bool = False) -> Pullback:
    """With `by_point` the gradient by z comes too, in the columns from −len(z) to −1."""
    kept = _built.setdefault(kernels, {})
    if (point_size, by_point) not in kept:
        kept[point_size, by_point] = _build(kernels.expression, point_size, by_point)
    return kept[point_size, by_point]


def _build(expression: Expression, m: int, by_point: bool) -> Pullback:
    graph, size = Graph(), len(expression.outputs)
    given = [graph.input("point", index) for index in range(2 * (m + size))]
    values = graph.inline(*_unrolled(expression), {})
    changes = derivatives.tangents(graph, values, dict(zip(given[:m], given[m:], strict=False)))
    roots = changes + values
    readers = [node for node in graph.ancestors(roots) if _reads_parameters(graph.nodes[node])]
    sources = readers + given[: m * by_point]
    slopes = derivatives.gradient(graph, roots, given[2 * m :], sources)
    outputs, terms = {graph.one: 0}, [np.zeros((3, 0), np.int64)]

    def placed(nodes: list[int]) -> Any:
        return np.array([outputs.setdefault(node, len(outputs)) for node in nodes])

    def entries(vector: int, length: int) -> Any:
        return placed([graph.apply("entry", vector, payload=index) for index in range(length)])

    for node, slope in zip(sources, slopes, strict=True):
        operation, operands, payload = graph.nodes[node]
        if slope == graph.zero:
            continue
        if operation == "input":
            term = payload[1] - m * (payload[0] == "point"), placed([slope]), 0
        elif operation == "stored":
            term = payload.indices(), entries(slope, payload.shape[0]), 0
        elif operation == "product":
            rows, columns = payload.shape
            term = payload.indices(), entries(slope, rows)[:, None], entries(operands[0], columns)
        else:  # a look-up reads the one entry whose place in the table it finds
            places = Stored.of(np.arange(payload.shape[0]))
            place = graph.apply("lookup", operands[0], payload=places)
            hits = [graph.apply("equal", place, graph.constant(each)) for each in places.read()]
            term = payload.indices(), placed([slope]), placed(hits)
        terms.append(np.reshape(np.broadcast_arrays(*term), (3, -1)))
    kernels = CompiledKernels(Expression(graph, list(outputs)), len(given))
    return Pullback(kernels, *np.hstack(terms))


def _unrolled(expression: Expression) -> Expression:
    """Without the loops that hide a slope: those that read parameters by their address."""
    source, roots = expression
    graph, results = Graph(), dict[int, list[int]]()
    loops = {
        node
        for node in derivatives.sloped(source, roots, source.ancestors(roots))
        if source.nodes[node].operation == "loop"
        for body in source.nodes[node].payload.body.graph.with_bodies()
        if any(map(_reads_parameters, body.nodes))
    }

    def rewrite(node: int, given: list[int]) -> int | None:
        _, operands, payload = source.nodes[node]
        if node not in loops:
            return results[operands[0]][payload] if results.keys() & operands else None
        if len(graph.nodes) + payload.count * len(payload.body.graph.nodes) > MAX_UNROLLED:
            raise ValueError(
                "The model reads a table, matrix or network of parameters in a loop of up to "
                f"{payload.count:,} rounds. For a gradient, those take more than MAX_UNROLLED = "
                f"{MAX_UNROLLED:,} operations. Use fewer substeps, or a short for in place of a "
                "while."
            )
        for _ in range(payload.count):
            places = {("argument", index): each for index, each in enumerate(given)}
            results[node] = graph.inline(payload.body.graph, payload.body.outputs, places)
            given[: len(results[node])] = results[node]
        return graph.zero

    if not loops:
        return expression
    return _unrolled(Expression(graph, graph.inline(source, roots, {}, rewrite)))


def _reads_parameters(node: Any) -> bool:
    if node.operation == "input":
        return bool(node.payload[0] == "parameters")
    return isinstance(node.payload, Stored) and node.payload.constants is None
