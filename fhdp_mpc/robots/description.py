"""What a robot is once it is loaded: names and numbers, with nothing of MuJoCo's."""

from typing import Any, NamedTuple

from fhdp_mpc.problem.validation import Array

WORLD = -1


class Link(NamedTuple):
    """A joint and all that is fixed to it. Links come after their parents, in the order of q.

    `rotation` and `origin` place it in its parent where its joint is at 0. A "hinge" turns about
    z, a "slide" moves along `axis`, and a "ball" turns by a quaternion. A free joint is three
    slides and a ball.
    """

    name: str
    kind: str
    parent: int
    rotation: Array
    origin: Array
    axis: Array
    rest: Array  # its part of MuJoCo's qpos0
    spring_rest: Array
    stiffness: float
    least_inertia: float  # about, at rest: with the other joints free to give way
    armature: Array  # this and the next two have an entry for each of its speeds
    damping: Array
    friction: Array
    limits: Array  # for a ball, of its angle
    top_speed: float


class Frame(NamedTuple):
    """A body or a site, placed in a link. Its `inertia` is about `centre`, in link axes."""

    name: str
    link: int
    rotation: Array
    origin: Array
    mass: float
    centre: Array
    inertia: Array
    lift: float  # the share of its weight that is compensated


class Drive(NamedTuple):
    """A force of gains·u + offset − stiffness·length − damping·speed, clipped to `limits`.

    Its speed is moment·v. It acts through `moment`, or on a link as `wrench`.
    """

    gains: Array
    offset: float
    stiffness: float
    damping: float
    limits: Array
    moment: Array
    link: int
    wrench: Array


class Shape(NamedTuple):
    """One of MuJoCo's geoms, placed in a link, for drawing. A mesh is float32 and int32 triples."""

    kind: str
    link: int
    rotation: Array
    origin: Array
    size: Array
    colour: Array
    vertices: bytes
    faces: bytes


class Description(NamedTuple):
    name: str
    gravity: Array
    links: tuple[Link, ...]
    frames: tuple[Frame, ...]
    drives: tuple[Drive, ...]
    control_names: tuple[str, ...]
    control_limits: Array
    shapes: tuple[Shape, ...]

    def as_data(self) -> dict[str, Any]:
        """As it is stored: a new field of any of these needs a default."""
        tables = {name: [row._asdict() for row in getattr(self, name)] for name in _TABLES}
        return self._asdict() | tables

    @staticmethod
    def from_data(data: dict[str, Any]) -> "Description":
        for name, kind in _TABLES.items():
            data = data | {name: tuple(kind(**row) for row in data[name])}
        return Description(**data)


_TABLES = {"links": Link, "frames": Frame, "drives": Drive, "shapes": Shape}
