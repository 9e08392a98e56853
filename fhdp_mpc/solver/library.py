"""Loads the compiled core, which is built once per install and processor.

Numba builds it in a child process. What is cached is plain object code, so that later runs
neither import Numba nor depend on its settings, and the bitcode from which exports are made.
"""

import contextlib
import ctypes
import functools
import hashlib
import importlib.metadata
import os
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import llvmlite

from fhdp_mpc.compiler import machine

ENTRY_POINT = "fhdp_run"
_HEADER = b"fhdp-mpc core, format 2\n"
_KILLED = -9  # by SIGKILL, which is what Linux sends when memory runs out
_lock = threading.Lock()


class Core(NamedTuple):
    """`bitcode` is for any target: it is not optimised, and lacks `core.readers`."""

    object_code: bytes
    bitcode: bytes

    def packed(self) -> bytes:
        return len(self.object_code).to_bytes(8, "little") + self.object_code + self.bitcode

    @classmethod
    def unpacked(cls, content: bytes) -> "Core":
        end = 8 + int.from_bytes(content[:8], "little")
        return cls(content[8:end], content[end:])


def is_compiled() -> bool:
    """Whether `load` will be quick."""
    return _load.cache_info().currsize > 0 or _read_cache() is not None


def load() -> Callable[[int, int, int], int]:
    """The function run(workspace address, command, argument). It releases the GIL."""
    with _lock:
        return _load()[0]


def bitcode() -> bytes:
    with _lock:
        return _load()[1]


@functools.cache
def _load() -> tuple[Callable[[int, int, int], int], bytes, machine.Code]:
    packed = _read_cache()
    if packed is None:
        packed = _build()
        _write_cache(packed)
    core = Core.unpacked(packed)
    code = machine.Code(core.object_code, ENTRY_POINT)
    prototype = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
    return prototype(code.address), core.bitcode, code


def _build() -> bytes:
    return run_compiler("fhdp_mpc.solver.core", "the solver")[0]


def run_compiler(module: str, product: str, request: bytes = b"") -> tuple[bytes, str]:
    """Run a module on `request`. Returns the file that it writes, and what it says."""
    environment = {name: text for name, text in os.environ.items() if not name.startswith("NUMBA_")}
    # Numba would optimise each function again in every caller. The child does it once.
    environment |= {"NUMBA_OPT": "0", "PYTHONPATH": os.pathsep.join(_import_path())}
    # The child works in an empty folder, where Numba finds no .numba_config.yaml.
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "output")
        command = [sys.executable, "-P", "-Wignore", "-m", module, str(output)]
        try:
            child = subprocess.run(
                command, cwd=folder, env=environment, input=request, capture_output=True
            )
        except OSError as error:
            raise RuntimeError(
                f"Compiling {product} failed: {sys.executable!r} did not start ({error}). "
                "Set sys.executable to this environment's Python."
            ) from error
        said = child.stderr.decode(errors="replace")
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
        cure = " Check that numba and llvmlite are installed for it."
    elif status == _KILLED or last_line.startswith("MemoryError"):
        cure = " It probably ran out of memory: free some, or raise the limit."
    quotation = f" It said:\n{said}" if said.strip() else ""
    return f"Compiling {product} failed: {sys.executable} ended with {ending}.{cure}{quotation}"


def _numba_version() -> str | None:
    try:
        return importlib.metadata.version("numba")  # importing Numba takes half a second
    except importlib.metadata.PackageNotFoundError:
        return None


def _cache_files() -> list[Path]:
    """Where the core may be kept, best first. The name covers all that it is built from."""
    solver = Path(__file__).parent
    shared = [solver / f"{name}.py" for name in ("arena", "records")]
    sources = [*shared, solver.parent / "compiler/seam.py", *sorted(solver.glob("core/**/*.py"))]
    digest = hashlib.sha256(repr((machine.host(), llvmlite.__version__, _numba_version())).encode())
    for source in sources:
        digest.update(source.relative_to(solver.parent).as_posix().encode() + source.read_bytes())
    if chosen := os.environ.get("FHDP_MPC_CACHE"):
        folders = [Path(chosen)]
    else:
        user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        folders = [solver / "__pycache__", Path(user_cache, "fhdp-mpc")]
    return [folder / f"core-{digest.hexdigest()[:20]}.bin" for folder in folders]


def _seal(packed: bytes) -> bytes:
    return _HEADER + hashlib.sha256(packed).digest()


def _read_cache() -> bytes | None:
    """The cached core, unless it is missing or damaged: loading that would crash."""
    for path in _cache_files():
        try:
            content = path.read_bytes()
        except OSError:
            continue
        packed = content[len(_seal(b"")) :]
        if content.startswith(_seal(packed)):
            return packed
    return None


def _write_cache(packed: bytes) -> None:
    """Keep the core in the first folder that can be written. With none, each process builds it."""
    for path in _cache_files():
        draft = path.with_suffix(f".{os.getpid()}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_seal(packed) + packed)
            draft.replace(path)
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()  # or a full disk would collect one for each run
            continue
        return
