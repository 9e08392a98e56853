"""The difference of two states, and the state that a step leads to.

Angles count modulo 2π. A quaternion q keeps its four entries, which the dynamics normalise, and
stands for the same as −q. Its error from a goal g is ±g* ⊗ q − 1, with the sign that is nearer.
"""

import math

from fhdp_mpc.solver.arena import Model, Stage
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import blocks_in
from fhdp_mpc.solver.core.native import (
    Entry,
    Lanes,
    Tile,
    clip,
    lane_of,
    lanes,
    splat,
    tail,
)
from fhdp_mpc.solver.core.stage import has_cost_function
from fhdp_mpc.solver.records import Matrix, Vector

# Adding this and taking it away again rounds to a whole number.
_ROUNDER = 1.5 * 2.0**52


def _whole_turns(angle: Lanes) -> Lanes:
    """The multiple of 2π nearest to `angle`."""
    return (angle * (0.5 / math.pi) + _ROUNDER - _ROUNDER) * (2 * math.pi)


def wrapped(difference: Entry, period: Entry) -> Entry:
    """Within half a period of 0. A period of 0 stands for none."""
    if not period:
        return difference
    ratio = period / (2 * math.pi)
    return difference - ratio * lane_of(_whole_turns(splat(difference / ratio)), 0)


def is_angle(model: Model, i: int) -> bool:
    found = False
    for angle in range(model.angle_count):
        found |= model.angles[angle] == i
    return found


def entry_difference(entry: Lanes, reference: float, is_periodic: bool) -> Lanes:
    """`difference` of one entry, for loops that take a state apart."""
    error = entry - reference
    return error - _whole_turns(error) if is_periodic else error


def overlap(first: int, left: Vector, right: Vector) -> float:
    """The dot product of the quaternions that start there."""
    total = 0.0
    for i in range(first, first + 4):
        total += left[i] * right[i]
    return total


def _product(left: Vector, scalar: float, vector: float, right: Tile) -> Tile:
    """left ⊗ right, with a factor on each part of `left`: (1, −1) conjugates it."""
    w, x, y, z = scalar * left[0], vector * left[1], vector * left[2], vector * left[3]
    a, b, c, d = right
    return (
        w * a - x * b - y * c - z * d,
        w * b + x * a + y * d - z * c,
        w * c - x * d + y * a + z * b,
        w * d + x * c - y * b + z * a,
    )


def multiply_quaternion(left: Vector, scalar: float, vector: float, right: Vector) -> None:
    """`_product` in place, on four plain numbers."""
    entries = splat(right[0]), splat(right[1]), splat(right[2]), splat(right[3])
    a, b, c, d = _product(left, scalar, vector, entries)
    right[0], right[1] = lane_of(a, 0), lane_of(b, 0)
    right[2], right[3] = lane_of(c, 0), lane_of(d, 0)


def goal_errors(model: Model, errors: Vector, points: Vector, goal: Vector, size: int) -> None:
    """`goal_error` for a block of points, with one in each lane."""
    out, own = lanes(errors), lanes(points)
    for i in range(size):
        out[i] = own[i] - goal[i]
    for number in range(model.quaternion_count):
        i = model.quaternions[number]
        a, b, c, d = _product(
            tail(goal, i), 1.0, -1.0, (own[i], own[i + 1], own[i + 2], own[i + 3])
        )
        sign = 1.0 + 2.0 * clip(a * 1e300, -1.0, 0.0)
        out[i], out[i + 1] = sign * a - overlap(i, goal, goal), sign * b
        out[i + 2], out[i + 3] = sign * c, sign * d
    for angle in range(model.angle_count):
        lanes(errors)[model.angles[angle]] -= _whole_turns(lanes(errors)[model.angles[angle]])


def choose_signs(model: Model, state: Vector, reference: Vector) -> None:
    """Give each quaternion of a state the sign that is nearer to the reference's."""
    for number in range(model.quaternion_count):
        first = model.quaternions[number]
        if overlap(first, state, reference) < 0:
            for i in range(first, first + 4):
                state[i] = -state[i]


def is_valid(model: Model, state: Vector) -> bool:
    """Whether the user's states are finite, and no quaternion is zero."""
    is_good = True
    for i in range(model.observed_size):
        is_good &= math.isfinite(state[i])
    for number in range(model.quaternion_count):
        is_good &= overlap(model.quaternions[number], state, state) > 0
    return is_good


