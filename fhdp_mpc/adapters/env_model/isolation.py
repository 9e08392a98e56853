"""Keeps a copy of an env from touching files, the terminal and the shared generators."""

import builtins
import cProfile
import functools
import gc
import io
import logging
import os
import random
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fhdp_mpc.adapters.env_model.introspection import Layers
from fhdp_mpc.adapters.env_model.noise import global_generators

_LOCK = threading.RLock()  # what is replaced here belongs to the whole process
_planning = threading.local()
_OPEN, _WRITING = open, os.O_WRONLY | os.O_RDWR | os.O_CREAT
_REFUSED = frozenset(
    {"os.mkdir", "os.remove", "os.rename", "os.rmdir", "os.system", "os.truncate"}
    | {"subprocess.Popen", "socket.connect", "socket.sendto", "sqlite3.connect"}
)
_WRITES = ("write", "writelines", "writerow", "writerows", "execute", "sendall")
_IN_MEMORY = (io.StringIO, io.BytesIO)


class SideEffectError(PermissionError):
    """A copy was stopped before it acted on the world."""


def _open(file: Any, mode: str = "r", *arguments: Any, **keywords: Any) -> Any:
    is_written = not set(mode).isdisjoint("wax")
    if is_written and not isinstance(file, int):
        file, mode = os.devnull, mode.replace("x", "w")
    return _OPEN(file, mode, *arguments, **keywords)


def _nothing(*arguments: Any, **keywords: Any) -> None:
    return None


def _seeded_generator(seed: Any = None, make: Any = np.random.default_rng) -> Any:
    return make(random.getrandbits(32) if seed is None else seed)


def _in_planning(stand_in: Any, real: Any) -> Any:
    return lambda *a, **k: (stand_in if getattr(_planning, "on", False) else real)(*a, **k)


_STAND_INS: list[tuple[Any, str, Any]] = [
    *((module, "open", _open) for module in (builtins, io)),
    *((os, name, _nothing) for name in ("mkdir", "remove", "unlink", "fsync")),
    (builtins, "print", _nothing),
    (np, "savetxt", _nothing),  # it would look for the file that it thinks it has made
    (logging.Logger, "handle", _nothing),
    (np.random, "default_rng", _seeded_generator),
]


@functools.cache
def _start_auditing() -> None:
    """For what no stand-in catches. Python never removes such a hook."""

    def audit(event: str, arguments: Any) -> None:
        writes = event == "open" and arguments[2] & _WRITING and arguments[0] != os.devnull
        if (writes or event in _REFUSED) and getattr(_planning, "on", False):
            raise SideEffectError(f"it calls {event} on {arguments[0]!r}")

    sys.addaudithook(audit)


@contextmanager
def isolated(live: Layers, *, is_tracing: bool = False) -> Iterator[None]:
    """In this thread, what is printed, logged or written to a file goes nowhere.

    The tracer refuses `open` and `print` itself, and says where they are.
    """
    stand_ins = [each for each in _STAND_INS if not (is_tracing and each[0] is builtins)]
    was_on = getattr(_planning, "on", False)
    with _LOCK, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        _start_auditing()
        real = [(holder, name, getattr(holder, name)) for holder, name, _ in stand_ins]
        shared = np.random.get_state(), random.getstate()  # noqa: NPY002
        generators = [getattr(each, "bit_generator", each) for each in global_generators(live)]
        draws = [each.__getstate__() for each in generators]
        mujoco = sys.modules.get("mujoco")
        on_warning = mujoco and mujoco.get_mju_user_warning()
        try:
            _planning.on = True
            for (holder, name, value), (*_, stand_in) in zip(real, stand_ins, strict=True):
                setattr(holder, name, _in_planning(stand_in, value))
            if mujoco:  # or it would write MUJOCO_LOG.TXT
                mujoco.set_mju_user_warning(_nothing)
            yield
        finally:
            _planning.on = was_on
            for holder, name, value in real:
                setattr(holder, name, value)
            if mujoco:
                mujoco.set_mju_user_warning(on_warning)
            np.random.set_state(shared[0])  # noqa: NPY002
            random.setstate(shared[1])
            for generator, state in zip(generators, draws, strict=True):
                generator.__setstate__(state)


@contextmanager
def watched() -> Iterator[None]:
    """Also stops a write to what was open already, such as a module's log. This is slow."""

    def watch(frame: Any, event: str, call: Any) -> None:
        if event == "c_call" and call.__name__ in _WRITES:
            # A file that `_open` has led astray may be behind a writer, such as csv's.
            targets = [call.__self__, *gc.get_referents(call.__self__)]
            files = [getattr(each, "__self__", each) for each in targets]
            if not any(map(_is_nowhere, files)):
                raise SideEffectError(f"it calls {call.__qualname__} on what no copy owns")

    before = sys.getprofile()
    sys.setprofile(watch)
    try:
        yield
    finally:
        if isinstance(before, cProfile.Profile):  # which is no function
            before.enable()
        else:
            sys.setprofile(before)


def _is_nowhere(file: Any) -> bool:
    is_void = type(file) in _IN_MEMORY or getattr(file, "name", "") == os.devnull
    return is_void or file is sys.stdout or file is sys.stderr
