"""Loads the compiled core, which a child process builds once per version and processor."""

import contextlib
import ctypes
import functools
import hashlib
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path

import llvmlite

from fhdp_mpc.compiler import cache, machine

ENTRY_POINT, FILTER_LOG, RUN_BATCH = "fhdp_run", "fhdp_filter_log", "fhdp_run_batch"
_KILLED = -9  # by SIGKILL, which is what Linux sends when memory runs out
_lock = threading.Lock()
_loaded: list[tuple[machine.Code, bytes]] = []  # empty, or the core and its bitcode

Progress = Callable[[str], None]


def _on_a_terminal(line: str) -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print(line, file=sys.stderr, flush=True)


def load(progress: Progress = _on_a_terminal, entry: str = ENTRY_POINT) -> Callable[..., int]:
    """An entry point, run(record's address, command, argument). It releases the GIL."""
    prototype = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
    return prototype(_core(progress)[0].address_of(entry))


def bitcode() -> bytes:
    """What exports are made from."""
    return _core(_on_a_terminal)[1]


@functools.cache
def name() -> str:
    """A hash of all that the core is built from."""
    package = Path(__file__).parents[1]
    shared = ["solver/arena.py", "solver/records.py", "compiler/seam.py", "compiler/machine.py"]
    digest = hashlib.sha256(repr((machine.host(), llvmlite.__version__)).encode())
    for source in [*map(package.joinpath, shared), *sorted(package.glob("solver/core/**/*.py"))]:
        digest.update(source.relative_to(package).as_posix().encode() + source.read_bytes())
    return digest.hexdigest()[:40]


def _core(progress: Progress) -> tuple[machine.Code, bytes]:
    with _lock:
        if not _loaded:
            entry = cache.read(name()) or _built_once(progress)
            _loaded.append((machine.Code(entry.object_code, ENTRY_POINT), entry.source))
        return _loaded[0]


def _built_once(progress: Progress) -> cache.Entry:
    """Processes that start together wait for the first, where they can share its result."""
    import filelock

    progress("Compiling the solver. This happens once after installing, and takes about 15 s.")
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError):
            held.enter_context(filelock.FileLock(cache.folder() / f"core-{name()}.lock"))
        entry = cache.read(name())
        if entry is None:
            entry = _build(lambda stage: progress(f"  {stage}"))
            cache.write(name(), entry)
    return entry


def _build(progress: Progress) -> cache.Entry:
    return pickle.loads(run_compiler("fhdp_mpc.solver.core", "the solver", progress=progress)[0])


def run_compiler(
    module: str, product: str, request: bytes = b"", progress: Progress = _on_a_terminal
) -> tuple[bytes, str]:
    """Run a module on `request`. Returns the file that it writes, and what it says on stderr."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(_import_path())}
    with tempfile.TemporaryDirectory() as folder:
        given, output, log = (Path(folder, each) for each in ("request", "output", "log"))
        given.write_bytes(request)
        command = [sys.executable, "-P", "-Wignore", "-m", module, str(output)]
        try:
            with given.open("rb") as stdin, log.open("wb") as stderr:
                child = subprocess.Popen(
                    command, env=environment, stdin=stdin, stdout=subprocess.PIPE, stderr=stderr
                )
        except OSError as error:
            raise RuntimeError(
                f"Compiling {product} failed: {sys.executable!r} did not start ({error}). "
                "Set sys.executable to this environment's Python."
            ) from error
        with child:
            try:
                for line in child.stdout or ():
                    progress(line.decode(errors="replace").rstrip())
            except BaseException:
                child.kill()
                raise
        said = log.read_text(errors="replace")
        if child.returncode:
            raise RuntimeError(_failure(product, child.returncode, said))
        return output.read_bytes(), said


def _import_path() -> list[str]:
    """This process's, but with this copy of the package first: another's core would crash it."""
    folders = [os.path.abspath(folder) for folder in sys.path if folder]
    home = Path(__file__).parents[2]
    first = next((Path(each) for each in folders if Path(each, "fhdp_mpc").is_dir()), None)
    return folders if first == home else [str(home), *folders]


def _failure(product: str, status: int, said: str) -> str:
    ending = f"exit status {status}"
    if status < 0:
        ending += f" (signal {-status}: {signal.strsignal(-status)})"
    last_line = said.strip().rpartition("\n")[2]
    cure = ""
    if last_line.startswith(("ImportError", "ModuleNotFoundError")):
        cure = " Check that llvmlite is installed for it."
    elif status == _KILLED or last_line.startswith("MemoryError"):
        cure = " It probably ran out of memory: free some, or raise the limit."
    quotation = f" It said:\n{said}" if said.strip() else ""
    return f"Compiling {product} failed: {sys.executable} ended with {ending}.{cure}{quotation}"
