"""Why a function cannot be traced, and where in the user's code."""

import functools
from pathlib import Path
from types import CodeType
from typing import Any

from fhdp_mpc.compiler.graph import GraphTooLargeError
from fhdp_mpc.problem.integrators import Integrator

Location = tuple[str, int]

COPY_MARK = "__traced_copy__"  # on the copy of a class
ORIGIN = "__origin__"  # on an error that the function raises on numbers too: its line
WRITES_TO_FROZEN = (
    "it writes to an array that outlives the call; make the array inside the function, or copy it"
)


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


def limit_behind(error: BaseException) -> str | None:
    """The reason, if it is the trace that has run into something."""
    if isinstance(error, GraphTooLargeError):
        return str(error)
    if isinstance(error, RecursionError):
        return "its calls nest too deeply"
    return WRITES_TO_FROZEN if isinstance(error, ValueError) and "read-only" in str(error) else None


def reason_for(error: BaseException) -> str:
    message = str(error).partition("\n")[0].rstrip(".")
    details = f" ({message})" if message else ""
    return limit_behind(error) or f"it can raise {type(error).__name__}{details}"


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
