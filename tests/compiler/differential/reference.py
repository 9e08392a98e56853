"""Values and derivatives with bounds on their rounding, by rules that owe the compiler nothing.

Numbers are in extended precision where the platform has it, so that the slope of a function such
as 1 / (1 + exp(x)) is known even where the exponential overflows.
"""

import itertools
import math

import numpy as np
import scipy.special

WIDE = np.longdouble
ROUNDING = 2e-15  # of one operation: some units in the last place
LEAST = 1e-307


class Number:
    __array_ufunc__ = None

    def __add__(self, other):
        return call("add", self, other)

    def __sub__(self, other):
        return call("subtract", self, other)

    def __rsub__(self, other):
        return call("subtract", other, self)

    def __mul__(self, other):
        return call("multiply", self, other)

    def __truediv__(self, other):
        return call("divide", self, other)

    def __rtruediv__(self, other):
        return call("divide", other, self)

    def __neg__(self):
        return call("negative", self)

    __radd__, __rmul__ = __add__, __mul__


class Bounded(Number):
    """A value at each point, and how far rounding may move it. An infinite error claims nothing."""

    def __init__(self, value, error=0.0):
        self.value, self.error = np.asarray(value, WIDE), np.asarray(error, WIDE)


class Dual(Number):
    """A value and its change along one direction. Both may be duals in turn."""

    def __init__(self, value, change):
        self.value, self.change = value, change


def primal(number):
    while isinstance(number, Dual):
        number = number.value
    return number if isinstance(number, Bounded) else Bounded(number)


def call(name, *operands):
    duals = [each for each in operands if isinstance(each, Dual)]
    if not duals:
        return _bounded(FUNCTIONS[name], [primal(each) for each in operands])
    values = [each.value if isinstance(each, Dual) else each for each in operands]
    result = call(name, *values)
    terms = [
        call("chain", each.change, slope(result, *values))
        for each, slope in zip(operands, SLOPES[name], strict=True)
        if isinstance(each, Dual)
    ]
    return Dual(result, sum(terms[1:], terms[0]))


def choose(condition, yes, no):
    """`np.where` for a condition that is already decided."""
    if isinstance(yes, Dual) or isinstance(no, Dual):
        yes, no = (each if isinstance(each, Dual) else Dual(each, 0.0) for each in (yes, no))
        return Dual(
            choose(condition, yes.value, no.value), choose(condition, yes.change, no.change)
        )
    yes, no = primal(yes), primal(no)
    return Bounded(
        np.where(condition, yes.value, no.value), np.where(condition, yes.error, no.error)
    )


def _bounded(function, operands):
    """The error is the most that the result moves over the corners of the operands' errors."""
    value = function(*(each.value for each in operands))
    error = np.where(np.isfinite(value) & (value != 0), ROUNDING * np.abs(value) + LEAST, 0)
    sides = [
        (each.value - each.error, each.value + each.error) if each.error.any() else (each.value,)
        for each in operands
    ]
    if function in (np.sin, np.cos, np.tan):  # reducing the angle moves it a little
        slip = np.minimum(1e-21 * np.abs(operands[0].value), 4e-16)
        error = error + slip * (1 + value**2)
    moved = 0
    for corner in itertools.product(*sides):
        shift = np.abs(function(*corner) - value)
        moved = np.maximum(moved, np.where(np.isnan(shift) | np.isinf(value), 0, shift))
    for each in operands:
        moved = np.where(np.isinf(each.error), np.inf, moved)
    return Bounded(value, error + moved)


def _narrowly(function):
    return lambda x: function(x.astype(float)).astype(WIDE)


def _one(*_):
    return 1.0


def _less_one(exponent):
    """With no rounding, so that a whole exponent stays whole."""
    if isinstance(exponent, Dual):
        return Dual(_less_one(exponent.value), exponent.change)
    return Bounded(primal(exponent).value - 1, primal(exponent).error)


def _root(x):
    return call("sqrt", x)


def _bell(a):
    return call("exp", -(a * a)) * (2 / math.sqrt(math.pi))


SLOPES = {
    "add": (_one, _one),
    "subtract": (_one, lambda y, a, b: -1.0),
    "multiply": (lambda y, a, b: b, lambda y, a, b: a),
    "chain": (lambda y, a, b: b, lambda y, a, b: a),
    "divide": (lambda y, a, b: call("divide", 1.0, b), lambda y, a, b: -y / b),
    "negative": (lambda y, a: -1.0,),
    "power": (
        lambda y, a, b: call("power", a, _less_one(b)) * b,
        lambda y, a, b: y * call("log", a),
    ),
    "sqrt": (lambda y, a: 0.5 / y,),
    "cbrt": (lambda y, a: 1 / (3 * y * y),),
    "hypot": (lambda y, a, b: a / y, lambda y, a, b: b / y),
    "sin": (lambda y, a: call("cos", a),),
    "cos": (lambda y, a: -call("sin", a),),
    "tan": (lambda y, a: 1 + y * y,),
    "arcsin": (lambda y, a: 1 / _root(1 - a * a),),
    "arccos": (lambda y, a: -1 / _root(1 - a * a),),
    "arctan": (lambda y, a: 1 / (1 + a * a),),
    "arctan2": (
        lambda y, a, b: b / (call("multiply", a, a) + call("multiply", b, b)),
        lambda y, a, b: -(a / (call("multiply", a, a) + call("multiply", b, b))),
    ),
    "sinh": (lambda y, a: call("cosh", a),),
    "cosh": (lambda y, a: call("sinh", a),),
    "tanh": (lambda y, a: 1 - y * y,),
    "arcsinh": (lambda y, a: 1 / _root(a * a + 1),),
    "arccosh": (lambda y, a: 1 / _root(a * a - 1),),
    "arctanh": (lambda y, a: 1 / (1 - a * a),),
    "exp": (lambda y, a: y,),
    "exp2": (lambda y, a: y * math.log(2),),
    "expm1": (lambda y, a: call("exp", a),),
    "log": (lambda y, a: 1 / a,),
    "log2": (lambda y, a: 1 / (a * math.log(2)),),
    "log10": (lambda y, a: 1 / (a * math.log(10)),),
    "log1p": (lambda y, a: 1 / (1 + a),),
    "erf": (lambda y, a: _bell(a),),
    "erfc": (lambda y, a: -_bell(a),),
}
FUNCTIONS = {name: getattr(np, name, None) for name in SLOPES} | {
    "chain": lambda change, slope: np.where(change == 0, 0, change * slope),
    "erf": _narrowly(scipy.special.erf),
    "erfc": _narrowly(scipy.special.erfc),
}
