"""What a picture of a robot shows: its shapes, the points whose paths matter, and its size."""

from collections.abc import Iterator

import numpy as np

from fhdp_mpc.problem.validation import Array
from fhdp_mpc.robots.algebra import dense, with_z_along
from fhdp_mpc.robots.description import WORLD, Description, Shape
from fhdp_mpc.robots.tree import Tree

MOST_TIPS = 4
_BONE_RADIUS = 0.025  # of the reach
_BONE_COLOUR = np.array([0.55, 0.6, 0.68, 1.0])
# A floating robot is seen from this many times as far, so that its plan is in view.
_FLOATING_ROOM = 2.5


class Figure:
    """Where a link has no shape, as when its mesh is missing, a bone leads to what it carries.

    Attributes:
        reach: The radius of what is worth seeing about the `centre`.
    """

    def __init__(self, description: Description) -> None:
        self._description, self._tree = description, Tree(description)
        links, frames = description.links, description.frames
        self.link_count = len(links)
        self._is_floating = [link.kind for link in links[:4]] == ["slide"] * 3 + ["ball"]
        leaves = sorted(set(range(len(links))) - {link.parent for link in links})
        farthest = sorted(range(len(frames)), key=lambda each: _length(frames[each].origin))
        self._tips = list(
            {frames[i].link: i for i in farthest if frames[i].link in leaves}.values()
        )
        if self._is_floating:
            self._tips = [next(i for i, frame in enumerate(frames) if frame.link == 3)]
        self._root = 3 if self._is_floating else 0
        self.reach = max(self._extent(leaf) for leaf in leaves) or 1.0
        self.shapes = [*description.shapes, *self._bones()]
        self.reach *= _FLOATING_ROOM if self._is_floating else 1

    def poses(self, q: Array) -> list[tuple[Array, Array]]:
        """The rotation and the origin of each link, in the world."""
        poses = {WORLD: (np.eye(3), np.zeros(3))}
        for link, joint in enumerate(self._tree.joints):
            (rotation, origin), (rows, shift) = poses[joint.parent], joint.placement(list(q))
            poses[link] = rotation @ [dense(row) for row in rows], origin + rotation @ dense(shift)
        return list(poses.values())[1:]

    def tips(self, q: Array) -> list[Array]:
        """A floating base, or else the far end of each limb."""
        return [dense(self._tree.position(list(q), tip)) for tip in self._tips[:MOST_TIPS]]

    def centre(self, recent: Array, present: Array) -> Array:
        """Where to look: near a base's recent place, but never so that it leaves the view."""
        base, lagging = (self.poses(each)[self._root][1] for each in (present, recent))
        if not self._is_floating and self._description.links[0].kind != "slide":
            return base
        return base + np.clip(lagging - base, -self.reach / 2, self.reach / 2)

    def _extent(self, leaf: int) -> float:
        """How far from the root a limb can stretch."""
        links, extent = self._description.links, 0.0
        for link in self._tree.chain(leaf):
            own = [_length(each.origin) for each in self._description.frames if each.link == link]
            shapes = (each for each in self._description.shapes if each.link == link)
            extent = max([extent, *own, *(_length(s.origin) + s.size.max() for s in shapes)])
            if link <= self._root:
                break
            extent += _length(links[link].origin)
        return extent

    def _bones(self) -> Iterator[Shape]:
        description = self._description
        ends = [(link.parent, link.origin) for link in description.links[self._root + 1 :]]
        ends += [(each.link, each.origin) for each in description.frames]
        carriers = {link for link, end in ends if end.any()}
        ends += [(f.link, 2 * f.centre) for f in description.frames if f.link not in carriers]
        for link, end in ends:
            shapes = (shape for shape in description.shapes if shape.link == link)
            is_shown = any(_length(end / 2 - each.origin) < _length(each.size) for each in shapes)
            if link != WORLD and not is_shown and (end.any() or link == self._root):
                axes = with_z_along(end / _length(end)) if end.any() else np.eye(3)
                size = np.array([_BONE_RADIUS * self.reach, max(_length(end) / 2, 1e-6), 0])
                yield Shape("capsule", link, axes, end / 2, size, _BONE_COLOUR, b"", b"")


def _length(vector: Array) -> float:
    return float(np.linalg.norm(vector))
