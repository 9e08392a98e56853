"""Elementary functions for SIMD lanes.

LLVM would split each into one library call per lane, so the common ones are written out as
polynomials here, good to a few units in the last place.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from fhdp_mpc.compiler.instructions import Value, Writer, literal
from fhdp_mpc.compiler.machine import LIBRARY_PREFIX

# Adding this rounds to a whole number, which then sits in the low bits of the double.
_ROUNDER = 1.5 * 2.0**52
# Beyond this, multiples of the leading part of π/2 are no longer exact.
_LARGEST_FAST_ANGLE = 1e6
_HALF_PI = Fraction("1.570796326794896619231321691639751442099")
_LOG_TWO = Fraction("0.693147180559945309417232121458176568076")
_ROOT_PI = math.sqrt(math.pi)
# Past these, the functions are 1 to the last place.
_FLAT_TANH, _FLAT_ERF = 20.0, 6.0

# Each series: its term k, the range of its variable, and how many terms to keep.
_SERIES: dict[str, tuple[Callable[[int], float], tuple[float, float], int]] = {
    "sin": (lambda k: -((-1) ** k) / math.factorial(2 * k + 3), (0, 0.62), 6),
    "wide sin": (lambda k: -((-1) ** k) / math.factorial(2 * k + 3), (0, 2.47), 8),
    "cos": (lambda k: -((-1) ** k) / math.factorial(2 * k + 2), (0, 0.62), 7),
    "exp": (lambda k: 1 / math.factorial(k + 2), (-0.35, 0.35), 10),
    "log": (lambda k: 2 / (2 * k + 3), (0, 0.03), 7),
    "erf": (lambda k: 2 * (-1) ** k / (math.factorial(k) * (2 * k + 1) * _ROOT_PI), (0, 1), 12),
}


def library_call(out: Writer, name: str, *arguments: Value) -> Value:
    return out.pack(
        [
            out.call(LIBRARY_PREFIX + name, *(out.lane(each, lane) for each in arguments))
            for lane in range(arguments[0].width)
        ]
    )


def sin(out: Writer, angle: Value) -> Value:
    """Where no cosine is wanted, one series over a half turn is the shorter way."""
    half_turns, rest = _reduce(out, _tame(out, angle), 2 * _HALF_PI)
    square = out.binary("fmul", rest, rest)
    sign = out.binary("shl", out.bitcast(half_turns, "i64"), 63)
    rest = out.bitcast(out.binary("xor", out.bitcast(rest, "i64"), sign), "double")
    cube = out.binary("fmul", square, rest)
    return out.intrinsic("fmuladd", cube, _series(out, "wide sin", square), rest)


def sin_and_cos(out: Writer, angle: Value) -> list[Value]:
    """Small angles are common, and need no reduction. Both ways give the same bits for them."""
    return out.branch(
        _exceeds(out, angle, 0.785),
        lambda: _of_any_angle(out, angle),
        lambda: _of_small_angle(out, angle),
    )


def _of_small_angle(out: Writer, angle: Value) -> list[Value]:
    square = out.binary("fmul", angle, angle)
    cube = out.binary("fmul", square, angle)
    return [
        out.intrinsic("fmuladd", cube, _series(out, "sin", square), angle),
        out.intrinsic("fmuladd", square, _series(out, "cos", square), 1.0),
    ]


def _of_any_angle(out: Writer, angle: Value) -> list[Value]:
    turns, rest = _reduce(out, _tame(out, angle), _HALF_PI)
    sin, cos = _of_small_angle(out, rest)
    quadrant = out.bitcast(turns, "i64")
    odd = out.compare("slt", out.binary("shl", quadrant, 63), 0)

    def signed(value: Value, quadrant: Value) -> Value:
        sign = out.binary("and", out.binary("shl", quadrant, 62), -(2**63))
        return out.bitcast(out.binary("xor", out.bitcast(value, "i64"), sign), "double")

    return [
        signed(out.select(odd, cos, sin), quadrant),
        signed(out.select(odd, sin, cos), out.binary("add", quadrant, 1)),
    ]


def exp(out: Writer, x: Value) -> Value:
    x = _at_most(out, x, 710.0)
    x = out.select(out.compare("olt", x, -746.0), -746.0, x)
    rounded, tail = _split_exponential(out, x)
    result = out.binary("fadd", tail, 1.0)
    # 2^n goes in as two factors, so that overflow and subnormal results come out right.
    exponent = out.binary("fsub", rounded, _ROUNDER)
    half = out.intrinsic("fmuladd", exponent, 0.5, _ROUNDER)
    other_half = out.binary("fsub", rounded, out.binary("fsub", half, _ROUNDER))
    for part in (half, other_half):
        result = out.binary("fmul", result, _power_of_two(out, part))
    return result


def expm1(out: Writer, x: Value) -> Value:
    def moderate() -> list[Value]:
        return [_moderate_expm1(out, out.select(out.compare("olt", x, -40.0), -40.0, x))]

    is_huge = out.compare("ogt", x, 700.0)
    return out.branch(is_huge, lambda: [library_call(out, "expm1", x)], moderate)[0]


def tanh(out: Writer, x: Value) -> Value:
    size = _at_most(out, out.intrinsic("fabs", x), _FLAT_TANH)
    rise = _moderate_expm1(out, out.binary("fadd", size, size))
    return out.intrinsic("copysign", out.binary("fdiv", rise, out.binary("fadd", rise, 2.0)), x)


def erf(out: Writer, x: Value) -> Value:
    """A series up to 1, and past that 1 − exp(−x²) times a polynomial in 1/(x + 2)."""
    size = _at_most(out, out.intrinsic("fabs", x), _FLAT_ERF)
    square = out.binary("fmul", size, size)
    near = out.binary("fmul", size, _series(out, "erf", square))
    inverse = out.binary("fdiv", literal(1.0, x.width), out.binary("fadd", size, 2.0))
    (offset, scale), coefficients = _scaled_erfc()
    factor = _polynomial(out, coefficients, out.intrinsic("fmuladd", inverse, scale, offset))
    rounded, tail = _split_exponential(out, out.binary("fmul", square, -1.0))
    power = out.binary("fmul", _power_of_two(out, rounded), -1.0)
    far = out.intrinsic("fmuladd", out.intrinsic("fmuladd", power, tail, power), factor, 1.0)
    return out.intrinsic("copysign", out.select(out.compare("olt", size, 1.0), near, far), x)


def log1p(out: Writer, x: Value) -> Value:
    """log(1 + x), plus the first-order effect of what that sum rounds away."""
    total = out.binary("fadd", x, 1.0)
    lost = out.binary("fsub", x, out.binary("fsub", total, 1.0))
    effect = out.binary("fdiv", lost, total)
    return out.binary(
        "fadd", log(out, total), out.select(out.compare("ord", effect, 0.0), effect, 0.0)
    )


def hypot(out: Writer, a: Value, b: Value) -> Value:
    """The plain formula, unless a square would overflow or vanish."""
    size = out.binary("fadd", out.intrinsic("fabs", a), out.intrinsic("fabs", b))
    is_tiny = out.binary("and", out.compare("olt", size, 1e-140), out.compare("ogt", size, 0.0))
    return out.branch(
        out.binary("or", is_tiny, out.compare("ugt", size, 1e140)),
        lambda: [library_call(out, "hypot", a, b)],
        lambda: [out.intrinsic("sqrt", out.intrinsic("fmuladd", a, a, out.binary("fmul", b, b)))],
    )[0]


def fmod(out: Writer, a: Value, b: Value) -> Value:
    """Exact. A small quotient, as in wrapping an angle, takes three steps of long division."""
    size, period = out.intrinsic("fabs", a), out.intrinsic("fabs", b)

    def divided() -> list[Value]:
        rest = size
        for multiple in (4.0, 2.0, 1.0):
            part = out.binary("fmul", period, multiple)
            rest = out.select(out.compare("oge", rest, part), out.binary("fsub", rest, part), rest)
        return [out.intrinsic("copysign", rest, a)]

    is_long = out.compare("uge", size, out.binary("fmul", period, 8.0))
    return out.branch(is_long, lambda: [library_call(out, "fmod", a, b)], divided)[0]


def _split_exponential(out: Writer, x: Value) -> tuple[Value, Value]:
    """eˣ as 2ⁿ · (1 + tail). Returns n + _ROUNDER, and the tail."""
    rounded, rest = _reduce(out, x, _LOG_TWO)
    square = out.binary("fmul", rest, rest)
    return rounded, out.intrinsic("fmuladd", square, _series(out, "exp", rest), rest)


def _moderate_expm1(out: Writer, x: Value) -> Value:
    rounded, tail = _split_exponential(out, x)
    power = _power_of_two(out, rounded)
    return out.intrinsic("fmuladd", power, tail, out.binary("fsub", power, 1.0))


def _power_of_two(out: Writer, rounded: Value) -> Value:
    bits = out.binary("shl", out.binary("add", out.bitcast(rounded, "i64"), 1023), 52)
    return out.bitcast(bits, "double")


def _at_most(out: Writer, x: Value, limit: float) -> Value:
    return out.select(out.compare("ogt", x, limit), limit, x)


def log(out: Writer, x: Value) -> Value:
    subnormal = out.compare("olt", x, 2.0**-1022)
    bits = out.bitcast(out.select(subnormal, out.binary("fmul", x, 2.0**54), x), "i64")
    # Split x into 2^exponent · mantissa, with the mantissa between √½ and √2.
    root_half = (1022 << 52) + int((math.sqrt(2) - 1) * 2**52)
    moved = out.binary("add", bits, (1023 << 52) - root_half)
    fraction = out.binary("and", moved, 2**52 - 1)
    mantissa = out.bitcast(out.binary("add", fraction, root_half), "double")
    biased = out.bitcast(out.binary("or", out.binary("lshr", moved, 52), 1075 << 52), "double")
    exponent = out.binary("fsub", biased, out.select(subnormal, 2.0**52 + 1077, 2.0**52 + 1023))

    ratio = out.binary("fdiv", out.binary("fsub", mantissa, 1.0), out.binary("fadd", mantissa, 1.0))
    square = out.binary("fmul", ratio, ratio)
    factor = out.intrinsic("fmuladd", square, _series(out, "log", square), 2.0)
    result = out.intrinsic("fmuladd", exponent, math.log(2), out.binary("fmul", ratio, factor))

    result = out.select(out.compare("oeq", x, math.inf), math.inf, result)
    result = out.select(out.compare("oeq", x, 0.0), -math.inf, result)
    return out.select(out.compare("ult", x, 0.0), math.nan, result)


def _reduce(out: Writer, x: Value, period: Fraction) -> tuple[Value, Value]:
    """Split x into n · period + rest. Returns n + _ROUNDER, and the rest."""
    leading = math.floor(period * 2**32) / 2**32  # short enough that n · leading is exact
    rounded = out.intrinsic("fmuladd", x, float(1 / period), _ROUNDER)
    count = out.binary("fsub", rounded, _ROUNDER)
    rest = out.intrinsic("fmuladd", count, -leading, x)
    return rounded, out.intrinsic("fmuladd", count, float(Fraction(leading) - period), rest)


def _tame(out: Writer, angle: Value) -> Value:
    """Bring huge angles into [−π, π] by the C library, on a branch that is seldom taken."""
    name = f"tame{angle.width}"
    if name not in out.declarations:
        helper, argument = Writer(out.declarations), Value("%angle", angle.width)
        sin, cos = (library_call(helper, each, argument) for each in ("sin", "cos"))
        small = library_call(helper, "atan2", sin, cos)
        result = helper.select(_exceeds(helper, argument, _LARGEST_FAST_ANGLE), small, argument)
        header = f"define internal {angle.type} @{name}({argument}) cold noinline nounwind {{"
        out.declarations[name] = "\n".join([header, "entry:", *helper.lines, f"ret {result}", "}"])
    is_huge = _exceeds(out, angle, _LARGEST_FAST_ANGLE)
    return out.branch(is_huge, lambda: [out.call(name, angle)], lambda: [angle])[0]


def _exceeds(out: Writer, angle: Value, limit: float) -> Value:
    return out.compare("ogt", out.intrinsic("fabs", angle), limit)


def _series(out: Writer, name: str, x: Value) -> Value:
    return _polynomial(out, _coefficients(name), x)


def _polynomial(out: Writer, coefficients: tuple[float, ...], x: Value) -> Value:
    """Estrin's scheme: a rollout waits on each result, so depth matters more than count."""
    terms: list[Value | float] = list(coefficients)
    while True:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        merged = [out.intrinsic("fmuladd", x, high, low) for low, high in pairs]
        if len(terms) == 2:
            return merged[0]
        terms = [*merged, *terms[2 * len(merged) :]]
        x = out.binary("fmul", x, x)


