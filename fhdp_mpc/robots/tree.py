"""Kinematics and rigid-body dynamics of a tree of links, each in its own axes.

    M(q) v' + c(q, v) = τ

M is by the composite-rigid-body algorithm and c by the recursive Newton–Euler algorithm
(Featherstone, Rigid Body Dynamics Algorithms). All is scalar arithmetic, which compiles.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fhdp_mpc.robots.algebra import (
    AXES,
    NULL,
    ZERO,
    Matrix,
    Vector,
    add,
    cross,
    dot,
    product,
    rotation_of,
    scaled,
    skew,
    sparse,
    times,
    transposed,
)
from fhdp_mpc.robots.description import WORLD, Description, Frame, Link

Wrench = tuple[Vector, Vector]  # a force, and its torque about the link's origin
_NOTHING: Matrix = (NULL, NULL, NULL)


class Placement(NamedTuple):
    """A point r of the child is at origin + rotation r in the parent."""

    rotation: Matrix
    origin: Vector

    def carry(self, wrench: Wrench, start: Wrench = (NULL, NULL)) -> Wrench:
        """`start`, plus the child's wrench as the parent feels it."""
        force = times(self.rotation, wrench[0])
        torque = cross(self.origin, force, times(self.rotation, wrench[1], start[1]))
        return add(start[0], force), torque


class Inertia(NamedTuple):
    """The moments Σ m, Σ m r and Σ m r rᵀ, which are linear in the masses."""

    mass: Any = ZERO
    first: Vector = NULL
    second: Matrix = _NOTHING

    def joined(self, other: "Inertia", at: Placement) -> "Inertia":
        first, shift = times(at.rotation, other.first), at.origin
        whole = add(first, scaled(other.mass, shift))
        half = product(at.rotation, other.second)

        def entry(i: int, j: int) -> Any:
            turned = dot(half[i], at.rotation[j], self.second[i][j])
            return turned + shift[i] * whole[j] + first[i] * shift[j]

        xy, xz, yz = entry(0, 1), entry(0, 2), entry(1, 2)
        second = (entry(0, 0), xy, xz), (xy, entry(1, 1), yz), (xz, yz, entry(2, 2))
        return Inertia(self.mass + other.mass, add(self.first, whole), second)

    def wrench(self, acceleration: Vector, gradient: Matrix) -> Wrench:
        """What gives each point r the acceleration `acceleration` + `gradient` r."""
        torque = cross(self.first, acceleration)
        for row, column in zip(self.second, transposed(gradient), strict=True):
            torque = cross(row, column, torque)
        return times(gradient, self.first, scaled(self.mass, acceleration)), torque


class Joint:
    """A link's geometry, and its places in q and v."""

    def __init__(self, link: Link, first_position: int, first_speed: int) -> None:
        self.kind, self.parent = link.kind, link.parent
        self.fixed = Placement(sparse(link.rotation, 1), sparse(link.origin, _length(link.origin)))
        self.axis, self.rest = sparse(link.axis, 1), sparse(link.rest[0])
        self.axes = AXES if link.kind == "ball" else (self.axis,)
        self.positions = slice(first_position, first_position + len(link.rest))
        self.speeds = slice(first_speed, first_speed + len(self.axes))
        self.dofs = range(self.speeds.start, self.speeds.stop)

    def placement(self, q: Sequence[Any]) -> Placement:
        rotation, origin = self.fixed
        if self.kind == "ball":
            return Placement(product(rotation, rotation_of(q[self.positions])), origin)
        amount = q[self.positions.start] - self.rest
        if self.kind == "slide":
            return Placement(rotation, add(origin, scaled(amount, times(rotation, self.axis))))
        cos, sin = np.cos(amount), np.sin(amount)
        return Placement(product(rotation, ((cos, -sin, ZERO), (sin, cos, ZERO), AXES[2])), origin)

    def share_of(self, wrench: Wrench) -> list[Any]:
        """The generalised forces of a wrench on the link."""
        return [dot(axis, wrench[self.kind != "slide"]) for axis in self.axes]


