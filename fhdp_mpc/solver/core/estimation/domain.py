"""Keeps the estimate of the state where the model has values, as at the bottom of a tank."""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import Arena, Function
from fhdp_mpc.solver.core.estimation.points import publish_parameters
from fhdp_mpc.solver.core.native import call_kernel, lanes, tail
from fhdp_mpc.solver.core.outside import is_aborted
from fhdp_mpc.solver.records import Vector

_HALVINGS = 8


def _has_value(arena: Arena, function: Function, state: Vector) -> bool:
    model, point, image = arena.model, arena.filter_scratch.points, arena.filter_scratch.images
    if not function.values:
        return True
    lanes(point)[0, : model.point_size] = arena.episode.last_point[:]
    lanes(point)[0, : model.observed_size] = state[:]
    call_kernel(function.values, (model.parameters.rows[0], point, 0, image, 0, 1))
    return all(math.isfinite(image[0, LANES * i]) for i in range(function.size))


def _is_inside(arena: Arena, state: Vector) -> bool:
    model = arena.model
    return _has_value(arena, model.dynamics, state) and _has_value(arena, model.measurement, state)


def keep_in_domain(arena: Arena) -> None:
    """An estimate outside it goes within the bounds, or else back towards the last estimate.

    One that only breaks a bound is left alone, since the plant may have broken it too.
    """
    model, state = arena.model, tail(arena.filter.mean, arena.filter.size)
    publish_parameters(arena)
    if _is_inside(arena, state) or is_aborted(arena):
        return
    limits, good = model.limits.rows[0], arena.filter_scratch.expected
    for i in range(model.observed_size):
        state[i] = min(max(state[i], limits[i]), limits[model.slot_stride + i])
        good[i] = arena.episode.last_point[i]
    if _is_inside(arena, state) or not _is_inside(arena, good):
        return
    for i in range(model.observed_size):  # one by one, so that no state holds back the others
        last, move = good[i], state[i] - good[i]
        for halvings in range(_HALVINGS + 1):
            good[i] = last + move if halvings < _HALVINGS else last
            if _is_inside(arena, good):
                break
            move *= 0.5
        state[i] = good[i]
