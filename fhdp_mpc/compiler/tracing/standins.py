"""What a traced copy sees in place of NumPy, `math`, the built-ins and other libraries."""

import builtins
import contextlib
import copy
import dataclasses
import functools
import logging
import math
import sys
import types
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from fhdp_mpc.compiler.tracing.arrays import SymbolicArray, as_array, entries, mapped, varies
from fhdp_mpc.compiler.tracing.dispatch import call_function, call_ufunc
from fhdp_mpc.compiler.tracing.formulas import FORMULAS
from fhdp_mpc.compiler.tracing.heap import Cursor
from fhdp_mpc.compiler.tracing.indexing import BISECTIONS
from fhdp_mpc.compiler.tracing.symbols import (
    NUMBERS,
    Symbol,
    below,
    cast,
    chosen,
    compute,
    concrete,
    exact_kind,
    is_choice,
    node_of,
    select,
)
from fhdp_mpc.compiler.tracing.tape import current, refuse, refuse_if_used

# Code from these is never copied. The rest counts as the user's.
_LIBRARIES = frozenset({
    "casadi", "jax", "jaxlib", "mujoco", "numba", "numpy", "pandas", "scipy", "sklearn",
    "tensorflow", "torch",
})  # fmt: skip
_TRANSPARENT_MODULES = frozenset({"builtins", "itertools", "_operator", "numbers", "typing"})
_TRANSPARENT = (
    functools.partial, functools.reduce, functools.wraps, copy.copy, copy.deepcopy,
    dataclasses.replace, dataclasses.astuple, dataclasses.asdict, math.prod, math.floor, math.ceil,
    math.trunc, np.ndarray, np.dtype, np.finfo, np.iinfo, np.ndindex,
)  # fmt: skip
_IMPURE_BUILTINS = "breakpoint eval exec globals id input open"
_IMPURE_NUMPY = ("load", "save", "fromfile", "fromregex", "genfromtxt", "set")
_REAL_MATH = ("gamma", "lgamma", "ldexp", "nextafter", "ulp")
_PARTIAL_MATH = frozenset({
    "sqrt", "log", "log2", "log10", "log1p", "asin", "acos", "acosh", "atanh", "pow", "exp", "exp2",
    "expm1", "sinh", "cosh", "sin", "cos", "tan", "fmod", "remainder",
})  # fmt: skip
_GENERATORS = frozenset({
    "default_rng", "Generator", "RandomState", "Random", "SeedSequence", "PCG64", "MT19937",
})  # fmt: skip
_PURE_SCIPY = ("scipy.linalg", "scipy.special", "scipy.constants")


class Opaque:
    """Takes the place of what a trace must not touch. Any use of it ends the trace."""

    def __init__(self, reason: str) -> None:
        object.__setattr__(self, "reason", reason)

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        refuse(object.__getattribute__(self, "reason"))

    def __getattribute__(self, name: str) -> Any:
        """Copying what holds it is no use of it."""
        return (lambda memo: self) if name == "__deepcopy__" else Opaque._refuse(self)

    __setattr__ = __getitem__ = __setitem__ = __call__ = _refuse
    __bool__ = __len__ = __iter__ = __next__ = __enter__ = __exit__ = __eq__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __float__ = _refuse
    __matmul__ = __rmatmul__ = __truediv__ = __rtruediv__ = __instancecheck__ = _refuse
    __hash__ = object.__hash__


class _NewGenerator(Opaque):
    """Making a random generator is harmless, until something is drawn from it."""

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return Opaque(object.__getattribute__(self, "reason"))


class NumberType(type):
    """`float`, `np.float64` and the like: as a cast, as a dtype, and in `isinstance`."""

    original: type
    dtype: np.dtype

    def __call__(cls, *arguments: Any, **options: Any) -> Any:
        if len(arguments) != 1 or not (varies(arguments) or isinstance(arguments[0], np.ndarray)):
            return cls.original(*arguments, **options)
        array = as_array(arguments[0])
        if issubclass(cls.original, np.generic) and array.ndim:
            return as_array(array, cls.original)
        return cast(entries(array).item(), cls.original)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, cls.original)

    def __subclasscheck__(cls, other: type) -> bool:
        return issubclass(_original(other), cls.original)

    def __eq__(cls, other: Any) -> bool:
        return bool(cls.original == _original(other))

    def __hash__(cls) -> int:
        return hash(cls.original)

    def __getattr__(cls, name: str) -> Any:
        return getattr(cls.original, name)


