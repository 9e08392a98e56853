"""Exact derivatives of a graph, as more nodes of the same graph."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from fhdp_mpc.compiler.dependence import LINEAR
from fhdp_mpc.compiler.graph import Body, Graph, Loop
from fhdp_mpc.compiler.terms import Term, node_of

_STEPS = frozenset({
    "floor", "rint", "less", "less_equal", "equal", "below", "lookup", "times_zero", "held",
})  # fmt: skip
_CHOICES = frozenset({"select", "min", "max"})
# A function may pass through infinity and be finite, as 1 / (1 + eˣ) is. The first set can give
# an infinity, the second never does, and the third can take one in with a slope of zero.
_OVERFLOWING = frozenset({
    "exp", "exp2", "expm1", "sinh", "cosh", "pow", "div", "log", "log2", "log10", "log1p", "atanh",
})  # fmt: skip
_BOUNDED = frozenset({"sin", "cos", "tanh", "atan", "atan2", "erf", "erfc", "expit"})
_SATURATING = _BOUNDED - {"sin", "cos"} | {"div", "pow", "exp", "exp2", "expm1"}


def tangents(graph: Graph, roots: Sequence[int], seeds: Mapping[int, int]) -> list[int]:
    """Forward mode: how `roots` change when each input in `seeds` changes by its seed."""
    change = defaultdict(lambda: graph.zero, seeds)
    order = graph.ancestors(roots)
    saturations = _saturations(graph, order)
    results: dict[int, list[int]] = {}
    for node in sloped(graph, roots, order):
        operation, operands, payload = graph.nodes[node]
        if operation == "result" and operands[0] in results:
            change[node] = results[operands[0]][payload]
        if not any(map(change.get, operands)):  # the node of the constant 0 is itself 0
            continue
        first, last = operands[0], operands[-1]
        if operation in _CHOICES:
            condition, yes, no = _choice(graph, node)
            change[node] = graph.apply("select", condition, change[yes], change[no])
        elif operation == "loop":
            results[node] = _loop_tangents(graph, node, [change[each] for each in operands])
        elif operation in LINEAR:
            changes = (change[each] for each in operands)
            change[node] = graph.apply(operation, *changes, payload=payload)
        elif operation == "masked_mul":
            pairs = ((change[first], last), (first, change[last]))
            change[node] = graph.sum(graph.apply(operation, *pair) for pair in pairs)
        else:
            change[node] = graph.sum(
                graph.apply(
                    "masked_mul" if (node, operand) in saturations else "mul",
                    partial,
                    change[operand],
                )
                for operand, partial in zip(operands, _partials(graph, node), strict=True)
            )
    return [change[root] for root in roots]


def gradient(
    graph: Graph,
    roots: Sequence[int],
    weights: Sequence[int],
    inputs: Sequence[int],
    *,
    is_masked: bool = False,
) -> list[int]:
    """Reverse mode: the gradient of Σ weights·roots with respect to `inputs`.

    With `is_masked`, the roots themselves may lie on a branch that is not taken.
    """
    shares: dict[int, list[int]] = defaultdict(list)
    for root, weight in zip(roots, weights, strict=True):
        shares[root].append(weight)
    # A branch that is not taken may hold NaN, so its zero weight has to win over that.
    always_used = set() if is_masked else set(roots)
    entry_weights: dict[int, dict[int, int]] = defaultdict(dict)
    order = graph.ancestors(roots)
    saturations = _saturations(graph, order)
    moving, masked = set(inputs), set[int]()
    for node in order:
        if not moving.isdisjoint(graph.nodes[node].operands):
            moving.add(node)
    for node in reversed(order):
        operation, operands, payload = graph.nodes[node]
        if node not in moving:
            continue
        if operation == "loop" and node in entry_weights:
            wanted = [index for index, each in enumerate(operands) if each in moving]
            pulled = _loop_gradient(graph, node, entry_weights[node], wanted, node in masked)
            for index, share in pulled.items():
                shares[operands[index]].append(share)
            always_used.update(() if node in masked else operands)
        elif node in entry_weights:
            read = entry_weights[node]
            whole = (read.get(index, graph.zero) for index in range(graph.lengths[node]))
            shares[node].append(graph.apply("pack", *whole))
        if not operands or operation in _STEPS or not shares[node]:
            continue
        weight = graph.sum(shares[node])
        if operation in _CHOICES:
            condition, yes, no = _choice(graph, node)
            shares[yes].append(graph.apply("select", condition, weight, graph.zero))
            shares[no].append(graph.apply("select", condition, graph.zero, weight))
            continue
        if node in always_used:
            always_used.update(each for each in operands if (node, each) not in saturations)
        if operation in ("entry", "result"):
            entry_weights[operands[0]][payload] = weight
            masked.update(() if node in always_used else operands)
        elif operation == "product":
            shares[operands[0]].append(graph.apply(operation, weight, payload=payload.transposed()))
        elif operation == "pack":
            for index, operand in enumerate(operands):
                shares[operand].append(graph.apply("entry", weight, payload=index))
        else:
            for operand, partial in zip(operands, _partials(graph, node), strict=True):
                known = graph.value(partial)
                safe = node in always_used or (known is not None and math.isfinite(known))
                times = "mul" if safe else "masked_mul"
                shares[operand].append(graph.apply(times, weight, partial))
    return [graph.sum(shares[each]) for each in inputs]


def sloped(graph: Graph, roots: Sequence[int], order: Sequence[int]) -> list[int]:
    """Those nodes of `order` whose slopes reach a root."""
    wanted, nodes = set(roots), []
    for node in reversed(order):
        operation, operands, _ = graph.nodes[node]
        if node in wanted and operation not in _STEPS:
            wanted.update(operands[1:] if operation == "select" else operands)
            nodes.append(node)
    return nodes[::-1]


def _loop_tangents(graph: Graph, node: int, changes: list[int]) -> list[int]:
    """The changes of a loop's results, from a loop that carries them beside the values."""
    _, operands, loop = graph.nodes[node]
    last = loop.back or loop.body
    moving = tuple(index < last.formals or each != graph.zero for index, each in enumerate(changes))
    both = loop._replace(
        body=_with_tangents(loop.body, moving[len(moving) - loop.body.arity :]),
        back=loop.back and _with_tangents(loop.back, moving),
    )
    pairs = zip(operands, changes, moving, strict=True)
    return graph.results(both, [each for *pair, moves in pairs for each in pair[: 1 + moves]])[1::2]


