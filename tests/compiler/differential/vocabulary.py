"""Each way to write an operation, with its twin in terms of `reference`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tests.compiler.differential.reference import SLOPES, Bounded, Dual, call, choose, primal

KNOTS = np.array([-3, -1, -0.3, 0, 0.1, 0.5, 1, 1.2, 2, 10.0])
HEIGHTS = np.array([2, 0.1, -1, 0, 0.3, 0.3, 7, 1, -2.5, 0.5])


class Word(NamedTuple):
    """Attributes:
    text: The source, with {0}, {1} and {2} for the operands.
    twin: Of the plain result and the operands.
    kind: "smooth"; "jump", whose result has to be exact; or "loose", whose rounding is not
        NumPy's to promise, as with a BLAS.
    """

    text: str
    twin: Callable
    kind: str = "smooth"

    @property
    def arity(self):
        return sum(f"{{{index}}}" in self.text for index in range(3))


def at(number):
    return primal(number).value


def kinked(result, gap):
    """No derivative is claimed where rounding could put `gap` on either side of zero."""
    gap = primal(gap)
    near = ~(np.abs(gap.value) > gap.error)
    unknown = Bounded(0, np.inf)
    if not isinstance(result, Dual):
        return result
    value = result.value
    return Dual(
        Dual(value.value, choose(near, unknown, value.change)),
        choose(near, Dual(unknown, unknown), result.change),
    )


def either(y, a, b):
    """The larger or the smaller: whichever `y` is."""
    gap = call("subtract", primal(a), primal(b))
    result = choose((at(a).astype(float) == y) | np.isnan(y) & np.isnan(at(a)), a, b)
    near = np.abs(gap.value) <= gap.error
    inner = primal(result)
    inner.error = np.where(near, np.maximum(primal(a).error, primal(b).error), inner.error)
    return kinked(result, gap)


def clipped(y, a):
    return kinked(kinked(choose(np.abs(at(a)) > 1 + primal(a).error, y, a), a - 1), a + 1)


def absolute(a):
    return kinked(a * np.where(at(a) < 0, -1.0, 1.0), a)


def flat(y, *operands):
    return Bounded(y)


def rounded(y, a):
    """A number with no digits left to round is returned as it is."""
    return choose(np.abs(at(a)) * 10 >= 2**52, a, y)


def leftover(y, a, b):
    return a - b * np.rint((at(a) - y) / at(b))


def interpolated(y, a):
    index = np.clip(np.searchsorted(KNOTS, at(a).astype(float)) - 1, 0, len(KNOTS) - 2)
    line = (a - KNOTS[index]) * (np.diff(HEIGHTS) / np.diff(KNOTS))[index] + HEIGHTS[index]
    result = choose((at(a) < KNOTS[0]) | (at(a) > KNOTS[-1]), y, line)
    for knot in KNOTS:
        result = kinked(result, primal(a) - knot)
    inner = primal(result)
    inner.error = inner.error + 30 * primal(a).error  # the steepest segment may be next door
    return result


def softly_larger(y, a, b):
    rising = at(a) < at(b)
    high, low = choose(rising, b, a), choose(rising, a, b)
    return high + call("log1p", call("exp", low - high))


def same(name):
    return lambda y, *operands: call(name, *operands)


def power(exponent):
    return lambda y, a: call("power", a, exponent)


def mean(a, b, c):
    return (a + b + c) / 3


def variance(y, *terms):
    return mean(*((each - mean(*terms)) * (each - mean(*terms)) for each in terms))


_NUMPY = [name for name in SLOPES if hasattr(np, name)]
_MATH = "sqrt cbrt sin cos tan sinh cosh tanh exp exp2 expm1 log log2 log10 log1p erf erfc"
_STEPS = """np.floor np.ceil np.trunc np.rint np.round np.sign np.isnan np.isinf np.isfinite
np.logical_not math.floor math.ceil int round"""
_COMPARISONS = "< <= > >= == !="

ARITHMETIC = [
    Word("({0} + {1})", same("add")),
    Word("({0} - {1})", same("subtract")),
    Word("({0} * {1})", same("multiply")),
    Word("({0} / {1})", same("divide")),
    Word("(-{0})", same("negative")),
    Word("({0} ** 2)", power(2)),
]
WORDS = [
    *ARITHMETIC,
    *(Word(f"np.{name}({{0}}{', {1}' * (len(SLOPES[name]) - 1)})", same(name)) for name in _NUMPY),
    *(Word(f"np.float64(math.{name}({{0}}))", same(name)) for name in _MATH.split()),
    *(Word(f"({{0}} ** {each})", power(each)) for each in (3, 4, 7, -1, -2, -3, 1.5, 1 / 3, 20)),
    *(Word(f"np.float64({name}({{0}}))", flat, "jump") for name in _STEPS.split()),
    *(Word(f"np.float64({{0}} {each} {{1}})", flat, "jump") for each in _COMPARISONS.split()),
    *(Word(f"np.round({{0}}, {digits})", flat, "jump") for digits in (1, 2)),
    Word("np.round({0}, -1)", lambda y, a: Bounded(y) * 1.0),
    Word("np.float64(round(float({0}), 1))", rounded, "jump"),
    Word("np.float64(np.isclose({0}, {1}))", flat, "jump"),
    Word("np.float64(np.logical_xor({0}, {1}))", flat, "jump"),
    Word("np.float64(({0} > 0) & ({1} > 0) | ({2} > 0))", flat, "jump"),
    Word("np.heaviside({0}, 0.5)", flat, "jump"),
    Word("({0} // {1})", flat, "jump"),
    Word("({0} % {1})", leftover, "jump"),
    Word("np.fmod({0}, {1})", leftover, "jump"),
    Word("np.float64(math.remainder({0}, {1}))", leftover, "jump"),
    Word("np.copysign({0}, {1})", lambda y, a, b: absolute(a) * np.copysign(1, y)),
    Word("np.where({0} > 0, {1}, {2})[()]", lambda y, a, b, c: choose(at(a) > 0, b, c)),
    Word("np.where({0}, {1}, {2})[()]", lambda y, a, b, c: choose(at(a) != 0, b, c)),
    Word("abs({0})", lambda y, a: absolute(a)),
    Word("np.maximum({0}, {1})", either),
    Word("np.minimum({0}, {1})", either),
    Word("max({0}, {1})", either),
    Word("min({0}, {1})", either),
    Word("np.fmax({0}, {1})", either),
    Word("np.fmin({0}, {1})", either),
    Word("np.clip({0}, -1, 1)", clipped),
    Word("np.interp({0}, KNOTS, HEIGHTS)", interpolated),
    Word("np.square({0})", power(2)),
    Word("np.reciprocal({0})", power(-1)),
    Word("np.degrees({0})", lambda y, a: a * (180 / math.pi)),
    Word("np.radians({0})", lambda y, a: a * (math.pi / 180)),
    Word("np.logaddexp({0}, {1})", softly_larger),
    Word("scipy.special.expit({0})", lambda y, a: 1 / (1 + call("exp", -a))),
    Word("(1 / (1 + np.exp(-100 * {0})))", lambda y, a: 1 / (1 + call("exp", -100 * a))),
    Word("np.polyval([0.1, -1, 0.3], {0})", lambda y, a: (a * 0.1 - 1) * a + 0.3),
    Word("np.sum([{0}, {1}, {2}] * 3)", lambda y, *terms: sum(terms * 3)),
    Word("np.float64(math.fsum([{0}, {1}, {2}]))", lambda y, a, b, c: a + b + c, "loose"),
    Word("np.prod([{0}, {1}, {2}])", lambda y, a, b, c: a * b * c),
    Word("np.mean([{0}, {1}, {2}])", lambda y, *terms: mean(*terms)),
    Word("np.var([{0}, {1}, {2}])", variance),
    Word("np.dot([{0}, {1}], [0.1, {2}])", lambda y, a, b, c: a * 0.1 + b * c, "loose"),
    Word("np.linalg.norm([{0}, {1}])", lambda y, a, b: call("sqrt", a * a + b * b), "loose"),
    Word("np.sinc({0})", lambda y, a: call("sin", a * math.pi) / (a * math.pi), "loose"),
]
