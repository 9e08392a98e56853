"""Changes to a graph that give the same numbers, to rounding, in fewer cycles."""

import math

from fhdp_mpc.compiler.graph import Expression, Graph

# Up to this angle, this many terms of a sine's series are exact to rounding.
_SMALL_ANGLE = 2.0**-9
_TAYLOR_TERMS = 5


def with_reciprocals(expression: Expression) -> Expression:
    """Turn division by a parameter into a product, whose reciprocal is computed only once.

    That can move a result by one unit in the last place, so a graph with steps is left alone.
    """
    source, outputs = expression
    order = source.ancestors(outputs)
    steps = ("floor", "fmod", "equal", "less", "less_equal")
    if any(source.nodes[node].operation in steps for node in order):
        return expression
    graph = Graph()
    copies: dict[int, int] = {}
    varying: set[int] = set()
    for node in order:
        operation, operands, payload = source.nodes[node]
        if (operation == "input" and payload[0] == "point") or not varying.isdisjoint(operands):
            varying.add(node)
        if not operands:
            (copies[node],) = graph.inline(source, [node], {})
        elif operation == "div" and node in varying and operands[1] not in varying:
            reciprocal = graph.apply("div", graph.one, copies[operands[1]])
            copies[node] = graph.apply("mul", copies[operands[0]], reciprocal)
        else:
            copies[node] = graph.apply(operation, *(copies[each] for each in operands))
    return Expression(graph, [copies[output] for output in outputs])


def near_centre(
    expression: Expression, graph: Graph, centre: list[int], point: list[int]
) -> tuple[list[int], int]:
    """The outputs at `point`, with each sine and cosine turned on from its value at `centre`.

    Sigma points lie close together, so the turns are small. Also returns a node that is above 1
    where one of them is not.
    """
    source, outputs = expression
    order = source.ancestors(outputs)
    inputs = {("point", index): node for index, node in enumerate(centre)}
    central = dict(zip(order, graph.inline(source, order, inputs), strict=True))
    moved: dict[int, int] = {}
    squares = set()
    for node in order:
        operation, operands, payload = source.nodes[node]
        if operation == "input" and payload[0] == "point":
            moved[node] = point[payload[1]]
        elif all(moved[each] == central[each] for each in operands):
            moved[node] = central[node]
        elif operation in ("sin", "cos"):
            turn = graph.apply("sub", moved[operands[0]], central[operands[0]])
            moved[node] = _turned(graph, operation, central[operands[0]], turn)
            squares.add(graph.apply("mul", turn, turn))
        else:
            moved[node] = graph.apply(operation, *(moved[each] for each in operands))
    doubt = graph.apply("mul", graph.sum(sorted(squares)), graph.constant(_SMALL_ANGLE**-2))
    return [moved[output] for output in outputs], doubt


def _turned(graph: Graph, operation: str, angle: int, turn: int) -> int:
    """sin or cos of angle + turn, by Taylor's series about the angle."""
    sin, cos = graph.apply("sin", angle), graph.apply("cos", angle)
    cycle = [(sin, 1), (cos, 1), (sin, -1), (cos, -1)]  # the derivatives of sin
    total = graph.zero
    for order in reversed(range(_TAYLOR_TERMS)):
        value, sign = cycle[(order + (operation == "cos")) % 4]
        term = graph.apply("mul", value, graph.constant(sign / math.factorial(order)))
        total = graph.apply("add", term, graph.apply("mul", turn, total))
    return total
