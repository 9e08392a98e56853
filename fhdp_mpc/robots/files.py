"""Has MuJoCo read a URDF or MJCF file. This module needs the `mujoco` extra."""

import math
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import mujoco
import numpy as np

from fhdp_mpc.problem.validation import Array

_MESH_SUFFIXES = (".stl", ".obj", ".msh")
_INERTIA_ENTRIES = ("ixx", "ixy", "ixz", "ixy", "iyy", "iyz", "ixz", "iyz", "izz")

Inertial = tuple[float, Array, Array]  # a mass, a quaternion, and the inertia in its axes


class Opened(NamedTuple):
    """An `MjModel`, and by name what a URDF says that the model does not.

    MuJoCo keeps no speed limits, and its older versions skip a mimic. It also refuses the made-up
    inertias that many files give to sensors and dummy links, though only their sum with the next
    link's matters.
    """

    model: Any
    top_speeds: Mapping[str, float] = {}
    inertials: Mapping[str, Inertial] = {}
    mimics: Collection[str | None] = ()  # both joints of each


def open_model(source: Any) -> Opened:
    if isinstance(source, mujoco.MjModel):
        return Opened(source)
    if not isinstance(source, str | os.PathLike) or "<" in str(source):
        raise TypeError(
            "A robot is loaded from the path of a URDF or MJCF file, or from an MjModel, not "
            f"from this {type(source).__name__}. For text, use mujoco.MjModel.from_xml_string."
        )
    path = Path(source).expanduser().resolve()
    try:
        root = ElementTree.fromstring(path.read_bytes().lstrip())
    except ElementTree.ParseError as error:
        raise ValueError(f"{source} is not XML, as URDF and MJCF are: {error}.") from None
    if any("xacro}" in element.tag for element in root.iter()):
        raise ValueError(f"{source} has xacro's macros. Expand it first: xacro {path.name}")
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]  # MuJoCo knows no namespaces
    if root.tag not in ("robot", "mujoco"):
        raise ValueError(f"{source} holds <{root.tag}>. Give a URDF's <robot> or MJCF's <mujoco>.")
    try:
        if root.tag == "mujoco":
            return Opened(mujoco.MjModel.from_xml_path(str(path)))
        inertials = {link.get("name", ""): _taken_inertial(link) for link in root.findall("link")}
        mimics = [
            name
            for joint in root.findall("joint[@type!='fixed']")
            for mimic in joint.findall("mimic")
            for name in (joint.get("name"), mimic.get("joint"))
        ]
        return Opened(_from_urdf(root, path.parent), _top_speeds(root), inertials, mimics)
    except ValueError as error:
        reason = " ".join(str(error).split()).removeprefix("Error: ")
        cure = " Save it as UTF-8." if b"\0" in path.read_bytes() and root.tag == "mujoco" else ""
        raise ValueError(f"{source} cannot be loaded: {reason}{cure}") from None


def _from_urdf(root: ElementTree.Element, folder: Path) -> Any:
    """Shapes are only drawn, so any that MuJoCo cannot read are left out."""
    options = _child(_child(root, "mujoco"), "compiler").attrib
    folders = [folder / options.pop("meshdir", ""), folder, *folder.parents]
    # Fixed links stay as frames.
    options |= {"fusestatic": "false", "inertiafromgeom": "false", "strippath": "false"}
    options["discardvisual"] = "false"
    for link in root.findall("link"):
        shapes = {tag: link.findall(tag) for tag in ("visual", "collision")}
        readable = [[each for each in shapes[tag] if _locate(each, folders)] for tag in shapes]
        for shape in (*shapes["visual"], *shapes["collision"]):
            shape.attrib.clear()  # MuJoCo wants their names to be unique
            if shape not in (readable[0] or readable[1]):
                link.remove(shape)
    try:
        return mujoco.MjModel.from_xml_string(ElementTree.tostring(root, "unicode"))
    except ValueError:
        for link in root.findall("link"):
            link[:] = link.findall("inertial")
        return mujoco.MjModel.from_xml_string(ElementTree.tostring(root, "unicode"))


def _taken_inertial(link: ElementTree.Element) -> Inertial:
    """Read a link's, and leave MuJoCo one that it accepts."""
    inertial = _child(link, "inertial")
    mass, origin, inertia = (_child(inertial, tag).attrib for tag in ("mass", "origin", "inertia"))
    texts = [mass.get("value", "0"), *(inertia.get(name, "0") for name in _INERTIA_ENTRIES)]
    texts += origin.pop("rpy", "0 0 0").split()
    try:
        numbers = np.array(texts, dtype=float).reshape(13)
    except ValueError:
        numbers = np.array([math.nan])
    if not np.isfinite(numbers).all() or numbers[0] < 0:
        raise ValueError(f"the link {link.get('name')!r} has the mass, inertia and rpy {texts}.")
    mass["value"] = "1"
    inertia.update(dict.fromkeys(_INERTIA_ENTRIES, "0"), ixx="4", iyy="3", izz="2")
    turn = np.empty(4)
    mujoco.mju_euler2Quat(turn, numbers[10:], "XYZ")
    return float(numbers[0]), turn, numbers[1:10].reshape(3, 3)


def _child(parent: ElementTree.Element, tag: str) -> ElementTree.Element:
    found = parent.find(tag)
    return ElementTree.SubElement(parent, tag) if found is None else found


def _locate(shape: ElementTree.Element, folders: list[Path]) -> bool:
    """Give a shape's mesh its whole path. `package://` stands for some folder above the file."""
    mesh = shape.find("geometry/mesh")
    if mesh is None:
        return True
    scheme, _, name = mesh.get("filename", "").rpartition("://")
    names = [name, name.partition("/")[2]] if scheme == "package" else [name]
    for path in (folder / each for folder in folders for each in names):
        if path.suffix.lower() in _MESH_SUFFIXES and os.path.isfile(path):
            mesh.set("filename", str(path))
            return True
    return False


def _top_speeds(root: ElementTree.Element) -> dict[str, float]:
    """Exporters write 0 where they were given no limit."""
    return {
        joint.get("name", ""): abs(float(limit.get("velocity", 0))) or math.inf
        for joint in root.findall("joint")
        for limit in joint.findall("limit")
    }
