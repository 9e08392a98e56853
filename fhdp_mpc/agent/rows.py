"""Spreads the rows of a batch over threads. The core releases the GIL, and rows share nothing."""

import sys
import time
from collections.abc import Callable
from typing import Any

from fhdp_mpc.adapters.cores import usable_cores
from fhdp_mpc.solver.threads import work_together

# Waking a thread, and passing the GIL to and fro, cost more than this much work gains.
_LEAST_SECONDS_A_THREAD = 3e-4
_SECONDS_BETWEEN_LINES = 5.0


class Progress:
    """A line on standard error now and then, while a large batch gets its first plans."""

    def __init__(self, count: int) -> None:
        self._count, self._due = count, time.monotonic() + _SECONDS_BETWEEN_LINES

    def note(self, doing: str, row: int) -> None:
        if time.monotonic() > self._due:
            self._due = time.monotonic() + _SECONDS_BETWEEN_LINES
            print(f"{doing} row {row + 1:,} of {self._count:,}", file=sys.stderr, flush=True)


def for_each_row(step: Callable[[int], Any], count: int, *, may_spread: bool) -> list[Any]:
    """`step(row)` for each row. The first row's time decides how many threads take the rest."""
    if count < 2 or not may_spread:
        return list(map(step, range(count)))
    started = time.perf_counter()
    results = [step(0), *[None] * (count - 1)]
    work = (time.perf_counter() - started) * (count - 1)
    threads = min(usable_cores(), count - 1, int(work / _LEAST_SECONDS_A_THREAD))
    rows = iter(range(1, count))  # shared, so that a thread with quick rows takes more of them

    def take_rows() -> None:
        for row in rows:
            results[row] = step(row)

    work_together([take_rows] * max(threads, 1), stop=lambda: list(rows))
    return results
