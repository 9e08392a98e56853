"""What traced code can change: how to note it beforehand, put it back, and tell if it is in use."""

import collections
import gc
import itertools
import operator
import types
from collections.abc import Iterable
from typing import Any

import numpy as np

from fhdp_mpc.compiler.tracing.arrays import entries
from fhdp_mpc.compiler.tracing.errors import COPY_MARK
from fhdp_mpc.compiler.tracing.symbols import Symbol
from fhdp_mpc.compiler.tracing.tape import Journal, current, refuse

SOURCE = "__traced_source__"  # among the globals of an interpreted function
_MOST_ITEMS = 100_000
MAPPINGS = (dict, collections.OrderedDict, collections.defaultdict)
_CONTAINERS = frozenset({list, set, bytearray, collections.deque, types.CellType, *MAPPINGS})
_VALUES, _ITEMS = type(dict[Any, Any]().values()), type(dict[Any, Any]().items())
_END = object()
_EAGER = (itertools.product, itertools.combinations, itertools.permutations)
_ATOMS = frozenset({
    Symbol, float, int, bool, str, type(None), np.float64, type, types.ModuleType, types.CodeType,
    types.TracebackType,
})  # fmt: skip

# An array's copy; for anything else, a form that two paths must share, and the values in it.
Contents = Any


class Stateful:
    """An iterator whose place is in `state`, so that it can be put back."""

    state: Contents

    def __iter__(self) -> Any:
        return self


class Cursor(Stateful):
    """Goes through a sequence, which may change meanwhile."""

    def __init__(self, items: Any) -> None:
        self.items, self.state = items, (0, ())

    def __next__(self) -> Any:
        position = self.state[0]
        if position >= len(self.items):
            raise StopIteration
        note(self)
        self.state = position + 1, ()
        return self.items[position]


class _Prefetched(Cursor):
    """The items of an iterator that hides its place, taken ahead of time.

    What taking each one does to the `stores` that it reads is put off until that item is due.
    """

    def __init__(self, source: Any, stores: list[Any]) -> None:
        super().__init__([])
        self._stores, self._stages = stores, [list(map(read, stores))]
        for item in itertools.chain(itertools.islice(source, _MOST_ITEMS), [_END]):
            self.items.append(item)
            self._stages.append(stores and list(map(_refreshed, stores, self._stages[-1])))
        self._go_to(0)

    def __next__(self) -> Any:
        position = self.state[0]
        if position == _MOST_ITEMS:
            refuse(f"it takes more than {_MOST_ITEMS:,} items from an iterator")
        item = super().__next__()
        if not all(map(are_same, self._stages[position], map(read, self._stores))):
            refuse("it changes what an iterator of itertools is reading; make that a list first")
        self._go_to(position + 1)
        if item is _END:
            raise StopIteration
        return item

    def _go_to(self, stage: int) -> None:
        for store, contents in zip(self._stores, self._stages[stage], strict=True):
            if not are_same(contents, read(store)):
                note(store)
                write(store, contents)


def _refreshed(store: Any, old: Contents) -> Contents:
    return old if are_same(old, new := read(store)) else new


def iterator(items: Any) -> Any:
    """`iter`, with no state that is hidden from the journal."""
    if type(items) in (list, tuple, range) or (isinstance(items, np.ndarray) and items.ndim):
        return Cursor(items)
    if type(items) in (_VALUES, _ITEMS):  # a loop may change the values that lie ahead
        keys = list(items.mapping)
        values = map(items.mapping.__getitem__, Cursor(keys))
        return values if type(items) is _VALUES else zip(Cursor(keys), values, strict=False)
    source = iter(items)
    if type(source) in (zip, map, filter) or storage(source) is not None:
        return source  # the first three have no state of their own
    # These read their arguments as they go; the others have copies.
    is_lazy = type(source).__module__ == "itertools" and type(source) not in _EAGER
    stores = reachable([source], {}).values() if is_lazy else ()
    return _Prefetched(source, [each for each in stores if not isinstance(each, dict | None)])


