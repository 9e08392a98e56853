"""Shares work between this thread and others. The core releases the GIL."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="fhdp-mpc")


def work_together(workers: Sequence[Callable[[], None]], stop: Callable[[], object]) -> None:
    """They take rows from one list, which `stop` empties after an error or Ctrl-C."""
    helpers = [_pool(os.getpid()).submit(each) for each in workers[1:]]
    try:
        workers[0]()
    finally:
        stop()
        begun = [each for each in helpers if not each.cancel()]
        wait(begun)
    for helper in begun:
        helper.result()