@functools.cache
def _coefficients(name: str) -> tuple[float, ...]:
    """Shorten a Taylor series by Chebyshev economisation."""
    term, domain, length = _SERIES[name]
    taylor = Polynomial([term(k) for k in range(length + 8)])
    excess = taylor.convert(kind=Chebyshev, domain=domain)
    excess.coef[:length] = 0
    return tuple((taylor - excess.convert(kind=Polynomial)).coef[:length].tolist())


@functools.cache
def _scaled_erfc() -> tuple[tuple[float, float], tuple[float, ...]]:
    """exp(x²) erfc(x) from 1 to _FLAT_ERF: the map of 1/(x + 2) onto ±1, and a polynomial there."""
    domain = (1 / (_FLAT_ERF + 2), 1 / 3)
    points = np.mean(domain) + np.ptp(domain) / 2 * np.cos(np.linspace(0, np.pi, 200))
    values = np.array([math.exp(x * x) * math.erfc(x) for x in 1 / points - 2])
    fit = Chebyshev.fit(points, values, 15, domain)
    fit += Chebyshev.fit(points, values - fit(points), 15, domain)  # wins back the last places
    offset, scale = map(float, fit.mapparms())
    return (offset, scale), tuple(map(float, Chebyshev(fit.coef).convert(kind=Polynomial).coef))
