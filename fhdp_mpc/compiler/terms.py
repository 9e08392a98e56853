"""Nodes with arithmetic operators, so that what is written into a graph reads as formulas."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fhdp_mpc.compiler.graph import Graph

Terms = Any  # an array of them, in which some may be numbers


class Term:
    """A node of a graph. The other operand is a `Term` or a number."""

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, node

    def call(self, operation: str, *operands: Any) -> Any:
        if any(isinstance(each, np.ndarray) for each in operands):
            return NotImplemented  # the array then applies it to each entry
        nodes = (node_of(self.graph, each) for each in operands)
        return Term(self.graph, self.graph.apply(operation, *nodes))

    def __add__(self, other: Any) -> Any:
        return self.call("add", self, other)

    def __sub__(self, other: Any) -> Any:
        return self.call("sub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return self.call("sub", other, self)

    def __mul__(self, other: Any) -> Any:
        return self.call("mul", self, other)

    def __truediv__(self, other: Any) -> Any:
        return self.call("div", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return self.call("div", other, self)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Any:
        return self.call("neg", self)

    def __abs__(self) -> Any:
        return self.call("abs", self)

    def __floor__(self) -> Any:
        return self.call("floor", self)

    def unless_zero(self, other: "Term") -> Any:
        """Zero where `other` is: a usable slope at the tip of a cone such as ‖v‖."""
        return self.call("select", other, self, 0)


def node_of(graph: Graph, entry: Any) -> int:
    return entry.node if isinstance(entry, Term) else graph.constant(entry)


def nodes_in(graph: Graph, terms: Terms) -> list[int]:
    return [node_of(graph, entry) for entry in np.ravel(terms)]


def terms_at(graph: Graph, nodes: Sequence[int]) -> Terms:
    return np.array([Term(graph, node) for node in nodes])
