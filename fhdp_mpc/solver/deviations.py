"""How far the closed loop will stray from a plan: the spread that an agent with `risk` predicts.

Away from its limits, the agent acts as the plan's linear-quadratic regulator does. It steers its
estimate, whose error adds to the spread. Near a limit it does more, and holds the state within it.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import arena
from fhdp_mpc.solver.solver import Solver


@dataclass(frozen=True)
class _Linearised:
    """A plan's model by stage, with z in scales. The estimate w is of parameters, then states."""

    jacobians: Array
    hessians: Array
    parameter_slopes: Array
    noise: Array
    covariance: Array  # of w
    delay: int
    limits: list[tuple[int, Array, float, float]]  # stage, slopes, and two bounds on a deviation

    def deviations(self) -> Array:
        n, first, error = len(self.noise), self.parameter_slopes.shape[2], self.covariance
        for _ in range(self.delay):
            error = self._predicted(error, 0)
        unknown, doubt = error[first:, first:], error[:first, :first]
        known, drift, spreads = np.zeros((n, n)), np.zeros((n, first)), [unknown]
        for k, gain in enumerate(self._gains()):
            (a, b), slopes = np.hsplit(self.jacobians[k], [n]), self.parameter_slopes[k]
            # What the next reading reveals, besides a parameter's error, which lasts.
            news = self._predicted(error, k)[first:, first:] - unknown - slopes @ doubt @ slopes.T
            values, axes = np.linalg.eigh(news)
            closed = a - b @ gain
            known = closed @ known @ closed.T + axes * values.clip(0) @ axes.T
            drift = closed @ drift + slopes
            spreads.append(known + unknown + drift @ doubt @ drift.T)
        for k, slopes, least, most in self.limits:
            along = spreads[k] @ slopes
            if (variance := slopes @ along) > 0:
                held = np.clip(variance, least**2, most**2)
                spreads[k] = spreads[k] + (held / variance - 1) * np.outer(along, along) / variance
        variances = np.diagonal(spreads, axis1=1, axis2=2).clip(0)
        variances[1:] = variances[1:].clip(np.diag(self.noise))
        return np.sqrt(variances)

    def _predicted(self, error: Array, k: int) -> Array:
        n, step = len(self.noise), np.eye(len(error))
        step[-n:] = np.hstack([self.parameter_slopes[k], self.jacobians[k, :, :n]])
        return step @ error @ step.T + np.pad(self.noise, (len(error) - n, 0))

    def _gains(self) -> list[Array]:
        n, gains = len(self.noise), []
        value = self.hessians[-1, :n, :n]
        for jacobian, hessian in zip(self.jacobians[::-1], self.hessians[-2::-1], strict=True):
            q = hessian + jacobian.T @ value @ jacobian
            gains.append(np.linalg.pinv(q[n:, n:], hermitian=True) @ q[n:, :n])
            value = q[:n, :n] - q[:n, n:] @ gains[-1]
            value = (value + value.T) / 2
        return gains[::-1]


def predict_deviations(solver: Solver, slacks: Array | None) -> Callable[[], Array] | None:
    """What works them out later, from a copy of the model. `slacks` are laid out as margins are."""
    memory, program = solver.memory, solver.program
    if slacks is None or memory.plan.cost == np.inf:
        return None
    solver.run(arena.LINEARISE)
    if (memory.risk.linearised < 0).any():
        return None
    n, m, first = program.state_size, program.point_size, memory.filter.size
    stored, sizes, margins = memory.subproblem, memory.scales.slots[:m], memory.model.margins
    limits, stages = [], memory.model.period  # of the first scenario
    for k, column in np.argwhere(margins[:stages] > 0):
        slot, margin = column % program.slot_stride, margins[k, column]
        row = slot - m - (program.output_size if k == program.stage_count else 0)
        slopes = np.eye(m)[slot] if slot < m else stored.output_jacobians[k, row]
        if not slopes[n:m].any():
            slack = max(slacks[k, column], margin)
            bounds = np.array([max(2 * margin - slack, 0), slack]) / memory.risk.quantile
            limits.append((k, slopes[:n] * sizes[:n], *bounds))
    known, units = first + program.observed_size, np.r_[np.ones(first), sizes[:n]]
    covariance, noise = np.zeros((first + n, first + n)), memory.risk.noise[:n, :n]
    if memory.sensors.count:
        covariance[:known, :known] = memory.filter.covariance[:known, :known]
    model = _Linearised(
        jacobians=stored.jacobians[: stages - 1, :n, :m] * sizes / sizes[:n, None],
        hessians=stored.hessians[:stages, :m, :m] * np.outer(sizes, sizes),
        parameter_slopes=memory.risk.parameter_slopes[:stages, :, :n].swapaxes(1, 2)
        / sizes[:n, None],
        noise=noise / np.outer(sizes[:n], sizes[:n]),
        covariance=covariance / np.outer(units, units),
        delay=memory.model.delay,
        limits=limits,
    )
    return functools.partial(_in_units, model, sizes[: program.observed_size].copy())


def _in_units(model: _Linearised, sizes: Array) -> Array:
    return model.deviations()[:, : len(sizes)] * sizes
