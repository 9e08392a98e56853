"""The translator of the core's language, against Python's own results."""

import ctypes
import itertools
import math

import numpy as np
import pytest

from fhdp_mpc.compiler import machine
from fhdp_mpc.solver.core.native import power
from fhdp_mpc.solver.core.translation.functions import module_text, signature_of, symbol_of
from fhdp_mpc.solver.records import Matrix, Vector

LIMITS = (2, 0.5)


def integers(a: int, b: int) -> int:
    divided = 100 * (a // b) + a % b if b else 0
    return divided + 1000 * (abs(a) + (a > b) + (a >> 1 ^ b & 6 | 1 << 4) - max(a, b, 2) + a**3)


def comparisons(a: float, b: float) -> int:
    ordered = (a < b) + 2 * (a <= b) + 4 * (a == b) + 8 * (a != b) + 16 * (-1 < a <= b < 3)
    return (
        ordered + 32 * math.isfinite(a) + 64 * math.isnan(b) + 128 * (not a) + 256 * math.isinf(a)
    )


def choices(a: float, b: float) -> float:
    return (min(a, b, 1) if a or b > 0 else -max(b, a)) + (a and b) * 3 + (a > 0 or b)


def powers(a: float, b: int) -> float:
    return (2 + abs(a)) ** b - a**2 + b / 4 + math.copysign(math.sqrt(abs(a)), b)


def swapped(a: int, b: float) -> tuple[float, int]:
    return b, a


def loops(a: int, b: int) -> float:
    total, last = 0, -7
    for last in range(a, b):
        b -= 1  # the range is fixed by now
        if last == 1:
            continue
        total += last * LIMITS[1]  # so it is a float from the start
    for i in range(b, a, -2):
        if i == 3:
            break
        i += 10
        total -= i
    else:
        total, b = swapped(*(b, total + last))
    while a < b:
        a += LIMITS[0]
        if a == 4:
            return -total
    return total + a


def folds(a: int, b: int) -> float:
    i = a
    total = sum(0.5 * i * sum(j for j in range(i)) for i in range(a, b)) + i
    found = any(i * i == 4 for i in range(a, b)) + 2 * all(i for i in range(b, a, -1))
    return total + 100 * found + 1000 * max(-9, *(i * (5 - i) for i in range(b, 9)))


VALUES = {int: (-7, -2, 0, 1, 3, 8), float: (-2.5, 0.0, 0.5, 2.0, math.inf, math.nan)}


@pytest.mark.parametrize("function", [integers, comparisons, choices, powers, loops, folds])
def test_it_computes_what_python_does(function):
    text = module_text([function, swapped, power])
    code = machine.Code(machine.assemble(text), symbol_of(function))
    arguments, result = signature_of(function)
    c_types = {int: ctypes.c_int64, float: ctypes.c_double}
    compiled = ctypes.CFUNCTYPE(*map(c_types.get, (result, *arguments.values())))(code.address)
    for given in itertools.product(*map(VALUES.get, arguments.values())):
        assert compiled(*given) == pytest.approx(function(*given), rel=1e-14, nan_ok=True), given


def slices(out: Matrix, given: Vector, n: int) -> None:
    out[:2, :n] = given[1 : n + 1] * 2
    out[2, 1 : n + 1] += given[: 2 * n : 2] - out[0, :n]
    out[:n, 4] = out[:n, 3] = 7.0


@pytest.mark.parametrize("n", range(4))
def test_slices_are_numpys(n):
    code = machine.Code(machine.assemble(module_text([slices])), symbol_of(slices))
    (actual, expected), given = np.ones((2, 3, 5)), np.arange(8.0) ** 2
    compiled = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)(code.address)
    compiled(actual.ctypes.data, 5, given.ctypes.data, n)
    slices(expected, given, n)
    assert actual.tolist() == expected.tolist()


def truncates(a: float) -> int:
    return a


def calls_python(a: float) -> float:
    return math.gamma(a)


def makes_a_list(a: float) -> float:
    return [a][0]


@pytest.mark.parametrize("function", [truncates, calls_python, makes_a_list])
def test_what_it_cannot_translate_is_refused_with_its_line(function):
    with pytest.raises(SyntaxError, match="cannot compile") as refusal:
        module_text([function])
    assert refusal.value.lineno == function.__code__.co_firstlineno + 1
