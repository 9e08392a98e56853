"""From MuJoCo's bodies, joints and actuators to a `Description`. It needs the `mujoco` extra."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import mujoco
import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.robots.algebra import with_z_along
from fhdp_mpc.robots.description import WORLD, Description, Drive, Frame, Link, Shape
from fhdp_mpc.robots.files import Inertial, open_model
from fhdp_mpc.robots.unsupported import (
    entry,
    is_disabled,
    is_idle,
    kind_of,
    moved_joints,
    name_of,
    unsupported,
)

_UNLIMITED = validation.read_only(np.array([-math.inf, math.inf]))
_SHAPES = ("PLANE", "SPHERE", "CAPSULE", "ELLIPSOID", "CYLINDER", "BOX", "MESH")
_VISIBLE_GROUPS = 3  # as in MuJoCo's viewer


class _Pose(NamedTuple):
    """Of a frame in a link."""

    link: int
    rotation: Array
    origin: Array

    def moved(self, shift: Any = (0, 0, 0), rotation: Any = None) -> "_Pose":
        turned = self.rotation if rotation is None else self.rotation @ rotation
        return _Pose(self.link, turned, self.origin + self.rotation @ shift)


def describe(source: Any, locked: Any, floating: bool) -> Description:
    model, top_speeds, inertials, mimics = open_model(source)
    held = _held_positions(model, locked)
    if faults := list(unsupported(model, held, mimics)):
        raise ValueError(
            f"This robot's dynamics would be wrong: {'; '.join(faults)}. Take that out of the "
            "model, lock its joints, or plan with MuJoCo itself as a black box."
        )
    reader = _Reader(model, held, top_speeds, _root(model, held) if floating else None)
    if not reader.links:
        raise ValueError("This robot has no joint that moves. For one body, use floating=True.")
    drives, names, limits = reader.actuators() if model.nu else reader.torques()
    return Description(
        name=model.names.split(b"\0")[0].decode(errors="replace"),
        gravity=model.opt.gravity * (not is_disabled(model, "GRAVITY")),
        links=tuple(reader.links),
        frames=tuple(reader.frames(inertials)),
        drives=tuple(drives),
        control_names=tuple(names),
        control_limits=np.reshape(limits, (-1, 2)).T,
        shapes=tuple(reader.shapes()),
    )


def _held_positions(model: Any, locked: Any) -> dict[int, Array]:
    joints = {name_of(model, "joint", joint): joint for joint in range(model.njnt)}
    if not isinstance(locked, Mapping):
        try:
            locked = dict.fromkeys([locked] if isinstance(locked, str) else locked)
        except TypeError:
            raise TypeError(
                f"locked must list the names of joints, or map them to positions, not {locked!r}."
            ) from None
    held = {}
    for name, position in locked.items():
        if name not in joints:
            raise ValueError(validation.unknown_name("joint", name, joints))
        rest = model.joint(joints[name]).qpos0
        given = rest if position is None else position
        held[joints[name]] = validation.vector(f"locked[{name!r}]", given, len(rest))
    return held


def _root(model: Any, held: Mapping[int, Array]) -> int | None:
    """The body that `floating` sets free. None if the file has done so."""
    roots = [body for body in range(1, model.nbody) if model.body_parentid[body] == 0]
    roots = [body for body in roots if model.body_mocapid[body] < 0]
    joints = [j for j in range(model.njnt) if model.jnt_bodyid[j] in roots and j not in held]
    if any(kind_of("mjtJoint", model.jnt_type[joint]) == "FREE" for joint in joints):
        return None
    if len(roots) != 1 or joints:
        names = [name_of(model, "body", body) for body in roots]
        raise ValueError(
            f"floating=True frees one base that is fixed to the world. Here the world holds {names}"
            + (f", by the joint {name_of(model, 'joint', joints[0])!r}." if joints else ".")
        )
    return roots[0]


class _Reader:
    """Makes a link of each joint that moves, and finds the pose of each body in its link."""

    def __init__(
        self,
        model: Any,
        held: Mapping[int, Array],
        top_speeds: Mapping[str, float],
        free: int | None,
    ) -> None:
        self.model, self.held, self.top_speeds = model, held, top_speeds
        self.links: list[Link] = []
        self.dofs: dict[int, slice] = {}  # of each joint, in v
        self.poses = [_Pose(WORLD, np.eye(3), np.zeros(3))]
        for body in range(1, model.nbody):
            position, quaternion = model.body_pos[body], model.body_quat[body]
            pose = self.poses[model.body_parentid[body]].moved(position, _matrix(quaternion))
            if body == free:
                pose = self._add_free(
                    name_of(model, "body", body), np.r_[position, quaternion], None
                )
            for joint in model.body_jntadr[body] + np.arange(model.body_jntnum[body]):
                pose = self._hold(pose, joint) if joint in held else self._add(pose, int(joint))
            self.poses.append(pose)

    @property
    def nv(self) -> int:
        return sum(len(link.damping) for link in self.links)

    def _hold(self, pose: _Pose, joint: int) -> _Pose:
        model, position = self.model, self.held[joint]
        kind, anchor = kind_of("mjtJoint", model.jnt_type[joint]), model.jnt_pos[joint]
        if kind == "FREE":
            return self.poses[0].moved(position[:3], _matrix(position[3:]))
        if kind != "BALL":
            axis, amount = model.jnt_axis[joint], position[0] - model.joint(joint).qpos0[0]
            if kind == "SLIDE":
                return pose.moved(amount * axis)
            position = np.r_[math.cos(amount / 2), math.sin(amount / 2) * axis]
        return pose.moved(anchor, _matrix(position)).moved(-anchor)

    def _add(self, pose: _Pose, joint: int) -> _Pose:
        model, first = self.model, self.nv
        kind, name = kind_of("mjtJoint", model.jnt_type[joint]), name_of(model, "joint", joint)
        rest, anchor, axis = model.joint(joint).qpos0, model.jnt_pos[joint], model.jnt_axis[joint]
        if kind == "FREE":
            pose = self._add_free(name, rest, joint)
        else:
            axes = with_z_along(axis) if kind == "HINGE" else np.eye(3)
            at = pose.moved(anchor, axes)
            self._append(name, kind.lower(), at, axes.T @ axis, rest, joint, 0)
            pose = _Pose(len(self.links) - 1, axes.T, np.zeros(3)).moved(-anchor)
        self.dofs[joint] = slice(first, self.nv)
        return pose

    def _add_free(self, name: str, rest: Array, joint: int | None) -> _Pose:
        pose = self.poses[0]
        for index, axis in enumerate(np.eye(3)):
            # A slide moves from its rest, and a free joint's position counts from the origin.
            at, own = pose.moved(rest[index] * axis), rest[index : index + 1]
            self._append(f"{name} {'xyz'[index]}", "slide", at, axis, own, joint, index)
            pose = pose._replace(link=len(self.links) - 1)
        self._append(name, "ball", pose, np.zeros(3), rest[3:], joint, 3)
        return pose._replace(link=len(self.links) - 1)

    def _append(
        self, name: str, kind: str, at: _Pose, axis: Array, rest: Array, joint: Any, offset: int
    ) -> None:
        """`offset` is the link's place within a free joint."""
        model, nothing = self.model, np.zeros(3 if kind == "ball" else 1)
        link = Link(
            *(name, kind, *at, axis, rest.copy(), rest.copy()),
            *(0.0, math.inf, nothing, nothing, nothing, _UNLIMITED, math.inf),
        )
        if joint is not None:
            dofs = model.jnt_dofadr[joint] + offset + np.arange(len(nothing))
            positions = model.jnt_qposadr[joint] + offset + np.arange(len(rest))
            has_limits = model.jnt_limited[joint] and not is_disabled(model, "LIMIT", "CONSTRAINT")
            link = link._replace(
                spring_rest=model.qpos_spring[positions],
                stiffness=float(model.jnt_stiffness[joint]) * self._has("SPRING", "PASSIVE"),
                least_inertia=float(1 / model.dof_invweight0[dofs].max()),
                armature=model.dof_armature[dofs] + self._reflected("armature", joint),
                damping=(model.dof_damping[dofs] + self._reflected("damping", joint))
                * self._has("DAMPER", "PASSIVE"),
                friction=model.dof_frictionloss[dofs] * self._has("FRICTIONLOSS", "CONSTRAINT"),
                limits=model.jnt_range[joint].copy() if has_limits else _UNLIMITED,
                top_speed=self.top_speeds.get(name, math.inf),
            )
        self.links.append(link)

    def _has(self, *features: str) -> bool:
        return not is_disabled(self.model, *features)

    def _reflected(self, field: str, joint: int) -> float:
        """What the actuators on a joint add to its armature or damping."""
        return sum(
            entry(self.model, f"actuator_{field}", index) * self._gear(index)[0] ** 2
            for index in range(len(self.model.actuator_trntype))
            if moved_joints(self.model, index) == {joint: 1.0}
        )

    def _gear(self, actuator: int) -> Array:
        return np.array(self.model.actuator(actuator).gear).ravel()

    def frames(self, inertials: Mapping[str, Inertial]) -> Iterator[Frame]:
        model = self.model
        has_lift = self._has("PASSIVE") and (self._has("SPRING") or self._has("DAMPER"))
        for body, pose in enumerate(self.poses):
            name = name_of(model, "body", body)
            own = (
                float(model.body_mass[body]),
                model.body_iquat[body],
                np.diag(model.body_inertia[body]),
            )
            mass, turn, inertia = inertials.get(name, own)
            _, axes, centre = pose.moved(model.body_ipos[body], _matrix(turn))
            lift = float(model.body_gravcomp[body]) * has_lift
            centre = centre if mass else pose.origin
            yield Frame(name, *pose, mass, centre, axes @ inertia @ axes.T, lift)
        for site in range(model.nsite):
            pose, name = self._site(site), name_of(model, "site", site)
            yield Frame(name, *pose, 0.0, pose.origin, np.zeros((3, 3)), 0.0)

    def _site(self, site: int) -> _Pose:
        model = self.model
        rotation = _matrix(model.site_quat[site])
        return self.poses[model.site_bodyid[site]].moved(model.site_pos[site], rotation)

    def torques(self) -> tuple[list[Drive], list[str], list[Array]]:
        """One for each speed but a floating base's."""
        dofs: list[int] = []
        model, names, limits = self.model, [], []
        for joint, own in self.dofs.items():
            if kind_of("mjtJoint", model.jnt_type[joint]) != "FREE":
                name, is_ball = name_of(model, "joint", joint), own.stop - own.start > 1
                dofs += range(own.start, own.stop)
                names += [f"{name} {axis}" for axis in "xyz"] if is_ball else [name]
                limits += [self._effort(joint)] * (own.stop - own.start)
        drives = [
            Drive(gains, 0.0, 0.0, 0.0, _UNLIMITED, moment, WORLD, np.zeros(6))
            for gains, moment in zip(np.eye(len(dofs)), np.eye(self.nv)[dofs], strict=True)
        ]
        return drives, names, limits

    def _effort(self, joint: int) -> Array:
        model = self.model
        return model.jnt_actfrcrange[joint].copy() if model.jnt_actfrclimited[joint] else _UNLIMITED

    def actuators(self) -> tuple[list[Drive], list[str], list[Array]]:
        model = self.model
        moved = {each: moved_joints(model, each) for each in range(len(model.actuator_trntype))}
        used = [each for each in moved if not is_idle(moved[each], self.held)]
        drives = [self._drive(*each) for each in zip(used, np.eye(len(used)), strict=True)]
        for joint in self.dofs:
            if model.jnt_actfrclimited[joint]:
                drives = self._with_effort(drives, joint)
        limits = []
        for actuator in map(model.actuator, used):
            is_limited = actuator.ctrllimited.all() and self._has("CLAMPCTRL")
            limits.append(actuator.ctrlrange.ravel() if is_limited else _UNLIMITED)
        for index, drive in enumerate(drives):
            # A motor's limits become those of its control, which the solver meets with no kink.
            if np.count_nonzero(drive.gains) == 1 and not (drive.stiffness or drive.damping):
                (control,) = np.flatnonzero(drive.gains)
                reach = np.sort((drive.limits - drive.offset) / drive.gains[control])
                limits[control] = np.clip(limits[control], *reach)
                drives[index] = drive._replace(limits=_UNLIMITED)
        return drives, [name_of(model, "actuator", each) for each in used], limits

    def _drive(self, index: int, control: Array) -> Drive:
        model, gear, joints = self.model, self._gear(index), moved_joints(self.model, index)
        is_affine = kind_of("mjtBias", model.actuator_biastype[index]) == "AFFINE"
        offset, by_length, by_speed = (model.actuator_biasprm[index, :3] * is_affine).tolist()
        moment, link, wrench = np.zeros(self.nv), WORLD, np.zeros(6)
        if joints is None:
            link, rotation, origin = self._site(model.actuator_trnid[index, 0])
            force = rotation @ gear[:3]
            wrench = np.r_[force, rotation @ gear[3:] + np.cross(origin, force)]
        for joint, share in (joints or {}).items():
            if joint in self.held:
                offset += float(by_length * share * gear[0] * self.held[joint][0])
            else:
                dofs = self.dofs[joint]
                moment[dofs] = share * gear[: dofs.stop - dofs.start]
        is_limited = model.actuator_forcelimited[index]
        limits = model.actuator_forcerange[index].copy() if is_limited else _UNLIMITED
        gains = model.actuator_gainprm[index, 0] * control
        return Drive(gains, offset, -by_length, -by_speed, limits, moment, link, wrench)

    def _with_effort(self, drives: list[Drive], joint: int) -> list[Drive]:
        """The drives on a joint that limits their total become one."""
        dof, name = self.dofs[joint].start, name_of(self.model, "joint", joint)
        own = [drive for drive in drives if drive.moment[dof]]
        is_shared = len(own) > 1 and any(np.isfinite(drive.limits).any() for drive in own)
        is_indirect = any(np.count_nonzero(drive.moment) > 1 for drive in own)
        if is_shared or is_indirect or any(drive.link != WORLD for drive in drives):
            raise ValueError(
                f"The joint {name!r} has an actuatorfrcrange, beside actuators on a tendon or a "
                "site, or several with a forcerange. Give the limits on the actuators alone."
            )
        if not own:
            return drives
        gears = np.array([drive.moment[dof] for drive in own])
        total = own[0]._replace(
            gains=gears @ [drive.gains for drive in own],
            offset=float(gears @ [drive.offset for drive in own]),
            stiffness=float(gears**2 @ [drive.stiffness for drive in own]),
            damping=float(gears**2 @ [drive.damping for drive in own]),
            limits=np.clip(np.sort(gears[0] * own[0].limits), *self._effort(joint)),
            moment=own[0].moment / gears[0],
        )
        return [*(drive for drive in drives if not drive.moment[dof]), total]

    def shapes(self) -> Iterator[Shape]:
        model = self.model
        for geom in np.flatnonzero(model.geom_group < _VISIBLE_GROUPS):
            kind, material = kind_of("mjtGeom", model.geom_type[geom]), model.geom_matid[geom]
            colour = model.mat_rgba[material] if material >= 0 else model.geom_rgba[geom]
            rotation, vertices, faces = _matrix(model.geom_quat[geom]), b"", b""
            pose = self.poses[model.geom_bodyid[geom]].moved(model.geom_pos[geom], rotation)
            if kind == "MESH":
                mesh = model.mesh(model.geom_dataid[geom])
                vertices = model.mesh_vert[mesh.vertadr[0] :][: mesh.vertnum[0]].tobytes()
                faces = model.mesh_face[mesh.faceadr[0] :][: mesh.facenum[0]].tobytes()
            if kind in _SHAPES:
                size, (link, axes, origin) = model.geom_size[geom].copy(), pose
                yield Shape(
                    kind.lower(), link, axes, origin, size, colour.astype(float), vertices, faces
                )


def _matrix(quaternion: Array) -> Array:
    matrix = np.empty(9)
    mujoco.mju_quat2Mat(matrix, quaternion / np.linalg.norm(quaternion))
    return matrix.reshape(3, 3)
