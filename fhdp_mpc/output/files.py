"""Output files: checked before the work starts, and written whole or not at all."""

import os
import signal
import sys
import tempfile
import threading
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from fhdp_mpc.extras import require_extra

FilePath = str | os.PathLike[str]

ENDINGS = {
    "rollout": (".npz",),
    "table": (".csv", ".json", ".md", ".tex"),
    "plot": (".png", ".pdf", ".svg"),
    "video": (".gif", ".mp4"),
}
_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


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


def replacing(path: FilePath, kind: str) -> AbstractContextManager[Path]:
    """`written_whole`, for a file of this kind that a user has named."""
    return written_whole(checked_output(path, kind))


@contextmanager
def written_whole(target: Path) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `target` if the block succeeds."""
    destination = target.resolve()
    scratch = destination.with_name(f".{uuid.uuid4().hex}{target.suffix.lower()}")
    former = destination.stat() if destination.exists() else None
    with _unwinding_when_told_to_stop():
        try:
            # A private file must not be readable while it is written, either.
            scratch.touch(mode=0o666 if former is None else 0o600, exist_ok=False)
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if former is not None:
                _give_access(scratch, former)
            scratch.replace(destination)
        finally:
            scratch.unlink(missing_ok=True)


def _give_access(path: Path, former: os.stat_result) -> None:
    """The group, owner and mode of the file that it replaces, as far as the system lets us."""
    if sys.platform == "win32":
        return
    with suppress(OSError):
        os.chown(path, -1, former.st_gid)
        os.chown(path, former.st_uid, -1)
    with suppress(OSError):  # some file systems have no modes
        path.chmod(former.st_mode & 0o777)


@contextmanager
def _unwinding_when_told_to_stop() -> Iterator[None]:
    """A signal that would end the process at once does so after the block has cleaned up."""
    received: list[int] = []

    def unwind(number: int, _frame: object) -> None:
        received.append(number)
        if len(received) == 1:
            raise SystemExit(128 + number)

    can_handle = threading.current_thread() is threading.main_thread()
    fatal = [each for each in _STOPS if can_handle and signal.getsignal(each) is signal.SIG_DFL]
    try:
        for number in fatal:
            signal.signal(number, unwind)
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])
