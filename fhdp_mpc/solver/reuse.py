"""Keeps the solvers of `solve` with their problems: making one takes longer than a small solve."""

import copy
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fhdp_mpc.lowering.cells import Values
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.solver.arena import ITERATED
from fhdp_mpc.solver.methods import Method
from fhdp_mpc.solver.records import Record
from fhdp_mpc.solver.solver import Budget, Solver

_MOST_KEPT = 4  # for one problem
_MOST_BYTES = 2**23  # a larger arena takes as long to restore as to make
_SHORT = 4096  # bytes, which are copied sooner than NumPy starts to fill them

Bytes = NDArray[np.uint8]


class _Snapshot:
    """Stretches of memory, to be put back byte for byte."""

    def __init__(self, parts: list[Bytes]) -> None:
        self._zeros: list[Bytes] = []
        self._copies: list[tuple[Any, bytes]] = []
        for part in parts:
            if len(part) <= _SHORT or np.count_nonzero(part):
                self._copies.append((part.data, part.tobytes()))
            else:
                self._zeros.append(part)

    def restore(self) -> None:
        for part in self._zeros:
            part.fill(0)
        for view, content in self._copies:
            view[:] = content


def _parts(record: Record) -> Iterator[Bytes]:
    """The record, and each record and writable array that can be reached from it."""
    yield np.frombuffer(memoryview(record), np.uint8)
    for part in vars(record).values():
        if isinstance(part, Record):
            yield from _parts(part)
        elif isinstance(part, np.ndarray) and part.flags.writeable and part.size:
            yield np.frombuffer(part.data, np.uint8)


_idle: weakref.WeakKeyDictionary[Problem, dict[Any, tuple[Solver, _Snapshot]]]
_idle = weakref.WeakKeyDictionary()


@contextmanager
def fresh_solver(problem: Problem, method: Method, budget: Budget) -> Iterator[Solver]:
    """As good as new, with the problem's own values, and no other thread's until the block ends."""
    idle, key = _idle.setdefault(problem, {}), (method, budget)
    kept = idle.pop(key, None)
    if kept:
        solver, snapshot = kept
        snapshot.restore()
    else:
        # A solver that held the problem itself would keep both alive.
        solver = Solver(copy.copy(problem), method, budget)
        solver.tables.write_all(Values.of(problem), 0)
        # Black boxes remember things in Python, and take far longer than this saves.
        parts = list(_parts(solver.memory)) if solver.program.is_all_compiled else []
        if 0 < sum(map(len, parts)) <= _MOST_BYTES:
            kept = solver, _Snapshot(parts)
    yield solver
    if kept:
        solver.listeners.pop(ITERATED, None)
        if len(idle) >= _MOST_KEPT:
            idle.clear()
        idle[key] = kept
