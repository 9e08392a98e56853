"""Chooses, for a method, how each of a problem's functions is expanded, and by which kernels."""

import math

import numpy as np

from fhdp_mpc.compiler.build import kernels_for
from fhdp_mpc.compiler.kernels import CompiledKernels
from fhdp_mpc.compiler.seam import LANES, Curvature, Kernels, padded
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import rules, workspace
from fhdp_mpc.solver.methods import DDP, SPDP, UDP, Method
from fhdp_mpc.solver.records import aligned_zeros
from fhdp_mpc.solver.stencils import Stencil, axis_stencil, rule_stencil
from fhdp_mpc.solver.workspace import Function

_NAMES = ("dynamics", "backward_dynamics", "cost", "terminal_cost", "constraints")


class Expansions:
    """The `Function` records of one solver, and what must outlive them.

    Attributes:
        errors: What black boxes have raised, for the solver to raise again.
        most_samples: How many numbers the largest batch of sigma points gives.
        least_scale: `scale_points` of this brings SPDP's covariance to its floor.
    """

    def __init__(self, problem: Problem, method: Method) -> None:
        self.functions = {name: Function() for name in _NAMES}
        self.kernels: dict[str, Kernels] = {}
        self.errors: list[BaseException] = []
        self.most_samples = 0
        self.least_scale = 1.0
        self._stencils: list[tuple[Function, Stencil]] = []

        if isinstance(method, SPDP):
            covariances = _covariances(problem, method)
            if not method.gauss_newton:
                rules.check_size(method.rule, problem.state_size + problem.control_size)
            if method.covariance_decay < 1:
                largest = max(each.max() for each in covariances)
                self.least_scale = math.sqrt(min(1, method.min_covariance / largest))
        if problem._parts.weights:
            self.functions["cost"].expansion = workspace.QUADRATIC
            self.functions["terminal_cost"].expansion = workspace.QUADRATIC
        for name in problem._parts.functions:
            if name == "backward_dynamics" and not isinstance(method, UDP):
                continue
            kernels = self.kernels[name] = kernels_for(problem, name, self.errors)
            self.functions[name].size = kernels.size
            self.functions[name].values = kernels.values()
            if isinstance(method, SPDP) and (kernels.used or name == "dynamics"):
                self._use_sigma_points(name, method, covariances[name == "terminal_cost"])
            else:
                self._use_derivatives(name, method)

    @property
    def all_compiled(self) -> bool:
        return all(isinstance(each, CompiledKernels) for each in self.kernels.values())

    def scale_points(self, scale: float) -> None:
        """Put the sigma points at `scale` times their first distance."""
        for function, stencil in self._stencils:
            np.multiply(stencil.blocked_offsets, scale, out=function.offsets)

    def _use_derivatives(self, name: str, method: Method) -> None:
        function = self.functions[name]
        if isinstance(method, UDP) and "dynamics" in name:
            function.expansion = workspace.UNSCENTED
            return
        curvature = "cost" in name or (isinstance(method, DDP) and not method.gauss_newton)
        function.expansion = workspace.TAYLOR
        function.derivatives = self.kernels[name].derivatives(curvature=curvature)

    def _use_sigma_points(self, name: str, method: SPDP, covariance: Array) -> None:
        function, kernels, size = self.functions[name], self.kernels[name], len(covariance)
        function.expansion = workspace.SIGMA_FIT
        if name != "dynamics":
            stencil = rule_stencil(method.rule, covariance, kernels.used)
            curvature = Curvature.DIAGONAL if name == "constraints" else Curvature.NONE
        elif method.gauss_newton:
            function.expansion = workspace.SIGMA_SLOPE
            stencil, curvature = axis_stencil(covariance), Curvature.NONE
        else:
            axes = frozenset(range(size))
            stencil = rule_stencil(method.rule, covariance, axes, axes - kernels.nonlinear)
            curvature = Curvature.MATRIX
        function.sigma = kernels.sigma(curvature)
        _attach(function, stencil)
        self._stencils.append((function, stencil))
        self.most_samples = max(self.most_samples, LANES * len(function.offsets) * kernels.size)


def _attach(function: Function, stencil: Stencil) -> None:
    function.point_count, size = stencil.offsets.shape
    function.offsets = aligned_zeros(*stencil.blocked_offsets.shape)
    function.axis_steps = np.diag(stencil.offsets[LANES * stencil.first_axis_block :: 2]).copy()
    function.first_axis_block = stencil.first_axis_block
    function.row_starts, function.row_blocks = stencil.row_starts, stencil.row_blocks
    function.row_weights = stencil.row_weights
    function.entry_rows, function.entry_columns = stencil.entries
    function.entry_count = stencil.entries.shape[1]
    if stencil.linear is not None:
        function.skips_pairs = 1
        function.is_linear = np.pad(stencil.linear, (0, padded(size) - size)).astype(float)
        function.skipped_pairs = np.maximum.outer(function.is_linear, function.is_linear)
        np.fill_diagonal(function.skipped_pairs, 0)


def _covariances(problem: Problem, method: SPDP) -> tuple[Array, Array]:
    """Of a stage and of the last state, both over all of z."""
    n = problem.state_size
    stage = validation.square_matrix("covariance", method.covariance, n + problem.control_size)
    terminal = np.zeros_like(stage)
    given = stage[:n, :n] if method.terminal_covariance is None else method.terminal_covariance
    terminal[:n, :n] = validation.square_matrix("terminal_covariance", given, n)
    return stage, terminal
