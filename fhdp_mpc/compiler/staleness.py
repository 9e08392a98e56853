"""Notices when a function no longer gives the code that was compiled from it.

Tracing it again would take longer than a small solve. So that is done only once something that it
can reach, such as a global or an attribute, is another object than it was.
"""

import gc
import operator
import sys
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from fhdp_mpc.compiler.graph import Expression
from fhdp_mpc.compiler.tracing import UntraceableError
from fhdp_mpc.problem.errors import ShapeError

_LIBRARIES = frozenset({"numpy", "scipy", "torch", "fhdp_mpc", *sys.stdlib_module_names})
_MOST_OBJECTS = 5_000  # past this, tracing is as quick


class Staleness:
    """Call it to learn whether `retrace` would now give other code than `compiled`."""

    def __init__(self, function: Any, compiled: Expression, retrace: Callable[[], Expression]):
        self._function, self._compiled, self._retrace = function, compiled, retrace
        self._objects, self._numbers = _reached(function)
        self._is_stale = False

    def __call__(self) -> bool:
        objects, numbers = _reached(self._function)
        is_whole = len(objects) == len(self._objects) <= _MOST_OBJECTS
        is_same = is_whole and all(map(operator.is_, objects, self._objects))
        if not (is_same and numbers == self._numbers):
            try:
                self._is_stale = self._retrace().digest() != self._compiled.digest()
            except (UntraceableError, ShapeError):
                self._is_stale = True
            self._objects, self._numbers = objects, numbers
        return self._is_stale


def _reached(function: Any) -> tuple[list[Any], list[bytes]]:
    """Every object that it can read, and the contents of the arrays among them."""
    objects, numbers, seen = [function], [], set()
    for each in objects:
        if type(each) in (float, int, str) or id(each) in seen or len(objects) > _MOST_OBJECTS:
            continue
        seen.add(id(each))
        if isinstance(each, np.ndarray):
            if each.dtype == object:
                objects += each.flat
            else:
                numbers.append(each.tobytes())
        elif isinstance(each, FunctionType):
            objects += [each.__code__, each.__defaults__, each.__kwdefaults__, each.__closure__]
            objects += vars(each).values()
            if not _is_library(each.__globals__.get("__name__")):
                objects += _globals_of(each)
        elif isinstance(each, type):
            for kind in (each for each in each.__mro__ if not _is_library(each.__module__)):
                objects += vars(kind).values()
        elif isinstance(each, ModuleType):
            if not _is_library(each.__name__):
                objects += (value for value in vars(each).values() if _is_data(value))
        else:
            objects += gc.get_referents(each)
    return objects, numbers


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _is_data(value: Any) -> bool:
    """What counts of a module wherever it is held, as settings in an attribute are."""
    return isinstance(value, float | int | list | tuple | np.ndarray)


def _globals_of(function: FunctionType) -> Iterator[Any]:
    """Those that its code names, in its own module and in any that it names or imports."""
    names = dict.fromkeys(_names_in(function.__code__))
    spaces, seen = [function.__globals__, sys.modules], set()
    for space in spaces:
        for value in (space[name] for name in names if name in space):
            yield value
            if isinstance(value, ModuleType) and not (value in seen or _is_library(value.__name__)):
                seen.add(value)
                spaces.append(vars(value))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)
