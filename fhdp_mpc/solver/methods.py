"""Each method is its settings, and the way in which it has each function expanded."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from fhdp_mpc.compiler.kernels import CompiledKernels
from fhdp_mpc.compiler.seam import LANES, Curvature
from fhdp_mpc.lowering.program import Program
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import arena, rules
from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.base_method import Method as Method
from fhdp_mpc.solver.expansions import Expansion, derivatives, slopes
from fhdp_mpc.solver.records import aligned_zeros
from fhdp_mpc.solver.samplers import CEM, MPPI, EnsembleDP
from fhdp_mpc.solver.stencils import axis_stencil, rule_stencil

# Where curvature is reused, the slopes take this many times the samples that it does. A model too
# small for the period that follows has too little to save.
_REFRESH_RATIO = 3
_LEAST_PERIOD = 16
_LEAST_NONLINEAR = 8  # inputs, for which exact second derivatives are worth saving
# The full rule takes some multiple of the samples that slopes alone do. From the first multiple on,
# a solve starts with Gauss–Newton passes, and pays for curvature only once those have cost as much
# as this many passes with it would have. From the second on, it never does.
_DEAR_RATIO, _PROHIBITIVE_RATIO = 6, 24
_NEWTON_ITERATIONS = 4
_DEFAULT_COVARIANCE = 1e-6  # in scales
_SLOPE_NARROWING = 0.1  # a slope needs less room than a curvature


def _checked_covariance(name: str, value: Any) -> Any:
    """As a float or as tuples, so that settings compare and hash."""
    array = validation.semidefinite(name, value)
    try:
        np.linalg.cholesky(validation.square_matrix(name, array, len(np.atleast_1d(array))))
    except np.linalg.LinAlgError:
        raise ValueError(f"{name} is singular. Give every direction a variance above 0.") from None
    if array.ndim == 2:
        return tuple(map(tuple, array.tolist()))
    return tuple(array.tolist()) if array.ndim else float(array)


_CHECKS: dict[str, Any] = {
    "rule": rules.checked_name,
    **dict.fromkeys(["covariance", "terminal_covariance"], _checked_covariance),
    **dict.fromkeys(["covariance_decay", "min_covariance", "spread"], validation.positive_number),
    **dict.fromkeys(["gauss_newton", "reuse_curvature"], validation.flag),
}


@dataclass(frozen=True, kw_only=True, repr=False)
class SPDP(Method):
    """Sigma-point dynamic programming (Hassan and Särkkä). It only evaluates the model.

    Args:
        rule: "ut3", "ut5", "ut7", or Gauss–Hermite of any order: "gh3", "gh5" and so on.
        covariance: Of the points about each (x, u), in their own units: a scalar, n + s diagonal
            entries or a matrix. By default it is 1e-6 in the scales that the solver finds.
        terminal_covariance: The same for the last state. By default the state's part of
            `covariance`.
        covariance_decay: Multiplies both after each iteration; 1 holds them constant.
        min_covariance: They stop shrinking when the largest variance is down to this.
        gauss_newton: Leave out the dynamics' curvature, for 2(n + s) model calls a stage. By
            default it is left out wherever it would not repay its cost.
        reuse_curvature: In an agent's warm steps on a larger model, sample the dynamics' curvature
            for a few stages at a time. False gives the paper's passes, as any `covariance` does.
    """

    rule: str = "ut5"
    covariance: Any = None
    terminal_covariance: Any = None
    covariance_decay: float = 0.5
    min_covariance: float = 1e-8
    gauss_newton: bool | None = None
    reuse_curvature: bool = True
    _checks = _CHECKS

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.covariance_decay > 1:
            raise ValueError(f"covariance_decay must be at most 1, not {self.covariance_decay}.")
        if rules.degree(self.rule) < 5:
            warnings.warn(
                f'The rule "{self.rule}" cannot see curvature, so SPDP will hardly improve its '
                'first guess. Use rule="ut5", with gauss_newton=True if you need fewer points.',
                stacklevel=3,
            )

    def check(self, program: Program) -> None:
        self._covariances(program)
        if not (self.gauss_newton or self._is_automatic):
            rules.check_size(self.rule, program.point_size)

    @property
    def _has_own_points(self) -> bool:
        return bool(self.covariance or self.terminal_covariance)

    @property
    def _is_automatic(self) -> bool:
        """A rule or a covariance that was chosen is used as it is."""
        return self.gauss_newton is None and self.rule == "ut5" and not self._has_own_points

    def _takes_slopes_alone(self, program: Program) -> bool:
        if not self._is_automatic:
            return bool(self.gauss_newton)
        is_too_large = rules.point_count(self.rule, program.point_size) > rules.MAX_POINTS
        is_too_large |= len(program.scenarios) > 0
        return is_too_large or not 1 < _sample_ratio(program) < _PROHIBITIVE_RATIO

    def expansion(self, program: Program, name: str) -> Expansion:
        kernels, is_terminal = program.kernels(name), name.startswith("terminal")
        if not kernels.nonlinear and name != "dynamics":  # no rule would find more than slopes
            return derivatives(program, name, curvature=False)
        if self._is_automatic and len(program.scenarios):  # most of a chain's states are copies
            return derivatives(program, name, curvature=name != "dynamics")
        is_large = len(kernels.used) > _PROHIBITIVE_RATIO
        if self._is_automatic and is_large and name != "dynamics":
            return derivatives(program, name, curvature=True)
        covariance = program.extended_covariance(self._covariances(program)[is_terminal])
        is_scaled = self.covariance is None and not (is_terminal and self.terminal_covariance)
        if name != "dynamics":
            apart = kernels.used - kernels.coupled
            stencil = rule_stencil(self.rule, covariance, kernels.used, apart)
            curvature = Curvature.NONE
        elif self._takes_slopes_alone(program):
            narrowed = covariance * (_SLOPE_NARROWING**2 if is_scaled else 1)
            stencil, curvature = axis_stencil(narrowed), Curvature.NONE
        else:
            axes = frozenset(range(program.point_size))
            stencil = rule_stencil(self.rule, covariance, axes, axes - kernels.nonlinear)
            curvature = Curvature.MATRIX
        sigma = kernels.sigma(curvature)
        return Expansion(sigma=sigma, stencil=stencil, is_scaled=is_scaled, shrinks=True)

    def configure(self, memory: Arena, program: Program) -> None:
        if not self._takes_slopes_alone(program):
            memory.model.value_expansion = arena.SIGMA_POINTS
            if self._is_automatic and (ratio := _sample_ratio(program)) >= _DEAR_RATIO:
                memory.options.gauss_newton_iterations = round(_NEWTON_ITERATIONS * ratio)
        memory.model.has_own_points = self._has_own_points
        memory.options.widest = 0 if self._has_own_points else _DEFAULT_COVARIANCE**-0.5
        program.mailbox.has_fixed_points = self.covariance is not None
        if self.covariance_decay < 1:
            largest = np.max(self._covariances(program))
            memory.options.narrowing = math.sqrt(self.covariance_decay)
            memory.options.least_width = math.sqrt(min(1, self.min_covariance / largest))

    def prepare_warm_steps(self, memory: Arena, program: Program) -> None:
        if self.reuse_curvature and not (self._takes_slopes_alone(program) or self._has_own_points):
            _reuse_curvature(memory, program)

    def _covariances(self, program: Program) -> tuple[Array, Array]:
        """Of a stage and of the last state, both over the user's (x, u)."""
        n, given = program.observed_size, self.covariance or _DEFAULT_COVARIANCE
        stage = validation.square_matrix("covariance", given, n + program.acting_size)
        terminal = np.zeros_like(stage)
        given = stage[:n, :n] if self.terminal_covariance is None else self.terminal_covariance
        terminal[:n, :n] = validation.square_matrix("terminal_covariance", given, n)
        return stage, terminal


