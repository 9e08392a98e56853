"""The frame's layout and colours. Pixels count from the top left."""

Colour = tuple[int, int, int]

WIDTH, HEIGHT = 480, 360
SCENE_TOP, SCENE_BOTTOM = 44, 318

BACKGROUND = (250, 250, 247)
PANEL = (237, 239, 240)
GRID = (203, 208, 214)
MUTED = (108, 117, 129)
INK = (38, 47, 61)
BODY = (32, 108, 196)
GOAL = (30, 158, 104)
PLAN = (238, 140, 30)
TUBE = (248, 230, 208)
CONTROL = (132, 88, 200)
ALERT = (218, 58, 62)


def faded(colour: Colour, strength: float) -> Colour:
    """`colour` over the background, from invisible at 0 to solid at 1."""
    red, green, blue = (
        round(back + strength * (front - back))
        for front, back in zip(colour, BACKGROUND, strict=True)
    )
    return red, green, blue


def number(value: float, decimals: int = 2) -> str:
    """A short form for any magnitude, with a true minus and no negative zero."""
    text = f"{value:z.{decimals}f}" if abs(value) < 1e6 else f"{value:.2e}"
    return text.replace("-", "−")
