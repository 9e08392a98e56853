"""Carries the estimate through a function, by central differences (Nørgaard, Poulsen and Ravn).

With the covariance L Lᵀ, the function g is sampled at w ± √3 Lⱼ, which matches a Gaussian's fourth
moment along each axis. With the changes D₊ and D₋ there,

    slopeⱼ = (D₊ − D₋) / 2√3        bendⱼ = (D₊ + D₋) / 3
    mean = g(w) + ½ Σ bendⱼ          covariance = Σ slopeⱼ slopeⱼᵀ + ½ bendⱼ bendⱼᵀ

A sum of squares cannot be indefinite. A point that would leave the domain stops short, and the
slope is then a secant's. Parameters come first in w, so that only their own axes move them, and
all the other points are one batch. Sample 2j lies ahead on axis j, and 2j + 1 behind.
"""

import math

from fhdp_mpc.solver.arena import Arena, Function
from fhdp_mpc.solver.core.algebra import blocks_in
from fhdp_mpc.solver.core.native import call_kernel, in_lane, lanes, stride
from fhdp_mpc.solver.core.state import wrapped
from fhdp_mpc.solver.records import Vector

_REACH = math.sqrt(3)
_LEAST_REACH = 1e-6
_WIDEST_ANGLE = 1.0  # much farther, and the slope of a sine would vanish or change its sign
_RETREATS = 3


def natural(arena: Arena, i: int, value: float) -> float:
    """A parameter, from its entry of w."""
    return math.exp(min(value, 300.0)) if arena.filter.is_positive[i] else value


def _choose_reaches(arena: Arena, axis: int) -> None:
    """Bounds hold the points only while they hold the estimate: a plant can break them."""
    model, work, first = arena.model, arena.filter_scratch, arena.filter.size
    ahead = behind = widest = _REACH
    for i in range(max(axis - first, 0), model.observed_size):
        step, value = work.root[first + i, axis], arena.filter.mean[first + i]
        below = value - model.limits.rows[0, i]
        above = model.limits.rows[0, model.slot_stride + i] - value
        if arena.sensors.state_periods[i] and abs(step) * widest > _WIDEST_ANGLE:
            widest = _WIDEST_ANGLE / abs(step)
        if 0 <= min(below, above) < _REACH * abs(step):
            ahead = min(ahead, 0.999 * (above if step > 0 else below) / abs(step))
            behind = min(behind, 0.999 * (below if step > 0 else above) / abs(step))
    if ahead + behind < _LEAST_REACH:  # in a corner, either way leads out
        ahead = behind = _REACH
    work.reaches[2 * axis], work.reaches[2 * axis + 1] = min(ahead, widest), -min(behind, widest)


def _evaluate(arena: Arena, function: Function, size: int, first: int, count: int) -> None:
    """Fill `values` for these samples, which share the parameters of the first."""
    model, estimates, work = arena.model, arena.filter, arena.filter_scratch
    parameters, points, images = model.parameters.rows[0], work.points, work.images
    for i in range(estimates.size):
        value = estimates.mean[i] + work.reaches[first] * work.root[i, first // 2]
        parameters[estimates.columns[i]] = natural(arena, i, value)
    lanes(points)[: blocks_in(count), : model.point_size] = arena.episode.last_point[:]
    for k in range(count):
        reach, axis, x = work.reaches[first + k], (first + k) // 2, estimates.size
        in_lane(points, k)[: model.observed_size] = estimates.mean[x:] + reach * work.root[x:, axis]
    arguments = parameters, points, stride(points), images, stride(images), count
    call_kernel(function.values, arguments)
    for k in range(count):
        values = work.values[first + k]
        values[:size] = in_lane(images, k)[:size]
        if work.share < 1:
            start, periods = in_lane(points, k), arena.sensors.state_periods
            values[:size] -= (1 - work.share) * wrapped(values[:] - start[:], periods[:])


def is_tame(values: Vector, size: int) -> bool:
    """Whether they are finite, and their squares too."""
    return sum(abs(values[i]) for i in range(size)) < 1e100


def _retreat(arena: Arena, function: Function, size: int, sample: int, centre: int) -> None:
    """Bring a sample that has no value nearer, and at last to the centre."""
    work = arena.filter_scratch
    for _ in range(_RETREATS):
        work.reaches[sample] *= 0.1
        _evaluate(arena, function, size, sample, 1)
        if is_tame(work.values[sample], size):
            return
    work.reaches[sample] = 0.0
    work.values[sample, :size] = work.values[centre, :size]


def _difference(arena: Arena, axis: int, axes: int, i: int, period: float, column: int) -> None:
    work = arena.filter_scratch
    ahead, behind = work.reaches[2 * axis], -work.reaches[2 * axis + 1]
    rise = work.values[2 * axis, i] - work.values[2 * axes, i]
    fall = work.values[2 * axis + 1, i] - work.values[2 * axes, i]
    span = max(ahead + behind, 1e-100)
    if abs(behind * rise + ahead * fall) > 0.01 * period * span > 0:  # it may wrap its angles
        short_rise, short_fall = wrapped(rise, period), wrapped(fall, period)
        if abs(behind * short_rise + ahead * short_fall) < 0.5 * abs(behind * rise + ahead * fall):
            rise, fall = short_rise, short_fall
    bend = (behind * rise + ahead * fall) * (2 / 3) / span
    work.factor[axis, column] = (rise - fall) / span
    work.factor[axes + axis, column] = bend * math.sqrt(0.5)
    work.expected[i] += 0.5 * bend


def transform(
    arena: Arena, function: Function, size: int, periods: Vector, axes: int, column: int
) -> bool:
    """The first `size` outputs, along the first `axes` axes. False if the centre has no value.

    Their mean goes to `expected`. From `column` on, `factor` gets the slopes and then the bends.
    """
    work, own_calls, centre = arena.filter_scratch, 2 * arena.filter.size, 2 * axes
    for axis in range(axes):
        _choose_reaches(arena, axis)
    work.reaches[centre] = 0.0
    for sample in range(own_calls):
        _evaluate(arena, function, size, sample, 1)
    _evaluate(arena, function, size, own_calls, centre + 1 - own_calls)
    if not is_tame(work.values[centre], size):
        return False
    for sample in range(centre):
        if not is_tame(work.values[sample], size):
            _retreat(arena, function, size, sample, centre)
    for i in range(size):
        work.expected[i] = work.values[centre, i]
        for axis in range(axes):
            _difference(arena, axis, axes, i, periods[i], column + i)
    return True


def publish_parameters(arena: Arena) -> None:
    """Put the estimates in every row of the table."""
    estimates, parameters = arena.filter, arena.model.parameters
    for i in range(estimates.size):
        value = natural(arena, i, estimates.mean[i])
        parameters.rows[: parameters.last_row + 1, estimates.columns[i]] = value
