"""Two paths that have come to the same instruction, as one whose numbers are selects."""

import dataclasses
import types
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fhdp_mpc.compiler.tracing import heap
from fhdp_mpc.compiler.tracing.arrays import SymbolicArray, entries, kind_in, varies
from fhdp_mpc.compiler.tracing.symbols import EXACT_KINDS, are_alike, chosen, kind_of
from fhdp_mpc.compiler.tracing.tape import Guard, Journal, RetraceError, all_of, current, op

_DEEPEST = 12  # objects within objects; this also ends a cycle


@dataclasses.dataclass(slots=True, eq=False)
class Path:
    """The state of one way through a function.

    Attributes:
        guard: The answers that lead here.
        journal: While it runs, how to undo its changes; while it waits, how to redo them.
    """

    at: int
    stack: list[Any]
    names: dict[str, Any]
    guard: Guard
    journal: Journal
    rank: float = 0

    def copy(self) -> "Path":
        parts = (each.copy() for each in (self.stack, self.names, self.guard, self.journal))
        return Path(self.at, *parts, self.rank)  # type: ignore[arg-type,call-arg]


class UnlikeError(Exception):
    """The paths differ in more than numbers, and so go on apart."""


def merged_at(site: Any, paths: list[Path]) -> list[Path]:
    """As few paths as can stand for these. They hold only variables that are live."""
    kept: list[Path] = []
    # In the order of the tree of decisions, the two sides of each come together.
    for path in sorted(paths, key=lambda path: list(path.guard.items())):
        while kept and list(kept[-1].guard) == list(path.guard):
            if (both := _joined(site, kept[-1], path)) is None:
                break
            path, _ = both, kept.pop()
        kept.append(path)
    apart: list[Path] = []
    for path in reversed(kept):
        for index, other in enumerate(apart):
            if (both := _joined(site, path, other)) is not None:
                apart[index] = both
                break
        else:
            apart.append(path)
    return apart


def _joined(site: Any, one: Path, other: Path) -> Path | None:
    ours, theirs = list(one.guard.items()), list(other.guard.items())
    shared = next(at for at, (a, b) in enumerate(zip(ours, theirs, strict=False)) if a != b)
    guard, ours, theirs = dict(ours[:shared]), ours[shared:], theirs[shared:]
    are_opposite = ours[0][0] == theirs[0][0]
    if not ours[0][1] if are_opposite else len(theirs) < len(ours):
        one, other, ours, theirs = other, one, theirs, ours
    condition = ours[0][0] if are_opposite else all_of(ours)
    try:
        both = Merger(site, one, other, lambda a, b: chosen(condition, a, b)).path()
    except UnlikeError:
        return None
    if not (are_opposite and len(ours) == len(theirs) == 1):
        either = op("select", all_of(ours), 1.0, all_of(theirs))
        while either in guard:  # it has to tell this path from the others
            either = op("select", either, 1.0, 0.0)
        guard[either] = True
    both.guard = guard
    return both


