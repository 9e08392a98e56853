"""Copies of an env that share nothing with it, and ways to put one back as it was."""

import copy
import csv
import functools
import gc
import io
import itertools
import logging
import random
import sys
import threading
import types
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np

from fhdp_mpc.adapters.env_model import introspection
from fhdp_mpc.adapters.env_model.introspection import Layers

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_ATOMS = frozenset({int, float, bool, str, bytes, type(None)})
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_CSV_WRITER = type(csv.writer(io.StringIO()))
_CLOSED = (type, types.ModuleType, logging.Logger, types.FrameType, gym.envs.registration.EnvSpec)
_CAN_BE_SUBCLASSED = 1 << 10
_LIBRARIES = ("numpy", "collections", "functools", "weakref", "_io")
_TRANSPARENT = frozenset(
    {object, dict, set, list, tuple, frozenset, bytearray, complex, *_ATOMS, *_LOCKS, _CSV_WRITER}
    | {types.FunctionType, types.MethodType, types.CellType, types.SimpleNamespace}
    | set(random.Random.__mro__)
)


class Lost:
    """Stands for what could not be copied. With None, a step might go on without it."""

    __slots__ = ()

    def __getattr__(self, name: str) -> NoReturn:
        raise (AttributeError if name.startswith("__") else TypeError)("it uses what was lost")


def reachable(*roots: Any, skipped: Any = None) -> Iterator[Any]:
    """All that `roots` hold, at any depth. Only numbers and text come more than once."""
    pending, seen = list(roots), {id(skipped): skipped}
    while pending:
        value = pending.pop()
        kind = type(value)  # not isinstance, which a weak proxy would pass on
        if kind in _ATOMS:
            yield value
        elif id(value) not in seen:
            seen[id(value)] = value
            yield value
            if kind is types.FunctionType:
                pending += value.__closure__ or ()
            elif issubclass(kind, gym.Space):
                pending.append(getattr(value, "_np_random", None))
            elif issubclass(kind, np.ndarray):
                pending += value.ravel().tolist() if value.dtype == object else ()
            elif not (issubclass(kind, _CLOSED + GENERATORS) or introspection.is_drawing(kind)):
                if kind.__dictoffset__:  # Python makes the dictionary only when asked
                    pending.append(getattr(value, "__dict__", None))
                pending += gc.get_referents(value)


def private_copy(
    layers: Layers, lost: set[str] | None = None, *, shares: bool = False, core: Any = None
) -> Layers:
    """A copy that draws nothing, and whose files are in memory.

    Args:
        lost: Gets the names of the attributes that cannot be copied.
        shares: Whether the copy has those in common with the env, in place of a `Lost`.
        core: The plain env to put in copies of the wrappers, if not a copy.
    """
    memo: dict[int, Any] = {} if core is None else {id(layers[0]): core}
    envs, closures = [], []
    for each in reachable(*layers, skipped=None if core is None else layers[0]):
        kind = type(each)
        if kind in _ATOMS:
            continue
        if issubclass(kind, gym.Env):  # `deepcopy` would make some anew, and lose their state
            memo[id(each)] = object.__new__(kind)
            envs.append(each)
        elif kind is types.FunctionType and each.__closure__:
            memo[id(each)] = _with_empty_cells(each)
            closures.append(each)
        elif (stand_in := _stand_in(each)) is not NotImplemented:
            memo[id(each)] = stand_in
    for inner, wrapper in itertools.pairwise(layers):
        memo[id(wrapper.env)] = memo[id(inner)]

    def copied(value: Any, name: str) -> Any:
        known = len(memo)
        try:
            return copy.deepcopy(value, memo)
        except Exception:  # copying can raise anything
            for key in [key for key in list(memo)[known:] if key != id(memo)]:
                del memo[key]  # they may be half made
            if lost is not None:
                lost.add(name)
            return value if shares else Lost()

    for env in envs:
        state = vars(memo[id(env)])
        state.update({name: copied(each, name) for name, each in vars(env).items()})
        if state.get("render_mode") == "human":
            state["render_mode"] = None
    for function in closures:  # or they would go on using the live env
        for cell, source in zip(memo[id(function)].__closure__, function.__closure__, strict=True):
            for contents in gc.get_referents(source):
                cell.cell_contents = copied(contents, function.__name__)
    copies = [memo[id(layer)] for layer in layers]
    # From Python 3.14, `deepcopy` keeps a function whatever its memo says.
    for holder in list(reachable(*copies, skipped=core)) if closures else ():
        if type(holder) in (dict, list):
            for key, each in list(holder.items() if type(holder) is dict else enumerate(holder)):
                if type(each) is types.FunctionType and id(each) in memo:
                    holder[key] = memo[id(each)]
    return copies