def is_record(value: Any) -> bool:
    """Whether it is an object whose state is its attributes."""
    kind = type(value)
    return COPY_MARK in vars(kind) or issubclass(kind, types.SimpleNamespace)


def storage(value: Any) -> Any:
    """The object that a write to `value` changes, or None."""
    kind = type(value)
    if kind in _ATOMS:
        return None
    if kind in _CONTAINERS or issubclass(kind, Stateful):
        return value
    if issubclass(kind, np.ndarray):
        while isinstance(value.base, np.ndarray):
            value = value.base
        return value
    return object.__getattribute__(value, "__dict__") if is_record(value) else None


def read(store: Any) -> Contents:
    if isinstance(store, np.ndarray):
        return entries(store).copy()
    if isinstance(store, Stateful):
        return store.state
    if isinstance(store, dict | types.MappingProxyType):
        return tuple(store), tuple(store.values())
    if isinstance(store, set):
        return frozenset(store), ()
    values = tuple(gc.get_referents(store) if type(store) is types.CellType else store)
    return len(values), values


def write(store: Any, contents: Contents) -> None:
    if isinstance(store, np.ndarray):
        entries(store)[...] = contents
    elif isinstance(store, Stateful):
        store.state = contents
    elif type(store) is types.CellType:
        store.cell_contents = contents[1][0] if contents[1] else None
        if not contents[1]:
            del store.cell_contents
    else:
        store.clear()
        if isinstance(store, dict):
            store.update(zip(*contents, strict=True))
        elif isinstance(store, set):
            store.update(contents[0])
        else:
            store.extend(contents[1])


def are_same(one: Contents, other: Contents) -> bool:
    if isinstance(one, np.ndarray):
        return one.tobytes() == other.tobytes()  # of objects, their addresses
    return one[0] == other[0] and all(map(operator.is_, one[1], other[1]))


def note(value: Any) -> None:
    """Call this before anything that may change `value`."""
    store = storage(value)
    if store is None or (isinstance(store, np.ndarray) and not value.flags.writeable):
        return
    tape = current()
    if id(store) in tape.lasting:
        tape.touched[id(store)] = store
    if id(store) not in tape.journal:
        tape.journal[id(store)] = store, read(store)


def extend(journal: Journal, later: Journal) -> None:
    for key, entry in later.items():
        journal.setdefault(key, entry)


def undo(journal: Journal) -> Journal:
    """Put back what has changed. Returns a journal that would redo it."""
    present = ((key, store, old, read(store)) for key, (store, old) in journal.items())
    redo = {key: (store, new) for key, store, old, new in present if not are_same(old, new)}
    for key in redo:
        write(*journal[key])
    return redo


def reachable(roots: Iterable[Any], changes: Journal) -> dict[int, Any]:
    """The stores that can be reached once `changes` are made, by their ids."""
    tape, found, pending = current(), dict[int, Any](), list(roots)
    while pending:
        value = pending.pop()
        store = storage(value)
        key = id(value if store is None else store)
        if key in found:
            continue
        found[key] = store
        if isinstance(store, np.ndarray) or (key in tape.lasting and key not in tape.touched):
            continue
        held = [value.items] if issubclass(type(value), Cursor) else _held_by(value)
        if store is not None:
            held += (changes[key][1] if key in changes else read(store))[1]
        pending += [each for each in held if type(each) not in _ATOMS]
    return found


def _held_by(value: Any) -> list[Any]:
    """What is fixed in an object. Python's own kinds tell the garbage collector."""
    kind = type(value)
    if kind is types.FunctionType:
        source = value.__globals__.get(SOURCE, value)
        return [getattr(source, "__closure__", None), value.__defaults__, value.__kwdefaults__]
    if issubclass(kind, tuple):
        return list(tuple.__iter__(value))
    is_pythons = (
        kind.__module__ in ("builtins", "functools", "itertools") and kind not in _CONTAINERS
    )
    return gc.get_referents(value) if is_pythons else []
