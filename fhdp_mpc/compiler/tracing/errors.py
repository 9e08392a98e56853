"""Why a function cannot be traced, and where in the user's code."""

import functools
import traceback
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

from fhdp_mpc.problem.integrators import Integrator

Location = tuple[str, int]

# Marks the globals of a copied function, and so the frames that run the user's code.
COPY_MARK = "__traced_copy__"


class UntraceableError(Exception):
    """A function has no faithful graph.

    Attributes:
        reason: A clause such as "it draws random numbers", with the cure where one is known.
        filename, lineno: The user's innermost line, or else the function's definition.
    """

    def __init__(self, reason: str, filename: str, lineno: int) -> None:
        super().__init__(reason, filename, lineno)
        self.reason = reason
        self.filename = filename
        self.lineno = lineno

    def __str__(self) -> str:
        return f"{self.filename}:{self.lineno}: {self.reason}"


class RefusalError(Exception):
    """Stops a trace from within. `trace` turns it into an `UntraceableError`."""

    def __init__(self, reason: str, location: Location | None = None) -> None:
        super().__init__(reason)
        self.location = location


def users_line(frame: FrameType | None, error: BaseException | None = None) -> Location | None:
    """The innermost line of copied code in `error`'s traceback, or else on `frame`'s stack."""
    entries = list(traceback.walk_tb(error.__traceback__))[::-1] if error else []
    entries += traceback.walk_stack(frame) if frame else []
    lines = [(each.f_code.co_filename, n) for each, n in entries if COPY_MARK in each.f_globals]
    return min(lines, key=lambda line: is_installed(line[0]), default=None)


def is_installed(filename: str) -> bool:
    """Whether a file is generated, or belongs to a package that the user would not edit."""
    path = Path(filename)
    return (
        filename == "<string>"
        or not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
        or path.is_relative_to(Path(__file__).parents[2])
    )


def definition(function: Any) -> Location:
    """Where a function, or the one behind a wrapper or a callable object, is defined."""
    if isinstance(function, Integrator):
        return definition(function.ode)
    if isinstance(function, functools.partial):
        return definition(function.func)
    for candidate in (getattr(function, "__wrapped__", None), function, type(function).__call__):
        code = getattr(candidate, "__code__", None)
        if isinstance(code, CodeType):
            return code.co_filename, code.co_firstlineno
    return "<unknown>", 0
