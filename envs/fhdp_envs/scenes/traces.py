"""The scene for any problem: its states and controls against time."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fhdp_envs.rendering import style
from fhdp_envs.rendering.history import FAR, View
from fhdp_envs.scenes.scene import Scene
from fhdp_mpc.lowering.steps import rows_of
from fhdp_mpc.problem.costs import state_difference
from fhdp_mpc.problem.parameters import Parameters
from fhdp_mpc.problem.problem import has_goal
from fhdp_mpc.problem.validation import Array

if TYPE_CHECKING:
    from fhdp_envs.rendering.canvas import Canvas

MAX_STATES, MAX_CONTROLS = 12, 4
STEPS_BEHIND, MAX_STEPS_AHEAD = 60, 100
GAP = 6


@dataclass(frozen=True)
class Trace:
    """One chart. Each curve is rows of (steps from now, value)."""

    name: str
    colour: style.Colour
    past: Array
    plan: Array
    goal: Array
    limits: list[float]
    tube: Array  # its outline


class TracesScene(Scene):
    title = "states and controls"
    moves_between_steps = False
    can_be_pushed = False

    def draw_system(self, canvas: "Canvas", view: View, p: Parameters) -> Array:
        ahead = min(self.problem.horizon, MAX_STEPS_AHEAD)
        traces = self._state_traces(view, ahead) + self._control_traces(view)
        columns = 1 if len(traces) <= 5 else 2
        rows = math.ceil(len(traces) / columns)
        room = np.array([style.WIDTH, style.HEIGHT - style.SCENE_TOP]) - GAP
        pitch = room / (columns, rows)
        for index, trace in enumerate(traces):
            corner = (GAP, style.SCENE_TOP + GAP) + pitch * divmod(index, rows)
            _draw_chart(canvas, trace, corner, pitch - GAP, ahead)
        return room / 2

    def _state_traces(self, view: View, ahead: int) -> list[Trace]:
        problem, present = self.problem, view.states[-1]
        times = np.array([moment.step - view.now.step for moment in view.moments])
        recent = times >= -STEPS_BEHIND
        plan_times, plan = self._aligned_plan(view, ahead)
        tube = view.tube[: len(plan)]
        edge_times, middle = plan_times[: len(tube)], plan[: len(tube)]
        edges = np.vstack([middle + tube, (middle - tube)[::-1]])
        goal_times, goals = np.arange(-STEPS_BEHIND, ahead + 1), view.states[:0]
        if has_goal(problem):
            table = rows_of(problem, "goal")
            goals = table[np.clip(view.now.step + goal_times, 0, len(table) - 1)]
            goals = goals + self._whole_turns(goals[STEPS_BEHIND], present)
        return [
            Trace(
                f"x[{index}]",
                style.BODY,
                np.column_stack([times, view.states[:, index]])[recent],
                np.column_stack([plan_times, plan[:, index]]),
                np.column_stack([goal_times[: len(goals)], goals[:, index]]),
                _finite_limits(problem.state_bounds, index),
                np.column_stack([np.r_[edge_times, edge_times[::-1]], edges[:, index]]),
            )
            for index in range(min(problem.state_size, MAX_STATES))
        ]

    def _control_traces(self, view: View) -> list[Trace]:
        # A control is held through the step that ends at its moment.
        held = [
            (moment.step - view.now.step + end, *moment.control.clip(-FAR, FAR))
            for moment in view.moments
            if moment.control is not None and moment.step > view.now.step - STEPS_BEHIND
            for end in (-1, 0)
        ]
        steps = np.reshape(held, (len(held), 1 + self.problem.control_size))
        nothing = np.empty((0, 2))
        return [
            Trace(
                f"u[{index}]",
                style.CONTROL,
                steps[:, [0, 1 + index]],
                nothing,
                nothing,
                _finite_limits(self.problem.control_bounds, index),
                nothing,
            )
            for index in range(min(self.problem.control_size, MAX_CONTROLS))
        ]

    def _aligned_plan(self, view: View, ahead: int) -> tuple[Array, Array]:
        """The plan and its times. It may have been made before the last step or after it."""
        plan = view.plan[: ahead + 1]
        if not len(plan):
            return np.empty(0), plan
        gaps = state_difference(view.states[::-1][:2], plan[0], self.problem.angles)
        age = np.abs(gaps).sum(axis=1).argmin()
        times = np.arange(-age, len(plan) - age, dtype=np.float64)
        return times, plan + self._whole_turns(plan[0], view.states[-1])

    def _whole_turns(self, state: Array, target: Array) -> Array:
        """The multiples of 2π that bring the angles of `state` nearest to those of `target`."""
        return target - state - state_difference(target, state, self.problem.angles)


def _finite_limits(bounds: tuple[Array, Array], index: int) -> list[float]:
    return [side[index] for side in bounds if abs(side[index]) < FAR]


def _draw_chart(canvas: "Canvas", trace: Trace, corner: Array, size: Array, ahead: int) -> None:
    curves = ((trace.goal, style.GOAL), (trace.plan, style.PLAN), (trace.past, trace.colour))
    values = np.concatenate([trace.limits, trace.tube[:, 1], *(curve[:, 1] for curve, _ in curves)])
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    origin, extent = np.add(corner, (62, 0)), np.subtract(size, (62, 0))

    def on_chart(curve: Array) -> Array:
        across = (curve[:, 0] + STEPS_BEHIND) / (STEPS_BEHIND + ahead)
        down = 0.5 - 0.8 * (curve[:, 1] - (low + high) / 2) / max(high - low, 1e-9)
        return origin + extent * np.column_stack([across, down])

    canvas.box(origin, extent, style.faded(style.PANEL, 0.6), rounding=3)
    if len(trace.tube) > 2:
        canvas.polygon(on_chart(trace.tube), style.TUBE)
    now = origin[0] + extent[0] * STEPS_BEHIND / (STEPS_BEHIND + ahead)
    canvas.line([(now, origin[1]), (now, origin[1] + extent[1])], style.GRID)
    for limit in trace.limits:
        level = np.array([(-STEPS_BEHIND, limit), (ahead, limit)])
        canvas.line(on_chart(level), style.faded(style.ALERT, 0.6))
    for curve, colour in curves:
        canvas.line(on_chart(curve), colour, 1 if curve is trace.goal else 1.5)
    middle = corner[1] + size[1] / 2
    canvas.text(trace.name, (corner[0] + 6, middle - 7), trace.colour)
    if len(trace.past):
        canvas.disc(on_chart(trace.past[-1:])[0], 2.5, trace.colour)
        reading = f"{trace.past[-1, 1]:z.3g}".replace("-", "−")
        canvas.text(reading, (corner[0] + 6, middle + 7), style.INK, size=10)
