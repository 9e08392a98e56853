"""Output files: checked before the work starts, and written whole or not at all."""

import importlib.util
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

FilePath = str | os.PathLike[str]

ENDINGS = {
    "rollout": (".npz",),
    "table": (".csv", ".json"),
    "plot": (".png", ".pdf", ".svg"),
    "video": (".gif", ".mp4"),
}


def require_extra(module: str, *, extra: str, purpose: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise ModuleNotFoundError(
            f"{purpose} needs {module}, which is not installed. "
            f'In the fhdp-mpc checkout, run: pip install ".[{extra}]"',
            name=module,
        )


def checked_output(path: FilePath, kind: str) -> Path:
    """`path`, once it is known that a file of this kind can be written there."""
    target = Path(path).expanduser()
    subject = f"Cannot write the {kind} to {str(target)!r}"
    if target.suffix.lower() not in ENDINGS[kind]:
        raise ValueError(f"{subject}: end its name with {' or '.join(ENDINGS[kind])}.")
    if target.is_dir():
        raise IsADirectoryError(f"{subject}: that is a folder. Name a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"{subject}: the folder {str(target.parent)!r} does not exist. Create it first."
        )
    try:
        tempfile.TemporaryFile(dir=target.resolve().parent).close()
    except OSError as error:
        raise PermissionError(f"{subject}: {error.strerror}. Choose another folder.") from None
    if target.suffix.lower() == ".mp4":
        require_extra("imageio_ffmpeg", extra="video", purpose="MP4 video (unlike GIF)")
    return target


@contextmanager
def replacing(path: FilePath, kind: str) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` if the block succeeds."""
    target = checked_output(path, kind)
    destination = target.resolve()
    scratch = destination.with_name(f".{uuid.uuid4().hex}{target.suffix.lower()}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(destination)
    finally:
        scratch.unlink(missing_ok=True)
