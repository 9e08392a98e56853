"""Anti-aliased drawing: shapes go onto a larger surface, which is then scaled down."""

import functools
import importlib.util
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fhdp_envs.rendering import style
from fhdp_envs.rendering.backend import pygame
from fhdp_envs.rendering.style import Colour

SUPERSAMPLING = 2
FAR_PIXELS = 8000  # pygame scans every row of a shape, on the surface or not


class Canvas:
    """One frame. Points are (x, y) in the pixels of `style`, and may lie outside it."""

    def __init__(self) -> None:
        size = style.WIDTH * SUPERSAMPLING, style.HEIGHT * SUPERSAMPLING
        self._surface = pygame.Surface(size, depth=32)
        self._surface.fill(style.BACKGROUND)
        # Fonts last for one frame only, since any other env's `close` may shut pygame down.
        pygame.font.init()
        self._fonts: dict[int, pygame.font.Font] = {}

    def disc(self, centre: Any, radius: float, colour: Colour) -> None:
        pygame.draw.circle(self._surface, colour, _pixels(centre), radius * SUPERSAMPLING)

    def ring(self, centre: Any, radius: float, colour: Colour, width: float) -> None:
        outer = (radius + width / 2) * SUPERSAMPLING
        pygame.draw.circle(self._surface, colour, _pixels(centre), outer, _stroke(width))

    def box(self, corner: Any, size: Any, colour: Colour, *, rounding: int = 0) -> None:
        rectangle = pygame.Rect(_pixels(corner), _pixels(size))
        pygame.draw.rect(self._surface, colour, rectangle, border_radius=rounding * SUPERSAMPLING)

    def polygon(self, points: Any, colour: Colour) -> None:
        pygame.draw.polygon(self._surface, colour, _pixels(points))

    def line(self, points: Any, colour: Colour, width: float = 1) -> None:
        """A thin line through the points."""
        if len(points) > 1:
            pygame.draw.lines(self._surface, colour, False, _pixels(points), _stroke(width))

    def segments(self, ends: Any, colour: Colour, strengths: Any, width: float = 1) -> None:
        """Thin segments of shape (count, 2, 2), each faded to its own strength."""
        contrasts = np.outer(np.clip(strengths, 0, 1), np.subtract(colour, style.BACKGROUND))
        shades, stroke = (style.BACKGROUND + contrasts).astype(int).tolist(), _stroke(width)
        for (start, end), shade in zip(_pixels(ends), shades, strict=True):
            pygame.draw.line(self._surface, shade, start, end, stroke)

    def fading_line(self, points: Any, colour: Colour, width: float = 2) -> None:
        """A line that is solid at its first point and fades towards its last."""
        ends = np.stack([points[:-1], points[1:]], axis=1)[::-1]
        self.segments(ends, colour, np.linspace(0.15, 1, len(ends)), width)

    def rod(self, start: Any, end: Any, colour: Colour, width: float) -> None:
        """A thick line with round ends."""
        start, end = np.asarray(start), np.asarray(end)
        side = _directions(start, end)[1] * (width - 0.5) / 2
        self.polygon([start + side, end + side, end - side, start - side], colour)
        self.disc(start, width / 2, colour)
        self.disc(end, width / 2, colour)

    def arrow(self, start: Any, tip: Any, colour: Colour, width: float = 3) -> None:
        start, tip = np.asarray(start), np.asarray(tip)
        along, across = _directions(start, tip)
        head = min(3 * width, float(np.hypot(*(tip - start))))
        neck = tip - head * along
        self.rod(start, neck, colour, min(width, head))
        self.polygon([tip, neck + 0.55 * head * across, neck - 0.55 * head * across], colour)

    def image(self, corner: Any, pixels: NDArray[np.uint8]) -> None:
        """Rows of RGB, at the supersampled size."""
        self._surface.blit(
            pygame.image.frombuffer(pixels.data, pixels.shape[1::-1], "RGB"), _pixels(corner)
        )

    def text(
        self, text: str, at: Any, colour: Colour, *, size: int = 11, align: float = 0.0
    ) -> None:
        """One line, centred on the height of `at`. `align` is 0 for left, 0.5 or 1 for right."""
        if size not in self._fonts:
            self._fonts[size] = pygame.font.Font(_font_file(), size * SUPERSAMPLING)
        try:
            image = self._fonts[size].render(text, True, colour)
        except pygame.error:  # a text of no width, such as a lone accent
            return
        x, y = _pixels(at)
        self._surface.blit(image, (x - align * image.get_width(), y - image.get_height() / 2))

    def scaled(self, size: tuple[int, int]) -> pygame.Surface:
        return pygame.transform.smoothscale(self._surface, size)

    def to_array(self) -> NDArray[np.uint8]:
        pixels = pygame.image.tobytes(self.scaled((style.WIDTH, style.HEIGHT)), "RGB")
        return np.frombuffer(pixels, np.uint8).reshape(style.HEIGHT, style.WIDTH, 3).copy()


def _pixels(points: Any) -> Any:
    return np.multiply(points, SUPERSAMPLING).clip(-FAR_PIXELS, FAR_PIXELS).round().tolist()


def _stroke(width: float) -> int:
    return max(1, round(width * SUPERSAMPLING))


def _directions(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors along and across a segment; zero where it has no length."""
    along = (end - start) / max(float(np.hypot(*(end - start))), 1e-9)
    return along, np.array([-along[1], along[0]])


@functools.cache
def _font_file() -> Path | None:
    """Matplotlib's DejaVu Sans, whose digits are of one width; else None, for pygame's own."""
    package = importlib.util.find_spec("matplotlib")
    if package is None or package.origin is None:
        return None
    path = Path(package.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return path if path.exists() else None