@dataclass(frozen=True, kw_only=True, repr=False)
class DDP(Method):
    """Differential dynamic programming, with exact derivatives where the model compiles.

    Args:
        gauss_newton: Leave out the dynamics' second derivatives, which gives iLQR.
        reuse_curvature: In an agent's warm steps on a larger model, renew those for a few stages
            at a time. False renews them all in every pass.
    """

    gauss_newton: bool = False
    reuse_curvature: bool = True
    _checks = _CHECKS

    def expansion(self, program: Program, name: str) -> Expansion:
        is_curved = _is_curved(program, name) or not self.gauss_newton
        return derivatives(program, name, curvature=is_curved)

    def prepare_warm_steps(self, memory: Arena, program: Program) -> None:
        if self.reuse_curvature and not self.gauss_newton:
            _reuse_curvature(memory, program)


@dataclass(frozen=True, kw_only=True, repr=False)
class UDP(Method):
    """Unscented dynamic programming (Manchester and Kuindersma), on the backward dynamics.

    Args:
        spread: How far out the points lie, in units of the value function's ellipsoid. By
            default it follows from the scale of the cost.
    """

    spread: float | None = None
    _checks = _CHECKS

    def expansion(self, program: Program, name: str) -> Expansion:
        if name == "dynamics":
            return slopes(program, name)
        return derivatives(program, name, curvature=_is_curved(program, name))

    def configure(self, memory: Arena, program: Program) -> None:
        if program.is_invertible:
            memory.model.value_expansion, memory.options.spread = arena.UNSCENTED, self.spread or 0
            memory.model.has_own_points = self.spread is not None
            if "backward_dynamics" in program.rules:
                backward = memory.model.backward_dynamics
                kernels = program.kernels("backward_dynamics")
                backward.size = program.state_size
                if isinstance(kernels, CompiledKernels):
                    backward.values = kernels.paired_values()
                else:
                    backward.values = kernels.values()


