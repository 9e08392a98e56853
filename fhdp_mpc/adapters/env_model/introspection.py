"""Finds the numbers that an env holds, in its attributes and in theirs, and reads and writes them.

An env is given as its `Layers`: itself, then each wrapper around it that counts.
"""

import enum
import keyword
import logging
import re
import struct
import sys
import types
from collections import deque
from collections.abc import Container, Iterator, Sequence
from functools import lru_cache
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from fhdp_mpc.adapters.maps import flattened
from fhdp_mpc.problem.validation import Array

Layers = list[Any]
# Each step is (whether it is an attribute, its name or key).
Path = tuple[tuple[bool, Any], ...]
# What an env holds at one moment, by path. Numbers are the bytes of their float64 values.
Contents = dict[Path, Any]

LARGEST_SETTING = 64  # a larger array that never changes is a table
MOST_MEMBERS = 256  # a larger container is a table, and no state
SEQUENCES = (list, tuple, deque)
_SCALARS = (float, int, bool, np.float64)
_LABELS = (str, enum.Enum, type(None), type, types.FunctionType, types.MethodType)
_CLOSED = (*_LABELS, *_SCALARS, types.ModuleType, logging.Logger, gym.Space, EnvSpec)
_DRAWING = (
    *("pygame.time", "pygame.font", "pygame.mixer", "pyglet", "glfw", "matplotlib"),
    *("mujoco.renderer", "mujoco.viewer", "gymnasium.envs.mujoco.mujoco_rendering"),
)


def module_of(kind: type) -> str:
    return str(getattr(kind, "__module__", ""))  # SWIG's types have none


def is_drawing(kind: type) -> bool:
    return module_of(kind).startswith(_DRAWING)


def is_simulator(value: Any) -> bool:
    return type(value) is getattr(sys.modules.get("mujoco"), "MjData", None)


def slots_of(value: Any) -> dict[str, Any]:
    kind: type = type(value)
    return {name: getattr(value, name) for name in _declared(kind)[0] if hasattr(value, name)}


@lru_cache(maxsize=1024)
def _declared(kind: Any) -> tuple[list[str], list[str]]:
    """A class's slots; and its numbers, which are settings that `reset` may override."""
    held = [(base, *item) for base in reversed(kind.__mro__) for item in vars(base).items()]
    slots = [
        name
        for base, name, each in held
        if "__slots__" in vars(base) and isinstance(each, types.MemberDescriptorType)
    ]
    return slots, [name for _, name, each in held if name[:1] != "_" and is_numbers(each)]


@lru_cache(maxsize=1024)
def _is_closed(kind: type) -> bool:
    # An object that copies itself in its own way may be shared with the live env.
    is_own_kind = hasattr(kind, "__deepcopy__") and not issubclass(kind, gym.Env)
    is_foreign = issubclass(kind, _CLOSED) or is_drawing(kind) or is_own_kind
    return is_foreign and kind.__name__ != "MjModel"


def _members(holder: Any) -> dict[tuple[bool, Any], Any]:
    """What `holder` holds, by the step that leads there."""
    if isinstance(holder, (dict, *SEQUENCES)):
        entries = holder.items() if isinstance(holder, dict) else enumerate(holder)
        return {(False, key): each for key, each in entries} if len(holder) <= MOST_MEMBERS else {}
    kind: type = type(holder)
    if kind.__name__ == "MjModel":  # what domain randomisation most often changes
        names = ("body_mass", "dof_damping", "geom_friction", "actuator_gear")
        return {(True, name): getattr(holder, name) for name in names}
    held = slots_of(holder)
    if hasattr(holder, "__dict__"):
        defaults = {name: getattr(kind, name, None) for name in _declared(kind)[1]}
        held = defaults | vars(holder) | held
    return {(True, name): each for name, each in held.items()}


def walk(
    layers: Layers, *, into_numbers: bool = False, but: Container[Path] = ()
) -> Iterator[tuple[Path, Any, Any]]:
    """(path, holder, value) for all that can be reached. No holder is opened twice."""
    pending: list[tuple[Path, Any]] = [(((False, i),), layer) for i, layer in enumerate(layers)]
    seen = {id(layer): layer for layer in layers}
    for above, holder in pending:
        for step, value in _members(holder).items():
            path, is_new = (*above, step), id(value) not in seen
            seen[id(value)] = value
            is_beneath = len(above) == 1 and step[1] == "env" and isinstance(holder, gym.Wrapper)
            if not (is_beneath or path in but):
                yield path, holder, value
                kind: type = type(value)
                if is_new and not _is_closed(kind) and (into_numbers or not is_numbers(value)):
                    pending.append((path, value))


def contents(layers: Layers, *, but: Container[Path] = ()) -> Contents:
    return {path: _summary(value) for path, _, value in walk(layers, but=but)}


def _summary(value: Any) -> Any:
    """What tells a change of the value itself. Its members have paths of their own."""
    if type(value) in _SCALARS:
        return struct.pack("d", value)
    if isinstance(value, _LABELS):
        return value
    if is_numbers(value):
        return flattened(value).tobytes()
    if isinstance(value, set | frozenset):
        return frozenset(value)
    return len(value) if isinstance(value, (dict, *SEQUENCES)) else type(value)


def differences(first: Contents, second: Contents) -> set[Path]:
    return {path for path in first | second if first.get(path) != second.get(path)}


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
    if type(value) in _SCALARS:
        return True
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
        self._is_array = isinstance(sample, np.ndarray)
        self.shape = sample.shape if self._is_array else (self.size,) * (self.size > 1)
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
        return numbers.reshape(self.shape).copy() if self._is_array else numbers[0]


class Leaf(Form):
    """A place in an env that holds numbers."""

    def __init__(self, path: Path, sample: Any) -> None:
        super().__init__(sample)
        self.path, self.name = path, ".".join(str(key) for _, key in path[1:])

    def fits(self, summary: Any) -> bool:
        return isinstance(summary, bytes) and len(summary) == 8 * self.size

    def numbers_in(self, layers: Layers) -> bytes:
        """Empty where the env has no such numbers at present."""
        try:
            summary = _summary(at(layers, self.path))
        except (AttributeError, LookupError, TypeError):
            return b""
        return summary if self.fits(summary) else b""

    def is_setting(self, layers: Layers) -> bool:
        """Whether it could be a parameter."""
        return self.is_real and self.size <= LARGEST_SETTING and bool(values_of({"": self}, layers))

    def write(self, layers: Layers, numbers: Array) -> None:
        put(at(layers, self.path[:-1]), self.path[-1], self.build(numbers))


def leaves_of(layers: Layers) -> list[Leaf]:
    """Those that can be written."""
    return [
        Leaf(path, value)
        for path, holder, value in walk(layers)
        if is_numbers(value) and not isinstance(holder, tuple)
    ]


def named(leaves: Sequence[Leaf]) -> dict[str, Leaf]:
    """By Python names, as near to the attributes' own as they can be."""
    names: dict[str, Leaf] = {}
    for leaf in leaves:
        name = re.sub(r"\W", "_", leaf.name, flags=re.ASCII)
        while name in names or keyword.iskeyword(name):
            name += "_"
        names[name] = leaf
    return names


def values_of(settings: dict[str, Leaf], layers: Layers) -> dict[str, Array]:
    """Of those that the env has at present, and that are finite."""
    values = {name: np.frombuffer(leaf.numbers_in(layers)) for name, leaf in settings.items()}
    return {
        name: each.reshape(settings[name].shape)
        for name, each in values.items()
        if len(each) and np.isfinite(each).all()
    }
