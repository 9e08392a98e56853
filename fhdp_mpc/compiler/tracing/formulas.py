"""Each elementwise function, by its ufunc's name, in terms of the graph's operations."""

import math
from collections.abc import Callable
from functools import partial

from fhdp_mpc.compiler.tracing.tape import op


def _not(a: int) -> int:
    return op("equal", a, 0.0)


def _sign(a: int) -> int:
    zero_or_nan = op("sub", a, a)
    negative = op("select", op("less", a, 0.0), -1.0, zero_or_nan)
    return op("select", op("less", 0.0, a), 1.0, negative)


def _ceil(a: int) -> int:
    return op("neg", op("floor", op("neg", a)))


def _floor_divide(a: int, b: int | float) -> int:
    return op("floor", op("div", a, b))


def _remainder(a: int, b: int | float) -> int:
    return op("sub", a, op("mul", b, _floor_divide(a, b)))


def _rint(a: int) -> int:
    below = op("floor", a)
    fraction = op("sub", a, below)
    to_even = _remainder(below, 2.0)
    step = op("select", op("equal", fraction, 0.5), to_even, op("less", 0.5, fraction))
    return op("floor", op("add", below, step))


def _signbit(a: int) -> int:
    return op("less", op("add", a, op("div", 1.0, a)), 0.0)  # 1/a tells −0 from 0


def _copysign(a: int, b: int) -> int:
    size = op("abs", a)
    return op("select", _signbit(b), op("neg", size), size)


def _heaviside(a: int, at_zero: int) -> int:
    return op("select", _not(a), at_zero, op("max", _sign(a), 0.0))


def _ignoring_nan(operation: str, a: int, b: int) -> int:
    both = op("select", op("equal", b, b), op(operation, a, b), a)
    return op("select", op("equal", a, a), both, b)


def _logaddexp(a: int, b: int) -> int:
    # One condition picks both, so that the derivatives are right where a equals b.
    rising = op("less", a, b)
    high, low = op("select", rising, b, a), op("select", rising, a, b)
    return op("add", high, op("log1p", op("exp", op("sub", low, high))))


def _expit(a: int) -> int:
    negative = op("less", a, 0.0)
    small = op("exp", op("select", negative, a, op("neg", a)))
    return op("div", op("select", negative, small, 1.0), op("add", 1.0, small))


_SAME_NAME = "add sqrt floor less less_equal equal sin cos exp log sinh cosh tanh expm1 log1p"
_DIRECT = {name: name for name in f"{_SAME_NAME} cbrt erf fmod".split()} | {
    "subtract": "sub",
    "multiply": "mul",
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
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: op("mul", a, a),
    "reciprocal": lambda a: op("div", 1.0, a),
    "tan": lambda a: op("div", op("sin", a), op("cos", a)),
    "exp2": lambda a: op("exp", op("mul", a, math.log(2))),
    "log2": lambda a: op("div", op("log", a), math.log(2)),
    "log10": lambda a: op("div", op("log", a), math.log(10)),
    "hypot": lambda a, b: op("sqrt", op("add", op("mul", a, a), op("mul", b, b))),
    "radians": lambda a: op("mul", a, math.pi / 180),
    "deg2rad": lambda a: op("mul", a, math.pi / 180),
    "degrees": lambda a: op("mul", a, 180 / math.pi),
    "rad2deg": lambda a: op("mul", a, 180 / math.pi),
    "erfc": lambda a: op("sub", 1.0, op("erf", a)),
    "expit": _expit,
    "logaddexp": _logaddexp,
    "sign": _sign,
    "signbit": _signbit,
    "copysign": _copysign,
    "heaviside": _heaviside,
    "ceil": _ceil,
    "trunc": lambda a: op("select", op("less", a, 0.0), _ceil(a), op("floor", a)),
    "rint": _rint,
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
