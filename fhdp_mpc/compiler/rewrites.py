"""Changes to a graph that give the same numbers, to rounding, in fewer cycles."""

import math
from collections.abc import Container, Sequence

from fhdp_mpc.compiler.graph import Body, Expression, Graph
from fhdp_mpc.compiler.sensitivity import Care, care_of, care_of_bodies

# Up to this angle, this many terms of a sine's series are exact to rounding.
_SMALL_ANGLE = 2.0**-9
_TAYLOR_TERMS = 5
_LARGEST_POWER = 16
_REPLACEABLE = frozenset({"div", "pow", "tan", "log2", "log10"})
# Of finite operands, short of an overflow of plain arithmetic.
_ALWAYS_FINITE = frozenset({
    "input", "constant", "add", "sub", "mul", "neg", "abs", "min", "max", "sin", "cos", "tanh",
    "plus_zero", "times_zero",
})  # fmt: skip


def cheapened(expression: Expression) -> Expression:
    """The expression with quicker forms of those operations whose last place does not matter."""
    return _cheapened(expression, set(expression.graph.inputs("point").values()), ())


def _cheapened_body(body: Body, seeds: Sequence[Care]) -> Body:
    own = {node for index, node in body.graph.inputs("argument").items() if index < body.formals}
    graph, outputs = _cheapened(Expression(body.graph, body.outputs), own, seeds)
    return Body(graph, outputs, body.formals, body.arity)


def _cheapened(expression: Expression, point: Container[int], seeds: Sequence[Care]) -> Expression:
    source, outputs = expression
    order = source.ancestors(outputs)
    care = care_of(source, order, zip(outputs, seeds, strict=False))
    bodies = {
        body: _cheapened_body(body, needs)
        for body, needs in care_of_bodies(source, order, care).items()
    }
    graph, varying, finite = Graph(), set[int](), set[int]()

    def rewrite(node: int, moved: list[int]) -> int | None:
        operation, operands, payload = source.nodes[node]
        if node in point or not varying.isdisjoint(operands):
            varying.add(node)
        if operation in _ALWAYS_FINITE and finite.issuperset(operands):
            finite.add(node)
        if operation == "loop":
            return graph.apply("loop", *moved, payload=payload._replace(body=bodies[payload.body]))
        if care[node] is Care.NONE and operation == "plus_zero":
            return moved[0]
        if care[node] is Care.NONE and operation == "times_zero" and node in finite:
            return graph.zero
        if operation == "mul" and 0 in map(graph.value, moved) and node not in finite:
            return graph.apply("times_zero", moved[graph.value(moved[0]) == 0])
        if care[node] > Care.SIGN or operation not in _REPLACEABLE:
            return None
        gains = operation != "div" or (node in varying and operands[-1] not in varying)
        return _quicker(graph, operation, moved[0], moved[-1]) if gains else None

    return Expression(graph, graph.inline(source, outputs, {}, rewrite))


def _quicker(graph: Graph, operation: str, first: int, last: int) -> int | None:
    apply, constant = graph.apply, graph.constant
    match operation, graph.value(last):
        case "div", _ if graph.nodes[first].operation not in ("floor", "rint", "constant"):
            # The reciprocal is computed once for all lanes. A rounded number stays round.
            return apply("mul", first, apply("div", graph.one, last))
        case "pow", float(exponent) if exponent.is_integer() and abs(exponent) <= _LARGEST_POWER:
            return _whole_power(graph, first, int(exponent))
        case "tan", _:
            return apply("div", apply("sin", first), apply("cos", first))
        case "log2" | "log10", _:
            base = 2 if operation == "log2" else 10
            return apply("mul", apply("log", first), constant(1 / math.log(base)))
    return None


def _whole_power(graph: Graph, base: int, exponent: int) -> int:
    if exponent < 0:
        return _whole_power(graph, graph.apply("div", graph.one, base), -exponent)
    if exponent == 0:
        return graph.one
    root = _whole_power(graph, base, exponent // 2)
    square = graph.apply("mul", root, root)
    return graph.apply("mul", square, base) if exponent % 2 else square


def near_centre(
    expression: Expression, graph: Graph, centre: list[int], point: list[int]
) -> tuple[list[int], int]:
    """The outputs at `point`, with each sine and cosine turned on from its value at `centre`.

    Sigma points lie close together, so the turns are small. Also returns a node that is above 1
    where one of them is not.
    """
    source, outputs = expression
    order = source.ancestors(outputs)
    at_centre, at_point = (
        {("point", index): node for index, node in enumerate(each)} for each in (centre, point)
    )
    central = dict(zip(order, graph.inline(source, order, at_centre), strict=True))
    care, squares = care_of(source, order), set[int]()

    def rewrite(node: int, moved: list[int]) -> int | None:
        operation, operands, _ = source.nodes[node]
        if operation not in ("sin", "cos") or moved[0] == central[operands[0]]:
            return None
        turn = graph.apply("sub", moved[0], central[operands[0]])
        wave = _turned(graph, operation, central[operands[0]], turn)
        if care[node] is not Care.EXACT:
            wave = graph.apply("roughly", wave)
        if care[node] is Care.EXACT or (care[node] is Care.SIGN and operation == "sin"):
            wave = graph.apply("select", turn, wave, central[node])  # ties lie where it is 0
        squares.add(graph.apply("mul", turn, turn))
        return wave

    results = graph.inline(source, outputs, at_point, rewrite)
    return results, graph.apply("mul", graph.sum(sorted(squares)), graph.constant(_SMALL_ANGLE**-2))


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
