"""Notices when a function no longer gives the code that was compiled from it.

Tracing it again would take longer than a small solve. So that is done only once something that it
can reach, such as a global or an attribute, is another object than it was.
"""

import gc
import operator
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from fhdp_mpc.compiler.graph import Expression
from fhdp_mpc.compiler.tracing import UntraceableError
from fhdp_mpc.compiler.tracing.standins import is_library
from fhdp_mpc.compiler.tracing.tape import Reads
from fhdp_mpc.problem.errors import ShapeError

_MOST_OBJECTS = 5_000  # past this, tracing is as quick


class Staleness:
    """Call it to learn whether `retrace` would now give other code than `compiled`."""

    def __init__(
        self, function: Any, compiled: Expression, retrace: Callable[[], Expression], reads: Reads
    ) -> None:
        self._function, self._compiled, self._retrace = function, compiled, retrace
        self._reads = reads  # each trace adds to them
        self._objects, self._numbers = _reached(function, reads)
        self._is_stale = False

    def __call__(self) -> bool:
        objects, numbers = _reached(self._function, self._reads)
        is_whole = len(objects) == len(self._objects) <= _MOST_OBJECTS
        is_same = is_whole and all(map(operator.is_, objects, self._objects))
        if not (is_same and numbers == self._numbers):
            try:
                self._is_stale = self._retrace().digest() != self._compiled.digest()
            except (UntraceableError, ShapeError):
                self._is_stale = True
            self._objects, self._numbers = _reached(self._function, self._reads)
        return self._is_stale


def _reached(function: Any, reads: Reads) -> tuple[list[Any], list[bytes]]:
    """Every object that it can read, and the contents of the arrays among them."""
    objects = [function, *(namespace.get(name) for (_, name), namespace in list(reads.items()))]
    numbers, seen = [], set()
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
        elif isinstance(each, type):
            for kind in each.__mro__:
                if not (is_library(kind.__module__) or kind.__module__.startswith("fhdp_mpc.")):
                    objects += vars(kind).values()
        elif not isinstance(each, ModuleType):
            objects += gc.get_referents(each)
    return objects, numbers
