"""The cart-pole from the side, with a camera that follows the cart."""

import math
from typing import TYPE_CHECKING

import numpy as np

from fhdp_envs.rendering import style
from fhdp_envs.rendering.history import View
from fhdp_envs.scenes.scene import Scene, draw_tube, hanging, subdivided
from fhdp_mpc.problem.parameters import Parameters
from fhdp_mpc.problem.validation import Array

if TYPE_CHECKING:
    from fhdp_envs.rendering.canvas import Canvas

PIVOT_HEIGHT = 178
RAIL_HEIGHT = PIVOT_HEIGHT + 24
POLE_PIXELS = 92
MAX_PIXELS_PER_METRE = 240
CAMERA_SLACK = 125  # pixels that the cart may stray from the middle
TRAIL_STEPS = 8
PUSH_SPEED, PUSH_RATE = 0.4, 0.8


class CartPoleScene(Scene):
    title = "cart-pole"
    gauges = (("force", "N"),)

    def push(self, state: Array, direction: Array) -> Array:
        swing = direction @ hanging(state[1] + np.pi / 2)
        return np.array([0.0, 0.0, PUSH_SPEED * direction[0], PUSH_RATE * swing])

    def draw_system(self, canvas: "Canvas", view: View, p: Parameters) -> Array:
        scale = min(POLE_PIXELS / p.pole_length, MAX_PIXELS_PER_METRE)
        state, slack = view.states[-1], CAMERA_SLACK / scale
        camera = state[0] + slack * math.tanh((view.smoothed(25)[0] - state[0]) / slack)

        def pivot(states: Array) -> Array:
            across = style.WIDTH / 2 + scale * (states[..., 0] - camera)
            return np.stack([across, np.full_like(across, PIVOT_HEIGHT)], axis=-1)

        def tip(states: Array) -> Array:
            return pivot(states) + scale * p.pole_length * hanging(states[..., 1])

        tube = subdivided(view.tube)
        radii = scale * np.hypot(tube[:, 0], p.pole_length * tube[:, 1])
        draw_tube(canvas, tip(subdivided(view.plan)), radii)
        _draw_rail(canvas, camera, scale)
        _draw_goal(canvas, pivot(p.goal), tip(p.goal), abs(p.goal[0] - state[0]))
        behind = subdivided(view.states[::-1][:TRAIL_STEPS])
        canvas.fading_line(tip(behind), style.faded(style.BODY, 0.6), 2.5)
        canvas.fading_line(tip(subdivided(view.plan)), style.PLAN)
        for point in tip(view.plan):
            canvas.disc(point, 2, style.PLAN)

        _draw_cart(canvas, pivot(state), scale * state[0], self.effort(view)[0])
        canvas.rod(pivot(state), tip(state), style.BACKGROUND, 8)
        canvas.rod(pivot(state), tip(state), style.INK, 5)
        canvas.disc(tip(state), 11, style.BODY)
        canvas.disc(pivot(state), 6, style.INK)
        canvas.disc(pivot(state), 2.5, style.BACKGROUND)
        return tip(state)


def _draw_rail(canvas: "Canvas", camera: float, scale: float) -> None:
    spacing = 10.0 ** math.ceil(math.log10(60 / scale)) / 4
    reach = style.WIDTH / 2 / scale
    for mark in range(math.floor((camera - reach) / spacing), int((camera + reach) / spacing) + 2):
        x = style.WIDTH / 2 + scale * (mark * spacing - camera)
        canvas.line([(x, RAIL_HEIGHT), (x, RAIL_HEIGHT + 8)], style.GRID)
        if mark % 4 == 0:
            canvas.line([(x, style.SCENE_TOP), (x, 286)], style.faded(style.GRID, 0.45))
            label = f"{mark * spacing:g} m".replace("-", "−")
            canvas.text(label, (x, 295), style.MUTED, size=10, align=0.5)
    canvas.box((0, RAIL_HEIGHT), (style.WIDTH, 3), style.GRID)


def _draw_goal(canvas: "Canvas", pivot: Array, tip: Array, distance: float) -> None:
    ghost = style.faded(style.GOAL, 0.2)
    canvas.box(np.add(pivot, (-34, -13)), (68, 28), ghost, rounding=5)
    canvas.rod(pivot, tip, ghost, 5)
    canvas.disc(tip, 15, ghost)
    canvas.ring(tip, 15, style.GOAL, 1.5)
    if not 0 <= pivot[0] <= style.WIDTH:
        right = float(pivot[0] > 0)
        edge, inward = right * style.WIDTH, 1 - 2 * right
        canvas.arrow((edge + 30 * inward, 60), (edge + 10 * inward, 60), style.GOAL)
        label = f"goal {style.number(distance, 1)} m"
        canvas.text(label, (edge + 36 * inward, 60), style.GOAL, align=right)


def _draw_cart(canvas: "Canvas", pivot: Array, travelled: float, effort: float) -> None:
    if abs(effort) > 0.03:
        side = np.add(pivot, (math.copysign(37, effort), 0))
        canvas.arrow(side, np.add(side, (60 * effort, 0)), style.CONTROL, 4)
    canvas.box(np.add(pivot, (-34, -13)), (68, 28), style.MUTED, rounding=5)
    spoke = 4.5 * hanging(-travelled / 8)
    for offset in (-20, 20):
        axle = np.add(pivot, (offset, 16))
        canvas.disc(axle, 8, style.INK)
        canvas.line([axle - spoke, axle + spoke], style.GRID, 1.5)
