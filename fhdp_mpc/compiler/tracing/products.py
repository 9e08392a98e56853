"""A large stored matrix times symbols, as one node however large the matrix is."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from fhdp_mpc.compiler.graph import COMMUTATIVE, OPERATIONS
from fhdp_mpc.compiler.seam import LEAST_ROWS
from fhdp_mpc.compiler.storage import Constants, Stored
from fhdp_mpc.compiler.tracing.arrays import as_array, kind_in, stored, unboxed
from fhdp_mpc.compiler.tracing.boundary import nodes_of, symbols_at
from fhdp_mpc.compiler.tracing.tape import current, op

# Below these, a node for each term makes quicker code.
_LEAST_ENTRIES = 1024
_LEAST_LAYER_WIDTH = 32
_MOST_SPARSE_TERMS = 4_000
_MOST_DEPTH = 40
_NEUTRAL = {"add": -0.0, "sub": 0.0, "mul": 1.0}


def matmul(a: Any, b: Any) -> Any | None:
    """a @ b, or None if neither is a large array of constants or parameters."""
    a, b = (each if isinstance(each, np.ndarray) else as_array(each) for each in (a, b))
    if not {a.ndim, b.ndim} <= {1, 2} or a.shape[-1] != len(b) or not a.size or not b.size:
        return None
    if np.result_type(kind_in(a), kind_in(b)) != np.float64:
        return None
    left, right = a.reshape(-1, len(b)), b.reshape(len(b), -1)
    shape = a.shape[:-1] + b.shape[1:]
    choices = [(left, right.T, True), (right.T, left, False)]
    for matrix, vectors, is_left in sorted(choices, key=lambda choice: -choice[0].size):
        if (weights := _as_matrix(matrix, vectors[0])) is not None:
            products = (op("product", vector_of(each), payload=weights) for each in vectors)
            results = as_array([entries_of(each, len(matrix)) for each in products])
            return unboxed((results.T if is_left else results).reshape(shape))
    return None


def _as_matrix(array: Any, vector: Any) -> Stored | None:
    rows, columns = array.shape
    is_layer = rows >= max(_LEAST_LAYER_WIDTH, 2 * columns) or _whole(vector) is not None
    matrix = stored(array.T) if is_layer or array.size >= _LEAST_ENTRIES else None
    if matrix is None:
        return None
    if matrix.constants is not None:
        terms = np.count_nonzero(matrix.constants.values)
        if terms < min(array.size / 4, _MOST_SPARSE_TERMS):
            return None
    return matrix.transposed()  # constants now lie column by column, which is the quicker way


def entries_of(vector: int, length: int) -> Any:
    return symbols_at(op("entry", vector, payload=index) for index in range(length))


def as_vectors(outputs: list[int]) -> list[int]:
    """The same numbers, with each long run of like ones as the entries of one vector."""
    graph, result = current().graph, list[int]()

    def source(node: int) -> int | None:
        for _ in range(_MOST_DEPTH):
            operation, operands, _ = graph.nodes[node]
            varying = [each for each in operands if graph.value(each) is None]
            if operation == "entry" or not varying:
                return operands[0] if operation == "entry" else None
            node = max(varying)
        return None

    for _, group in itertools.groupby(outputs, source):
        run = tuple(group)
        vector = _rejoined(run, _MOST_DEPTH, {}) if len(run) >= LEAST_ROWS else None
        result += run if vector is None else nodes_of(entries_of(vector, len(run)))
    return result


def vector_of(array: Any) -> int:
    """One node for a row of symbols."""
    whole = _whole(array)
    return op("pack", *nodes_of(as_array(array, float))) if whole is None else whole


def _whole(array: Any) -> int | None:
    if len(array) < _LEAST_LAYER_WIDTH:
        return None
    return _rejoined(tuple(nodes_of(as_array(array, float))), _MOST_DEPTH, {})


def _rejoined(nodes: Sequence[int], depth: int, found: dict[Any, int | None]) -> int | None:
    """The vector of `nodes`, if they all come in the same way from whole vectors.

    NumPy code such as tanh(W @ h + b) is traced entry by entry. This makes it three nodes again.
    """
    if nodes not in found:
        found[nodes] = _joined(nodes, depth, found) if depth else None
    return found[nodes]


def _as_operands(operation: str, node: int) -> tuple[int, ...]:
    """Of a node in which an offset of 0 or a factor of 1 may have been simplified away."""
    graph = current().graph
    own, operands, _ = graph.nodes[node]
    if own == "plus_zero" and operation != "mul":
        return operands[0], graph.constant(-_NEUTRAL[operation])
    return operands if own == operation else (node, graph.constant(_NEUTRAL[operation]))


def _joined(nodes: Sequence[int], depth: int, found: dict[Any, int | None]) -> int | None:
    graph, length = current().graph, len(nodes)
    if len(set(nodes)) == 1:
        if graph.value(nodes[0]) is not None:
            return nodes[0]
        ones = Stored(Constants(np.ones(length)), 0, (length, 1), (1, 0))
        return op("product", op("pack", nodes[0]), payload=ones)
    names, operands, payloads = zip(*(graph.nodes[each] for each in nodes), strict=True)
    latest = (graph.nodes[each].operation for each in sorted(nodes, reverse=True))
    name = next((each for each in latest if each != "plus_zero"), "")
    if len(set(names)) > 1 and name in _NEUTRAL and length >= LEAST_ROWS:
        operands = tuple(_as_operands(name, each) for each in nodes)
        names = (name,) * length
    if len(set(names)) > 1:
        return None
    if names[0] == "constant":
        return op("stored", payload=Stored.of(payloads))
    if names[0] == "input":
        start = payloads[0][1]
        is_run = payloads == tuple(("parameters", start + index) for index in range(length))
        return op("stored", payload=Stored(None, start, (length,), (1,))) if is_run else None
    if names[0] == "entry":
        (vector,) = operands[0]
        is_whole = len(set(operands)) == 1 and payloads == tuple(range(graph.lengths[vector]))
        return vector if is_whole else None
    if names[0] not in OPERATIONS:
        return None
    if names[0] in COMMUTATIVE:
        operands = tuple(
            sorted(pair, key=lambda at: graph.nodes[at].operation) for pair in operands
        )
    parts = []
    for column in zip(*operands, strict=True):
        if (part := _rejoined(column, depth - 1, found)) is None:
            return None
        parts.append(part)
    return op(names[0], *parts)
