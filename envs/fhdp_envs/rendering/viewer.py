"""One env's display: its history, its scene and, in human mode, its window."""

from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from fhdp_envs.rendering.history import History, Moment, View
from fhdp_envs.scenes.scene import Scene
from fhdp_mpc.problem.validation import Array

if TYPE_CHECKING:
    from fhdp_envs.rendering.window import Window


class Viewer:
    def __init__(self, scene: Scene, seconds_per_step: float) -> None:
        self.history = History()
        self.pushed_state: Array | None = None  # drawn in place of the present moment's state
        self._scene = scene
        self._seconds_per_step = seconds_per_step
        self._window: Window | None = None
        self._closed_by_user = False
        self._unplayed = False

    @property
    def closed_by_user(self) -> bool:
        if self._window is not None and self._window.wants_to_close():
            self._closed_by_user = True
            self.close()
        return self._closed_by_user

    def restart(self) -> None:
        self.history = History()
        if self._window is not None:
            self._window.take_pushes()

    def show(self, step: int, state: Array, control: Array | None, reward: float | None) -> None:
        self.history.add(step, state, control, reward)
        self.pushed_state = None
        self._unplayed = True

    def after_user_pushes(self, state: Array) -> Array:
        """`state` with the pushes that the window has received since the last call."""
        if self._window is not None:
            for direction in self._window.take_pushes():
                state = state + self._scene.push(state, direction)
        return state

    def frame(self) -> NDArray[np.uint8]:
        from fhdp_envs.rendering.canvas import Canvas

        canvas = Canvas()
        self._scene.draw(canvas, self._view())
        return canvas.to_array()

    def update_window(self) -> None:
        """Draw in the window. A new moment takes one step of real time."""
        from fhdp_envs.rendering.window import Window

        view = self._view()
        if self.closed_by_user:
            return
        if self._window is None:
            self._window = Window(self._scene)
        self._window.play(view, self._seconds_per_step if self._unplayed else 0.0)
        self._unplayed = False

    def close(self) -> None:
        self._scene.close()
        if self._window is not None:
            self._window.close()
            self._window = None

    def _view(self) -> View:
        if not self.history.moments:
            raise ResetNeeded("There is nothing to draw yet. Call reset() or show() first.")
        return self.history.view(self.pushed_state)

    def shown(self) -> dict[str, Any]:
        """All that the next frame depends on, as plain data."""
        moments = list(map(tuple, self.history.moments))
        return vars(self.history) | {"moments": moments, "pushed_state": self.pushed_state}

    def show_again(self, shown: dict[str, Any]) -> None:
        self.history.moments.extend(Moment(*each) for each in shown["moments"])
        self.history.plan, self.history.caption = shown["plan"], shown["caption"]
        self.pushed_state, self.history.deviations = shown["pushed_state"], shown.get("deviations")
