"""What the forward and backward passes both need to know about a stage."""

import math

from fhdp_mpc.solver.core.native import Lanes, first_lane, native, splat
from fhdp_mpc.solver.records import Vector
from fhdp_mpc.solver.workspace import Workspace

# Adding this and taking it away again rounds to a whole number.
_ROUNDER = 1.5 * 2.0**52


@native
def parameters_at(ws: Workspace, k: int) -> Vector:
    return ws.parameters[min(ws.clock + k, ws.last_row)]


@native
def whole_turns(angle: Lanes) -> Lanes:
    """The multiple of 2π nearest to `angle`."""
    return (angle * (0.5 / math.pi) + _ROUNDER - _ROUNDER) * (2 * math.pi)


@native
def wrap_angles(ws: Workspace, errors: Vector) -> None:
    """Bring the periodic entries of one state's error into [−π, π]."""
    for angle in range(ws.angle_count):
        errors[ws.angles[angle]] -= first_lane(whole_turns(splat(errors[ws.angles[angle]])))
