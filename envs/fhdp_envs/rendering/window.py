"""The window of human mode: real-time pacing, and pushes from the mouse and the arrow keys."""

import os
import time
import warnings
import weakref

import numpy as np

from fhdp_envs.rendering import style
from fhdp_envs.rendering.backend import pygame, switched_on
from fhdp_envs.rendering.canvas import Canvas
from fhdp_envs.rendering.history import View
from fhdp_envs.scenes.scene import Scene
from fhdp_mpc.problem.validation import Array

ZOOM = 1.5
SIZE = round(ZOOM * style.WIDTH), round(ZOOM * style.HEIGHT)
SECONDS_PER_FRAME = 1 / 50
SECONDS_OF_PUSH_ARROW = 0.4
KEYS = {
    pygame.K_LEFT: (-1.0, 0.0),
    pygame.K_RIGHT: (1.0, 0.0),
    pygame.K_UP: (0.0, -1.0),
    pygame.K_DOWN: (0.0, 1.0),
}

# pygame has one display and one event queue, which all the envs of a process share. Separate
# `pygame.Window`s are unsafe: they dangle once another env's `close` shuts pygame down.
_open_windows: "weakref.WeakSet[Window]" = weakref.WeakSet()


class Window:
    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._due = -np.inf
        self._seconds_to_draw = 0.0
        self._subject = np.zeros(2)
        self._pushes: list[Array] = []
        self._last_push = np.zeros(2), -np.inf
        self._close_requested = False
        _open_windows.add(self)

    def wants_to_close(self) -> bool:
        _dispatch_events()
        return self._close_requested

    def take_pushes(self) -> list[Array]:
        """The directions of new pushes, as unit vectors on the screen."""
        _dispatch_events()
        pushes, self._pushes = self._pushes, []
        return pushes

    def play(self, view: View, seconds: float) -> None:
        """Move to `view`, and return `seconds` after the last call did, or at once if late."""
        self._due = max(self._due + seconds, time.perf_counter())
        while self._scene.moves_between_steps and seconds and not self.wants_to_close():
            now = time.perf_counter()
            interval = max(SECONDS_PER_FRAME, self._seconds_to_draw)
            if self._due - now < 1.5 * interval:
                break
            self._draw(view.partway(1 - (self._due - now - interval) / seconds))
            _sleep_until(now + interval)
        self._draw(view)
        _sleep_until(self._due)

    def close(self) -> None:
        _open_windows.discard(self)
        if not _open_windows and _our_screen() is not None:
            pygame.display.quit()

    def handle(self, event: pygame.Event) -> None:
        if event.type in (pygame.QUIT, pygame.WINDOWCLOSE):
            self._close_requested = True
        elif event.type == pygame.KEYDOWN:
            self._close_requested |= event.key == pygame.K_ESCAPE
            self._push(np.array(KEYS.get(event.key, (0.0, 0.0))))
        elif event.type == pygame.MOUSEBUTTONDOWN and event.button == pygame.BUTTON_LEFT:
            self._push(np.divide(event.pos, ZOOM) - self._subject)

    def _push(self, towards: Array) -> None:
        if self._scene.can_be_pushed and towards.any():
            direction = towards / np.hypot(*towards)
            self._pushes.append(direction)
            self._last_push = direction, time.perf_counter()

    def _draw(self, view: View) -> None:
        began, canvas = time.perf_counter(), Canvas()
        self._subject = self._scene.draw(canvas, view)
        if self._scene.can_be_pushed:
            corner = style.WIDTH - 10, style.SCENE_BOTTOM - 9
            canvas.text("click or press an arrow key to push", corner, style.MUTED, size=9, align=1)
        direction, when = self._last_push
        if began - when < SECONDS_OF_PUSH_ARROW:
            start, tip = self._subject - 62 * direction, self._subject - 18 * direction
            canvas.arrow(start, tip, style.ALERT, 5)
        screen = _our_screen() or _open_screen(self._scene.title)
        screen.blit(canvas.scaled(SIZE), (0, 0))
        pygame.display.flip()
        self._seconds_to_draw = time.perf_counter() - began


def _our_screen() -> pygame.Surface | None:
    """The display, unless it is shut or other code has taken it over."""
    screen = pygame.display.get_surface() if pygame.display.get_init() else None
    return screen if screen is not None and screen.get_size() == SIZE else None


def _open_screen(title: str) -> pygame.Surface:
    with switched_on("SDL_NO_SIGNAL_HANDLERS"):  # else SDL swallows SIGTERM
        pygame.display.init()
    if pygame.display.get_driver() == "offscreen" and "SDL_VIDEODRIVER" not in os.environ:
        warnings.warn(
            'There is no display, so the window is invisible. Use render_mode="rgb_array".',
            stacklevel=2,
        )
    pygame.display.set_caption(f"fhdp-mpc: {title}")
    return pygame.display.set_mode(SIZE)


def _dispatch_events() -> None:
    if pygame.display.get_init():
        for event in pygame.event.get():
            for window in _open_windows:
                window.handle(event)


def _sleep_until(moment: float) -> None:
    time.sleep(max(0.0, moment - time.perf_counter()))
