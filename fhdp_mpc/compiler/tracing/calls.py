"""Calls that interpreted code makes. What Python's own code may change goes in the journal."""

import sys
import types
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fhdp_mpc.compiler.tracing import heap
from fhdp_mpc.compiler.tracing.arrays import SymbolicArray
from fhdp_mpc.compiler.tracing.errors import COPY_MARK
from fhdp_mpc.compiler.tracing.symbols import Symbol, ask_kind, kind_of
from fhdp_mpc.compiler.tracing.tape import current, refuse

METHODS = (types.MethodType, types.BuiltinMethodType, types.MethodWrapperType)


def call(function: Any, /, *arguments: Any, **options: Any) -> Any:
    inner = function.__func__ if type(function) is types.MethodType else function
    if type(inner) is types.FunctionType and heap.SOURCE in inner.__globals__:
        return function(*arguments, **options)
    if id(function) in _BUILTINS:
        return _BUILTINS[id(function)](*arguments, **options)
    if not arguments and (function is locals or function is vars):
        refuse("it reads its variables by name; pass them on one by one")
    given = [*arguments, *options.values()]
    if type(function) is partial or any(map(callable, given)) or "out" in options:
        given += heap.reachable([function, *given], {}).values()  # it may pass those on
    for each in [function.__self__, *given] if type(function) in METHODS else given:
        heap.note(each)
    result = function(*arguments, **options)
    is_iterator = type(result).__module__ in ("builtins", "itertools", "numpy")
    return heap.iterator(result) if is_iterator and hasattr(type(result), "__next__") else result


def surely(function: Callable[..., Any], value: Any, *names: str) -> Any:
    """A call whose errors are the same on symbols as on numbers."""
    try:
        return function(value, *names)
    except (TypeError, AttributeError) as error:
        kind = np.ndarray if type(value) is SymbolicArray else kind_of(value)
        is_known = kind.__module__ in ("builtins", "numpy") or COPY_MARK in vars(kind)
        if is_known and not ask_kind(value, lambda own: any(hasattr(own, n) for n in names)):
            current().own(error)
        raise


def _is_instance(value: Any, kinds: Any) -> bool:
    if type(value) is not Symbol:
        return isinstance(value, kinds)
    return ask_kind(value, lambda kind: isinstance(kind(0), kinds))


def _enumerate(iterable: Any, start: int = 0) -> Any:
    return zip(heap.Cursor(range(start, sys.maxsize - 1)), heap.iterator(iterable), strict=False)


def _reversed(items: Any) -> Any:
    if type(items) is not list and not isinstance(items, np.ndarray):
        return heap.iterator(reversed(items))
    return map(items.__getitem__, heap.Cursor(range(len(items))[::-1]))


def _filter(test: Any, items: Any) -> Any:
    return filter(partial(call, bool if test is None else test), heap.iterator(items))


_BUILTINS: dict[int, Callable[..., Any]] = {
    id(len): lambda value: surely(len, value),
    id(iter): lambda value: surely(heap.iterator, value),
    id(isinstance): _is_instance,
    id(reversed): _reversed,
    id(enumerate): _enumerate,
    id(zip): lambda *each, **options: zip(*map(heap.iterator, each), **options),  # noqa: B905
    id(map): lambda function, *each: map(partial(call, function), *map(heap.iterator, each)),
    id(filter): _filter,
}
