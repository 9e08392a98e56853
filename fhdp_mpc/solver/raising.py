"""Finds the line at which a model raises, where its compiled code can only give NaN."""

import contextlib
import io
import itertools
import sys
import traceback
from collections.abc import Iterator, Sequence
from types import FrameType
from typing import Any

import numpy as np

from fhdp_mpc.compiler.tracing.errors import Location
from fhdp_mpc.compiler.tracing.standins import is_library
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.parameters import Parameters
from fhdp_mpc.problem.validation import Array

# A plan stops short of where its function fails. So the search goes out from it, by these shares.
_REACHES = (1e-6, 1e-3, 0.1, 1.0)
_MOST_CALLS = 200


def raising_advice(functions: Sequence[UserFunction], point: list[Array], p: Parameters) -> str:
    """A sentence if one of the functions raises at this state and control, or near them."""
    n, calls = len(point[0]), itertools.product(_around(np.concatenate(point)), functions)
    failures = (_failure(function, z[:n], z[n:], p) for z, function in calls)
    return next(filter(None, itertools.islice(failures, _MOST_CALLS)), "")


def _around(centre: Array) -> Iterator[Array]:
    if np.isfinite(centre).all():
        yield centre
        for reach, index, side in itertools.product(_REACHES, range(len(centre)), (1, -1)):
            yield centre + side * reach * (1 + np.abs(centre)) * (np.arange(len(centre)) == index)


def _is_users(frame: FrameType) -> bool:
    module = frame.f_globals.get("__name__") or ""
    return not (is_library(module) or module.startswith("fhdp_mpc."))


def _failure(function: UserFunction, *arguments: Any) -> str:
    empty: list[Location] = []  # the lines of the user's that have returned None

    def watch(frame: FrameType, event: str, result: Any) -> None:
        if event == "return" and result is None and _is_users(frame):
            empty.append((frame.f_code.co_filename, frame.f_lineno))

    profiler = sys.getprofile()
    sys.setprofile(watch if profiler is None else profiler)
    try:
        with np.errstate(all="ignore"), contextlib.redirect_stdout(io.StringIO()):
            function(*arguments)
    except (Exception, SystemExit) as error:
        stack = list(traceback.walk_tb(error.__traceback__))[::-1]
        lines = [(frame.f_code.co_filename, line) for frame, line in stack]
        own = [place for place, (frame, _) in zip(lines, stack, strict=True) if _is_users(frame)]
        unraised = [each for each in empty if each not in own]
        if unraised and "None" in str(error):
            return "At {}:{} it returns None.".format(*unraised[-1])
        text = str(error).partition("\n")[0].rstrip(".")
        place = "At {}:{}".format(*(own or lines)[0])
        return f"{place} it raises {type(error).__name__}{': ' * bool(text)}{text}."
    finally:
        sys.setprofile(profiler)
    return ""
