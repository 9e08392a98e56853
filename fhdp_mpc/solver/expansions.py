"""How a function is expanded about the plan, and the record that tells the core so."""

from dataclasses import dataclass

import numpy as np

from fhdp_mpc.compiler.kernels import CompiledKernels
from fhdp_mpc.compiler.seam import LANES, Curvature, Kernels, padded
from fhdp_mpc.lowering.program import Program
from fhdp_mpc.solver import arena
from fhdp_mpc.solver.arena import Function
from fhdp_mpc.solver.records import aligned_zeros
from fhdp_mpc.solver.stencils import Stencil, axis_stencil, difference_stencil

MAX_DIFFERENCE_POINTS = 20_000
# Steps of differences, in the unit of SPDP's default covariance.
_SLOPE_STEP = 1e-4
_CURVATURE_STEP = 1e-3


@dataclass(frozen=True, kw_only=True, eq=False)
class Expansion:
    """By the kernel `derivatives`, or by the kernel `sigma` on a stencil.

    Attributes:
        is_scaled: The stencil counts in scales, not in the user's units.
        shrinks: It does so with SPDP's covariance.
    """

    derivatives: int = 0
    sigma: int = 0
    stencil: Stencil | None = None
    is_scaled: bool = True
    shrinks: bool = False

    def sample_count(self) -> int:
        return LANES * len(self.stencil.blocked_offsets) if self.stencil else 0


def slopes(program: Program, name: str) -> Expansion:
    """A Jacobian from values alone."""
    stencil = axis_stencil(_SLOPE_STEP**2 * np.eye(program.point_size))
    return Expansion(sigma=program.kernels(name).sigma(Curvature.NONE), stencil=stencil)


def derivatives(program: Program, name: str, *, curvature: bool) -> Expansion:
    """Exact ones where the function is compiled, and differences where it is not."""
    kernels = program.kernels(name)
    if isinstance(kernels, CompiledKernels):
        return Expansion(derivatives=kernels.derivatives(curvature=curvature))
    if not curvature:
        return slopes(program, name)
    count = len(kernels.used) * (len(kernels.used) + 1) + 1
    if count > MAX_DIFFERENCE_POINTS:
        raise ValueError(
            f"The black box {program.source_of(name, 0)[0]} needs {count:,} points a stage for "
            f"second differences, and the limit is {MAX_DIFFERENCE_POINTS:,}. "
            + ("Use a QuadraticCost." if "cost" in name else "Use DDP(gauss_newton=True).")
        )
    stencil = difference_stencil(program.point_size, kernels.used, _CURVATURE_STEP)
    return Expansion(sigma=kernels.sigma(Curvature.NONE), stencil=stencil)


def attach(function: Function, kernels: Kernels, expansion: Expansion | None) -> None:
    function.size, function.values = kernels.size, kernels.values()
    if expansion is None:
        return
    function.derivatives, function.sigma = expansion.derivatives, expansion.sigma
    function.is_scaled, function.shrinks = expansion.is_scaled, expansion.shrinks
    function.expansion = arena.SAMPLED if expansion.stencil else arena.TAYLOR
    function.first_nonlinear = min(kernels.nonlinear, default=0)
    function.nonlinear_end = max(kernels.nonlinear, default=0) + 1
    if expansion.stencil:
        _attach_stencil(function, expansion.stencil)


def _attach_stencil(function: Function, stencil: Stencil) -> None:
    function.point_count, size = stencil.offsets.shape
    function.unit_offsets = stencil.blocked_offsets
    function.offsets = aligned_zeros(*stencil.blocked_offsets.shape)
    function.radii = np.abs(stencil.offsets).max(axis=0)
    function.widths, function.inverse_widths = aligned_zeros(2, padded(size))
    if stencil.first_axis_block is not None:
        function.has_axes, function.first_axis_block = 1, stencil.first_axis_block
        ahead = stencil.offsets[LANES * stencil.first_axis_block :: 2]
        function.axis_factors = np.pad(0.5 / np.diag(ahead), (0, padded(size) - size))
        span = (function.nonlinear_end + 1) // 2 - function.first_nonlinear // 2
        function.keeps_changes = 2 * span + 1 < size
        kept = function.size * padded(2 * size) * function.keeps_changes
        function.kept_changes = aligned_zeros(kept)
    function.row_starts, function.row_blocks, function.row_weights = stencil.rows
    entries = np.array(stencil.entries, np.int64).reshape(-1, 2).T.copy()
    function.entry_count, (function.entry_rows, function.entry_columns) = len(entries[0]), entries
    if stencil.linear is not None:
        function.skips_pairs = 1
        function.is_linear = np.pad(stencil.linear, (0, padded(size) - size)).astype(float)
        function.skipped_pairs = np.maximum.outer(function.is_linear, function.is_linear)
        np.fill_diagonal(function.skipped_pairs, 0)
