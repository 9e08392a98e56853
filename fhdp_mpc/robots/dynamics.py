"""A tree with its springs, dampers and actuators: its acceleration, and a step of it.

A step of h seconds is semi-implicit Euler: the new speeds move the positions. Forces that can be
stiff are taken at the end of the step, so with their slopes D by speed and K by position,

    (M + h D + h² K) a = τ − c − h K v,        v⁺ = v + h a.

With h = 0 that is the acceleration itself.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fhdp_mpc.robots.algebra import (
    ZERO,
    Factors,
    composed,
    dot,
    positive,
    scaled,
    sparse,
    turn_between,
    turned,
)
from fhdp_mpc.robots.description import WORLD, Description, Drive
from fhdp_mpc.robots.tree import Placement, Tree

# Dry friction reaches 1/√2 of its full force at this speed, in rad/s or m/s.
SLIP_SPEED = 0.01
# Of Gauss–Seidel over the servos that saturate. One is exact where a single servo does.
_SWEEPS = 3
# Makes the least controls that hold a robot unique, where actuators are redundant.
_RIDGE = 1e-12
# A pivot of M this much smaller than its entry is rounding.
_MOST_CONDITION = 1e12

Masses = Mapping[int, Any]  # by frame


class _Drive:
    def __init__(self, drive: Drive, addresses: list[int]) -> None:
        self.gains = [(j, float(gain)) for j, gain in enumerate(drive.gains) if gain]
        self.offset, self.stiffness, self.damping = sparse(drive[1:4])
        self.low, self.high = map(float, drive.limits)
        self.is_limited = bool(np.isfinite(drive.limits).any())
        self.moment = sparse(drive.moment)
        self.terms = [(i, addresses[i], float(arm)) for i, arm in enumerate(drive.moment) if arm]
        self.link, self.wrench = drive.link, sparse(drive.wrench.reshape(2, 3))

    def demand(self, q: Sequence[Any], v: Sequence[Any], u: Sequence[Any], h: Any) -> Any:
        """The force at the end of the step if the speeds stayed, before any clipping."""
        force = sum((gain * u[j] for j, gain in self.gains), self.offset)
        for dof, address, arm in self.terms:
            force = force - self.stiffness * arm * q[address]
            force = force - (self.damping + h * self.stiffness) * arm * v[dof]
        return force

    def inertia(self, h: Any) -> Any:
        """By how much the force at the end of the step falls with the acceleration."""
        return h * (self.damping + h * self.stiffness)

    def clipped(self, force: Any) -> Any:
        return np.clip(force, self.low, self.high) if self.is_limited else force


class Dynamics:
    def __init__(self, description: Description) -> None:
        self.tree = tree = Tree(description)
        links, self.nu = description.links, len(description.control_names)
        self.armature, self.damping, self.friction = (
            sparse(np.concatenate([getattr(link, name) for link in links]))
            for name in ("armature", "damping", "friction")
        )
        self.springs = [
            (joint, link.stiffness, sparse(link.spring_rest), link.least_inertia)
            for joint, link in zip(tree.joints, links, strict=True)
            if link.stiffness
        ]
        addresses = [joint.positions.start for joint in tree.joints for _ in joint.dofs]
        self.drives = [_Drive(drive, addresses) for drive in description.drives]

    def acceleration(self, q: Any, v: Any, u: Any, masses: Masses, h: Any = ZERO) -> list[Any]:
        tree, at = self.tree, self.tree.placements(q)
        inertias = tree.inertias_with(masses)
        matrix, bias = tree.mass_matrix(at, inertias), tree.bias(at, v, inertias)
        forces = [lift - each for lift, each in zip(tree.lift(at, masses), bias, strict=True)]
        for dof in range(tree.nv):
            drag = self.damping[dof]
            if self.friction[dof] is not ZERO:
                drag = drag + self.friction[dof] / np.sqrt(v[dof] * v[dof] + SLIP_SPEED**2)
            forces[dof] = forces[dof] - drag * v[dof]
            matrix[dof][dof] = matrix[dof][dof] + (self.armature[dof] + h * drag)
        self._add_springs(forces, q)
        for joint, stiffness, _, inertia in self.springs:
            # An explicit spring keeps its energy, but is stable only while h² k < 4 m.
            if h is not ZERO and h * h * stiffness > inertia:
                for dof in joint.dofs:
                    forces[dof] = forces[dof] - h * stiffness * v[dof]
                    matrix[dof][dof] = matrix[dof][dof] + h * h * stiffness
        saturable = []
        for drive in self.drives:
            force = drive.demand(q, v, u, h)
            if drive.inertia(h) is ZERO:
                force = drive.clipped(force)
            elif drive.is_limited:
                saturable.append((drive, force))
            for i, _, arm in drive.terms:
                for j, _, other in drive.terms:
                    if j <= i:
                        matrix[i][j] = matrix[i][j] + drive.inertia(h) * arm * other
            _add_scaled(forces, force, self._moment(drive, at))
        return _within_limits(Factors(matrix), forces, saturable, h)

    def step(self, q: Any, v: Any, u: Any, masses: Masses, h: float) -> list[Any]:
        following, speeds = list(q), list(v)
        _add_scaled(speeds, h, self.acceleration(q, v, u, masses, h))
        for joint in self.tree.joints:
            old, own = q[joint.positions], tuple(speeds[joint.speeds])
            is_ball = joint.kind == "ball"
            moved = turned(old, scaled(h, own)) if is_ball else [old[0] + h * own[0]]
            following[joint.positions] = moved
        return following + speeds

    def rates(self, q: Any, v: Any, u: Any, masses: Masses) -> list[Any]:
        rates: list[Any] = []
        for joint in self.tree.joints:
            own = tuple(v[joint.speeds])
            is_ball = joint.kind == "ball"
            rates += composed(q[joint.positions], (ZERO, *scaled(0.5, own))) if is_ball else own
        return rates + self.acceleration(q, v, u, masses)

    def gravity(self, q: Any, masses: Masses) -> list[Any]:
        tree, at = self.tree, self.tree.placements(q)
        forces = tree.bias(at, [ZERO] * tree.nv, tree.inertias_with(masses))
        _add_scaled(forces, -1.0, tree.lift(at, masses))
        return forces

    def holding(self, q: Any, masses: Masses) -> list[Any]:
        """The controls that come nearest, in least squares, to balancing the forces at rest."""
        at, nv = self.tree.placements(q), self.tree.nv
        unbalanced = [-each for each in self.gravity(q, masses)]
        self._add_springs(unbalanced, q)
        columns = [[ZERO] * nv for _ in range(self.nu)]
        for drive in self.drives:
            moment = self._moment(drive, at)
            _add_scaled(unbalanced, drive.demand(q, [ZERO] * nv, [ZERO] * self.nu, ZERO), moment)
            for j, gain in drive.gains:
                _add_scaled(columns[j], gain, moment)
        normal = [[dot(a, b) for b in columns[: i + 1]] for i, a in enumerate(columns)]
        for j, row in enumerate(normal):
            row[j] = 1.0 if row[j] is ZERO else row[j] * (1 + _RIDGE)
        return Factors(normal).solve([-dot(column, unbalanced) for column in columns])

    @np.errstate(all="ignore")
    def massless_link(self, rest: Any) -> int | None:
        """The outermost that makes M singular. Away from rest, where a gimbal may be locked."""
        tree, q = self.tree, rest + np.sqrt(np.arange(2, len(rest) + 2)) % 1
        matrix = tree.mass_matrix(tree.placements(list(q)), tree.inertias)
        for dof, armature in enumerate(self.armature):
            matrix[dof][dof] = 0.0 + matrix[dof][dof] + armature
        inverses = Factors(matrix).inverse_pivots
        for link, joint in reversed(list(enumerate(tree.joints))):
            if not all(0 < matrix[i][i] * inverses[i] < _MOST_CONDITION for i in joint.dofs):
                return link
        return None

    def _moment(self, drive: _Drive, at: list[Placement]) -> Sequence[Any]:
        if drive.link == WORLD:
            return drive.moment
        return self.tree.generalised(at, drive.link, drive.wrench)

    def _add_springs(self, forces: list[Any], q: Any) -> None:
        for joint, stiffness, rest, _ in self.springs:
            own = q[joint.positions]
            stretch = turn_between(rest, own) if joint.kind == "ball" else (own[0] - rest[0],)
            for dof, each in zip(joint.dofs, stretch, strict=True):
                forces[dof] = forces[dof] - stiffness * each


def _add_scaled(total: list[Any], factor: Any, terms: Sequence[Any]) -> None:
    for index in range(len(total)):
        total[index] = total[index] + factor * terms[index]


def _within_limits(
    factors: Factors, forces: list[Any], servos: list[tuple[_Drive, Any]], h: Any
) -> list[Any]:
    """The acceleration, with each servo's force at the end of the step within its limits.

    The factors take every servo to be linear. Each one that would pass its limit gets the extra
    force that brings it back there, given the others' so far.
    """
    accelerations = factors.solve(forces)
    responses = [factors.solve(drive.moment) for drive, _ in servos]
    extras = [ZERO] * len(servos)
    for _ in range(min(_SWEEPS, len(servos))):
        for index, (drive, demand) in enumerate(servos):
            own = drive.inertia(h) * dot(drive.moment, responses[index])
            force = demand - drive.inertia(h) * dot(drive.moment, accelerations)
            force = force + own * extras[index]
            extra = (drive.clipped(force) - force) * (1 / positive(1 - own))
            _add_scaled(accelerations, extra - extras[index], responses[index])
            extras[index] = extra
    return accelerations