def _is_curved(program: Program, name: str) -> bool:
    """Whether a Gauss–Newton model takes its curvature. A constraint's is cheap if it compiles."""
    is_compiled = isinstance(program.kernels(name), CompiledKernels)
    return "cost" in name or (is_compiled and name != "dynamics")


def _sample_ratio(program: Program) -> float:
    """UT5's points over those of slopes alone. It pairs just the inputs that enter nonlinearly."""
    count = len(program.kernels("dynamics").nonlinear)
    return 1 + (2 * count * (count - 1) + bool(count)) / (2 * program.point_size)


def _reuse_curvature(memory: Arena, program: Program) -> None:
    """Have warm steps carry the dynamics' curvature along, if that saves much."""
    dynamics, kernels = memory.model.dynamics, program.kernels("dynamics")
    period = _REFRESH_RATIO * dynamics.point_count // (2 * max(len(kernels.nonlinear), 1))
    if dynamics.derivatives and len(kernels.nonlinear) >= _LEAST_NONLINEAR:
        period = _LEAST_PERIOD
    if period >= _LEAST_PERIOD and not program.takes_batches:
        if dynamics.derivatives and isinstance(kernels, CompiledKernels):
            dynamics.flat = kernels.derivatives(curvature=False)
            dynamics.jacobians = kernels.jacobians()
            dynamics.slopes = aligned_zeros(memory.stage.jacobian.size, LANES)
        else:
            dynamics.flat = kernels.sigma(Curvature.NONE)
        memory.curvature.period = min(period, max(program.horizon, 2))
        rows, width = dynamics.nonlinear_end - dynamics.first_nonlinear, len(memory.stage.hessian)
        memory.curvature.stages = aligned_zeros(memory.model.horizon, rows, width)


def checked_method(method: Any) -> Method:
    """The settings that `method` is or names."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f'method must be a name such as "spdp", or SPDP(...), not {method!r}.')
    if method.lower() not in _NAMED:
        raise ValueError(validation.unknown_name("method", method, _NAMED))
    return _NAMED[method.lower()]


_NAMED: dict[str, Method] = {
    "spdp": SPDP(),
    "ddp": DDP(),
    "ilqr": DDP(gauss_newton=True),
    "udp": UDP(),
    "mppi": MPPI(),
    "cem": CEM(),
    "ensemble": EnsembleDP(),
}
