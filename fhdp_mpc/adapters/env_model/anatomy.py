"""Finds the numbers that an env holds, in its attributes and in theirs, and reads and writes them.

An env is given as its `Layers`: itself, then each wrapper around it that counts.
"""

import enum
import logging
import sys
import types
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from fhdp_mpc.problem.validation import Array

Layers = list[Any]
# Each step is (whether it is an attribute, its name or key).
Path = tuple[tuple[bool, Any], ...]

MOST_MEMBERS = 256  # a larger container is a table, and no state
SEQUENCES = (list, tuple, deque)
# What a simulation takes from outside, beside the `PhysicsState` that it evolves.
SIMULATOR_INPUTS = (
    *("time", "ctrl", "qfrc_applied", "xfrc_applied", "eq_active"),
    *("mocap_pos", "mocap_quat", "userdata"),
)
_LABELS = (str, enum.Enum, type(None))
_CLOSED = (
    *(type, types.ModuleType, types.FunctionType, types.MethodType, logging.Logger),
    *(gym.Space, gym.envs.registration.EnvSpec, *_LABELS),
)
_DRAWING = ("pygame", "pyglet", "glfw", "matplotlib", "gymnasium.envs.mujoco.mujoco_rendering")


def stack_of(env: Any) -> Layers:
    """The env and all its wrappers."""
    return [*stack_of(env.env), env] if isinstance(env, gym.Wrapper) else [env]


def is_drawing(value: Any) -> bool:
    return str(type(value).__module__).startswith(_DRAWING)


def is_simulator(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("mujoco"), "MjData", ()))


def slots_of(value: Any) -> list[str]:
    return [
        name
        for base in type(value).__mro__
        if "__slots__" in vars(base)
        for name, slot in vars(base).items()
        if isinstance(slot, types.MemberDescriptorType) and hasattr(value, name)
    ]


def members(holder: Any) -> dict[tuple[bool, Any], Any]:
    """What `holder` holds, by the step that leads there."""
    if isinstance(holder, (dict, *SEQUENCES)):
        entries = holder.items() if isinstance(holder, dict) else enumerate(holder)
        return {(False, key): each for key, each in entries} if len(holder) <= MOST_MEMBERS else {}
    if is_simulator(holder):
        return {(True, name): getattr(holder, name) for name in SIMULATOR_INPUTS}
    # An object that copies itself in its own way may be shared with the live env.
    is_own_kind = hasattr(type(holder), "__deepcopy__") and not isinstance(holder, gym.Env)
    if isinstance(holder, _CLOSED) or is_drawing(holder) or is_own_kind:
        return {}
    slots = {name: getattr(holder, name) for name in slots_of(holder)}
    return {(True, name): each for name, each in (getattr(holder, "__dict__", {}) | slots).items()}


def walk(layers: Layers, *, into_numbers: bool) -> Iterator[tuple[Path, Any, Any]]:
    """(path, holder, value) for all that can be reached. No holder is opened twice."""
    pending: deque[tuple[Path, Any]] = deque(
        (((False, index),), layer) for index, layer in enumerate(layers)
    )
    seen = {id(layer): layer for layer in layers}
    while pending:
        path, holder = pending.popleft()
        for step, value in members(holder).items():
            if len(path) == 1 and step == (True, "env") and isinstance(holder, gym.Wrapper):
                continue  # the layer beneath, or a wrapper that does not count
            yield (*path, step), holder, value
            if id(value) not in seen and (into_numbers or not is_numbers(value)):
                seen[id(value)] = value
                pending.append(((*path, step), value))


def at(layers: Layers, path: Path) -> Any:
    value: Any = layers
    for is_attribute, key in path:
        value = getattr(value, key) if is_attribute else value[key]
    return value


def put(holder: Any, step: tuple[bool, Any], value: Any) -> None:
    if step[0]:
        object.__setattr__(holder, step[1], value)  # a frozen dataclass too
    else:
        holder[step[1]] = value