_NUMBER_TYPES: dict[type, NumberType] = {
    kind: NumberType(kind.__name__, (), {"original": kind, "dtype": np.dtype(kind)})
    for kind in (float, int, np.float64, np.float32, np.float16, np.int64, np.int32, np.bool_)
}


class _TypeOfType(type):
    def __call__(cls, value: Any) -> Any:
        if type(value) is Opaque:
            value()
        kind = np.ndarray if isinstance(value, SymbolicArray) else exact_kind(value)
        return _NUMBER_TYPES.get(kind, kind)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, type)


class Ufunc:
    """A ufunc that also takes lists of symbols, and makes arrays that can hold them."""

    def __init__(self, ufunc: np.ufunc) -> None:
        self.ufunc = ufunc

    def __call__(self, *inputs: Any, **options: Any) -> Any:
        return call_ufunc(self.ufunc, "__call__", *inputs, **options)

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self.ufunc, name)
        return partial(call_ufunc, self.ufunc, name) if callable(attribute) else attribute


class Concatenator:
    """`np.r_` and `np.c_`."""

    def __init__(self, original: Any) -> None:
        self.original = original

    def __getitem__(self, pieces: Any) -> Any:
        pieces = pieces if isinstance(pieces, tuple) else (pieces,)
        plain = [np.asarray(each) if varies(each) or np.ndim(each) else each for each in pieces]
        return as_array(self.original[tuple(plain)])


def _original(value: Any) -> Any:
    return value.original if type(value) is NumberType else value


def _numerical(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any, **options: Any) -> Any:
        named = {name: _original(value) for name, value in options.items()}
        return call_function(function, *mapped(_original, arguments), **named)

    return call


