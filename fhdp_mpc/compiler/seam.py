"""The three kernels through which the solver reaches a function, compiled or not.

Each takes a pointer to its arguments, which are 64-bit addresses and integers in the order
below. A point is z = (x, u). Batches lie in blocks of four lanes, as [block][entry][lane], and
the rows of a matrix are padded to whole blocks.
"""

import ctypes
import enum
from typing import Protocol

LEAST_ROWS = 128  # from this many on, like results are computed and stored by a loop
LANES = 4

# outputs = f(points). The strides are the distances between blocks, in doubles.
VALUES = ("parameters", "points", "point_stride", "outputs", "output_stride", "count")

# jacobian = ∇f(centre), and with curvature hessian += Σ weightsᵢ ∇²fᵢ. `count` is len(z).
DERIVATIVES = ("parameters", "centre", "identity", "weights", "jacobian", "hessian", "count")

# changes = f(centre + offsets) − reference, and scores = weights·Δ + ½ Δᵀ curvature Δ for each
# change Δ. The batches have room for an even number of blocks.
SIGMA = (
    *("parameters", "centre", "offsets", "reference", "weights", "curvature"),
    *("changes", "scores", "count"),
)

# What black boxes tell the solver, as entries of a shared vector: that Python has an exception to
# raise, and the relative precision of their results where that is less than float64's.
HAS_RAISED, MODEL_PRECISION = range(2)

# The flags among the parameters of a chain of scenarios: see `lowering.scenarios`.
IS_FIRST, IS_SHARED, IS_JOINT, GOES_BACK, SHARE, FLAG_COUNT = range(6)

KERNEL = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class Curvature(enum.Enum):
    """What a sigma kernel finds in its `curvature` argument."""

    NONE = enum.auto()
    DIAGONAL = enum.auto()
    MATRIX = enum.auto()


class Kernels(Protocol):
    """The kernels that every function has; a compiled one has `derivatives` too.

    The methods give addresses, which are good while this object lives.

    Attributes:
        size: How many numbers the function returns.
        used: The coordinates of z that it may depend on.
        nonlinear: Those that it may depend on nonlinearly.
        coupled: Those among which it may have mixed second derivatives.
    """

    size: int
    used: frozenset[int]
    nonlinear: frozenset[int]
    coupled: frozenset[int]

    def values(self) -> int: ...

    def sigma(self, curvature: Curvature) -> int: ...


def padded(size: int) -> int:
    """`size`, rounded up to whole blocks."""
    return -(-size // LANES) * LANES
