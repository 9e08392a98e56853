"""Which inputs a node reads, and which of them nonlinearly. A set of inputs is a mask of bits."""

import functools
import operator
from collections.abc import Iterable, Mapping, Sequence

from fhdp_mpc.compiler.graph import Expression, Graph, Loop

LINEAR = frozenset({"add", "sub", "neg", "plus_zero", "pack", "entry", "product"})
# A chain of states spreads by one a round. Past this, each is taken to read all.
_MOST_ROUNDS = 4


def dependence(expression: Expression) -> tuple[frozenset[int], ...]:
    """The coordinates of the point that are read; read nonlinearly; and so along with another."""
    graph, outputs = expression
    bits = {node: 1 << index for index, node in graph.inputs("point").items()}
    reads, nonlinear = spread(graph, outputs, bits)
    coupled = [mask for mask in nonlinear if mask.bit_count() > 1]
    kinds = [reads[each] for each in outputs], nonlinear, coupled
    return tuple(_set_bits(_union(masks)) for masks in kinds)


def spread(
    graph: Graph, roots: Sequence[int], bits: Mapping[int, int]
) -> tuple[dict[int, int], set[int]]:
    """What each of the roots' ancestors reads, of some inputs' `bits`; and the nonlinear ones."""
    reads: dict[int, int] = {}
    results: dict[int, list[int]] = {}
    nonlinear: set[int] = set()
    for node in graph.ancestors(roots):
        operation, operands, payload = graph.nodes[node]
        mask = bits.get(node, 0)
        for operand in operands:
            mask |= reads[operand]
        if operation == "loop":
            results[node], within = _through(payload, [reads[each] for each in operands])
            nonlinear |= within
        elif operation == "result":
            mask = results[operands[0]][payload]
        elif operands and not (
            operation in LINEAR
            or (operation == "mul" and not (reads[operands[0]] and reads[operands[1]]))
            or (operation == "div" and not reads[operands[1]])
            or (operation == "select" and not reads[operands[0]])
        ):
            nonlinear.add(mask)
        reads[node] = mask
    return reads, nonlinear - {0}


def _through(loop: Loop, given: list[int]) -> tuple[list[int], set[int]]:
    """What each result reads, and what is read nonlinearly, given what each operand reads."""
    body, carried, everything = loop.body, len(loop.body.outputs), _union(given)
    rounds = 0
    while True:
        bits = {node: given[index] for index, node in body.graph.inputs("argument").items()}
        reads, nonlinear = spread(body.graph, body.outputs, bits)
        outputs = [reads[each] for each in body.outputs]
        if loop.is_call:
            return outputs, nonlinear
        wider = list(map(operator.or_, outputs, given))
        if wider == given[:carried]:
            return wider, nonlinear
        rounds += 1
        given[:carried] = wider if rounds < _MOST_ROUNDS else [everything] * carried


def _union(masks: Iterable[int]) -> int:
    return functools.reduce(operator.or_, masks, 0)


def _set_bits(mask: int) -> frozenset[int]:
    return frozenset(index for index in range(mask.bit_length()) if mask >> index & 1)