def _with_tangents(body: Body, moving: tuple[bool, ...]) -> Body:
    """Each moving argument, and each output, is followed by its change."""
    if ("tangents", moving) not in body.derived:
        graph, places = Graph(), iter(range(body.arity + sum(moving)))
        arguments, seeds = {}, {}
        for index, moves in enumerate(moving):
            value = arguments["argument", index] = graph.input("argument", next(places))
            if moves:
                seeds[value] = graph.input("argument", next(places))
        values = graph.inline(body.graph, body.outputs, arguments)
        pairs = zip(values, tangents(graph, values, seeds), strict=True)
        outputs, arity = [each for pair in pairs for each in pair], body.arity + sum(moving)
        body.derived["tangents", moving] = Body(graph, outputs, 2 * body.formals, arity)
    return body.derived["tangents", moving]


def _loop_gradient(
    graph: Graph, node: int, weights: Mapping[int, int], wanted: list[int], is_masked: bool
) -> dict[int, int]:
    """The shares of a loop's `wanted` operands, by their index, from its results' `weights`."""
    _, operands, loop = graph.nodes[node]
    body, carried = loop.body, len(loop.body.outputs)
    indices = (*range(body.formals), *(each for each in wanted if each >= body.formals))
    # A loop adds up the shares of what it captures, round by round.
    sums = 0 if loop.is_call else len(indices) - carried
    back = _reversed(body, indices, sums, is_masked or len(weights) < carried)
    start = [weights.get(index, graph.zero) for index in range(carried + sums)]
    sweep = Loop(back, 1) if loop.is_call else loop._replace(back=back)
    return dict(zip(indices, graph.results(sweep, [*start, *operands]), strict=True))


def _reversed(body: Body, indices: tuple[int, ...], sums: int, is_masked: bool) -> Body:
    """From the outputs' weights, running sums and the arguments, to the shares at `indices`."""
    key = "gradient", indices, sums, is_masked
    if key not in body.derived:
        graph, count = Graph(), len(body.outputs)
        given = [graph.input("argument", index) for index in range(count + sums + body.arity)]
        weights, totals, own = given[:count], given[count : count + sums], given[count + sums :]
        places = {("argument", index): each for index, each in enumerate(own)}
        values = graph.inline(body.graph, body.outputs, places)
        shares = gradient(graph, values, weights, [own[i] for i in indices], is_masked=is_masked)
        for index, total in enumerate(totals, count):
            shares[index] = graph.apply("add", total, shares[index])
        body.derived[key] = Body(graph, shares, count + sums + body.formals, len(given))
    return body.derived[key]


