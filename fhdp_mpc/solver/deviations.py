"""How far the closed loop will stray from a plan: the spread that an agent with `risk` predicts.

Away from its limits, the agent acts as the plan's linear-quadratic regulator does. It steers its
estimate, whose error adds to the spread. Near a limit it does more, and holds the state within it.
"""

from collections.abc import Callable

import numpy as np

from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import arena
from fhdp_mpc.solver.solver import Solver


def predict_deviations(solver: Solver, slacks: Array | None) -> Callable[[], Array | None]:
    """What works them out later, from a copy of the model. `slacks` are laid out as margins are."""
    memory, program = solver.memory, solver.program
    if slacks is None or memory.plan.cost == np.inf:
        return lambda: None
    solver.run(arena.LINEARISE)
    if (memory.risk.linearised < 0).any():
        return lambda: None
    # All is in scales. The estimate is of `first` parameters, and then of the states.
    n, m, first = program.state_size, program.point_size, memory.filter.size
    stored, sizes, stages = memory.subproblem, memory.scales.slots[:m].copy(), memory.model.period
    jacobians = stored.jacobians[: stages - 1, :n, :m] * sizes / sizes[:n, None]
    hessians = stored.hessians[:stages, :m, :m] * np.outer(sizes, sizes)
    by_parameters = memory.risk.parameter_slopes[:stages, :, :n].swapaxes(1, 2) / sizes[:n, None]
    noise = memory.risk.noise[:n, :n] / np.outer(sizes[:n], sizes[:n])
    size, units = first + program.observed_size, np.r_[np.ones(first), sizes[:n]]
    covariance, holds = np.zeros((first + n, first + n)), _holds(solver, slacks)
    if memory.sensors.count:
        covariance[:size, :size] = memory.filter.covariance[:size, :size]
    delay = memory.model.delay

    def predicted(error: Array, k: int) -> Array:
        step = np.eye(first + n)
        step[first:] = np.hstack([by_parameters[k], jacobians[k, :, :n]])
        return step @ error @ step.T + np.pad(noise, (first, 0))

    def deviations() -> Array:
        error = covariance / np.outer(units, units)
        for _ in range(delay):
            error = predicted(error, 0)
        unknown, doubt = error[first:, first:], error[:first, :first]
        known, drift, spreads = np.zeros((n, n)), np.zeros((n, first)), [unknown]
        for k, gain in enumerate(_gains(jacobians, hessians)):
            (a, b), slopes = np.hsplit(jacobians[k], [n]), by_parameters[k]
            # What the next reading reveals, besides a parameter's error, which lasts.
            news = predicted(error, k)[first:, first:] - unknown - slopes @ doubt @ slopes.T
            values, axes = np.linalg.eigh(news)
            closed = a - b @ gain
            known = closed @ known @ closed.T + axes * values.clip(0) @ axes.T
            drift = closed @ drift + slopes
            spreads.append(known + unknown + drift @ doubt @ drift.T)
        for k, slopes, least, most in holds:
            along = spreads[k] @ slopes
            if (variance := slopes @ along) > 0:
                held = np.clip(variance, least**2, most**2)
                spreads[k] = spreads[k] + (held / variance - 1) * np.outer(along, along) / variance
        variances = np.diagonal(spreads, axis1=1, axis2=2).clip(0)
        variances[1:] = variances[1:].clip(np.diag(noise))
        return (np.sqrt(variances) * sizes[:n])[:, : size - first]

    return deviations


def _holds(solver: Solver, slacks: Array) -> list[tuple[int, Array, float, float]]:
    """Of each limit on states with a margin: its stage, slopes, and two bounds on a deviation."""
    memory, program, holds = solver.memory, solver.program, []
    n, m, margins = program.state_size, program.point_size, memory.model.margins
    for k, column in np.argwhere(margins[: memory.model.period] > 0):  # of the first scenario
        slot, margin = column % program.slot_stride, margins[k, column]
        row = slot - m - (program.output_size if k == program.stage_count else 0)
        slopes = np.eye(m)[slot] if slot < m else memory.subproblem.output_jacobians[k, row]
        if not slopes[n:m].any():
            slack = max(slacks[k, column], margin)
            bounds = np.array([max(2 * margin - slack, 0), slack]) / memory.risk.quantile
            holds.append((k, slopes[:n] * memory.scales.slots[:n], *bounds))
    return holds


def _gains(jacobians: Array, hessians: Array) -> list[Array]:
    n, gains = jacobians.shape[1], []
    value = hessians[-1, :n, :n]
    for jacobian, hessian in zip(jacobians[::-1], hessians[-2::-1], strict=True):
        q = hessian + jacobian.T @ value @ jacobian
        gains.append(np.linalg.pinv(q[n:, n:], hermitian=True) @ q[n:, :n])
        value = q[:n, :n] - q[:n, n:] @ gains[-1]
        value = (value + value.T) / 2
    return gains[::-1]
