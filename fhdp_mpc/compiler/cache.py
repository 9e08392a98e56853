"""Compiled kernels on disk, so that a model is compiled once and not in every process.

Processes share the folder with no lock: a file appears whole or not at all, its name covers all
that it was built from, and one that is missing or damaged is simply compiled again.
"""

import contextlib
import functools
import hashlib
import os
import zlib
from pathlib import Path
from typing import NamedTuple

import llvmlite
import platformdirs

from fhdp_mpc.compiler import machine
from fhdp_mpc.output.files import written_whole

MAX_CACHE_BYTES = 256_000_000
_HEADER = b"fhdp-mpc kernel, format 1\n"
_ENDING = ".kernel"


class Entry(NamedTuple):
    """A kernel's machine code, and the compressed LLVM text from which exports are made."""

    object_code: bytes
    source: bytes

    @classmethod
    def compiled(cls, text: str) -> "Entry":
        object_code = machine.assemble(text, effort=machine.effort_for(text))
        return cls(object_code, zlib.compress(text.encode(), 1))

    @property
    def text(self) -> str:
        return zlib.decompress(self.source).decode()


def folder() -> Path:
    """Where the package keeps what it has compiled."""
    chosen = os.environ.get("FHDP_MPC_CACHE")
    return Path(chosen or platformdirs.user_cache_dir("fhdp-mpc", appauthor=False))


def name_of(*description: object) -> str:
    """The name of the kernel so described, for this compiler and this processor."""
    whole = description, machine.host(), llvmlite.__version__, _sources()
    return hashlib.sha256(repr(whole).encode()).hexdigest()[:40]


def read(name: str) -> Entry | None:
    """None if it is missing or damaged: loading damaged code would crash."""
    path = _path(name)
    try:
        content = path.read_bytes()
    except OSError:
        return None
    packed = content[len(_seal(name, b"")) :]
    if not content.startswith(_seal(name, packed)):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the least recently used go first
    end = 8 + int.from_bytes(packed[:8], "little")
    return Entry(packed[8:end], packed[end:])


def write(name: str, entry: Entry) -> None:
    """Where the folder cannot be written, each process compiles for itself."""
    path = _path(name)
    packed = len(entry.object_code).to_bytes(8, "little") + b"".join(entry)
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)  # models may be private
        with written_whole(path) as scratch:
            scratch.write_bytes(_seal(name, packed) + packed)
        _trim(path.parent)


def _path(name: str) -> Path:
    """One of 16 shelves, so that keeping to the size means listing few files."""
    return folder() / "models" / name[0] / (name + _ENDING)


def _trim(shelf: Path) -> None:
    files = []
    for each in os.scandir(shelf):
        if each.name.endswith(_ENDING):
            with contextlib.suppress(OSError):  # another process may have removed it
                files.append((each.stat().st_mtime_ns, each.stat().st_size, each.path))
    room = MAX_CACHE_BYTES // 16
    for _, size, path in sorted(files, reverse=True):
        room -= size
        if room < 0:
            Path(path).unlink(missing_ok=True)


def _seal(name: str, packed: bytes) -> bytes:
    return _HEADER + hashlib.sha256(name.encode() + packed).digest()


@functools.cache
def _sources() -> str:
    """A hash of the code that turns a graph into a kernel."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(each.read_bytes() for each in sources)).hexdigest()