class Tree:
    def __init__(self, description: Description) -> None:
        self.joints: list[Joint] = []
        self.nq = self.nv = 0
        for link in description.links:
            self.joints.append(Joint(link, self.nq, self.nv))
            self.nq, self.nv = self.joints[-1].positions.stop, self.joints[-1].speeds.stop
        self.upward = sparse(-description.gravity)
        self.bodies = [_Body(frame) for frame in description.frames]
        self.inertias = self._assembled([body.mass for body in self.bodies])
        self.has_lift = any(frame.lift for frame in description.frames)

    def placements(self, q: Sequence[Any]) -> list[Placement]:
        return [joint.placement(q) for joint in self.joints]

    def chain(self, link: int) -> list[int]:
        """From a link to the root."""
        return [] if link == WORLD else [link, *self.chain(self.joints[link].parent)]

    def position(self, q: Sequence[Any], frame: int) -> Vector:
        point = self.bodies[frame].at.origin
        for link in self.chain(self.bodies[frame].link):
            rotation, origin = self.joints[link].placement(q)
            point = times(rotation, point, origin)
        return point

    def rotation(self, q: Sequence[Any], frame: int) -> Matrix:
        axes = self.bodies[frame].at.rotation
        for link in self.chain(self.bodies[frame].link):
            axes = product(self.joints[link].placement(q).rotation, axes)
        return axes

    def inertias_with(self, masses: Mapping[int, Any]) -> list[Inertia]:
        """Of each link, where some frames have other masses."""
        return self._assembled(self._masses(masses)) if masses else self.inertias

    def lift(self, at: list[Placement], masses: Mapping[int, Any]) -> list[Any]:
        """The generalised forces with which the file has gravity compensated."""
        if not self.has_lift:
            return [ZERO] * self.nv
        pairs = zip(self.bodies, self._masses(masses), strict=True)
        lifted = self._assembled([body.lift * mass for body, mass in pairs])
        return self.bias(at, [ZERO] * self.nv, lifted)

    def bias(self, at: list[Placement], v: Sequence[Any], inertias: list[Inertia]) -> list[Any]:
        """c(q, v), with gravity as an upward acceleration of the world."""
        motions = {WORLD: (NULL, NULL, self.upward, _NOTHING)}
        wrenches = []
        for link, joint in enumerate(self.joints):
            spin, spin_rate, acceleration, gradient = motions[joint.parent]
            inward = transposed(at[link].rotation)
            acceleration = times(inward, times(gradient, at[link].origin, acceleration))
            spin, spin_rate = times(inward, spin), times(inward, spin_rate)
            speeds = tuple(v[joint.speeds])
            own = speeds if joint.kind == "ball" else scaled(speeds[0], joint.axis)
            if joint.kind == "slide":
                acceleration = cross(spin, scaled(2.0, own), acceleration)
            else:
                spin, spin_rate = add(spin, own), cross(spin, own, spin_rate)
            gradient = _acceleration_gradient(spin, spin_rate)
            motions[link] = spin, spin_rate, acceleration, gradient
            wrenches.append(inertias[link].wrench(acceleration, gradient))
        forces = [ZERO] * self.nv
        for link, joint in reversed(list(enumerate(self.joints))):
            forces[joint.speeds] = joint.share_of(wrenches[link])
            if joint.parent != WORLD:
                wrenches[joint.parent] = at[link].carry(wrenches[link], wrenches[joint.parent])
        return forces

    def generalised(self, at: list[Placement], link: int, wrench: Wrench) -> list[Any]:
        """The generalised forces of a wrench on a link."""
        forces = [ZERO] * self.nv
        for each in self.chain(link):
            joint = self.joints[each]
            forces[joint.speeds] = joint.share_of(wrench)
            if joint.parent != WORLD:
                wrench = at[each].carry(wrench)
        return forces

    def mass_matrix(self, at: list[Placement], inertias: list[Inertia]) -> list[list[Any]]:
        """The lower triangle of M(q), with no armature."""
        composites = list(inertias)
        rows: list[list[Any]] = [[] for _ in range(self.nv)]
        for link, joint in reversed(list(enumerate(self.joints))):
            for dof, axis in zip(joint.dofs, joint.axes, strict=True):
                motion = (axis, _NOTHING) if joint.kind == "slide" else (NULL, skew(axis))
                rows[dof] = self.generalised(at, link, composites[link].wrench(*motion))[: dof + 1]
            if joint.parent != WORLD:
                composites[joint.parent] = composites[joint.parent].joined(
                    composites[link], at[link]
                )
        return rows

    def _masses(self, changed: Mapping[int, Any]) -> list[Any]:
        return [changed.get(index, body.mass) for index, body in enumerate(self.bodies)]

    def _assembled(self, masses: list[Any]) -> list[Inertia]:
        """Mass on a hinge's axis does not move with it, so it is counted with the parent.

        That leaves zeros in every hinge's inertia (Gautier and Khalil's base parameters).
        """
        links = [Inertia()] * (len(self.joints) + 1)  # the last is the world's
        for body, mass in zip(self.bodies, masses, strict=True):
            links[body.link] = links[body.link].joined(body.inertia(mass), body.centre)
        for link, joint in reversed(list(enumerate(self.joints))):
            if joint.kind == "hinge":
                mass, (x, y, z), (xs, ys, (zx, zy, zz)) = links[link]
                on_axis = Inertia(mass, (ZERO, ZERO, z), (NULL, NULL, (ZERO, ZERO, zz)))
                links[link] = Inertia(ZERO, (x, y, ZERO), (xs, ys, (zx, zy, ZERO)))
                links[joint.parent] = links[joint.parent].joined(on_axis, joint.fixed)
        return links[:-1]


class _Body:
    def __init__(self, frame: Frame) -> None:
        self.link, self.mass, self.lift = frame.link, sparse(frame.mass), sparse(frame.lift)
        self.at = Placement(sparse(frame.rotation, 1), sparse(frame.origin, _length(frame.origin)))
        self.centre = Placement(AXES, sparse(frame.centre, _length(frame.centre)))
        second = np.trace(frame.inertia) / 2 * np.eye(3) - frame.inertia
        self._second = sparse(second / (frame.mass or 1), _length(second / (frame.mass or 1)))

    def inertia(self, mass: Any) -> Inertia:
        """About its centre. It keeps its shape as its mass changes."""
        factor = 1.0 if self.mass is ZERO else mass
        return Inertia(mass, NULL, tuple(scaled(factor, row) for row in self._second))


def _length(values: Any) -> float:
    return float(np.abs(values).max())


def _acceleration_gradient(spin: Vector, rate: Vector) -> Matrix:
    """The matrix of r ↦ ω' × r + ω × (ω × r)."""
    x, y, z = spin
    return (
        (-(y * y + z * z), x * y - rate[2], x * z + rate[1]),
        (x * y + rate[2], -(x * x + z * z), y * z - rate[0]),
        (x * z - rate[1], y * z + rate[0], -(x * x + y * y)),
    )
