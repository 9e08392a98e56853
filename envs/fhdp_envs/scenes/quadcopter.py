"""The quadcopter in perspective, over a grid. The floor is for the eye only: nothing hits it."""

from typing import TYPE_CHECKING

import numpy as np

from fhdp_envs.rendering import style
from fhdp_envs.rendering.history import View
from fhdp_envs.scenes.perspective import NEAREST, RIGHT, Camera
from fhdp_envs.scenes.scene import Scene, draw_tube, subdivided
from fhdp_mpc.problem.parameters import Parameters
from fhdp_mpc.problem.validation import Array

if TYPE_CHECKING:
    from fhdp_envs.rendering.canvas import Canvas

# Larger than life, so that the attitude can be read. The first two rotors are the front ones.
HUBS = 0.24 * np.array([(1, 1, 0), (1, -1, 0), (-1, -1, 0), (-1, 1, 0)])
ROTOR_RADIUS = 0.15
GOAL_RADIUS = 0.5
GRID_REACH = 7
TRAIL_STEPS = 60
PUSH_SPEED = 2.0

_TURN = np.linspace(0, 2 * np.pi, 33)
CIRCLE = np.column_stack([np.cos(_TURN), np.sin(_TURN), np.zeros_like(_TURN)])
UP = np.array([0.0, 0.0, 1.0])


class QuadcopterScene(Scene):
    title = "quadcopter"
    gauges = (("thrust", "N"), ("roll", "N m"), ("pitch", "N m"), ("yaw", "N m"))

    def push(self, state: Array, direction: Array) -> Array:
        delta = np.zeros_like(state)
        delta[3:6] = PUSH_SPEED * (direction[0] * RIGHT - direction[1] * UP)
        return delta

    def draw_system(self, canvas: "Canvas", view: View, p: Parameters) -> Array:
        position, goal = view.states[-1, :3], p.goal[:3]
        axes = _body_axes(*view.states[-1, 6:9])
        followed = position + _shortened(view.smoothed(12)[:3] - position, 1.5)
        camera = _camera(position, followed, goal)
        floor = min(min(0.0, goal[2] - 1), followed[2] - 0.6, position[2] - 0.3)

        def on_floor(points: Array) -> Array:
            return points * (1, 1, 0) + floor * UP

        path, tube = subdivided(view.plan[: len(view.tube), :3]), subdivided(view.tube[:, :3])
        draw_tube(canvas, camera.project_path(path), camera.scale(path) * tube.max(axis=1))
        _draw_grid(canvas, camera, on_floor(camera.target))
        shade, below = style.faded(style.INK, 0.16), camera.project(on_floor(position))
        canvas.line(camera.project_path(on_floor(view.plan[:, :3])), style.faded(style.PLAN, 0.3))
        for hub in HUBS:
            rotor = position + (hub + ROTOR_RADIUS * CIRCLE) @ axes
            canvas.polygon(camera.project(on_floor(rotor)), shade)
            canvas.rod(below, camera.project(on_floor(position + hub @ axes)), shade, 3)
        canvas.line([camera.project(position), below], style.GRID)

        _draw_goal(canvas, camera, p.goal, on_floor(goal))
        behind = view.states[::-1][:TRAIL_STEPS, :3]
        canvas.fading_line(camera.project_path(behind), style.faded(style.BODY, 0.8))
        ahead = camera.project_path(view.plan[:, :3])
        canvas.fading_line(ahead, style.PLAN)
        for point in ahead[::2]:
            canvas.disc(point, 2, style.PLAN)

        _draw_craft(canvas, camera, position, axes, self.effort(view)[0], view.now.step)
        label = f"{style.number(float(np.linalg.norm(goal - position)))} m to the goal"
        canvas.text(label, (12, style.SCENE_BOTTOM - 10), style.GOAL)
        return camera.project(position)


def _camera(position: Array, followed: Array, goal: Array) -> Camera:
    """Frame the craft, and the goal too while that leaves the craft large enough to read."""
    target = followed + _shortened((goal - followed) / 2, np.array([3.5, 3.5, 1.2]))
    usual = Camera(target, 4.6 + 1.2 * float(np.linalg.norm(target - followed)))
    return usual.backed_off(np.array([position, 2 * target - followed]))