def is_numbers(value: Any) -> bool:
    if isinstance(value, SEQUENCES):
        return len(value) > 0 and all(map(is_numbers, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "fiub" and value.size > 0
    return isinstance(value, int | float) and not isinstance(value, enum.Enum)


class Form:
    """The shape and the types of a number, an array, or a list, tuple or deque of those.

    Floats are all taken as float64.
    """

    def __init__(self, sample: Any) -> None:
        self.parts = [Form(each) for each in sample] if isinstance(sample, SEQUENCES) else []
        self.size: int = sum(part.size for part in self.parts) or np.size(sample)
        self.shape = sample.shape if isinstance(sample, np.ndarray) else None
        self.kind = "" if self.parts else np.asarray(sample).dtype.kind
        self.is_real: bool = self.kind == "f" or any(part.is_real for part in self.parts)
        self._empty = sample.copy() if isinstance(sample, list | deque) else None
        self._tuple = getattr(type(sample), "_make", tuple)
        if self._empty is not None:
            self._empty.clear()

    def build(self, numbers: Any) -> Any:
        if self.parts:
            entries, start = [], 0
            for part in self.parts:
                entries.append(part.build(numbers[start : start + part.size]))
                start += part.size
            if self._empty is None:
                return self._tuple(entries)
            sequence = self._empty.copy()
            sequence.extend(entries)
            return sequence
        if self.kind != "f":
            numbers = numbers > 0.5 if self.kind == "b" else np.rint(numbers).astype(np.int64)
        return numbers[0] if self.shape is None else numbers.reshape(self.shape).copy()

    def flatten(self, value: Any) -> Array:
        if self.parts and self.size > len(self.parts):
            pairs = zip(self.parts, value, strict=True)
            return np.concatenate([part.flatten(each) for part, each in pairs])
        return np.array(list(value) if self.parts else value, float).ravel()


@dataclass(frozen=True, eq=False)
class Leaf:
    """A place in an env, whose value can be written as `size` numbers."""

    path: Path
    size: int
    is_real: bool

    @property
    def name(self) -> str:
        return ".".join(str(key) for _, key in self.path[1:])

    def read(self, layers: Layers) -> Array:
        raise NotImplementedError

    def write(self, layers: Layers, numbers: Array) -> None:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Numbers(Leaf):
    form: Form

    def read(self, layers: Layers) -> Array:
        return self.form.flatten(at(layers, self.path))

    def write(self, layers: Layers, numbers: Array) -> None:
        put(at(layers, self.path[:-1]), self.path[-1], self.form.build(numbers))


@dataclass(frozen=True, eq=False)
class Label(Leaf):
    """Text, a member of an enum or None, as its place among those seen so far."""

    seen: list[Any]

    def read(self, layers: Layers) -> Array:
        value = at(layers, self.path)
        value = value if isinstance(value, _LABELS) else None
        if value not in self.seen:
            self.seen.append(value)
        return np.array([self.seen.index(value)], float)

    def write(self, layers: Layers, numbers: Array) -> None:
        index = min(max(round(numbers[0]), 0), len(self.seen) - 1)
        put(at(layers, self.path[:-1]), self.path[-1], self.seen[index])


@dataclass(frozen=True, eq=False)
class Physics(Leaf):
    """What an `MjData` evolves."""

    state: Any

    def read(self, layers: Layers) -> Array:
        return self.state.read(at(layers, self.path))

    def write(self, layers: Layers, numbers: Array) -> None:
        data = at(layers, self.path)
        self.state.write(data, numbers, data.time)


def leaves_of(layers: Layers) -> list[Leaf]:
    """Those that can be written. Simulators come last, since they need their time first."""
    leaves: list[Leaf] = []
    simulators: dict[int, Leaf] = {}
    for path, holder, value in walk(layers, into_numbers=False):
        if isinstance(holder, tuple):
            continue
        if is_numbers(value):
            form = Form(value)
            leaves.append(Numbers(path, form.size, form.is_real, form))
        elif isinstance(value, _LABELS):
            leaves.append(Label(path, 1, False, [value]))
        elif is_simulator(value) and hasattr(holder, "model") and id(value) not in simulators:
            from fhdp_mpc.adapters.physics_state import PhysicsState  # it imports MuJoCo

            state = PhysicsState(holder.model, sensors=True)
            simulators[id(value)] = Physics(path, state.size, True, state)
    return [*leaves, *simulators.values()]


def reading(leaf: Leaf, layers: Layers) -> Array | None:
    """The leaf's numbers. None where the env has no such numbers at present."""
    try:
        if isinstance(leaf, Numbers) and not is_numbers(at(layers, leaf.path)):
            return None
        numbers = leaf.read(layers)
    except (AttributeError, LookupError, TypeError, ValueError):
        return None
    return numbers if len(numbers) == leaf.size else None
