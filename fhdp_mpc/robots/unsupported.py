"""Finds what a MuJoCo model has that `Dynamics` lacks. This module needs the `mujoco` extra."""

from collections.abc import Collection, Iterator
from typing import Any

import mujoco
import numpy as np

_JOINT_TRANSMISSIONS = ("JOINT", "JOINTINPARENT")
_TENDON_FIELDS = {
    "limited": "limits",
    "actfrclimited": "a limit on its actuators' force",
    "stiffness": "a spring",
    "stiffnesspoly": "a spring",
    "damping": "damping",
    "dampingpoly": "damping",
    "armature": "armature",
    "frictionloss": "friction",
}
_ACTUATOR_FIELDS = {"delay": "a delay", "dampingpoly": "nonlinear damping"}


def kind_of(enumeration: str, value: Any) -> str:
    """Such as "HINGE"."""
    return str(getattr(mujoco, enumeration)(int(value)).name).partition("_")[2]


def is_disabled(model: Any, *features: str) -> bool:
    """Whether any of them is. They differ between versions of MuJoCo."""
    bits = (int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{each}", 0)) for each in features)
    return any(model.opt.disableflags & bit for bit in bits)


def entry(model: Any, field: str, index: int) -> Any:
    """0 for a field that this version of MuJoCo does not have."""
    return getattr(model, field)[index] if hasattr(model, field) else 0


def name_of(model: Any, kind: str, index: int) -> str:
    return str(getattr(model, kind)(index).name or f"{kind}_{index}")


def tendon_terms(model: Any, tendon: int) -> dict[int, float] | None:
    """The coefficient of each joint in a fixed tendon. None for a spatial one."""
    wraps = model.tendon_adr[tendon] + np.arange(model.tendon_num[tendon])
    if kind_of("mjtWrap", model.wrap_type[wraps[0]]) != "JOINT":
        return None
    return {int(model.wrap_objid[each]): float(model.wrap_prm[each]) for each in wraps}


def moved_joints(model: Any, actuator: int) -> dict[int, float] | None:
    """Likewise for an actuator. None unless it acts on a joint or a fixed tendon."""
    kind = kind_of("mjtTrn", model.actuator_trntype[actuator])
    target = int(model.actuator_trnid[actuator, 0])
    if kind in _JOINT_TRANSMISSIONS:
        return {target: 1.0}
    return tendon_terms(model, target) if kind == "TENDON" else None


def is_idle(joints: Collection[int] | None, locked: Collection[int]) -> bool:
    return joints is not None and all(joint in locked for joint in joints)


def unsupported(model: Any, locked: Collection[int], mimics: Collection[Any]) -> Iterator[str]:
    if model.opt.density or model.opt.viscosity:
        yield "it moves in a fluid (set the options density and viscosity to 0)"
    if model.nflex:
        yield "it has a flex"
    if (model.body_plugin >= 0).any():
        yield "a body has a plugin"
    if model.opt.disableactuator or is_disabled(model, "ACTUATION"):
        yield "actuators are disabled (enable or delete them)"
    for joint in set(range(model.njnt)) - set(locked):
        name, dof = name_of(model, "joint", joint), model.jnt_dofadr[joint]
        fields = ("jnt_stiffnesspoly", joint), ("jnt_springyield", joint), ("dof_dampingpoly", dof)
        if any(np.any(entry(model, *each)) for each in fields):
            yield f"the joint {name!r} has a nonlinear spring or damper"
        if model.jnt_actfrclimited[joint] and model.jnt_actgravcomp[joint]:
            yield f"the joint {name!r} compensates gravity within its actuatorfrcrange"
    if not is_disabled(model, "EQUALITY", "CONSTRAINT"):
        yield from _equalities(model, locked, mimics)
    for tendon in range(model.ntendon):
        for field, meaning in _TENDON_FIELDS.items():
            has_it = np.any(entry(model, f"tendon_{field}", tendon))
            if has_it and not is_idle(tendon_terms(model, tendon), locked):
                yield f"the tendon {name_of(model, 'tendon', tendon)!r} has {meaning}"
    for actuator in range(len(model.actuator_trntype)):
        if not is_idle(moved_joints(model, actuator), locked):
            for fault in _actuator_faults(model, actuator):
                yield f"the actuator {name_of(model, 'actuator', actuator)!r} has {fault}"


def _equalities(model: Any, locked: Collection[int], mimics: Collection[Any]) -> Iterator[str]:
    coupled = {joint for joint in range(model.njnt) if model.joint(joint).name in mimics}
    for index in np.flatnonzero(model.eq_active0).tolist():
        kind = kind_of("mjtEq", model.eq_type[index])
        ends = {int(model.eq_obj1id[index]), int(model.eq_obj2id[index])} - {-1}
        if kind == "JOINT":
            coupled |= ends
        elif not (kind == "TENDON" and all(is_idle(tendon_terms(model, i), locked) for i in ends)):
            name = name_of(model, "equality", index)
            yield f"the {kind.lower()} equality {name!r} closes a loop"
    if names := [name_of(model, "joint", joint) for joint in sorted(coupled - set(locked))]:
        yield f"joints are coupled by a mimic or an equality (add {names} to locked=)"


def _actuator_faults(model: Any, index: int) -> Iterator[str]:
    transmission, dynamics, gain, bias = (
        kind_of(f"mjt{part.title()}", getattr(model, f"actuator_{part}type")[index])
        for part in ("trn", "dyn", "gain", "bias")
    )
    target, reference = model.actuator_trnid[index]
    is_on_joint = transmission in _JOINT_TRANSMISSIONS
    is_scalar = is_on_joint and kind_of("mjtJoint", model.jnt_type[target]) in ("HINGE", "SLIDE")
    if dynamics != "NONE":
        yield f"a state of its own (dyntype {dynamics.lower()})"
    elif gain != "FIXED" or bias not in ("NONE", "AFFINE"):
        yield f"gaintype {gain.lower()} and biastype {bias.lower()}"
    if model.actuator_plugin[index] >= 0:
        yield "a plugin"
    if transmission == "SITE" and reference >= 0:
        yield "a refsite"
    elif (transmission == "JOINTINPARENT" and not is_scalar) or (
        transmission != "SITE" and moved_joints(model, index) is None
    ):
        yield f"a transmission by {transmission.lower().replace('tendon', 'a spatial tendon')}"
    by_length, by_speed = model.actuator_biasprm[index, 1:3] * (bias == "AFFINE")
    if transmission == "SITE" and (by_length or by_speed):
        yield "a servo on a site"
    elif is_on_joint and not is_scalar and by_length:
        yield "a servo on the position of a ball or free joint"
    for field, meaning in _ACTUATOR_FIELDS.items():
        if np.any(entry(model, f"actuator_{field}", index)):
            yield meaning
    has_own = any(entry(model, f"actuator_{field}", index) for field in ("armature", "damping"))
    if has_own and not (is_scalar and transmission == "JOINT"):
        yield "armature or damping, and is not on a hinge or a slide"
