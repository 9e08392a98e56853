"""Exit statuses, and remarks that stay out of the results on standard output."""

import errno
import os
import re
import sys
from typing import TextIO

from fhdp_mpc.output.text import printable

FAILED = 1
MISTAKE = 2  # as argparse has it
INTERRUPTED = 130

_COLOR_CODE = re.compile(r"\x1b\[[0-9;]*m")  # Gymnasium colours its warnings


def notify(message: str) -> None:
    """A remark that cannot be delivered is no reason to stop."""
    try:
        for line in _COLOR_CODE.sub("", message).split("\n"):
            print(printable(line), file=sys.stderr, flush=True)
    except OSError:
        _discard(sys.stderr)


def tell(result: str) -> None:
    """Print a result. A reader such as `head` may leave once it has seen enough."""
    try:
        print(result, flush=True)
    except OSError as error:
        _discard(sys.stdout)
        closed = (errno.EPIPE, errno.EINVAL) if sys.platform == "win32" else (errno.EPIPE,)
        if error.errno not in closed:
            raise


def _discard(stream: TextIO) -> None:
    """Or Python would fail again as it flushes the stream on its way out."""
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
