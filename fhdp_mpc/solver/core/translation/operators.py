"""Python's operators and the built-in functions that the core may use, as instructions."""

import ast
import functools
import math
from collections.abc import Callable
from typing import Any

from fhdp_mpc.solver.core.translation.values import WIDTHS, Value, Writer, constant

RELATIONS = {
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}
_ARITHMETIC: dict[type, str] = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div"}
_BITWISE = {ast.BitAnd: "and", ast.BitOr: "or", ast.BitXor: "xor", ast.LShift: "shl"}
_BITWISE[ast.RShift] = "ashr"


def binary(out: Writer, operator: type, left: Value, right: Value) -> Value:
    if operator is ast.Pow:
        return _power(out, left, right)
    if operator in _BITWISE:
        kind = bool if left.type is right.type is bool else int
        return out.binary(_BITWISE[operator], out.convert(left, kind), out.convert(right, kind))
    left, right = out.alike(left, right, at_least=float if operator is ast.Div else int)
    if operator in (ast.FloorDiv, ast.Mod):
        return _divmod(out, left, right)[operator is ast.Mod]
    if left.type is int:
        return out.binary(_ARITHMETIC[operator], left, right)
    if operator in (ast.Add, ast.Sub) and (left in out.factors or right in out.factors):
        return _multiply_add(out, left, right, operator is ast.Sub)
    result = out.binary(f"f{_ARITHMETIC[operator]}", left, right)
    if operator is ast.Mult:
        out.factors[result] = left, right
    return result


def _multiply_add(out: Writer, left: Value, right: Value, subtracts: bool) -> Value:
    """Only a product that is written within a sum is fused with it.

    Left to itself, LLVM would fuse whatever its optimiser has brought together. That differs
    between the agent's core and one that is specialised for an export, and they would round apart.
    """
    if right in out.factors:
        (a, b), rest = out.factors[right], left
        a = negative(out, a) if subtracts else a
    else:
        (a, b), rest = out.factors[left], negative(out, right) if subtracts else right
    width = f"v{WIDTHS[a.type]}" if a.type in WIDTHS else ""
    return out.call(f"llvm.fmuladd.{width}f64", a.type, a, b, rest)


def negative(out: Writer, value: Value) -> Value:
    (value,) = out.alike(value)
    if value.type is int:
        return out.binary("sub", constant(0), value)
    return out.value(value.type, f"fneg {value}")


def _divmod(out: Writer, left: Value, right: Value) -> tuple[Value, Value]:
    """For integers, rounding down as Python does. A divisor of 0 counts as 1: it would trap."""
    zero, one = constant(0), constant(1)
    right = out.convert(right, int)
    right = out.select(out.compare("eq", right, zero), one, right)
    quotient, rest = out.binary("sdiv", left, right), out.binary("srem", left, right)
    signs_differ = out.compare("lt", out.binary("xor", rest, right), zero)
    is_above = out.binary("and", signs_differ, out.convert(rest, bool))
    return (
        out.select(is_above, out.binary("sub", quotient, one), quotient),
        out.select(is_above, out.binary("add", rest, right), rest),
    )


def _power(out: Writer, base: Value, exponent: Value) -> Value:
    """By repeated multiplication, so that an export needs no `pow`."""
    (base,), exponent = out.alike(base), out.convert(exponent, int)
    if exponent.words[0].isdigit():
        factors = [base] * int(exponent.words[0]) or [constant(1)]
        return functools.reduce(functools.partial(binary, out, ast.Mult), factors)
    base = out.convert(base, float)
    return out.call("fhdp_mpc.solver.core.native.power", float, base, exponent, is_declared=False)


def _of_doubles(name: str) -> Callable[..., Value]:
    return lambda out, *values: out.call(
        f"llvm.{name}.f64", float, *(out.convert(each, float) for each in values)
    )


def _extreme(relation: str) -> Callable[..., Value]:
    """Like Python's, it keeps the earlier where either is NaN."""
    return lambda out, *values: functools.reduce(
        lambda held, other: out.choose(relation, other, held), values
    )


def _absolute(out: Writer, value: Value) -> Value:
    if value.type is float:
        return _of_doubles("fabs")(out, value)
    return out.choose("gt", negative(out, value), out.convert(value, int))


def _integer(out: Writer, value: Value) -> Value:
    if value.type is float:
        return out.value(int, f"fptosi {value} to i64")
    return out.convert(value, int)


BUILTINS: dict[Any, Callable[..., Value]] = {
    abs: _absolute,
    bool: lambda out, value: out.convert(value, bool),
    float: lambda out, value: out.convert(value, float),
    int: _integer,
    max: _extreme("gt"),
    min: _extreme("lt"),
    math.floor: lambda out, value: _integer(out, _of_doubles("floor")(out, value)),
    math.isfinite: lambda out, value: out.compare("lt", _absolute(out, value), constant(math.inf)),
    math.isinf: lambda out, value: out.compare("eq", _absolute(out, value), constant(math.inf)),
    math.isnan: lambda out, value: out.compare("ne", value, value),
} | {getattr(math, name): _of_doubles(name) for name in ("copysign", "exp", "log", "sqrt")}
