"""The difference of two states, and the state that a step leads to. Angles count modulo 2π."""

import math

from fhdp_mpc.solver.arena import Model
from fhdp_mpc.solver.core.native import Lanes, lane_of, lanes, native, splat
from fhdp_mpc.solver.records import Matrix, Vector

# Adding this and taking it away again rounds to a whole number.
_ROUNDER = 1.5 * 2.0**52


@native
def _whole_turns(angle: Lanes) -> Lanes:
    """The multiple of 2π nearest to `angle`."""
    return (angle * (0.5 / math.pi) + _ROUNDER - _ROUNDER) * (2 * math.pi)


@native
def wrapped(difference: float, period: float) -> float:
    """Within half a period of 0. A period of 0 stands for none."""
    if not period:
        return difference
    ratio = period / (2 * math.pi)
    return difference - ratio * lane_of(_whole_turns(splat(difference / ratio)), 0)


@native
def is_angle(model: Model, i: int) -> bool:
    found = False
    for angle in range(model.angle_count):
        found |= model.angles[angle] == i
    return found


@native
def entry_difference(entry: Lanes, reference: float, is_periodic: bool) -> Lanes:
    """`difference` of one entry, for loops that take a state apart."""
    error = entry - reference
    return error - _whole_turns(error) if is_periodic else error


@native
def differences(model: Model, errors: Vector, points: Vector, reference: Vector, size: int) -> None:
    """`difference` for a block of points, with one in each lane."""
    for i in range(size):
        lanes(errors)[i] = lanes(points)[i] - reference[i]
    for angle in range(model.angle_count):
        lanes(errors)[model.angles[angle]] -= _whole_turns(lanes(errors)[model.angles[angle]])


@native
def difference(model: Model, errors: Vector, point: Vector, reference: Vector, size: int) -> None:
    """errors = point ⊖ reference, the shortest way round, for a state or a whole point."""
    for i in range(size):
        errors[i] = point[i] - reference[i]
    for angle in range(model.angle_count):
        errors[model.angles[angle]] -= lane_of(_whole_turns(splat(errors[model.angles[angle]])), 0)


@native
def retract(model: Model, state: Vector, step: Vector, size: int) -> None:
    """state = state ⊕ step. Angles are left unwrapped, so that a path stays continuous."""
    for i in range(size):
        state[i] += step[i]


@native
def align(model: Model, path: Matrix, start: Vector) -> None:
    """Write a path of states so that its first one's plain difference from `start` is ⊖."""
    for angle in range(model.angle_count):
        i = model.angles[angle]
        turns = lane_of(_whole_turns(splat(start[i] - path[0, i])), 0)
        if turns:
            for k in range(model.horizon + 1):
                path[k, i] += turns
