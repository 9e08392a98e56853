"""Generated C, compiled once and kept between runs."""

import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

COMPILER_FLAGS = ("-O2", "-march=native")


class PeerUnavailable(Exception):
    """This machine lacks something that a peer needs. The message says what."""


def compiler() -> str:
    name = os.environ.get("CC", "cc")
    if shutil.which(name) is None:
        raise PeerUnavailable(f"it needs a C compiler, and {name!r} was not found (set CC)")
    return name


def cache_folder(name: str, *ingredients: str) -> Path:
    """A folder for what is built from `ingredients`, under the user's cache folder."""
    # `-march=native` code does not travel with a home folder that machines share.
    digest = hashlib.sha256("\0".join([platform.node(), *ingredients]).encode()).hexdigest()
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = root / "fhdp-mpc-benchmarks" / f"{name}-{digest[:16]}"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def shared_library(name: str, source: str, link_flags: Sequence[str]) -> Path:
    """Compile `source`, unless an earlier run has."""
    command = [compiler(), *COMPILER_FLAGS, "-fPIC", "-shared", "source.c", *link_flags]
    library = cache_folder(name, source, *command) / f"{name}.so"
    if not library.exists():
        # Built aside and then moved, so that an interrupted run leaves no half-written library.
        with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
            Path(scratch, "source.c").write_text(source)
            build = subprocess.run(
                [*command, "-o", library.name], cwd=scratch, capture_output=True, text=True
            )
            if build.returncode:
                raise PeerUnavailable(f"its C code did not compile: {build.stderr[-500:]}")
            Path(scratch, library.name).replace(library)
    return library
