"""Each elementwise function, by its ufunc's name, in terms of the graph's operations."""

import math
from collections.abc import Callable
from functools import partial

from fhdp_mpc.compiler.tracing.tape import current, op, refuse_if_used

_MOST_DIGITS = 11  # 10¹¹ has 26 significant bits


def _not(a: int) -> int:
    return op("equal", a, 0.0)


def _sign(a: int) -> int:
    zero_or_nan = op("floor", op("abs", a))
    negative = op("select", op("less", a, 0.0), -1.0, zero_or_nan)
    return op("select", op("less", 0.0, a), 1.0, negative)


def _ceil(a: int) -> int:
    return op("neg", op("floor", op("neg", a)))


def _add(a: int, b: int) -> int:
    zero = current().graph.zero
    if zero in (a, b):
        return op("plus_zero", b if a == zero else a)
    return op("add", a, b)


def _subtract(a: int, b: int) -> int:
    graph = current().graph
    if graph.value(a) == 0 or graph.value(b) == 0:
        return _add(a, op("neg", b))
    return op("sub", a, b)


def _multiply(a: int, b: int) -> int:
    tape = current()
    for factor, other in ((a, b), (b, a)):
        if tape.graph.value(factor) == 0 and tape.zero_products:
            tape.zero_products -= 1
            product = op("times_zero", other)
            return product if factor == tape.graph.zero else op("neg", product)
    if not tape.zero_products and (is_zero(a) or is_zero(b)):
        return tape.graph.zero
    return op("mul", a, b)


def is_zero(node: int) -> bool:
    """Whether a node is 0 or −0 wherever it is a number."""
    graph = current().graph
    while graph.nodes[node].operation in ("neg", "plus_zero"):
        (node,) = graph.nodes[node].operands
    return graph.value(node) == 0 or graph.nodes[node].operation == "times_zero"


def _truncated_division(a: int, b: int) -> tuple[int, int]:
    """C's remainder, and whether Python's lies one period on from it."""
    rest = op("fmod", a, b)
    return rest, op("select", op("less", b, 0.0), op("less", 0.0, rest), op("less", rest, 0.0))


def _remainder(a: int, b: int) -> int:
    rest, wraps = _truncated_division(a, b)
    unsigned = op("plus_zero", op("select", wraps, op("add", rest, b), rest))
    # A remainder of zero takes the sign of the period.
    negative = op("neg", op("plus_zero", op("neg", unsigned)))
    return op("select", op("less", b, 0.0), negative, unsigned)


def _floor_divide(a: int, b: int) -> int:
    """NumPy's steps. Flooring a / b instead would make 0.5 // 0.1 five."""
    rest, wraps = _truncated_division(a, b)
    nearly = op("sub", op("div", op("sub", a, rest), b), wraps)
    lower, quotient = op("floor", nearly), op("div", a, b)
    whole = op("add", lower, op("less", 0.5, op("sub", nearly, lower)))
    signed = op("select", _not(nearly), op("times_zero", quotient), whole)
    return op("floor", op("select", _not(b), quotient, signed))


def round_as_python(a: int, digits: int) -> int:
    """`round` of a Python float, which rounds its exact value, not its product with 10ᵈ."""
    if not 0 <= digits <= _MOST_DIGITS:
        return refuse_if_used(f"it rounds a float to {digits} digits; use np.round")
    scale = 10.0**digits
    scaled = op("mul", a, scale)
    # Dekker's product: each half of `a` has few enough bits to be multiplied exactly.
    spread = op("mul", a, 2.0**27 + 1)
    high = op("sub", spread, op("sub", spread, a))
    low = op("sub", a, high)
    lost = op("add", op("sub", op("mul", high, scale), scaled), op("mul", low, scale))
    is_tie = op("equal", op("sub", scaled, op("floor", scaled)), 0.5)
    whole = op("rint", op("select", is_tie, op("add", scaled, op("mul", _sign(lost), 0.5)), scaled))
    rounded = _copysign(op("div", whole, scale), a)
    return op("select", op("less", op("abs", scaled), 2.0**52), rounded, a)


def _signbit(a: int) -> int:
    return op("less", op("add", a, op("div", 1.0, a)), 0.0)  # 1/a tells −0 from 0


def _copysign(a: int, b: int) -> int:
    size = op("abs", a)
    return op("select", _signbit(b), op("neg", size), size)


def _heaviside(a: int, at_zero: int) -> int:
    return op("select", _not(a), at_zero, op("max", _sign(a), 0.0))


def _ignoring_nan(operation: str, a: int, b: int) -> int:
    both = op("select", _is_number(b), op(operation, a, b), a)
    return op("select", _is_number(a), both, b)


def _is_number(a: int) -> int:
    return op("below", -1.0, op("abs", a))


def _logaddexp(a: int, b: int) -> int:
    # One condition picks both, so that the derivatives are right where a equals b.
    rising = op("below", a, b)
    high, low = op("select", rising, b, a), op("select", rising, a, b)
    is_finite = op("below", op("abs", high), math.inf)
    gap = op("select", is_finite, op("sub", low, high), op("neg", op("abs", low)))
    return op("add", high, op("log1p", op("exp", gap)))


_SAME_NAME = """sqrt cbrt floor rint less less_equal equal sin cos tan sinh cosh tanh exp exp2 expm1
log log2 log10 log1p expit erf erfc hypot fmod"""
_DIRECT = {name: name for name in _SAME_NAME.split()} | {
    "ieee_remainder": "remainder",
    "divide": "div",
    "negative": "neg",
    "absolute": "abs",
    "fabs": "abs",
    "minimum": "min",
    "maximum": "max",
    "power": "pow",
    "float_power": "pow",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
    "arcsinh": "asinh",
    "arccosh": "acosh",
    "arctanh": "atanh",
}

FORMULAS: dict[str, Callable[..., int]] = {
    **{name: partial(op, operation) for name, operation in _DIRECT.items()},
    "add": _add,
    "subtract": _subtract,
    "multiply": _multiply,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: op("mul", a, a),
    "reciprocal": lambda a: op("div", 1.0, a),
    "radians": lambda a: op("mul", a, math.pi / 180),
    "deg2rad": lambda a: op("mul", a, math.pi / 180),
    "degrees": lambda a: op("mul", a, 180 / math.pi),
    "rad2deg": lambda a: op("mul", a, 180 / math.pi),
    "logaddexp": _logaddexp,
    "sign": _sign,
    "signbit": _signbit,
    "copysign": _copysign,
    "heaviside": _heaviside,
    "ceil": _ceil,
    "trunc": lambda a: op("select", op("less", a, 0.0), _ceil(a), op("floor", a)),
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "fmin": partial(_ignoring_nan, "min"),
    "fmax": partial(_ignoring_nan, "max"),
    "greater": lambda a, b: op("less", b, a),
    "greater_equal": lambda a, b: op("less_equal", b, a),
    "not_equal": lambda a, b: _not(op("equal", a, b)),
    "isnan": lambda a: _not(op("equal", a, a)),
    "isinf": lambda a: op("equal", op("abs", a), math.inf),
    "isfinite": lambda a: op("less", op("abs", a), math.inf),
    "logical_not": _not,
    "logical_and": lambda a, b: _not(op("max", _not(a), _not(b))),
    "logical_or": lambda a, b: _not(op("min", _not(a), _not(b))),
    "logical_xor": lambda a, b: _not(op("equal", _not(a), _not(b))),
}

# What these ufuncs mean where their result is a truth value.
ON_BOOLEANS = {
    "add": "logical_or",
    "multiply": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_and": "logical_and",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}