class Merger:
    """Walks two waiting paths. `leaf` gives the number that stands for two that differ.

    Two containers or arrays become a third, their twin. That is right until one of them is
    written while another is in use: then the trace starts over, and keeps them apart at `site`.
    """

    def __init__(self, site: Any, one: Path, other: Path, leaf: Callable[[Any, Any], Any]) -> None:
        self._site, self._sides, self._leaf = site, (one, other), leaf
        self._tape = current()

    def path(self) -> Path:
        one, other = self._sides
        self._tape.spend(1)
        if one.names.keys() != other.names.keys() or len(one.stack) != len(other.stack):
            raise UnlikeError
        names = {name: self._value(each, other.names[name], 0) for name, each in one.names.items()}
        stack = self._values(one.stack, other.stack, 0)
        return Path(one.at, stack, names, one.guard, self._changes(), one.rank)

    def _changes(self) -> Journal:
        one, other = self._sides
        changes, in_use = Journal(), list[dict[int, Any]]()
        for key, (store, _) in (one.journal | other.journal).items():
            a, b = (self._contents(side, store) for side in self._sides)
            if heap.are_same(a, b):
                changes[key] = store, a
                continue
            in_use = in_use or [_in_use(side) for side in self._sides]
            if key in in_use[0] and key in in_use[1]:
                changes[key] = store, self._merged_contents(a, b, 0)
            elif key in in_use[0] or key in in_use[1]:
                changes[key] = store, a if key in in_use[0] else b
        return changes

    def _contents(self, side: Path, store: Any) -> heap.Contents:
        return side.journal[id(store)][1] if id(store) in side.journal else heap.read(store)

    def _merged_contents(self, a: heap.Contents, b: heap.Contents, depth: int) -> heap.Contents:
        if isinstance(a, np.ndarray):
            if a.dtype != object:
                raise UnlikeError
            return self._entries(a, b)
        if a[0] != b[0]:
            raise UnlikeError
        return a[0], tuple(self._values(a[1], b[1], depth))

    def _entries(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.fromiter(self._values(a.flat, b.flat, 0), object, a.size).reshape(a.shape)

    def _values(self, ones: Iterable[Any], others: Iterable[Any], depth: int) -> list[Any]:
        return [a if a is b else self._value(a, b, depth) for a, b in zip(ones, others)]  # noqa: B905

    def _value(self, a: Any, b: Any, depth: int) -> Any:
        kind = type(a)
        if a is b:
            return a
        if kind_of(a) in EXACT_KINDS and kind_of(b) in EXACT_KINDS:
            return a if are_alike(a, b) else self._leaf(a, b)
        if issubclass(kind, np.ndarray) and issubclass(type(b), np.ndarray):
            return self._twin(self._array(a, b), a, b)
        if kind is not type(b) or depth > _DEEPEST:
            raise UnlikeError
        if issubclass(kind, tuple):
            _, values = self._merged_contents((len(a), a), (len(b), b), depth + 1)
            return tuple.__new__(kind, values)
        if kind in (str, range, types.MethodType, types.BuiltinMethodType) and a == b:
            return a
        if issubclass(kind, BaseException) and not varies(a.args) and repr(a) == repr(b):
            return a
        stores = heap.storage(a), heap.storage(b)
        is_new_record = heap.is_record(a) and self._tape.lasting.keys().isdisjoint(map(id, stores))
        if not (kind in (list, dict) or is_new_record):
            raise UnlikeError
        twin = kind() if kind in (list, dict, types.SimpleNamespace) else object.__new__(kind)
        ours, theirs = map(self._contents, self._sides, stores)
        heap.write(heap.storage(twin), self._merged_contents(ours, theirs, depth + 1))
        return self._twin(twin, a, b)

    def _array(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if a.shape != b.shape or not {kind_in(a), kind_in(b)} <= set(EXACT_KINDS):
            raise UnlikeError
        seen = []
        for side, array in zip(self._sides, (a, b), strict=True):
            key = id(heap.storage(array))
            redo = heap.undo({key: side.journal[key]} if key in side.journal else {})
            seen.append(entries(array).copy())
            heap.undo(redo)
        if kind_in(a) is kind_in(b) and seen[0].dtype != object and heap.are_same(*seen):
            twin = seen[0]
        else:
            twin = self._entries(*seen).view(SymbolicArray)
        # What a write does may depend on the layout, which a twin does not keep.
        is_plain = all(each.flags.c_contiguous or each.ndim == 1 for each in (a, b))
        twin.flags.writeable = is_plain and a.flags.writeable and b.flags.writeable
        return twin

    def _twin(self, twin: Any, *originals: Any) -> Any:
        tape, store = self._tape, heap.storage(twin)
        if self._site in tape.apart:
            raise UnlikeError
        sources = {id(each): each for each in map(heap.storage, originals)}
        for key, source in list(sources.items()):
            sources |= tape.twins.setdefault(key, (source, {}, set()))[1]
        tape.twins[id(store)] = store, sources, {self._site}
        for key in sources:
            tape.twins[key][2].add(self._site)
        return twin


def check_unshared(store: Any) -> None:
    """Start over if a store that has been changed, or asked its identity, has a twin in use."""
    tape = current()
    if id(store) not in tape.twins:
        return
    _, sources, sites = tape.twins[id(store)]
    in_use = heap.reachable(_roots(tape.frames), {}).keys()
    same = {id(store), *sources}
    for key in (in_use | (same & tape.lasting.keys())) & tape.twins.keys() - {id(store)}:
        if key in same or not same.isdisjoint(tape.twins[key][1]):
            raise RetraceError(sites)


def _roots(frames: list[Any]) -> list[Any]:
    return [*current().touched.values(), *(each for frame in frames for each in frame.roots())]


def _in_use(path: Path) -> dict[int, Any]:
    *callers, own = current().frames
    roots = [*path.stack, *path.names.values(), *own.kept, *_roots(callers)]
    return heap.reachable(roots, path.journal)
