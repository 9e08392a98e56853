"""Random functions with branches, `try`, loops and shared containers, against their plain calls."""

import math
import random

import numpy as np

from fhdp_mpc.compiler.kernels import CompiledKernels
from fhdp_mpc.compiler.tracing import UntraceableError
from tests.compiler.kernel_calls import derivatives_at, evaluate
from tests.compiler.tracing_checks import LAYOUT, traced

POINTS = 40
_START = """def function(x, u):
    a, b, c, row, other, items = x[0], float(x[1]), 1, x.copy(), x * 0.5, [x[2], 0.5]
    def bump(step):
        nonlocal c
        if step > 0:
            c = c + step
            return step
        return -1.0
"""
_RESULT = "return [a, b, c, *row, *other, sum(items), len(items)]"
_NUMBERS = (
    "a",
    "b",
    "c",
    "x[0]",
    "x[1]",
    "x[2]",
    "row[1]",
    "other[2]",
    "items[-1]",
    "0.5",
    "2",
    "-1",
)
_FORMULAS = (
    "({n} + {n})", "({n} - {n})", "({n} * 0.5)", "min({n}, {n})", "abs({n})",
    "({n} if {t} else {n})",
    "bump({n})", "TABLE[int({n}) % 4]", "row[int({t})]", "sum(v for v in row if v > {n})",
)  # fmt: skip
_TESTS = ("{n} < {n}", "{n} >= {n}", "{n} == {n}", "({t} and {t})", "({t} or {t})", "(not {t})")
_SIMPLE = (
    "a = {n}", "b = {n}", "c = {n}", "a += {n}", "a, b = b, {n}", "row[1] = {n}", "other[2] += {n}",
    "items[0] = {n}", "row = row * 0.5", "row, other = other, row", "other = row", "row += {n}",
    "items = [{n}, {n}]", "row[int({t})] = {n}", "other = np.array([{n}, {n}, 1.0])",
)  # fmt: skip
_RISKY = ("a = math.sqrt({n})", "b = 1 / float({n})", "c = TABLE[int({n})]", "assert {t}")
_LEAVING = (_RESULT, "items.append({n})", "raise ValueError(f'{{a:.1f}}')", "return None")


class _Writer:
    def __init__(self, seed):
        self.draw, self.loops = random.Random(seed), 0

    def fill(self, template, depth=2):
        while (at := min(filter((-1).__ne__, map(template.find, ("{n}", "{t}"))), default=-1)) >= 0:
            if template[at + 1] == "t":
                part = self.draw.choice(_TESTS[: 6 if depth > 0 else 3])
            else:
                part = self.draw.choice(_FORMULAS if self.draw.random() < 0.2 * depth else _NUMBERS)
            template = template[:at] + self.fill(part, depth - 1) + template[at + 3 :]
        return template

    def block(self, depth, simple=_SIMPLE, leaving=_LEAVING):
        count = self.draw.randint(1, 2 if depth < 3 else 5)
        return [
            f"    {line}" for _ in range(count) for line in self.statement(depth, simple, leaving)
        ]

    def statement(self, depth, simple, leaving):
        kind, fill = self.draw.randrange(9) if depth else 0, self.fill
        inner = depth - 1, simple, leaving
        if kind == 1:
            return [fill("if {t}:"), *self.block(*inner)]
        if kind == 2:
            first, second, third = (self.block(*inner) for _ in range(3))
            return [fill("if {t}:"), *first, fill("elif {t}:"), *second, "else:", *third]
        if kind == 3:
            return [fill("if {t}:"), "    " + fill(self.draw.choice(leaving))]
        if kind == 4:
            caught = "except (ValueError, ZeroDivisionError, IndexError):"
            body = self.block(depth - 1, _SIMPLE[:6] + _RISKY * 2, leaving)
            ending = self.draw.choice(["else:", "finally:", "except AssertionError:"])
            return ["try:", *body, caught, *self.block(*inner), ending, *self.block(0)]
        if kind in (5, 6):
            self.loops += 1
            name, ways = f"k{self.loops}", ("break", "continue", "break", "continue", *leaving)
            body = self.block(depth - 1, simple, ways)
            if kind == 5:
                return [
                    f"for {name} in {self.draw.choice(['range(2)', 'range(5)', 'row'])}:",
                    *body,
                ]
            return [f"{name} = x[0]", f"while {name} < 2:", f"    {name} += 1.5", *body]
        return [fill(self.draw.choice(simple))]


def compare(seed):
    """The difference as text, or None; and whether the function compiled."""
    source = _START + "\n".join(_Writer(seed).block(3)) + f"\n    {_RESULT}"
    namespace = {"np": np, "math": math, "TABLE": [0.5, 2, -1.0, 3.5]}
    exec(source, namespace)
    try:
        kernels = CompiledKernels(traced(namespace["function"], 11, controls=0), 3)
    except (UntraceableError, ValueError):
        return None, False

    def plain(point):
        try:
            return np.array(namespace["function"](point.copy(), []), float).reshape(11)
        except (ValueError, ArithmeticError, IndexError, AssertionError):
            return np.full(11, np.nan)

    draw, row = np.random.default_rng(seed), np.zeros(LAYOUT.size)
    halves = draw.integers(-4, 5, (POINTS // 2, 3)) / 2  # where branches tie
    points = np.r_[draw.normal(scale=2, size=halves.shape), halves]
    for point, actual in zip(points, evaluate(kernels, points, row), strict=True):
        if not np.allclose(actual, plain(point), 1e-9, 1e-9, equal_nan=True):
            return f"seed {seed} at {point}: {actual}, not {plain(point)}\n{source}", True
    for point in points[:3] if seed % 4 == 0 else ():
        step = 1e-6 * draw.normal(size=3)
        ahead, behind = plain(point + step) - plain(point), plain(point) - plain(point - step)
        slopes = derivatives_at(kernels, point, np.ones(11), row)[0] @ step
        is_smooth = np.isclose(ahead, behind, 1e-4, 1e-13)
        if not np.allclose(slopes[is_smooth], ahead[is_smooth], 1e-3, 1e-11):
            return f"seed {seed} at {point}: slopes of {slopes}, not {ahead}\n{source}", True
    return None, True
