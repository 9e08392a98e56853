"""Which nodes must round just as the user's function does.

Fused multiply-adds, reciprocals and our own polynomials move a result by a unit in its last
place. That is harmless until it reaches a step, a pole or the edge of a domain: at a tie,
√(a² − b²) would be NaN instead of 0. So whatever feeds such an operation does without them.
"""

import enum
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from fhdp_mpc.compiler.graph import Body, Graph, Loop


class Care(enum.IntEnum):
    """How much of a node's value has to be reproduced. Each level includes those before it."""

    NONE = 0
    SIGN = 1  # whether it is zero, and its sign even then
    ARITHMETIC = 2  # each sum, product, quotient and power, rounded by itself
    EXACT = 3  # the elementary functions too, which the C library then computes


class _Bound(enum.IntEnum):
    """What is known of a node from below, whatever the inputs."""

    NONE = 0
    NOT_NEGATIVE = 1
    SQUARES = 2  # a sum of squares, whose root is as well conditioned as its terms
    POSITIVE = 3


_JUMPS = frozenset({"floor", "rint", "less", "less_equal", "equal", "fmod", "remainder"})
_EDGES = frozenset({"asin", "acos", "acosh", "atanh"})
_EDGE_AT_ZERO = frozenset({"sqrt", "cbrt", "log", "log2", "log10"})
# These are zero only where an operand is, or never.
_KEEP_SIGN = frozenset({
    "mul", "masked_mul", "div", "neg", "abs", "sqrt", "cbrt", "pow", "hypot", "min", "max",
    "select", "plus_zero", "times_zero", "sin", "tan", "asin", "atan", "sinh", "tanh", "asinh",
    "atanh", "expm1", "log1p", "erf",
})  # fmt: skip
_UNDEMANDING = frozenset({"add", "sub", "mul", "neg", "plus_zero"})
_NEVER_ZERO = frozenset({"exp", "exp2", "cosh", "expit", "erfc"})


def care_of(
    graph: Graph, order: Sequence[int], seeds: Iterable[tuple[int, Care]] = ()
) -> dict[int, Care]:
    """The care that each node needs. `order` holds some nodes and all their ancestors.

    `seeds` are what is asked of some of them from outside the graph.
    """
    bounds = _lower_bounds(graph, order)
    care: dict[int, Care] = defaultdict(lambda: Care.NONE)
    for node, needed in seeds:
        care[node] = max(care[node], needed)
    results = graph.results_among(order)
    for node in reversed(order):
        operation, operands, payload = graph.nodes[node]
        if operation == "loop":
            given, _ = _through(payload, {i: care[each] for i, each in results[node].items()})
            for operand, needed in zip(operands, given, strict=True):
                care[operand] = max(care[operand], needed)
        if not operands or operation in ("loop", "result"):
            continue
        if not care[node] and operation in _UNDEMANDING:
            continue
        if care[node] is Care.SIGN and bounds[node] is _Bound.POSITIVE:
            care[node] = Care.NONE
        elif care[node] is Care.SIGN and not (
            operation in _KEEP_SIGN or operation == "cos" or (operation == "add" and bounds[node])
        ):
            care[node] = Care.ARITHMETIC  # its terms may cancel
        # Otherwise one denominator such as M + m sin²θ would slow down every stage before it.
        ends_here = operation == "cos" or (operation == "sin" and care[node] is not Care.SIGN)
        inherited = Care.NONE if ends_here and care[node] < Care.EXACT else care[node]
        for operand in operands if operation not in ("roughly", "held", "product") else ():
            care[operand] = max(care[operand], inherited)
        for operand, needed in _demands(graph, node, bounds).items():
            care[operand] = max(care[operand], needed)
    return care