def _stand_in(value: Any) -> Any:
    kind = type(value)
    if issubclass(kind, types.ModuleType):
        return value
    if kind is _CSV_WRITER:
        return csv.writer(io.StringIO())
    if kind in (io.TextIOWrapper, io.BufferedWriter) and (value.closed or value.writable()):
        return io.StringIO() if kind is io.TextIOWrapper else io.BytesIO()
    if kind in _LOCKS:
        return threading.RLock()
    return None if introspection.is_drawing(kind) else NotImplemented


def _with_empty_cells(function: Any) -> Any:
    cells = tuple(types.CellType() for _ in function.__closure__)
    twin = types.FunctionType(function.__code__, function.__globals__, None, None, cells)
    twin.__defaults__, twin.__kwdefaults__ = function.__defaults__, function.__kwdefaults__
    return twin


Undo = tuple[Callable[[Any, Any], Any], Any, Any]


@functools.cache
def is_opaque(kind: type) -> bool:
    """Whether it is written in C, and may hold state that `undo_of` does not reach."""
    is_known = issubclass(kind, _CLOSED) or introspection.module_of(kind).startswith("mujoco")
    return not is_known and any(
        not base.__flags__ & _CAN_BE_SUBCLASSED or type(vars(base).get("__new__")) is type(len)
        for base in kind.__mro__
        if base not in _TRANSPARENT
        and introspection.module_of(base).partition(".")[0] not in _LIBRARIES
    )


def undo_of(value: Any) -> Undo | None:
    """(restore, value, contents), which give `value` the contents that it has now."""
    kind = type(value)
    if issubclass(kind, dict | set):
        return _restore_unordered, value, value.copy()
    if issubclass(kind, list | deque | bytearray):
        return _restore_sequence, value, list(value)
    if issubclass(kind, np.ndarray):
        return (np.copyto, value, value.copy()) if value.flags.writeable else None
    if introspection.is_simulator(value):
        empty = type(value)(value.model)  # its arrays of contacts and constraints have no rows
        arrays = [name for name in dir(empty) if _is_filled(getattr(empty, name))]
        saved = [(getattr(value, name), getattr(value, name).copy()) for name in arrays]
        return _restore_simulator, value, (value.time, saved)
    fields = {} if kind in _ATOMS or issubclass(kind, _CLOSED) else introspection.slots_of(value)
    return (_restore_fields, value, fields) if fields else None


def _restore_unordered(holder: Any, contents: Any) -> None:
    holder.clear()
    holder.update(contents)


def _restore_sequence(holder: Any, contents: Any) -> None:
    holder.clear()
    holder.extend(contents)


def _restore_fields(holder: Any, contents: dict[str, Any]) -> None:
    for name, value in contents.items():
        object.__setattr__(holder, name, value)


def _is_filled(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size > 0 and value.flags.writeable


def _restore_simulator(data: Any, contents: Any) -> None:
    data.time, saved = contents
    for finds_contacts in (True, False):
        for array, values in saved:
            array[...] = values
        if finds_contacts:
            sys.modules["mujoco"].mj_forward(data.model, data)


def fingerprint(env: Any) -> int:
    """Of the numbers that an env holds."""
    parts = []
    for each in reachable(env):
        if introspection.is_simulator(each):
            each = np.r_[each.time, each.qpos]
        if type(each) is np.random.Generator:
            each = repr(each.bit_generator.state)
        if type(each) in _ATOMS or issubclass(type(each), np.ndarray | np.generic):
            parts.append(repr(each) if type(each) in _ATOMS else each.tobytes())
    return hash(tuple(parts))
