"""The executors behind `--jobs` and `--scheduler`."""

import contextlib
import logging
import multiprocessing
import os
import queue
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import (
    Executor,
    Future,
    InvalidStateError,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from fhdp_mpc.extras import require_extra

CONNECT_SECONDS = 10


class LocalWorkers(Executor):
    """Worker processes, of which one that dies loses its own task alone.

    In a single `ProcessPoolExecutor`, a crashing simulator would fail every waiting task.
    """

    def __init__(self, count: int) -> None:
        self._workers = [_Worker() for _ in range(count)]
        self._idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
        self._threads = ThreadPoolExecutor(count)
        try:
            for worker in self._workers:
                worker.pid.result()
                self._idle.put(worker)
        except BrokenProcessPool:
            self.shutdown()
            raise RuntimeError(
                "The worker processes did not start. Each imports your script, so call compare "
                'from a file, under `if __name__ == "__main__":`.'
            ) from None

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        def run_on_idle_worker() -> Any:
            worker = self._idle.get()
            try:
                return worker.run(fn, *args, **kwargs)
            finally:
                self._idle.put(worker)

        return self._threads.submit(run_on_idle_worker)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """Stop at once, even halfway through a task."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.stop()


class _Worker:
    def __init__(self) -> None:
        self._stopped = False
        self._start()

    def _start(self) -> None:
        # A forked child would inherit the locks of PyTorch's and BLAS's threads.
        context = multiprocessing.get_context("spawn")
        self._pool = ProcessPoolExecutor(1, context, initializer=_prepare_process)
        self._running: Future[Any] | None = None
        self.pid = self._pool.submit(os.getpid)

    def run(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        try:
            self._running = self._pool.submit(fn, *args, **kwargs)
            return self._running.result()
        except BrokenProcessPool:
            if not self._stopped:
                self._start()
            raise RuntimeError("The worker process died, by a crash or lack of memory.") from None

    def stop(self) -> None:
        self._stopped = True
        if self._running is not None and not self._running.done():
            with contextlib.suppress(OSError, BrokenProcessPool):
                os.kill(self.pid.result(), signal.SIGTERM)
        self._pool.shutdown(wait=False, cancel_futures=True)


def _prepare_process() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # the other cores have workers of their own
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """The workers of a killed parent would wait for tasks for ever."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@contextlib.contextmanager
def dask_executor(address: str, notify: Callable[[str], None]) -> Iterator[Executor]:
    """An executor on the Dask scheduler at `address`. The cluster is left running."""
    require_extra("distributed", extra="cluster", purpose="--scheduler")
    from distributed import Client

    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address!r} ({error}). "
            "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from None
    logging.getLogger("tornado.application").addFilter(_is_no_late_result)
    with client:
        if not client.nthreads():
            notify(f"The scheduler has no workers yet. Start some with: dask worker {address}")
        yield client.get_executor(pure=False)


def _is_no_late_result(record: logging.LogRecord) -> bool:
    """Dask logs a traceback for each result that arrives just after Ctrl-C has cancelled it."""
    return not (record.exc_info and isinstance(record.exc_info[1], InvalidStateError))
