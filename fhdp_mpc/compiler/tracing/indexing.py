"""Subscripts that vary. A table of constants or parameters is looked up; else each is a branch."""

import bisect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fhdp_mpc.compiler.storage import Stored
from fhdp_mpc.compiler.tracing import heap, tables
from fhdp_mpc.compiler.tracing.arrays import (
    SymbolicArray,
    as_array,
    entries,
    kind_in,
    stored,
    varies,
)
from fhdp_mpc.compiler.tracing.symbols import (
    EXACT_KINDS,
    Symbol,
    cast,
    kinds_of,
    node_of,
    number_at,
    of_kinds,
    select,
)
from fhdp_mpc.compiler.tracing.tape import current, refuse

_WHOLE = {int, np.int64}


def item(items: Any, index: Any) -> Any:
    """items[index]"""
    if type(index) is SymbolicArray and kind_in(index) is np.int64 and varies(index):
        rows = as_array([item(items, each) for each in entries(index).flat])
        return rows.reshape(index.shape + rows.shape[1:])
    parts = _varying_parts(items, index)
    if parts is None:
        try:
            return items[index]
        except (LookupError, TypeError) as error:
            if type(items) is Symbol and issubclass(items.kind, np.generic):
                raise current().own(IndexError("invalid index to scalar variable")) from None
            if type(items) in (Symbol, dict) or (type(error) is IndexError and not varies(index)):
                current().own(error)
            raise
    if isinstance(items, np.ndarray):
        table = stored(entries(items).ravel().view(type(items)))
        if table is not None and items.dtype.type in EXACT_KINDS:
            return _from_array(table, items, parts)
    elif set(map(type, items)) <= set(EXACT_KINDS):
        return _from_list(items, parts[0])
    return items[_decided(items, parts)]


def store(value: Any, items: Any, index: Any) -> None:
    """items[index] = value"""
    parts = _varying_parts(items, index)
    index = index if parts is None else _decided(items, parts)
    heap.note(items)
    items[index] = value


def _varying_parts(items: Any, index: Any) -> list[Any] | None:
    """The index along each axis, with those that vary counted from the start; or None."""
    is_array = issubclass(type(items), np.ndarray)
    parts = list(index) if type(index) is tuple and is_array else [index]
    if Symbol not in map(type, parts) or not (is_array or type(items) in (list, tuple)):
        return None
    shape, kinds = items.shape if is_array else [len(items)], {*_WHOLE, slice}
    if len(parts) > len(shape) or not all(
        kinds_of(each) <= (kinds if is_array else {*kinds, bool}) for each in parts
    ):
        return None
    tape = current()
    for axis, (part, size) in enumerate(zip(parts, shape, strict=False)):
        if type(part) is Symbol:
            if tape.counters and tape.counters.intersection(tape.graph.ancestors([part.node])):
                refuse("its loop's counter is an index")  # so that loop is unrolled
            part = cast(part, np.int64)
            tape.raise_if(node_of(~((part >= -size) & (part < size))), IndexError("out of range"))
            parts[axis] = select(part < 0, part + size, part)
    return parts


def _decided(items: Any, parts: list[Any]) -> Any:
    shape = items.shape if isinstance(items, np.ndarray) else [len(items)]
    known = [
        bisect.bisect(range(1, size), part) if type(part) is Symbol else part
        for part, size in zip(parts, shape, strict=False)
    ]
    return tuple(known) if isinstance(items, np.ndarray) else known[0]


def _from_array(table: Stored, array: np.ndarray, parts: list[Any]) -> Any:
    offset = sum(
        part * math.prod(array.shape[axis + 1 :])
        for axis, part in enumerate(parts)
        if type(part) is Symbol
    )
    corner = tuple(0 if type(part) is Symbol else part for part in parts)
    starts = np.asarray(np.arange(array.size).reshape(array.shape)[corner])
    nodes = [node_of(tables.entry(table, offset + start)) for start in starts.flat]
    result = as_array([number_at(node, array.dtype.type) for node in nodes]).reshape(starts.shape)
    result.flags.writeable = False  # NumPy's would be a view
    return result[()]


def _from_list(numbers: Any, position: Any) -> Any:
    kinds = [EXACT_KINDS.index(type(each)) for each in numbers]

    def kind() -> type:
        found = tables.entry(np.array(kinds, float), position)
        return EXACT_KINDS[bisect.bisect(range(1, len(EXACT_KINDS)), found)]

    node = node_of(tables.entry(np.array(numbers, float), position))
    return of_kinds(node, frozenset(map(type, numbers)), kind)


def _bisect(side: str, a: Any, x: Any, lo: int = 0, hi: int | None = None, **key: Any) -> Any:
    if key or not varies([a, x]) or any(kinds_of(each) - set(EXACT_KINDS) for each in [x, *a]):
        return getattr(bisect, f"bisect_{side}")(a, x, lo, hi, **key)
    count = tables.searchsorted(a[lo:hi], x, side)
    return lo + cast(select(np.isnan(x), 0, count) if side == "left" else count, int)


BISECTIONS: dict[Any, Callable[..., Any]] = {
    bisect.bisect_left: partial(_bisect, "left"),
    bisect.bisect_right: partial(_bisect, "right"),
}
