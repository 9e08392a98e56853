"""Which nodes must round just as the user's function does.

Fused multiply-adds, reciprocals and our own polynomials move a result by a unit in its last
place. That is harmless until it reaches a step, a pole or the edge of a domain: at a tie,
√(a² − b²) would be NaN instead of 0. So whatever feeds such an operation does without them.
"""

import enum
from collections import defaultdict
from collections.abc import Sequence

from fhdp_mpc.compiler.graph import Graph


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
_NEVER_ZERO = frozenset({"exp", "exp2", "cosh", "expit", "erfc"})


def care_of(graph: Graph, order: Sequence[int]) -> dict[int, Care]:
    """The care that each node needs. `order` holds some nodes and all their ancestors."""
    bounds = _lower_bounds(graph, order)
    care: dict[int, Care] = defaultdict(lambda: Care.NONE)
    for node in reversed(order):
        operation, operands, _ = graph.nodes[node]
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


def _demands(graph: Graph, node: int, bounds: dict[int, _Bound]) -> dict[int, Care]:
    """What an operation asks of its operands for its own sake."""
    operation, operands, _ = graph.nodes[node]
    if not operands:
        return {}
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
