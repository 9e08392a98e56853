"""Gives the core the system's monotonic clock, which it reads without Python."""

import ctypes
import functools
import sys
import time

import numpy as np

from fhdp_mpc.solver.arena import Options


@functools.cache
def _system_clock() -> tuple[int, float]:
    """The address of a C function, and the seconds in one unit of the first word that it fills."""
    if sys.platform == "win32":
        library, frequency = ctypes.WinDLL("kernel32"), ctypes.c_int64()
        library.QueryPerformanceFrequency(ctypes.byref(frequency))
        function, unit = library.QueryPerformanceCounter, 1 / frequency.value
    else:
        function, unit = ctypes.CDLL(None).clock_gettime, 1.0
    return ctypes.cast(function, ctypes.c_void_p).value or 0, unit


def connect_clock(options: Options) -> None:
    options.clock, unit = _system_clock()
    options.clock_words, options.clock_units = np.zeros(2, np.int64), np.array([unit, 1e-9])
    words = options.clock_words.ctypes.data
    if sys.platform == "win32":
        options.clock_arguments = np.array([words, 0], np.int64)
    else:
        options.clock_arguments = np.array([time.CLOCK_MONOTONIC, words], np.int64)
