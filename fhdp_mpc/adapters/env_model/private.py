"""Copies of an env that share nothing with it, and stepping one from any state."""

import copy
import itertools
import random
import threading
import types
from collections import deque
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from fhdp_mpc.adapters.env_model import anatomy
from fhdp_mpc.adapters.env_model.anatomy import Layers, Leaf
from fhdp_mpc.adapters.env_model.noise import MeanNoise
from fhdp_mpc.problem.validation import Array

GENERATORS = (np.random.Generator, np.random.RandomState)
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_MOST_ENTRIES_RENEWED = 10_000  # a larger array is a table, which a step does not write to


def private_copy(layers: Layers, lost: set[str] | None = None) -> Layers:
    """A copy that draws nothing. What cannot be copied is None in it, and is named in `lost`."""
    values = [value for _, _, value in anatomy.walk(layers, into_numbers=False)]
    # `deepcopy` would make some envs anew from their arguments, and lose their state.
    envs = {id(each): each for each in (*layers, *values) if isinstance(each, gym.Env)}
    memo: dict[int, Any] = {key: object.__new__(type(env)) for key, env in envs.items()}
    for inner, wrapper in itertools.pairwise(layers):
        memo[id(wrapper.env)] = memo[id(inner)]
    memo |= {id(each): None for each in values if anatomy.is_drawing(each)}
    memo |= {id(each): threading.RLock() for each in values if isinstance(each, _LOCKS)}
    closures = {id(each): each for each in values if _is_closure(each)}
    memo |= {key: _with_empty_cells(function) for key, function in closures.items()}

    def copied(value: Any, name: str) -> Any:
        try:
            return copy.deepcopy(value, memo)
        except Exception:  # copying can raise anything
            if lost is not None:
                lost.add(name)
            return None

    for key, env in envs.items():
        vars(memo[key]).update({name: copied(each, name) for name, each in vars(env).items()})
        if "render_mode" in vars(env):
            memo[key].render_mode = None
    for key, function in closures.items():  # or they would go on using the live env
        for cell, source in zip(memo[key].__closure__, function.__closure__, strict=True):
            cell.cell_contents = copied(source.cell_contents, function.__name__)
    copies = [memo[id(layer)] for layer in layers]
    if closures:  # from Python 3.14, `deepcopy` keeps a function whatever its memo says
        for path, holder, value in list(anatomy.walk(copies, into_numbers=False)):
            if id(value) in closures and not isinstance(holder, tuple):
                anatomy.put(holder, path[-1], memo[id(value)])
    return copies


def _is_closure(value: Any) -> bool:
    return isinstance(value, types.FunctionType) and value.__closure__ is not None


def _with_empty_cells(function: Any) -> Any:
    cells = tuple(types.CellType() for _ in function.__closure__)
    twin = types.FunctionType(function.__code__, function.__globals__, None, None, cells)
    twin.__defaults__, twin.__kwdefaults__ = function.__defaults__, function.__kwdefaults__
    return twin


def make_quiet(layers: Layers) -> Layers:
    """Put a copy's noise at its mean, and have its spaces accept what a solver tries."""
    for path, holder, value in list(anatomy.walk(layers, into_numbers=False)):
        if isinstance(value, GENERATORS) and not isinstance(holder, tuple):
            anatomy.put(holder, path[-1], MeanNoise())
        elif isinstance(value, gym.Space):
            vars(value)["contains"] = _always
    layers[0]._np_random = MeanNoise()  # an env with none would make one
    return layers


def _always(value: Any) -> bool:
    return True


def shared_generators() -> tuple[Any, Any]:
    """The states of `np.random` and `random`, which no copy can have to itself."""
    _, keys, *rest = np.random.get_state()  # noqa: NPY002
    return ("MT19937", np.asarray(keys).tolist(), *rest), random.getstate()


def restore_shared_generators(states: tuple[Any, Any]) -> None:
    np.random.set_state(states[0])  # noqa: NPY002
    random.setstate(states[1])


class Stepper:
    """Steps a private env from given values of its leaves, and leaves it as it was.

    Its methods can be traced, so they catch nothing and ask for no library's types.
    """

    def __init__(self, layers: Layers) -> None:
        self.layers = layers
        found = list(anatomy.walk(layers, into_numbers=True))
        holders = {id(holder): holder for _, holder, _ in found}
        holders |= {id(each): each for _, _, each in found if _is_small_container(each)}
        self._saved = [_saved(each) for each in holders.values() if not isinstance(each, tuple)]
        self._arrays = [
            (holder, path[-1], value)
            for path, holder, value in found
            if isinstance(value, np.ndarray)
            and value.size <= _MOST_ENTRIES_RENEWED
            and not (isinstance(holder, tuple) or anatomy.is_simulator(holder))
        ]

    def write(self, leaves: Sequence[Leaf], values: Array) -> None:
        for holder, step, array in self._arrays:  # a step may write into them
            anatomy.put(holder, step, array.copy())
        start = 0
        for leaf in leaves:
            leaf.write(self.layers, values[start : start + leaf.size])
            start += leaf.size

    def step(self, action: Any, leaves: Sequence[Leaf]) -> Array:
        """The leaves after the step, then its reward, then 1 if it ends the episode."""
        _, reward, terminated, *_ = self.layers[-1].step(action)
        ending = [np.array(each, float).ravel() for each in (reward, terminated)]
        return np.concatenate([*(leaf.read(self.layers) for leaf in leaves), *ending])

    def restore(self) -> None:
        for restore, holder, contents in self._saved:
            restore(holder, contents)


def _is_small_container(value: Any) -> bool:
    return isinstance(value, dict | set | list | deque) and len(value) <= anatomy.MOST_MEMBERS


def _saved(holder: Any) -> tuple[Any, Any, Any]:
    if isinstance(holder, dict | set):
        return _restore_unordered, holder, holder.copy()
    if isinstance(holder, list | deque):
        return _restore_sequence, holder, list(holder)
    if anatomy.is_simulator(holder):
        # The first guess of its constraint solver, or a result would depend on the one before.
        names = (*anatomy.SIMULATOR_INPUTS, "qacc_warmstart")
        return _restore_fields, holder, {name: copy.copy(getattr(holder, name)) for name in names}
    slots = {name: getattr(holder, name) for name in anatomy.slots_of(holder)}
    if not hasattr(holder, "__dict__"):
        return _restore_fields, holder, slots
    return _restore_object, holder, (dict(vars(holder)), slots)


def _restore_unordered(holder: Any, contents: Any) -> None:
    holder.clear()
    holder.update(contents)


def _restore_sequence(holder: Any, contents: Any) -> None:
    holder.clear()
    holder.extend(contents)


def _restore_fields(holder: Any, contents: dict[str, Any]) -> None:
    for name, value in contents.items():
        object.__setattr__(holder, name, value)


def _restore_object(holder: Any, contents: tuple[dict[str, Any], dict[str, Any]]) -> None:
    _restore_unordered(vars(holder), contents[0])
    _restore_fields(holder, contents[1])