def _extreme(native: Callable[..., Any], beats: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """`min` or `max`, by selects instead of branches. As in Python, a later NaN never wins."""

    def extreme(*arguments: Any, **options: Any) -> Any:
        values = list(arguments[0] if len(arguments) == 1 else arguments)
        numeric = all(isinstance(value, NUMBERS) for value in values)
        if "key" in options or not numeric or not varies(values):
            return native(values, **options)
        return functools.reduce(lambda old, new: chosen(node_of(beats(new, old)), new, old), values)

    return extreme


def _errstate(**actions: str) -> Any:
    if not set(actions.values()) <= {"ignore", "warn"}:
        refuse("it asks np.errstate to act on floating-point errors")
    return contextlib.nullcontext()


def _ndenumerate(array: Any) -> Any:
    """It reads each entry as it comes to it, which the heap cannot see NumPy's own do."""
    items = as_array(array)
    places = list(np.ndindex(items.shape))
    return zip(Cursor(places), map(items.__getitem__, Cursor(places)), strict=False)


def _hypot(*sides: Any) -> Any:
    if len(sides) == 2:
        return np.hypot(*sides)
    size = sum(map(abs, sides))
    # A power of two scales with no rounding, and keeps the squares in range.
    scale = select(below(1e140, size), 2.0**-600, select(below(size, 1e-140), 2.0**600, 1.0))
    return np.sqrt(sum(np.square(side * scale) for side in sides)) / scale


def _fsum(terms: list[Any]) -> Any:
    """A sum that carries along what each addition rounds away."""
    total, lost = 0.0, 0.0
    for term in terms:
        before, total = total, total + term
        added = total - before
        lost += (before - (total - added)) + (term - added)
    return select(np.isfinite(lost), total + lost, total)


def _isclose(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    allowed = np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    return np.equal(a, b) | (np.isfinite(a - b) & (abs(a - b) <= allowed))


_MATH_RULES: dict[str, Callable[..., Any]] = {
    "hypot": _hypot,
    "dist": lambda p, q: _hypot(*(a - b for a, b in zip(p, q, strict=True))),
    "fsum": _fsum,
    "erf": partial(compute, "erf", math.erf),
    "erfc": partial(compute, "erfc", math.erfc),
    "remainder": partial(compute, "ieee_remainder", math.remainder),
    "isclose": _isclose,
}


def _math(function: Callable[..., Any]) -> Callable[..., Any]:
    name = function.__name__
    ufunc = getattr(np, name, None)
    rule = _MATH_RULES.get(name, ufunc if getattr(ufunc, "__name__", "") in FORMULAS else None)

    def call(*arguments: Any, **options: Any) -> Any:
        if name in ("fsum", "dist"):
            arguments = tuple(map(list, arguments))
        if not varies(arguments):
            return function(*arguments, **options)
        if name == "log" and len(arguments) == 2:
            return call(arguments[0]) / call(arguments[1])
        if rule is None and all(type(each) is not Symbol or is_choice(each) for each in arguments):
            return function(*map(concrete, arguments), **options)
        if rule is None:
            reason = f"it gives a varying number to math.{name}"
            return Symbol(refuse_if_used(reason), float) if name in _REAL_MATH else refuse(reason)
        result = as_array(rule(*mapped(_NUMBER_TYPES[float], arguments), **options)).item()
        if name in _PARTIAL_MATH and current().catches and not np.isfinite(result):
            _raise_as_math(name, as_array(arguments), result)
        return result

    return call


def _raise_as_math(name: str, arguments: Any, result: Any) -> None:
    if np.isnan(result) and not np.isnan(arguments).any():
        raise current().own(ValueError("math domain error"))
    if np.isinf(result) and np.isfinite(arguments).all():
        is_pole = name.startswith(("log", "atanh")) or (name == "pow" and arguments[0] == 0)
        raise current().own((ValueError if is_pole else OverflowError)("math range error"))


def _report(name: str, *arguments: Any, **options: Any) -> None:
    """A message about a special case is left out. One at every call is part of the function."""
    if not current().guard:
        refuse(f"it calls {name}(); remove that")


def silent(logger: logging.Logger) -> Any:
    """A logger whose messages are left out, as those of `print`, or are switched off anyway."""

    def method(name: str) -> Callable[..., None]:
        is_on = logger.isEnabledFor(getattr(logging, name.upper()))
        return partial(_report, f"Logger.{name}") if is_on else lambda *arguments, **options: None

    return types.SimpleNamespace(**{n: method(n) for n in ("debug", "info", "warning", "error")})


def _exit(*arguments: Any) -> NoReturn:
    raise current().own(SystemExit(*arguments))


_SPECIAL: dict[int, Any] = {
    id(original): standin
    for original, standin in [
        *((each, each) for each in _TRANSPARENT),
        *_NUMBER_TYPES.items(),
        *(
            (getattr(builtins, name), Opaque(f"it calls {name}(); remove that"))
            for name in _IMPURE_BUILTINS.split()
        ),
        (type, _TypeOfType("type", (), {})),
        (min, _extreme(min, below)),
        (max, _extreme(max, lambda new, old: below(old, new))),
        *BISECTIONS.items(),
        (print, partial(_report, "print")),
        (warnings.warn, partial(_report, "warnings.warn")),
        (sys.exit, _exit),
        (np.ndenumerate, _ndenumerate),
        (np.errstate, _errstate),
        (np.r_, Concatenator(np.r_)),
        (np.c_, Concatenator(np.c_)),
    ]
}


def is_library(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    return package in _LIBRARIES or package in sys.stdlib_module_names


def standin_for(value: Any) -> Any:
    """What to use for a library's function, class or object; `Opaque` unless it is known pure."""
    if id(value) in _SPECIAL:
        return _SPECIAL[id(value)]
    if isinstance(value, np.ufunc):
        return Ufunc(value)
    named = value if callable(value) and hasattr(value, "__name__") else type(value)
    module, name = getattr(named, "__module__", None) or "", named.__name__
    if "random" in module:
        kind = _NewGenerator if named is value and name in _GENERATORS else Opaque
        return kind("it draws random numbers; keep noise out of the model")
    if named is value:
        if module in _TRANSPARENT_MODULES or module == "collections.abc":
            return value
        if module == "math":
            return _math(value)
        if isinstance(value, type):
            if issubclass(value, np.generic):
                return value
        elif module.startswith(("numpy", *_PURE_SCIPY)) and not name.startswith(_IMPURE_NUMPY):
            return _numerical(value)
    return Opaque(f"it uses {module}.{name}, which cannot be traced")
