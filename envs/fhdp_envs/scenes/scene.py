"""What every scene has: a header with the time and the reward, and gauges for the controls."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from fhdp_envs.rendering import style
from fhdp_envs.rendering.history import View
from fhdp_mpc.lowering.steps import parameters_at
from fhdp_mpc.problem.parameters import Parameters
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array

if TYPE_CHECKING:
    from fhdp_envs.rendering.canvas import Canvas

MARGIN = 12


class Scene(ABC):
    """Draws a view of one problem. It keeps nothing from one frame to the next.

    Attributes:
        gauges: The name and the unit of each control that gets a gauge.
        moves_between_steps: Whether a window may draw the states between two steps.
    """

    title: str
    gauges: tuple[tuple[str, str], ...] = ()
    moves_between_steps = True
    can_be_pushed = True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def draw_system(self, canvas: "Canvas", view: View, p: Parameters) -> Array:
        """Draw the system, and return the point on the screen where pushes land."""

    def push(self, state: Array, direction: Array) -> Array:
        """The change of state from a push along a unit vector on the screen."""
        return np.zeros_like(state)

    def close(self) -> None:  # noqa: B027
        """Free what drawing has taken hold of."""

    def draw(self, canvas: "Canvas", view: View) -> Array:
        subject = self.draw_system(canvas, view, parameters_at(self.problem, view.now.step))
        self._draw_header(canvas, view)
        if self.gauges:
            self._draw_gauges(canvas, view.now.control)
        return subject

    def effort(self, view: View) -> Array:
        """The controls, from −1 at their lower limits to 1 at their upper ones."""
        low, high = self.problem.control_bounds
        if view.now.control is None:
            return np.zeros_like(low)
        return np.clip((2 * view.now.control - low - high) / (high - low), -1, 1)

    def _draw_header(self, canvas: "Canvas", view: View) -> None:
        now, dt = view.now, self.problem.dt
        canvas.box((0, 0), (style.WIDTH, style.SCENE_TOP), style.PANEL)
        clock = f"step {now.step}" if dt is None else f"time {style.number(now.step * dt)} s"
        canvas.text(clock, (MARGIN, 14), style.INK, size=13)
        if now.reward is not None:
            canvas.text(f"reward {style.number(now.reward)}", (160, 14), style.INK, size=13)
            canvas.text(
                f"return {style.number(now.total_reward, 1)}", (325, 14), style.INK, size=13
            )
        canvas.text(view.caption, (MARGIN, 32), style.MUTED, size=12)

    def _draw_gauges(self, canvas: "Canvas", control: Array | None) -> None:
        top = style.SCENE_BOTTOM
        canvas.box((0, top), (style.WIDTH, style.HEIGHT - top), style.PANEL)
        pitch = (style.WIDTH - MARGIN) / max(len(self.gauges), 2)
        width = pitch - MARGIN
        first = (style.WIDTH - pitch * len(self.gauges) + MARGIN) / 2
        for index, (name, unit) in enumerate(self.gauges):
            low, high = (side[index] for side in self.problem.control_bounds)
            left = first + index * pitch
            middle = left + width / 2
            canvas.box((left, top + 19), (width, 7), style.GRID, rounding=2)
            for limit, side in ((low, 0), (high, 1)):
                at = left + side * width, top + 34
                text = f"{limit:.3g}".replace("-", "−")
                canvas.text(text, at, style.MUTED, size=9, align=side)
            canvas.text(name, (left, top + 10), style.MUTED, size=10)
            if control is not None:
                share = np.clip((control[index] - low) / (high - low), 0, 1)
                end = left + share * width
                colour = style.CONTROL if 1e-6 < share < 1 - 1e-6 else style.ALERT
                canvas.box((min(middle, end), top + 19), (abs(end - middle), 7), colour)
                reading = f"{style.number(control[index], 2 if high > 1 else 3)} {unit}"
                canvas.text(reading, (left + width, top + 10), style.INK, size=10, align=1)
            canvas.line([(middle, top + 17), (middle, top + 28)], style.INK)


def draw_tube(canvas: "Canvas", centres: Array, radii: Array) -> None:
    """Around a path on the screen, as far as there are `radii`."""
    for centre, radius in zip(centres, radii.clip(0, style.WIDTH), strict=False):
        if np.abs(centre).max() < 2 * style.WIDTH:
            canvas.disc(centre, radius, style.TUBE)


def subdivided(rows: Array, pieces: int = 6) -> Array:
    """A Catmull–Rom curve through `rows`, so that a fast swing is drawn with no corners."""
    if len(rows) < 2:
        return rows
    slopes = np.gradient(rows, axis=0)
    t = np.linspace(0, 1, pieces, endpoint=False)[:, np.newaxis]
    start, chord = rows[:-1, np.newaxis], np.diff(rows, axis=0)[:, np.newaxis]
    bend = (1 - t) * (slopes[:-1, np.newaxis] - chord) - t * (slopes[1:, np.newaxis] - chord)
    curve = start + t * (chord + (1 - t) * bend)
    return np.concatenate([curve.reshape(-1, rows.shape[1]), rows[-1:]])


def hanging(angle: Array | float) -> Array:
    """The direction on the screen of a pole at `angle`: down at 0, then anticlockwise."""
    return np.stack([np.sin(angle), np.cos(angle)], axis=-1)
