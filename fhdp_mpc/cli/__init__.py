"""The `fhdp-mpc` command. It imports nothing heavy until the arguments are parsed."""

import sys
import warnings
from collections.abc import Sequence

from fhdp_mpc.cli.arguments import build_parser
from fhdp_mpc.cli.messages import FAILED, INTERRUPTED, MISTAKE, notify

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    arguments = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # a user's name must not lose a finished result
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: notify(f"warning: {message}")
        try:
            from fhdp_mpc.cli import commands

            return getattr(commands, arguments.command)(arguments)
        except KeyboardInterrupt:
            notify("Interrupted.")
            return INTERRUPTED
        except Exception as error:
            if arguments.traceback:
                raise
            if isinstance(error, ValueError | TypeError | OSError | ImportError):
                notify("\n".join([f"fhdp-mpc: error: {error}", *getattr(error, "__notes__", ())]))
                return MISTAKE
            if isinstance(error, MemoryError):
                notify(f"fhdp-mpc: out of memory. Ask for fewer episodes or steps. {error}".strip())
                return FAILED
            notify(f"fhdp-mpc: {type(error).__name__}: {error}\nAdd --traceback to see where.")
            return FAILED
