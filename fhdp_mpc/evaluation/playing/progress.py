"""Progress bars on standard error, where that is a terminal."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

SECONDS_BETWEEN_DRAWINGS = 0.1


class Bars:
    """Bars that vanish when they are done. A bar that is opened within another lies beneath it."""

    def __init__(self, wanted: bool) -> None:
        self._is_shown = wanted and sys.stderr is not None and sys.stderr.isatty()
        self._display: Any = None

    @contextmanager
    def counting(
        self, label: str, total: int | None, *, after: float = 0.0
    ) -> Iterator[Callable[[], None]]:
        """Yields the function to call for each thing done. It shows once `after` seconds pass."""
        done, task, due = 0, None, time.monotonic() + after

        def advance(by: int = 1) -> None:
            nonlocal done, task, due
            done += by
            if self._is_shown and time.monotonic() >= due:
                display = self._started()
                task = display.add_task(label, total=total) if task is None else task
                display.update(task, completed=done, refresh=True)
                due = time.monotonic() + SECONDS_BETWEEN_DRAWINGS

        try:
            advance(0)
            yield advance
        finally:
            if task is not None:
                self._display.remove_task(task)
                if not self._display.tasks:
                    self._display.stop()
                    self._display = None

    def _started(self) -> Any:
        if self._display is None:
            from rich.console import Console
            from rich.progress import MofNCompleteColumn, Progress

            self._display = Progress(
                *Progress.get_default_columns(),
                MofNCompleteColumn(),
                console=Console(stderr=True),
                auto_refresh=False,  # a drawing thread would show up in the step times
                transient=True,
            )
            self._display.start()
        return self._display