def _saturations(graph: Graph, order: Sequence[int]) -> set[tuple[int, int]]:
    """Each (node, operand) where a slope of zero has to win over an infinite change."""
    unbounded: set[int] = set()
    pairs = set()
    for node in order:
        operation, operands, _ = graph.nodes[node]
        if operation in _SATURATING:
            taken_in = operands[1:] if operation == "div" else operands
            pairs |= {(node, each) for each in taken_in if each in unbounded}
        if (
            operation in _OVERFLOWING
            or operation == "loop"
            or not (operation in _BOUNDED or unbounded.isdisjoint(operands))
        ):
            unbounded.add(node)
    return pairs


def _choice(graph: Graph, node: int) -> tuple[int, ...]:
    """A select, min or max as (condition, value if true, value if false).

    At a tie the first operand gives the slope, unless it is a constant. So a control that rests
    on the limit of a clip can still leave it.
    """
    operation, operands, _ = graph.nodes[node]
    if operation == "select":
        return operands
    kept, limit = operands if graph.value(operands[0]) is None else operands[::-1]
    ordered = (limit, kept) if operation == "min" else (kept, limit)
    return graph.apply("below", *ordered), limit, kept


def _partials(graph: Graph, node: int) -> list[int]:
    """The derivative of a node with respect to each of its operands."""
    operation, operands, _ = graph.nodes[node]
    y, a, b = (Term(graph, each) for each in (node, operands[0], operands[-1]))
    call = y.call

    def power() -> list[Term]:
        slope = b * call("pow", a, b - 1)
        finite = call("select", call("below", b, 1), slope.unless_zero(a), slope)
        return [finite, call("masked_mul", y, call("log", a)).unless_zero(call("below", 0, a))]

    def angle() -> list[Term]:
        radius = call("hypot", a, b)
        inverse = (1 / radius).unless_zero(radius)
        along, across = (call("masked_mul", inverse, each) for each in (b, a))
        return [along * inverse, -across * inverse]

    def inverse_root(squared: Term) -> Term:
        return (1 / call("sqrt", squared)).unless_zero(squared)

    def bell() -> Term:
        return call("exp", -(a * a)) * (2 / math.sqrt(math.pi))

    rules: dict[str, Callable[[], Sequence[Term | float]]] = {
        "add": lambda: [1, 1],
        "sub": lambda: [1, -1],
        "neg": lambda: [-1],
        "plus_zero": lambda: [1],
        "roughly": lambda: [1],
        "mul": lambda: [b, a],
        "masked_mul": lambda: [b, a],
        "div": lambda: [1 / b, -y * (1 / b)],
        "abs": lambda: [call("below", 0, a) - call("below", a, 0)],
        "sqrt": lambda: [(0.5 / y).unless_zero(y)],
        "cbrt": lambda: [(1 / (y * y * 3)).unless_zero(y)],
        "sin": lambda: [call("cos", a)],
        "cos": lambda: [-call("sin", a)],
        "exp": lambda: [y],
        "tan": lambda: [y * y + 1],
        "exp2": lambda: [y * math.log(2)],
        "expm1": lambda: [call("exp", a)],
        "expit": lambda: [y * call("expit", -a)],
        "log2": lambda: [1 / math.log(2) / a],
        "log10": lambda: [1 / math.log(10) / a],
        "hypot": lambda: [call("div", each, y).unless_zero(y) for each in (a, b)],
        "log": lambda: [1 / a],
        "log1p": lambda: [1 / (a + 1)],
        "asin": lambda: [inverse_root(-(a * a) + 1)],
        "acos": lambda: [-inverse_root(-(a * a) + 1)],
        "atan": lambda: [1 / (a * a + 1)],
        "sinh": lambda: [call("cosh", a)],
        "cosh": lambda: [call("sinh", a)],
        "tanh": lambda: [-(y * y) + 1],
        "asinh": lambda: [1 / call("hypot", a, 1)],
        "acosh": lambda: [inverse_root(a * a - 1)],
        "atanh": lambda: [1 / (-(a * a) + 1)],
        "erf": lambda: [bell()],
        "erfc": lambda: [-bell()],
        "fmod": lambda: [1, call("rint", call("div", y - a, b))],
        "remainder": lambda: [1, call("rint", call("div", y - a, b))],
        "pow": power,
        "atan2": angle,
    }
    return [node_of(graph, partial) for partial in rules[operation]()]
