"""Draws shapes in three dimensions, with MuJoCo. This module needs the `mujoco` extra."""

import itertools
import os
import sys
from collections.abc import Sequence
from typing import Any

import mujoco
import numpy as np
from gymnasium.envs.mujoco.mujoco_rendering import OffScreenViewer
from numpy.typing import NDArray

from fhdp_envs.rendering import style
from fhdp_envs.rendering.backend import switched_on
from fhdp_envs.rendering.canvas import SUPERSAMPLING
from fhdp_envs.rendering.style import Colour
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.robots.description import Shape

SIZE = SUPERSAMPLING * style.WIDTH, SUPERSAMPLING * (style.HEIGHT - style.SCENE_TOP)
GRID_LINES = 5  # on each side of the centre
_STAGE = """
<mujoco>
  <compiler inertiafromgeom="false"/>
  <statistic extent="{reach}"/>
  <visual>
    <global offwidth="{size[0]}" offheight="{size[1]}" fovy="35"/>
    <quality offsamples="0" numslices="16" numstacks="8"/>
    <headlight ambient=".45 .45 .45" diffuse=".55 .55 .55" specular=".1 .1 .1"/>
  </visual>
  <asset><texture type="skybox" builtin="flat" rgb1="{sky}" rgb2="{sky}" width="4"/></asset>
</mujoco>
"""


class Studio:
    """One picture at a time. Widths and radii count in `reach`, the radius of what is in view."""

    def __init__(self, shapes: Sequence[Shape], link_count: int, reach: float) -> None:
        sky = " ".join(str(each / 255) for each in style.BACKGROUND)
        spec = mujoco.MjSpec.from_string(_STAGE.format(reach=reach, size=SIZE, sky=sky))
        bodies = [*(spec.worldbody.add_body(mocap=True) for _ in range(link_count)), spec.worldbody]
        for number, shape in enumerate(shapes):
            geom = bodies[shape.link].add_geom(contype=0, conaffinity=0, rgba=shape.colour)
            geom.type, geom.size = _kind(shape.kind), shape.size
            geom.pos, geom.quat = shape.origin, _quaternion(shape.rotation)
            if shape.vertices:
                mesh = spec.add_mesh(inertia=mujoco.mjtMeshInertia.mjMESH_INERTIA_SHELL)
                mesh.name = geom.meshname = f"mesh {number}"
                mesh.uservert = np.frombuffer(shape.vertices, np.float32)
                mesh.userface = np.frombuffer(shape.faces, np.int32)
        self._model, self._reach = spec.compile(), reach
        self._data = mujoco.MjData(self._model)
        is_headless = sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & {*os.environ}
        with switched_on("MUJOCO_GL", "egl" if is_headless else "glfw"):
            try:
                self._viewer = OffScreenViewer(self._model, self._data, *SIZE, len(shapes) + 2000)
            except Exception as error:  # each way to OpenGL has errors of its own
                raise OSError(
                    f"MuJoCo cannot draw here ({error}). It needs a display or EGL, or else "
                    "OSMesa and MUJOCO_GL=osmesa."
                ) from error
        camera = self._viewer.cam
        camera.azimuth, camera.elevation, camera.distance = 145, -20, 2.9 * reach

    def add_path(self, points: Array, colour: Colour, width: float) -> None:
        for start, end in itertools.pairwise(points):
            if length := np.linalg.norm(end - start):
                turn, axes = np.empty(4), np.empty(9)
                mujoco.mju_quatZ2Vec(turn, end - start)
                mujoco.mju_quat2Mat(axes, turn)
                size = [width * self._reach, length / 2, 0]
                self._add("cylinder", (start + end) / 2, size, colour, mat=axes)

    def add_dot(self, point: Array, colour: Colour, radius: float) -> None:
        self._add("sphere", point, [radius * self._reach] * 3, colour)

    def picture(self, poses: Sequence[tuple[Array, Array]], centre: Array) -> NDArray[np.uint8]:
        """Of the links at these rotations and origins, with what has been added since the last."""
        self._add_grid(centre)
        for link, (rotation, origin) in enumerate(poses):
            self._data.mocap_pos[link], self._data.mocap_quat[link] = origin, _quaternion(rotation)
        mujoco.mj_kinematics(self._model, self._data)
        self._viewer.cam.lookat = centre
        self._viewer.make_context_current()
        return np.ascontiguousarray(self._viewer.render("rgb_array"))

    def close(self) -> None:
        self._viewer.make_context_current()
        self._viewer.con.free()
        self._viewer.free()

    def _add_grid(self, centre: Array) -> None:
        """Lines at z = 0 hide nothing that hangs below, as a floor would."""
        pitch = 2.0 ** np.round(np.log2(self._reach / 4))
        middle = np.append(pitch * np.round(centre[:2] / pitch), 0)
        for across, along in itertools.permutations(pitch * np.eye(3)[:2]):
            for line in range(-GRID_LINES, GRID_LINES + 1):
                ends = middle + line * across + np.outer([-GRID_LINES, GRID_LINES], along)
                self.add_path(ends, style.BACKGROUND, 0.002)

    def _add(self, kind: str, centre: Array, size: Any, colour: Colour, **others: Any) -> None:
        rgba = np.append(np.divide(colour, 255), 1)
        self._viewer.add_marker(type=_kind(kind), pos=centre, size=size, rgba=rgba, **others)


def _kind(name: str) -> Any:
    return getattr(mujoco.mjtGeom, f"mjGEOM_{name.upper()}")


def _quaternion(rotation: Array) -> Array:
    quaternion = np.empty(4)
    mujoco.mju_mat2Quat(quaternion, np.ravel(rotation))
    return quaternion