def care_of_bodies(
    graph: Graph, order: Sequence[int], care: Mapping[int, Care]
) -> dict[Body, tuple[Care, ...]]:
    """What the outputs of each body need: the most that any of its loops asks, so one copy does."""
    bodies: dict[Body, tuple[Care, ...]] = {}
    for node, results in graph.results_among(order).items():
        wanted = {index: care[each] for index, each in results.items()}
        for body, seeds in _through(graph.nodes[node].payload, wanted)[1].items():
            bodies[body] = tuple(map(max, seeds, bodies.get(body, seeds)))
    return bodies


def _through(
    loop: Loop, wanted: Mapping[int, Care]
) -> tuple[list[Care], dict[Body, tuple[Care, ...]]]:
    """What a loop needs of its operands, and of its bodies' outputs, for its results' sake."""
    given, bodies = list[Care](), {}
    for body in filter(None, (loop.back, loop.body)):
        seeds = tuple(wanted.get(index, Care.NONE) for index in range(len(body.outputs)))
        needs = _of_arguments(body, seeds)
        while not loop.is_call and (more := tuple(map(max, seeds, needs))) != seeds:
            seeds, needs = more, _of_arguments(body, more)
        bodies[body] = seeds
        skipped = max(len(given) - body.arity, 0)
        given[skipped:] = map(max, needs, given[skipped:] or needs)
        wanted = dict(enumerate(needs[len(seeds) :]))  # a reverse sweep reads the forward rounds
    return given, bodies


def _of_arguments(body: Body, seeds: tuple[Care, ...]) -> list[Care]:
    if ("care", seeds) not in body.derived:
        graph, outputs = body.graph, body.outputs
        care = care_of(graph, graph.ancestors(outputs), zip(outputs, seeds, strict=True))
        nodes = graph.inputs("argument")
        body.derived["care", seeds] = [care[nodes.get(index, -1)] for index in range(body.arity)]
    return body.derived["care", seeds]


def _demands(graph: Graph, node: int, bounds: dict[int, _Bound]) -> dict[int, Care]:
    """What an operation asks of its operands for its own sake."""
    operation, operands, _ = graph.nodes[node]
    first, last = operands[0], operands[-1]
    exponent = graph.value(last) if operation == "pow" else None
    if operation == "div":
        return {last: Care.SIGN}
    if exponent is not None and exponent.is_integer():
        return {first: Care.SIGN} if exponent < 0 else {}
    if operation == "sqrt":
        is_safe = bounds[first] >= _Bound.SQUARES
    elif operation in _EDGE_AT_ZERO or operation == "pow":
        is_safe = bounds[first] is _Bound.POSITIVE
    elif operation == "atan2":
        is_safe = bounds[last] is _Bound.POSITIVE
    elif operation == "log1p":
        is_safe = bounds[first] >= _Bound.NOT_NEGATIVE
    else:
        is_safe = operation not in _JUMPS and operation not in _EDGES
    return {} if is_safe else dict.fromkeys(operands, Care.EXACT)


def _lower_bounds(graph: Graph, order: Sequence[int]) -> dict[int, _Bound]:
    bounds: dict[int, _Bound] = {}
    for node in order:
        operation, operands, payload = graph.nodes[node]
        known = [bounds[each] for each in operands]
        bound = _Bound.NONE
        if operation == "constant" and payload >= 0:
            bound = _Bound.POSITIVE if payload > 0 else _Bound.SQUARES
        elif operation in _NEVER_ZERO:
            bound = _Bound.POSITIVE
        elif operation == "mul" and operands[0] == operands[1]:
            bound = max(known[0], _Bound.SQUARES)
        elif operation == "add":
            bound = _Bound.POSITIVE if all(known) and _Bound.POSITIVE in known else min(known)
        elif operation in ("mul", "min", "plus_zero"):
            bound = min(known)
        elif operation in ("div", "pow") and known[operation == "div"] is _Bound.POSITIVE:
            bound = known[0]
        elif operation in ("sqrt", "abs", "hypot") or (operation == "max" and any(known)):
            bound = _Bound.POSITIVE if _Bound.POSITIVE in known else _Bound.NOT_NEGATIVE
        bounds[node] = bound
    return bounds
