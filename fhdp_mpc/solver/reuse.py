"""Keeps the solvers of `solve` with their problems: making one takes longer than a small solve."""

import copy
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fhdp_mpc.lowering.cells import Values
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.solver.arena import ITERATED
from fhdp_mpc.solver.methods import Method
from fhdp_mpc.solver.solver import Budget, Solver

_MOST_KEPT = 4  # for one problem
_MOST_BYTES = 2**23

_idle: weakref.WeakKeyDictionary[Problem, dict[Any, Solver]] = weakref.WeakKeyDictionary()


@contextmanager
def fresh_solver(problem: Problem, method: Method, budget: Budget) -> Iterator[Solver]:
    """With the problem's own values, and no other thread's until the block ends."""
    idle, key = _idle.setdefault(problem, {}), (method, budget)
    solver = idle.pop(key, None)
    if solver is None:
        # A solver that held the problem itself would keep both alive.
        solver = Solver(copy.copy(problem), method, budget)
        solver.tables.write_all(Values.of(problem), 0)
    yield solver
    # Black boxes remember things in Python, and take far longer than this saves.
    if solver.program.is_all_compiled and solver.bytes <= _MOST_BYTES:
        solver.listeners.pop(ITERATED, None)
        if len(idle) >= _MOST_KEPT:
            idle.clear()
        idle[key] = solver
