"""Exit statuses, and remarks that stay out of the results on standard output."""

import re
import sys

from fhdp_mpc.evaluation.text import printable

FAILED = 1
MISTAKE = 2  # as argparse has it
INTERRUPTED = 130

_COLOR_CODE = re.compile(r"\x1b\[[0-9;]*m")  # Gymnasium colours its warnings


def notify(message: str) -> None:
    for line in _COLOR_CODE.sub("", message).split("\n"):
        print(printable(line), file=sys.stderr, flush=True)
