"""Builds a program's functions out of the user's, compiled or not, from one statement of each.

A rule takes the entries of a point and of a row of parameters, and gives a list of entries. It is
run on `Term`s to extend a graph, or on columns of numbers where a piece of it is a black box.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fhdp_mpc.compiler.graph import OPERATIONS, Expression, Graph
from fhdp_mpc.compiler.integration import integrated
from fhdp_mpc.compiler.kernels import CompiledKernels
from fhdp_mpc.compiler.loops import Routine
from fhdp_mpc.compiler.terms import Term, node_of, nodes_in, terms_at
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.parameters import ParameterLayout
from fhdp_mpc.problem.validation import Array


class _Inputs:
    """A buffer of a graph, whose entries become nodes only when they are read."""

    def __init__(self, graph: Graph, buffer: str) -> None:
        self._graph, self._buffer = graph, buffer

    def __getitem__(self, index: int) -> Term:
        return Term(self._graph, self._graph.input(self._buffer, index))


@dataclass(frozen=True, eq=False)
class Piece:
    """A user's function, to be called within a rule. `kernels` is None for a black box."""

    function: UserFunction
    kernels: CompiledKernels | None
    layout: ParameterLayout

    @property
    def size(self) -> int:
        assert self.function.size is not None
        return self.function.size

    def __call__(self, state: Sequence[Any], control: Sequence[Any], parameters: Any) -> list[Any]:
        if not isinstance(state[0], Term):
            return list(self.evaluate(np.transpose(state), np.transpose(control), parameters).T)
        assert self.kernels is not None
        graph = state[0].graph
        point = {("point", i): each.node for i, each in enumerate([*state, *control])}
        return [Term(graph, node) for node in graph.inline(*self.kernels.expression, point)]

    def evaluate(self, states: Array, controls: Array, row: Array) -> Array:
        """Each call gets a `p` of its own, which it may change."""
        function, unpack = self.function, self.layout.unpack
        if function.vectorized or not function.takes_parameters:
            return function.batch(states, controls, unpack(row))
        points = zip(states, controls, strict=True)
        return np.array([function(state, control, unpack(row)) for state, control in points])


def integrate(
    integrator: Any, ode: Piece, state: Any, control: Any, parameters: Any, dt: Any
) -> list[Any]:
    """The integrator's step over `dt`, which is an entry like those of the state."""
    if not isinstance(dt, Term):
        slope = functools.partial(ode.evaluate, controls=control.T, row=parameters)
        return list(integrator.advance(slope, state.T, dt[:, np.newaxis]).T)
    graph = dt.graph

    def rates(nodes: list[int]) -> list[int]:
        return nodes_in(graph, ode(terms_at(graph, nodes), control, None))

    routine = Routine.of(graph, len(state), rates)
    return list(terms_at(graph, integrated(integrator, routine, nodes_in(graph, state), dt.node)))


def applied(operation: str, *entries: Any) -> Any:
    """One of the graph's operations, on entries of either kind."""
    term = next((each for each in entries if isinstance(each, Term)), None)
    return term.call(operation, *entries) if term else OPERATIONS[operation](*entries)


Formula = Callable[[list[Piece], Any, Any], Iterable[Any]]


def trace_formula(formula: Formula, pieces: list[Piece], point_size: int) -> Expression:
    graph = Graph()
    point = np.array([_Inputs(graph, "point")[index] for index in range(point_size)])
    entries = formula(pieces, point, _Inputs(graph, "parameters"))
    return Expression(graph, [node_of(graph, entry) for entry in entries])


def run_formula(formula: Formula, pieces: list[Piece], points: Array, row: Array) -> Array:
    """One row of results for each row of `points`."""
    return np.transpose(list(formula(pieces, points.T, row)))