def difference(model: Model, errors: Vector, point: Vector, reference: Vector, size: int) -> None:
    """errors = point ⊖ reference, the shortest way round, for a state or a whole point."""
    errors[:size] = point[:size] - reference[:size]
    for number in range(model.quaternion_count):
        i = model.quaternions[number]
        if overlap(i, point, reference) < 0:
            errors[i : i + 4] = -point[i : i + 4] - reference[i : i + 4]
    for angle in range(model.angle_count):
        errors[model.angles[angle]] -= lane_of(_whole_turns(splat(errors[model.angles[angle]])), 0)


def differences(model: Model, errors: Vector, states: Vector, reference: Vector) -> None:
    """`difference` for a block of states, with one in each lane."""
    out, own = lanes(errors), lanes(states)
    for i in range(model.state_size):
        out[i] = entry_difference(own[i], reference[i], is_angle(model, i))
    for number in range(model.quaternion_count):
        first, overlap = model.quaternions[number], splat(0.0)
        for i in range(first, first + 4):
            overlap += own[i] * reference[i]
        for i in range(first, first + 4):
            out[i] += 2.0 * clip(overlap * 1e300, -1.0, 0.0) * own[i]


def goal_error(model: Model, errors: Vector, point: Vector, goal: Vector, size: int) -> None:
    """`difference`, with that of each quaternion in the goal's own axes."""
    difference(model, errors, point, goal, size)
    for number in range(model.quaternion_count):
        first = model.quaternions[number]
        multiply_quaternion(tail(goal, first), 1.0, -1.0, tail(errors, first))


def pull_back(model: Model, stage: Stage, goal: Vector) -> None:
    """Turn a `gradient` and a `hessian` by `goal_error` into those by the point."""
    rows = lanes(stage.hessian)
    for number in range(model.quaternion_count):
        i = model.quaternions[number]
        own, sign = tail(goal, i), -1.0 if overlap(i, stage.centre, goal) < 0 else 1.0
        multiply_quaternion(own, sign, sign, tail(stage.gradient, i))
        for j in range(blocks_in(model.point_size)):
            tile = rows[i, j], rows[i + 1, j], rows[i + 2, j], rows[i + 3, j]
            rows[i, j], rows[i + 1, j], rows[i + 2, j], rows[i + 3, j] = _product(
                own, sign, sign, tile
            )
        for j in range(model.point_size):
            multiply_quaternion(own, sign, sign, tail(stage.hessian[j], i))


def retract(model: Model, state: Vector, step: Vector, size: int) -> None:
    """state = state ⊕ step. Angles are left unwrapped, so that a path stays continuous."""
    for i in range(size):
        state[i] += step[i]
    for number in range(model.quaternion_count):
        first = model.quaternions[number]
        length = math.sqrt(overlap(first, state, state)) or 1.0
        for i in range(first, first + 4):
            state[i] /= length


def join_signs(model: Model, path: Matrix, start: Vector) -> None:
    """Choose the signs along a path so that its quaternions go on from those of `start`."""
    for k in range(model.horizon + 1 if model.quaternion_count else 0):
        choose_signs(model, path[k], path[k - 1] if k else start)


def count_turns(model: Model, state: Vector, path: Matrix) -> None:
    """Put an angle on the predicted turn, if a function or a bound could tell turns apart."""
    is_read = has_cost_function(model)
    is_read = is_read or model.outputs.values != 0 or model.terminal_outputs.values != 0
    for angle in range(model.angle_count):
        i, limits = model.angles[angle], model.limits.rows[0]
        is_bounded = limits[i] > -math.inf or limits[model.slot_stride + i] < math.inf
        # A path that an outlier has flung through many turns a step says nothing of them.
        is_sane = abs(path[1, i] - path[0, i]) < tuning.SCALE_SLACK * math.pi
        if (is_read or is_bounded) and is_sane and abs(path[0, i]) * tuning.NEGLIGIBLE < 1:
            state[i] -= lane_of(_whole_turns(splat(state[i] - path[0, i])), 0)


def align(model: Model, path: Matrix, start: Vector) -> None:
    """Write a path of states so that its first one's plain difference from `start` is ⊖."""
    for angle in range(model.angle_count):
        i = model.angles[angle]
        turns = lane_of(_whole_turns(splat(start[i] - path[0, i])), 0)
        if turns and math.isfinite(turns):
            for k in range(model.horizon + 1):
                path[k, i] += turns
