"""The pendulum, beside its phase plane."""

from typing import TYPE_CHECKING

import numpy as np

from fhdp_envs.rendering import style
from fhdp_envs.rendering.history import View
from fhdp_envs.scenes.scene import Scene, draw_tube, hanging, subdivided
from fhdp_mpc.problem.parameters import Parameters
from fhdp_mpc.problem.validation import Array

if TYPE_CHECKING:
    from fhdp_envs.rendering.canvas import Canvas

PIVOT = np.array([146.0, 181.0])
LENGTH = 96
TRAIL_STEPS = 4
PLANE_CENTRE = np.array([380.0, 176.0])
PLANE_HALF_SIZE = np.array([84.0, 96.0])
TOP_RATE = 10.0
PUSH_RATE = 2.0


class PendulumScene(Scene):
    title = "pendulum"
    gauges = (("torque", "N m"),)

    def push(self, state: Array, direction: Array) -> Array:
        return np.array([0.0, PUSH_RATE * direction @ hanging(state[0] + np.pi / 2)])

    def draw_system(self, canvas: "Canvas", view: View, p: Parameters) -> Array:
        _draw_phase_plane(canvas, view, p.goal)
        # The plan spirals outward as it looks ahead, or its swings would hide one another.
        ahead = subdivided(view.plan)[:, 0]
        swung = np.abs(np.diff(ahead, prepend=ahead[:1])).cumsum()
        radii = LENGTH + 36 * np.tanh(swung / 9)[:, np.newaxis]
        draw_tube(canvas, PIVOT + radii * hanging(ahead), LENGTH * subdivided(view.tube)[:, 0])
        canvas.ring(PIVOT, LENGTH, style.faded(style.GRID, 0.6), 1)
        goal = PIVOT + LENGTH * hanging(p.goal[0])
        canvas.rod(PIVOT, goal, style.faded(style.GOAL, 0.2), 6)
        canvas.disc(goal, 18, style.faded(style.GOAL, 0.2))
        canvas.ring(goal, 18, style.GOAL, 1.5)

        canvas.fading_line(PIVOT + radii * hanging(ahead), style.PLAN)
        behind = subdivided(view.states[::-1][:TRAIL_STEPS])[:, 0]
        canvas.fading_line(PIVOT + LENGTH * hanging(behind), style.faded(style.BODY, 0.6), 4)

        angle = view.states[-1, 0]
        bob = PIVOT + LENGTH * hanging(angle)
        canvas.polygon(np.add(PIVOT, [(0, -4), (-15, 20), (15, 20)]), style.GRID)
        _draw_torque(canvas, angle, self.effort(view)[0])
        canvas.rod(PIVOT, bob, style.INK, 6)
        canvas.disc(bob, 14, style.BODY)
        canvas.disc(PIVOT, 7, style.INK)
        canvas.disc(PIVOT, 3, style.BACKGROUND)
        return bob


def _draw_torque(canvas: "Canvas", angle: float, effort: float) -> None:
    if abs(effort) > 0.08:
        arc = PIVOT + 36 * hanging(angle + np.linspace(0, 2 * effort, 20))
        tangent = hanging(angle + 2 * effort + np.sign(effort) * (np.pi / 2 + 0.1))
        canvas.line(arc, style.CONTROL, 3)
        canvas.arrow(arc[-1], arc[-1] + 9 * tangent, style.CONTROL)


def _draw_phase_plane(canvas: "Canvas", view: View, goal: Array) -> None:
    """Angle from 0 to 2π across, so that upright is in the middle, and rate upward."""
    (left, top), (right, bottom) = PLANE_CENTRE - PLANE_HALF_SIZE, PLANE_CENTRE + PLANE_HALF_SIZE
    x, y = PLANE_CENTRE
    for axis in ([(left, y), (right, y)], [(x, top), (x, bottom)]):
        canvas.line(axis, style.faded(style.GRID, 0.6))
    canvas.line(
        [(left, top), (right, top), (right, bottom), (left, bottom), (left, top)], style.GRID
    )
    canvas.text("rate against angle", (x, top - 10), style.MUTED, size=10, align=0.5)
    for label, at in (("0", left), ("π", x), ("2π", right)):
        canvas.text(label, (at, bottom + 10), style.MUTED, size=10, align=0.5)
    canvas.text(f"{TOP_RATE:.0f} rad/s", (left + 4, top + 9), style.MUTED, size=9)

    canvas.ring(_on_plane(goal), 7, style.GOAL, 1.5)
    for states, colour in ((view.plan, style.PLAN), (view.states[::-1][:50], style.BODY)):
        points = _on_plane(subdivided(states, 3))
        ends = np.stack([points[:-1], points[1:]], axis=1)[::-1]
        unbroken = np.abs(ends[:, 0, 0] - ends[:, 1, 0]) < PLANE_HALF_SIZE[0]
        canvas.segments(ends[unbroken], colour, np.linspace(0.2, 1, len(ends))[unbroken], 1.5)
    canvas.disc(_on_plane(view.states[-1]), 4, style.BODY)


def _on_plane(states: Array) -> Array:
    across = states[..., 0] % (2 * np.pi) / np.pi - 1
    down = np.clip(-states[..., 1] / TOP_RATE, -1, 1)
    return PLANE_CENTRE + PLANE_HALF_SIZE * np.stack([across, down], axis=-1)
