"""The scene for a robot's problem: its shapes, and the paths of its tips."""

from typing import TYPE_CHECKING

import numpy as np

from fhdp_envs.rendering import style
from fhdp_envs.rendering.history import View
from fhdp_envs.scenes.scene import Scene
from fhdp_mpc.extras import require_extra
from fhdp_mpc.problem.parameters import Parameters
from fhdp_mpc.problem.problem import Problem, has_goal
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.robots.figure import Figure
from fhdp_mpc.robots.robot import robot_of

if TYPE_CHECKING:
    from fhdp_envs.rendering.canvas import Canvas
    from fhdp_envs.rendering.studio import Studio

TRAIL_STEPS = 60
MOST_SEGMENTS = 60
FOLLOWING_STEPS = 25


class RobotScene(Scene):
    title = "robot"
    can_be_pushed = False
    _studio: "Studio | None" = None

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        robot = robot_of(problem)
        assert robot is not None
        self._figure, self._nq = Figure(robot._description), robot.nq

    def draw_system(self, canvas: "Canvas", view: View, p: Parameters) -> Array:
        figure, corner = self._figure, (0, style.SCENE_TOP)
        if self._studio is None:
            require_extra("mujoco", extra="mujoco", purpose="Drawing a robot")
            from fhdp_envs.rendering.studio import Studio

            self._studio = Studio(figure.shapes, figure.link_count, figure.reach)
        trail, plan = view.states[-TRAIL_STEPS:], view.plan
        plan = plan[:: len(plan) // (MOST_SEGMENTS + 1) + 1]
        for states, colour, width in ((trail, style.BODY, 0.003), (plan, style.PLAN, 0.005)):
            for path in zip(*(figure.tips(state[: self._nq]) for state in states), strict=True):
                self._studio.add_path(np.array(path), colour, width)
        goals = [p.target] if np.shape(getattr(p, "target", 0)) == (3,) else []
        if has_goal(self.problem):
            goals += figure.tips(p.goal[: self._nq])
        for goal in goals:
            self._studio.add_dot(goal, style.GOAL, 0.016)
        centre = figure.centre(view.smoothed(FOLLOWING_STEPS)[: self._nq], view.states[-1])
        canvas.image(corner, self._studio.picture(figure.poses(view.states[-1]), centre))
        return np.array([style.WIDTH, style.HEIGHT + style.SCENE_TOP]) / 2

    def close(self) -> None:
        if self._studio is not None:
            self._studio.close()
            self._studio = None
