"""The step of `problem.radau`, as nodes of a graph.

A graph has no loops, so Newton's method takes a fixed number of iterations, with exact Jacobians.
A step that they do not solve gives NaN. Derivatives pass through the last two iterations alone:
from the solution, each iteration with a fixed Jacobian makes one more order of them exact.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from fhdp_mpc.compiler.derivatives import tangents
from fhdp_mpc.compiler.graph import Graph
from fhdp_mpc.compiler.terms import Term
from fhdp_mpc.problem.radau import APPROACH, COUPLING, NEGLIGIBLE

_NEWTON_ITERATIONS = 4
_DERIVATIVE_ORDERS = 2
_TOLERANCE = 1e-7
_ARITHMETIC = frozenset({
    "input", "add", "sub", "neg", "mul", "div", "plus_zero", "times_zero", "pack", "entry",
    "product",
})  # fmt: skip

# Arrays of `Term`s. The moves are by state and stage. So the Newton matrix is as sparse as the
# Jacobian, with a small block, by stage and stage, for each entry.
Terms = Any
Blocks = dict[tuple[int, int], Terms]


class RadauSteps:
    """Steps of `h` for the ODE whose `rates` read the state from the graph's inputs in `buffer`."""

    def __init__(self, graph: Graph, buffer: str, rates: Sequence[int], h: int) -> None:
        self._graph, self._buffer = graph, buffer
        self._changes = [graph.apply("mul", h, rate) for rate in rates]
        inputs = [graph.input(buffer, index) for index in range(len(rates))]
        self._slopes = {
            (row, column): slope
            for column, node in enumerate(inputs)
            for row, slope in enumerate(tangents(graph, self._changes, {node: graph.one}))
            if slope != graph.zero or row == column
        }
        varying = set(inputs)
        for node in graph.ancestors(self._changes):
            if not varying.isdisjoint(graph.nodes[node].operands):
                varying.add(node)
        # A jump leaves no trace in the slopes.
        has_no_jump = all(graph.nodes[node].operation in _ARITHMETIC for node in varying)
        self._is_linear = has_no_jump and varying.isdisjoint(graph.ancestors(self._slopes.values()))

    def after(self, state: list[int], count: int) -> list[int]:
        for _ in range(count):
            state = self._step(state)
        return state

    def _step(self, nodes: list[int]) -> list[int]:
        state = self._terms(nodes)[:, np.newaxis]
        if self._is_linear:
            moves = np.hstack([0 * state] * 2)
            factors = self._factors(COUPLING, state + moves)
            following = state + factors.solve(self._residuals(COUPLING, state, moves))
        else:
            following = self._iterated(state)
        return [each.node for each in following[:, -1]]

    def _iterated(self, state: Terms) -> Terms:
        moves = 0 * state
        for share in APPROACH:
            euler = [[1 / share]]
            factors = self._factors(euler, state + moves)
            moves = _held(moves + factors.solve(self._residuals(euler, state, moves)))
        moves = np.hstack([moves] * 2)
        for _ in range(_NEWTON_ITERATIONS):
            factors = self._factors(COUPLING, state + moves)
            moves = _held(moves + factors.solve(self._residuals(COUPLING, state, moves)))
        factors.hold()
        for _ in range(_DERIVATIVE_ORDERS):
            correction = factors.solve(self._residuals(COUPLING, state, moves))
            moves = moves + correction
        sizes = abs(state) + abs(moves).sum(axis=1, keepdims=True)
        excess = abs(correction) - _TOLERANCE * sizes
        worst = functools.reduce(lambda one, other: one.call("max", one, other), excess.flat)
        is_solved = worst.call("below", worst, NEGLIGIBLE * (1 + abs(state).sum()))
        return state + moves + np.array(is_solved.call("select", is_solved, 0, np.nan))

    def _residuals(self, coupling: Any, state: Terms, moves: Terms) -> Terms:
        return self._at(self._changes, state + moves) - moves @ np.transpose(coupling)

    def _factors(self, coupling: Any, stages: Terms) -> "_Factors":
        slopes = self._at(list(self._slopes.values()), stages)
        identity = np.eye(len(coupling))
        blocks = {
            (row, column): (row == column) * np.array(coupling) - identity * by_stage
            for (row, column), by_stage in zip(self._slopes, slopes, strict=True)
        }
        return _Factors(blocks, len(stages))

    def _at(self, roots: list[int], stages: Terms) -> Terms:
        """`roots`, with each column of `stages` in turn as the state."""
        columns = []
        for state in stages.T:
            bound = {(self._buffer, index): each.node for index, each in enumerate(state)}
            columns.append(self._terms(self._graph.inline(self._graph, roots, bound)))
        return np.column_stack(columns)

    def _terms(self, nodes: Sequence[int]) -> Terms:
        return np.array([Term(self._graph, node) for node in nodes])


class _Factors:
    """A block LU factorisation with no pivoting, which therefore knows nothing of units."""

    def __init__(self, blocks: Blocks, size: int) -> None:
        self._blocks = blocks
        self._below: list[list[int]] = []
        self._right: list[list[int]] = []
        for k in range(size):
            self._below.append([i for i in range(k + 1, size) if (i, k) in blocks])
            self._right.append([j for j in range(k + 1, size) if (k, j) in blocks])
            blocks[k, k] = _inverse(blocks[k, k])
            for i in self._below[k]:
                blocks[i, k] = blocks[i, k] @ blocks[k, k]
                for j in self._right[k]:
                    blocks[i, j] = blocks.get((i, j), 0) - blocks[i, k] @ blocks[k, j]

    def hold(self) -> None:
        self._blocks = {place: _held(block) for place, block in self._blocks.items()}

    def solve(self, right_side: Terms) -> Terms:
        blocks, rows = self._blocks, list(right_side)
        for k, below in enumerate(self._below):
            for i in below:
                rows[i] = rows[i] - blocks[i, k] @ rows[k]
        for k in reversed(range(len(rows))):
            known = sum(blocks[k, j] @ rows[j] for j in self._right[k])
            rows[k] = blocks[k, k] @ (rows[k] - known)
        return np.array(rows)


def _inverse(block: Terms) -> Terms:
    if len(block) == 1:
        determinant, adjugate = block[0, 0], np.ones((1, 1))
    else:
        (a, b), (c, d) = block
        determinant, adjugate = a * d - b * c, np.array([[d, -b], [-c, a]])
    return adjugate * np.array(1 / determinant.call("roughly", determinant))


def _held(terms: Terms) -> Terms:
    return np.vectorize(lambda term: term.call("held", term), [object])(terms)