def _shortened(vector: Array, limits: Array | float) -> Array:
    """`vector`, eased into the ellipsoid with these half-axes."""
    return vector / (1 + np.linalg.norm(vector / limits) ** 6) ** (1 / 6)


def _body_axes(roll: float, pitch: float, yaw: float) -> Array:
    """The craft's forward, left and up in the world frame, one in each row."""
    forward = np.array([np.cos(yaw) * np.cos(pitch), np.sin(yaw) * np.cos(pitch), -np.sin(pitch)])
    level_left = np.array([-np.sin(yaw), np.cos(yaw), 0.0])
    left = np.cos(roll) * level_left + np.sin(roll) * np.cross(forward, level_left)
    return np.array([forward, left, np.cross(forward, left)])


def _draw_grid(canvas: "Canvas", camera: Camera, centre: Array) -> None:
    """Metre squares that fade with their distance from `centre`."""
    marks = np.arange(-GRID_REACH, GRID_REACH + 1)
    corners = np.stack(np.meshgrid(marks, marks, [0]), axis=-1).reshape(-1, 3)
    corners = corners + np.append(np.round(centre[:2]), centre[2])
    ends = np.concatenate([np.stack([corners, corners + side], axis=1) for side in np.eye(3)[:2]])
    strengths = 1.2 * (1 - np.linalg.norm(ends.mean(axis=1) - centre, axis=1) / GRID_REACH)
    seen = (strengths > 0) & (camera.depth(ends) > NEAREST).all(axis=1)
    canvas.segments(camera.project(ends[seen]), style.GRID, strengths[seen])


def _draw_goal(canvas: "Canvas", camera: Camera, goal: Array, foot: Array) -> None:
    centre = goal[:3]
    if min(camera.depth(centre), camera.depth(foot)) < NEAREST + GOAL_RADIUS:
        return
    ghost = style.faded(style.GOAL, 0.4)
    canvas.line(camera.project(foot + 0.15 * CIRCLE), ghost, 1.5)
    canvas.line(camera.project(np.array([foot, centre])), ghost)
    canvas.line(camera.project(centre + GOAL_RADIUS * CIRCLE), style.GOAL, 1.5)
    pointer = GOAL_RADIUS * np.array([(1, 0.18, 0), (1.35, 0, 0), (1, -0.18, 0)])
    canvas.polygon(camera.project(centre + pointer @ _body_axes(0, 0, goal[8])), style.GOAL)
    canvas.disc(camera.project(centre), 3, style.GOAL)


def _draw_craft(
    canvas: "Canvas", camera: Camera, position: Array, axes: Array, thrust: float, step: int
) -> None:
    def seen(body_points: Array) -> Array:
        return camera.project(position + body_points @ axes)

    scale, centre = float(camera.scale(position)), camera.project(position)
    for hub in HUBS:
        canvas.rod(centre, seen(hub), style.INK, 0.04 * scale)
    tail, nose = seen(np.array([(-0.05, 0, 0), (0.07, 0, 0)]))
    canvas.rod(tail, nose, style.INK, 0.13 * scale)
    for index in np.argsort(-camera.depth(position + HUBS @ axes)):
        colour = style.BODY if index < 2 else style.MUTED
        top = HUBS[index] + 0.04 * UP
        rim = seen(top + ROTOR_RADIUS * CIRCLE)
        canvas.rod(seen(HUBS[index]), seen(top), style.INK, 0.05 * scale)
        canvas.polygon(rim, style.faded(colour, 0.3))
        canvas.line(rim, colour, 1.5)
        blade = (5 * step + 3 * index) * (-1) ** index % 16
        canvas.line(rim[[blade, blade + 16]], colour, 1.5)
        canvas.disc(seen(top), 0.022 * scale, style.INK)
    lift = (0.07 + 0.3 * (1 + thrust)) * UP
    canvas.arrow(seen(0.07 * UP), seen(lift), style.CONTROL, 2.5)
