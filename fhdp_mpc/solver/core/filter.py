"""Learns parameters from one-step prediction errors, by a sigma-point Kalman filter.

With the covariance L Lᵀ, the model is run at θ̂ ± √3 Lⱼ, which matches a Gaussian's fourth moment
along each axis. First differences give slopes Z, and second differences add to the noise R.
In the whitened parameters the prior is the identity, so for an error e

    posterior = (I + Z R⁻¹ Zᵀ)⁻¹        θ̂ += L · posterior · Z R⁻¹ e
"""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import ESTIMATED, Arena
from fhdp_mpc.solver.core.algebra import cholesky, solve_definite
from fhdp_mpc.solver.core.native import call_kernel, lanes, native
from fhdp_mpc.solver.core.outside import is_aborted, report
from fhdp_mpc.solver.core.stage import wrap_angles
from fhdp_mpc.solver.records import Vector

_REACH = math.sqrt(3)
# The share of the way back to the prior that the covariance goes each step, so drift is followed.
_FORGETTING = 1e-4
# An error of this many standard deviations is a push; this many in a row are a change.
_GATE = 4.0
_CHANGE_STEPS = 3
# The noise of a transition is learnt too. In scales, it starts here. It forgets at least this fast.
_FIRST_NOISE = 0.005
_LEAST_NOISE = 3e-7
_NOISE_RATE = 0.05


@native
def _natural(arena: Arena, i: int, value: float) -> float:
    return math.exp(min(value, 300.0)) if arena.filter.is_positive[i] else value


@native
def _predict_error(arena: Arena, axis: int, reach: float, error: Vector) -> None:
    """The observation less the prediction, with the parameters `reach` along an axis of L."""
    model, estimates, work = arena.model, arena.filter, arena.filter_scratch
    point, image, parameters = (
        arena.scratch.points[0],
        arena.scratch.images[0],
        model.parameters.rows[0],
    )
    for i in range(estimates.size):
        value = estimates.mean[i] + reach * work.root[i, axis]
        parameters[estimates.columns[i]] = _natural(arena, i, value)
    call_kernel(model.dynamics.values, (parameters, point, 0, image, 0, 1))
    for i in range(model.observed_size):
        error[i] = arena.episode.observation[i] - image[LANES * i]
    wrap_angles(model, error)


@native
def _linearise(arena: Arena) -> bool:
    """Fill `error`, `slopes` and `unexplained`. False if the model is not finite."""
    model, estimates, work = arena.model, arena.filter, arena.filter_scratch
    ahead, behind, total = arena.scratch.vector, arena.scratch.errors, 0.0
    cholesky(work.root, estimates.covariance, estimates.size)
    for i in range(model.point_size):
        lanes(arena.scratch.points)[0, i] = arena.episode.last_point[i]
    _predict_error(arena, 0, 0.0, work.error)
    for i in range(model.observed_size):
        estimates.noise[i] = estimates.noise[i] or (_FIRST_NOISE * arena.scales.slots[i]) ** 2
        work.unexplained[i] = estimates.noise[i]
    for axis in range(estimates.size):
        _predict_error(arena, axis, _REACH, ahead)
        _predict_error(arena, axis, -_REACH, behind)
        for i in range(model.observed_size):
            work.slopes[axis, i] = (behind[i] - ahead[i]) * (0.5 / _REACH)
            work.unexplained[i] += (ahead[i] + behind[i] - 2 * work.error[i]) ** 2 / 18
            total += abs(ahead[i]) + abs(behind[i]) + abs(work.error[i])
    return total < 1e100


@native
def _solve_posterior(arena: Arena) -> bool:
    """`system` becomes (·, posterior · Lᵀ, the whitened step)."""
    size, work = arena.filter.size, arena.filter_scratch
    for row in range(size):
        for column in range(size):
            work.system[row, column] = row == column
            work.system[row, size + column] = work.root[column, row]
        work.system[row, 2 * size] = 0.0
        for i in range(arena.model.observed_size):
            weighted = work.slopes[row, i] / work.unexplained[i]
            for column in range(size):
                work.system[row, column] += weighted * work.slopes[column, i]
            work.system[row, 2 * size] += weighted * work.error[i]
    return solve_definite(work.system, size, 0, 2 * size + 1)


@native
def _is_outlier(arena: Arena) -> bool:
    """`error` becomes what the step would leave of it."""
    size, work, worst = arena.filter.size, arena.filter_scratch, 0.0
    for axis in range(size):
        step = work.system[axis, 2 * size]
        worst = max(worst, step * step)
        for i in range(arena.model.observed_size):
            work.error[i] -= work.slopes[axis, i] * step
    for i in range(arena.model.observed_size):
        worst = max(worst, work.error[i] ** 2 / work.unexplained[i])
    return worst > _GATE**2


@native
def _learn_noise(arena: Arena, ceiling: float) -> None:
    """No error counts for more than `ceiling` times the variance."""
    estimates = arena.filter
    estimates.updates += 1
    rate = max(_NOISE_RATE, 1 / (estimates.updates + 3))
    for i in range(arena.model.observed_size):
        noise = estimates.noise[i]
        noise += rate * (min(arena.filter_scratch.error[i] ** 2, ceiling * noise) - noise)
        estimates.noise[i] = max(noise, (_LEAST_NOISE * arena.scales.slots[i]) ** 2)


@native
def _doubt(arena: Arena) -> None:
    """One outlier is ignored. A run of them means new parameters, or else more noise."""
    estimates = arena.filter
    estimates.outliers += 1
    if estimates.outliers >= _CHANGE_STEPS:
        for i in range(estimates.size):
            for j in range(estimates.size):
                estimates.covariance[i, j] = estimates.prior[i] if i == j else 0.0
    if estimates.outliers <= _CHANGE_STEPS:
        _learn_noise(arena, _GATE**2)
        return
    for i in range(arena.model.observed_size):
        noise = estimates.noise[i]
        estimates.noise[i] = max(noise, min(arena.filter_scratch.error[i] ** 2, 100 * noise))


@native
def _correct(arena: Arena) -> None:
    estimates, work, size = arena.filter, arena.filter_scratch, arena.filter.size
    estimates.outliers = 0
    for i in range(size):
        for axis in range(size):
            estimates.mean[i] += work.root[i, axis] * work.system[axis, 2 * size]
        for j in range(size):
            entry = 0.0
            for axis in range(size):
                entry += work.root[i, axis] * work.system[axis, size + j]
            prior = estimates.prior[i] if i == j else 0.0
            estimates.covariance[i, j] = entry + _FORGETTING * (prior - entry)
    _learn_noise(arena, math.inf)


@native
def learn(arena: Arena) -> None:
    """From the last transition, while the tables are still those of its step."""
    estimates, parameters = arena.filter, arena.model.parameters
    estimates.has_transition = 0
    if _linearise(arena) and _solve_posterior(arena):
        if _is_outlier(arena):
            _doubt(arena)
        else:
            _correct(arena)
    for i in range(estimates.size):
        value = _natural(arena, i, estimates.mean[i])
        for row in range(parameters.last_row + 1):
            parameters.rows[row, estimates.columns[i]] = value
    arena.episode.rules_are_stale = 1
    if arena.options.reports_estimates and not is_aborted(arena):
        report(arena, ESTIMATED)
