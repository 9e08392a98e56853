"""Calls a function's `values` kernel from Python."""

import ctypes

import numpy as np

from fhdp_mpc.compiler import seam
from fhdp_mpc.compiler.seam import LANES, Kernels
from fhdp_mpc.problem.validation import Array


class Evaluator:
    """Evaluates one point at a time, in buffers that are laid out once."""

    def __init__(self, kernels: Kernels, point_size: int, parameter_size: int) -> None:
        self._kernels = kernels  # they own the code
        self._kernel = seam.KERNEL(kernels.values())
        self._parameters = np.zeros(parameter_size)
        self._points, self._outputs = np.zeros((point_size, LANES)), np.zeros((kernels.size, LANES))
        self._arguments = (ctypes.c_int64 * len(seam.VALUES))(
            self._parameters.ctypes.data,
            *(self._points.ctypes.data, self._points.size),
            *(self._outputs.ctypes.data, self._outputs.size),
            1,
        )

    def __call__(self, point: Array, parameters: Array) -> Array:
        self._parameters[:], self._points[:, 0] = parameters, point
        self._kernel(self._arguments)
        return self._outputs[:, 0].copy()
