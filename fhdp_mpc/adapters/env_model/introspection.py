"""Finds the numbers that an env holds, in its attributes and in theirs, and reads and writes them.

An env is given as its `Layers`: itself, then each wrapper around it that counts.
"""

import enum
import keyword
import logging
import re
import sys
import types
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from fhdp_mpc.problem.validation import Array

Layers = list[Any]
# Each step is (whether it is an attribute, its name or key).
Path = tuple[tuple[bool, Any], ...]

LARGEST_SETTING = 64  # a larger array that never changes is a table
MOST_MEMBERS = 256  # a larger container is a table, and no state
SEQUENCES = (list, tuple, deque)
_LABELS = (str, enum.Enum, type(None))
_CLOSED = (
    *(type, types.ModuleType, types.FunctionType, types.MethodType, logging.Logger),
    *(gym.Space, gym.envs.registration.EnvSpec, *_LABELS),
)
_DRAWING = (
    *("pygame.time", "pygame.font", "pygame.mixer", "pyglet", "glfw", "matplotlib"),
    *("mujoco.renderer", "mujoco.viewer", "gymnasium.envs.mujoco.mujoco_rendering"),
)


def stack_of(env: Any) -> Layers:
    """The env and all its wrappers."""
    return [*stack_of(env.env), env] if isinstance(env, gym.Wrapper) else [env]


def module_of(kind: type) -> str:
    return str(getattr(kind, "__module__", ""))  # SWIG's types have none


def is_drawing(value: Any) -> bool:
    return module_of(type(value)).startswith(_DRAWING)


def is_simulator(value: Any) -> bool:
    return type(value) is getattr(sys.modules.get("mujoco"), "MjData", None)


def slots_of(value: Any) -> dict[str, Any]:
    return {
        name: getattr(value, name)
        for base in type(value).__mro__
        if "__slots__" in vars(base)
        for name, slot in vars(base).items()
        if isinstance(slot, types.MemberDescriptorType) and hasattr(value, name)
    }


def members(holder: Any) -> dict[tuple[bool, Any], Any]:
    """What `holder` holds, by the step that leads there."""
    if isinstance(holder, (dict, *SEQUENCES)):
        entries = holder.items() if isinstance(holder, dict) else enumerate(holder)
        return {(False, key): each for key, each in entries} if len(holder) <= MOST_MEMBERS else {}
    if type(holder).__name__ == "MjModel":  # what domain randomisation most often changes
        names = ("body_mass", "dof_damping", "geom_friction", "actuator_gear")
        return {(True, name): getattr(holder, name) for name in names}
    # An object that copies itself in its own way may be shared with the live env.
    is_own_kind = hasattr(type(holder), "__deepcopy__") and not isinstance(holder, gym.Env)
    if isinstance(holder, _CLOSED) or is_drawing(holder) or is_own_kind:
        return {}
    held = getattr(holder, "__dict__", {}) | slots_of(holder)
    if hasattr(holder, "__dict__"):  # a class's default is a setting, which `reset` may override
        classes = [each for base in reversed(type(holder).__mro__) for each in vars(base).items()]
        held = {name: each for name, each in classes if name[0] != "_" and is_numbers(each)} | held
    return {(True, name): each for name, each in held.items()}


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


def found_at(layers: Layers, path: Path) -> Any:
    """None where the path leads nowhere."""
    try:
        return at(layers, path)
    except (AttributeError, LookupError, TypeError):
        return None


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
    """A place in an env that holds numbers."""

    path: Path
    form: Form

    @property
    def size(self) -> int:
        return self.form.size

    @property
    def shape(self) -> tuple[int, ...]:
        return self.form.shape or (() if self.size == 1 else (self.size,))

    @property
    def name(self) -> str:
        return ".".join(str(key) for _, key in self.path[1:])

    def read(self, layers: Layers) -> Array:
        return self.form.flatten(at(layers, self.path))

    def write(self, layers: Layers, numbers: Array) -> None:
        put(at(layers, self.path[:-1]), self.path[-1], self.form.build(numbers))


def leaves_of(layers: Layers) -> list[Leaf]:
    """Those that can be written."""
    return [
        Leaf(path, Form(value))
        for path, holder, value in walk(layers, into_numbers=False)
        if is_numbers(value) and not isinstance(holder, tuple)
    ]


def labels_of(layers: Layers) -> dict[Path, Any]:
    """What is no leaf, and can be replaced: text, members of enums, None, and tuples' numbers."""
    return {
        path: each
        for path, holder, each in walk(layers, into_numbers=False)
        if isinstance(each, _LABELS)
        or (isinstance(holder, tuple) and isinstance(each, int | float))
    }


def named(leaves: Sequence[Leaf]) -> dict[str, Leaf]:
    """By Python names, as near to the attributes' own as they can be."""
    names: dict[str, Leaf] = {}
    for leaf in leaves:
        name = re.sub(r"\W", "_", leaf.name, flags=re.ASCII)
        while name in names or keyword.iskeyword(name):
            name += "_"
        names[name] = leaf
    return names


def reading(leaf: Leaf, layers: Layers) -> Array | None:
    """The leaf's numbers. None where the env has no such numbers at present."""
    try:
        numbers = leaf.read(layers) if is_numbers(found_at(layers, leaf.path)) else ()
    except (TypeError, ValueError):
        return None
    return np.asarray(numbers) if len(numbers) == leaf.size else None
