"""The equations of `problem.radau`, on the nodes of a graph and with exact Jacobians.

Derivatives do not pass through the scheme's loops, but through two more iterations: from the
solution, each iteration with a fixed Jacobian makes one more order of them exact.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fhdp_mpc.compiler.dependence import spread
from fhdp_mpc.compiler.derivatives import tangents
from fhdp_mpc.compiler.loops import Routine
from fhdp_mpc.compiler.terms import Term, Terms, nodes_in, terms_at
from fhdp_mpc.problem.radau import COUPLING, NEAR, radau_moves

_DERIVATIVE_ORDERS = 2
# At about how many places a step evaluates the ODE, its Jacobian and a factorisation.
_USES, _JACOBIAN_USES, _FACTOR_USES = 10, 6, 3
# Past this many slopes of nodes by states, the Jacobian takes a call for each column.
_MOST_SLOPES = 4_000

# By row and column of the Jacobian. So the Newton matrix is as sparse as that, with a small
# block, by stage and stage, for each entry.
Blocks = dict[tuple[int, int], Terms]


class RadauEquations:
    """Steps of `h`. See `problem.radau.Equations`."""

    tolerance = NEAR  # the iterations that carry the derivatives do the rest

    def __init__(self, ode: Routine, h: Term) -> None:
        graph = self._graph = ode.graph
        changes = [graph.apply("mul", h.node, rate) for rate in ode.outputs]
        self._changes = Routine(graph, ode.arguments, changes)
        bits = {node: 1 << index for index, node in enumerate(ode.arguments)}
        reads, nonlinear = spread(graph, changes, bits)
        size = self._size = len(changes)
        self._is_linear = not nonlinear
        self._places = [
            (row, column)
            for column in range(size)
            for row, change in enumerate(changes)
            if reads[change] >> column & 1 or row == column
        ]
        is_small = sum(mask.bit_count() for mask in reads.values()) <= _MOST_SLOPES
        self._jacobian = self._by_nodes() if is_small or self._is_linear else self._by_calls()
        self._factorings: dict[int, tuple[Routine, list[tuple[int, int]]]] = {}

    def step(self, start: Terms) -> Terms:
        state, held = start[np.newaxis], self._ufunc("held", 1)
        moves = np.zeros((2, self._size)) if self._is_linear else held(radau_moves(self, state))
        solve = self.solver(COUPLING, state + moves, None, is_held=not self._is_linear)
        for _ in range(1 if self._is_linear else _DERIVATIVE_ORDERS):
            moves = moves + solve(self.changes(state + moves) - COUPLING @ moves)
        return start + moves[1]

    def changes(self, stages: Terms) -> Terms:
        return self._at(self._changes, stages, _USES)

    def solver(
        self, coupling: Any, stages: Terms, changes: Terms, *, is_held: bool = False
    ) -> Callable[[Terms], Terms]:
        count, graph = len(coupling), self._graph
        slopes = self._at(self._jacobian, stages, _JACOBIAN_USES)
        slopes = np.broadcast_to(slopes, (count, len(self._places)))
        factoring, places = self._factoring(count)
        nodes = factoring(nodes_in(graph, np.r_[coupling.flat, slopes.flat]), uses=_FACTOR_USES)
        factors = terms_at(graph, nodes).reshape(-1, count, count)
        factors = self._ufunc("held", 1)(factors) if is_held else factors
        return functools.partial(_solved, dict(zip(places, factors, strict=True)))

    def repeat(self, most: int, iterate: Callable[..., Any], *values: Any) -> Any:
        graph, shapes = self._graph, [np.shape(each) for each in values]
        ends = np.cumsum([np.size(each) for each in values])

        def flat(arrays: Sequence[Any]) -> list[int]:
            return [node for each in arrays for node in nodes_in(graph, each)]

        def shaped(nodes: Sequence[int]) -> list[Terms]:
            return list(map(np.reshape, np.split(terms_at(graph, nodes), ends[:-1]), shapes))

        routine = Routine.of(graph, ends[-1], lambda nodes: flat(iterate(*shaped(nodes)[1:])))
        return shaped(routine.while_running(flat(values), most))[1:]

    def below(self, a: Any, b: Any) -> Any:
        return self._ufunc("below", 2)(a, b)

    def where(self, truth: Any, yes: Any, no: Any) -> Any:
        return self._ufunc("select", 3)(truth, yes, no)

    def largest(self, values: Any, axes: tuple[int, ...]) -> Any:
        for axis in axes:
            values = self._ufunc("max", 2).reduce(values, axis, keepdims=True)
        return values

    def _ufunc(self, operation: str, arity: int) -> np.ufunc:
        return np.frompyfunc(functools.partial(Term(self._graph, 0).call, operation), arity, 1)

    def _at(self, routine: Routine, stages: Terms, uses: int) -> Terms:
        graph = self._graph
        return np.array([terms_at(graph, routine(nodes_in(graph, at), uses=uses)) for at in stages])

    def _by_nodes(self) -> Routine:
        graph, state, changes = self._graph, self._changes.arguments, self._changes.outputs
        columns = [tangents(graph, changes, {each: graph.one}) for each in state]
        return Routine(graph, state, [columns[column][row] for row, column in self._places])

    def _by_calls(self) -> Routine:
        graph, size = self._graph, self._size

        def along(nodes: list[int]) -> list[int]:
            seeds = dict(zip(nodes[:size], nodes[size:], strict=True))
            return tangents(graph, self._changes(nodes[:size], uses=1), seeds)

        column_of = Routine.of(graph, 2 * size, along)

        def jacobian(state: list[int]) -> list[int]:
            axes = (nodes_in(graph, axis) for axis in np.eye(size))
            columns = [column_of([*state, *axis], uses=size * _JACOBIAN_USES) for axis in axes]
            return [columns[column][row] for row, column in self._places]

        return Routine.of(graph, size, jacobian)

    def _factoring(self, count: int) -> tuple[Routine, list[tuple[int, int]]]:
        """From a coupling and the Jacobians to the blocks of the factors; and where those lie."""
        graph, blocks = self._graph, Blocks()

        def factors(nodes: list[int]) -> list[int]:
            coupling, slopes = np.split(terms_at(graph, nodes), [count**2])
            by_place = slopes.reshape(count, -1).T
            for (row, column), by_stage in zip(self._places, by_place, strict=True):
                own = (row == column) * coupling.reshape(count, count)
                blocks[row, column] = own - np.eye(count) * by_stage
            _factor(blocks, self._size)
            return nodes_in(graph, np.array([blocks[place] for place in sorted(blocks)]))

        if count not in self._factorings:
            routine = Routine.of(graph, count * (count + len(self._places)), factors)
            self._factorings[count] = routine, sorted(blocks)
        return self._factorings[count]


def _factor(blocks: Blocks, size: int) -> None:
    """A block LU factorisation in place, with no pivoting: it therefore knows nothing of units."""
    for k in range(size):
        right = [j for j in range(k + 1, size) if (k, j) in blocks]
        blocks[k, k] = _inverse(blocks[k, k])
        for i in (i for i in range(k + 1, size) if (i, k) in blocks):
            blocks[i, k] = blocks[i, k] @ blocks[k, k]
            for j in right:
                blocks[i, j] = blocks.get((i, j), 0) - blocks[i, k] @ blocks[k, j]


def _solved(factors: Blocks, right_sides: Terms) -> Terms:
    """`factors` are in the order of their rows, and then of their columns."""
    rows = list(right_sides.T)
    for (i, k), block in factors.items():
        if k < i:
            rows[i] = rows[i] - block @ rows[k]
    for (i, k), block in reversed(factors.items()):
        if k >= i:
            rows[i] = block @ rows[i] if k == i else rows[i] - block @ rows[k]
    return np.transpose(rows)


def _inverse(block: Terms) -> Terms:
    if len(block) == 1:
        determinant, adjugate = block[0, 0], np.ones((1, 1))
    else:
        (a, b), (c, d) = block
        determinant, adjugate = a * d - b * c, np.array([[d, -b], [-c, a]])
    return adjugate * np.array(1 / determinant.call("roughly", determinant))
