"""Looks through an env of any kind to the wrappers and the plain envs inside it.

An env in another process is asked for text and for attributes that it has, and for nothing else:
a request that fails there, or whose answer does not pickle, ends that process.
"""

import reprlib
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper

from fhdp_mpc.adapters.equivalence import alike

# A subclass may override these and still have its parent's physics.
_COSMETIC = ("__init__", "render", "close")


@dataclass(frozen=True)
class Member:
    """One plain env.

    Attributes:
        wrappers: From the outside in: the objects, or their names if they are in another process.
        name: What to call it in a message.
        kinds: The module of each class whose behaviour it has.
    """

    wrappers: list[Any]
    name: str
    kinds: list[str]


class MembersDifferError(ValueError):
    """The `count` members of a vector env cannot share one model."""

    count = 0


class Survey:
    """What is known of an env, a Gymnasium vector env or a Stable-Baselines3 `VecEnv`."""

    def __init__(self, env: Any, member: int | None = None) -> None:
        """With `member`, it is of that one alone."""
        if not isinstance(env, gym.Env | VectorEnv) and not _is_sb3(env, "VecEnv"):
            cure = f"gymnasium.make({env!r})" if isinstance(env, str) else "gymnasium.make(...)"
            raise TypeError(
                f"env must be a Gymnasium env or a vector env, not {reprlib.repr(env)}. "
                f"Pass the result of {cure}."
            )
        prefix = "single_" if isinstance(env, VectorEnv) else ""
        self.observation_space = getattr(env, f"{prefix}observation_space")
        self.action_space = getattr(env, f"{prefix}action_space")
        outer, core = _peel(env)
        self.remote = None  # calls a method of each member, if they are in other processes
        self._chosen = slice(None) if member is None else slice(member, member + 1)
        if isinstance(core, AsyncVectorEnv) or _is_sb3(core, "SubprocVecEnv"):
            self.remote = getattr(core, "call", None) or core.env_method
            self.members = [
                _remote_member(outer, text) for text in self.remote("__str__")[self._chosen]
            ]
            return
        is_group = isinstance(core, SyncVectorEnv) or _is_sb3(core, "DummyVecEnv")
        peeled = [_peel(each) for each in (core.envs if is_group else [core])[self._chosen]]
        self._cores = [each for _, each in peeled]
        self.members = [Member(outer + inner, _name(each), _kinds(each)) for inner, each in peeled]

    def read(self, name: str) -> list[Any]:
        """An attribute of each member, or None where there is none."""
        if self.remote is None:
            return [getattr(core, name, None) for core in self._cores]
        if not all(self.remote("has_wrapper_attr", name)):
            return [None] * len(self.members)
        return list(self.remote("get_wrapper_attr", name))[self._chosen]

    def shared(self, name: str, part: Callable[[Any], Any] = lambda whole: whole) -> Any:
        """An attribute that all members must agree on, since one problem serves them all."""
        first, *others = map(part, self.read(name))
        if not all(alike(first, other) for other in others):
            raise self.disagreement(name)
        return first

    def disagreement(self, subject: str) -> ValueError:
        error = MembersDifferError(f"The envs in this vector env differ in their {subject}.")
        error.count = len(self.members)
        return error


def _is_sb3(env: Any, class_name: str) -> bool:
    module = sys.modules.get("stable_baselines3.common.vec_env")
    return module is not None and isinstance(env, getattr(module, class_name))


def _peel(env: Any) -> tuple[list[Any], Any]:
    wrappers = []
    while isinstance(env, gym.Wrapper | VectorWrapper) or _is_sb3(env, "VecEnvWrapper"):
        wrappers.append(env)
        env = env.env if isinstance(env, gym.Wrapper | VectorWrapper) else env.venv
    return wrappers, env


def _name(core: Any) -> str:
    spec = getattr(core, "spec", None)
    return f"{spec.id} ({type(core).__name__})" if spec else type(core).__name__


def _kinds(core: Any) -> list[str]:
    """The env's class, and its parents up to the first whose methods it has replaced."""
    kinds, replaced = [], set(vars(core))
    for cls in type(core).__mro__:
        if any(callable(getattr(cls, name, None)) for name in replaced.difference(_COSMETIC)):
            break
        kinds.append(cls.__module__)
        replaced.update(name for name in vars(cls) if not name.startswith("__"))
    return kinds


def _remote_member(outer: list[Any], text: str) -> Member:
    """Read "<TimeLimit<PendulumEnv<Pendulum-v1>>>", or "<TimeLimit<PendulumEnv instance>>"."""
    *wrappers, last = text.strip("<>").split("<")
    if last.endswith(" instance") or not wrappers:
        return Member(outer + wrappers, last.removesuffix(" instance"), [])
    class_name, spec = wrappers.pop(), gym.registry.get(last)
    module, _, registered = str(spec.entry_point if spec else "").partition(":")
    kinds = [module] if registered == class_name else []
    return Member(outer + wrappers, f"{last} ({class_name})", kinds)
