"""Makes a Gymnasium env's physics differ from the model that an agent has of it."""

import functools
import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from fhdp_mpc.problem import validation

KEYWORD = "--plant"  # among an env's keywords. No constructor can have it.

# The built-in adapters' names for attributes of Gymnasium's envs.
_ATTRIBUTES = {
    "PendulumEnv": {"mass": "m", "length": "l"},
    "CartPoleEnv": {"force": "force_mag"},
    "Continuous_MountainCarEnv": {"force": "power"},
    "AcrobotEnv": {"length_1": "LINK_LENGTH_1", "inertia": "LINK_MOI"}
    | {f"mass_{i}": f"LINK_MASS_{i}" for i in (1, 2)}
    | {f"centre_{i}": f"LINK_COM_POS_{i}" for i in (1, 2)},
}
# What their constructors work out from other attributes.
_DERIVED: dict[str, dict[str, Callable[[Any], float]]] = {
    "CartPoleEnv": {
        "total_mass": lambda value: value("masspole") + value("masscart"),
        "polemass_length": lambda value: value("masspole") * value("length"),
    }
}


class ChangedPlant(gym.Wrapper[Any, Any, Any, Any]):
    """Sets attributes of the env at each reset. Until the first, an agent can read it as it was.

    Args:
        values: By the name of an attribute, such as "m" or "model.opt.gravity".
        make: Makes the env anew with more keywords, for a value that its constructor takes.

    Attributes:
        changes: The attributes that `values` set, with those that follow from them.
    """

    def __init__(self, env: Any, values: Mapping[str, Any], make: Callable[..., Any]) -> None:
        super().__init__(env)
        core, self.values = env.unwrapped, dict(values)
        kind = type(core).__name__ if type(core).__module__.startswith("gymnasium.") else ""
        aliases, arguments = _ATTRIBUTES.get(kind, {}), inspect.signature(type(core)).parameters
        self.changes = {aliases.get(n, n): _checked(core, n, v, aliases) for n, v in values.items()}
        if keywords := {name: values[name] for name in values.keys() & arguments.keys()}:
            with make(**keywords) as other:
                made = vars(other.unwrapped)
                follow = {
                    name: each
                    for name, each in made.items()
                    if _is_numbers(each) and not np.array_equal(each, vars(core).get(name))
                }
            self.changes = follow | self.changes
        for name, rule in _DERIVED.get(kind, {}).items():
            value = rule(lambda part: self.changes.get(part, getattr(core, part)))
            if value != getattr(core, name):
                self.changes.setdefault(name, value)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self._change()
        result = self.env.reset(seed=seed, options=options)
        self._change()  # a reset may draw them anew
        return result

    def _change(self) -> None:
        for path, value in self.changes.items():
            *holders, name = path.split(".")
            holder = functools.reduce(getattr, holders, self.unwrapped)
            setattr(holder, name, np.copy(value) if isinstance(value, np.ndarray) else value)


def _is_numbers(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "fiu"
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _checked(core: Any, path: str, value: Any, aliases: Mapping[str, str]) -> Any:
    """`value`, in the form that the attribute has."""
    present = core
    for name in aliases.get(path, path).split("."):
        present = None if name.startswith("__") else getattr(present, name, None)
    if not _is_numbers(present):
        known = [
            name for name, each in (vars(type(core)) | vars(core)).items() if _is_numbers(each)
        ]
        message = validation.unknown_name("parameter of the plant", path, [*aliases, *known])
        raise ValueError(f"{message} A keyword that is not a number goes in --env-arg.")
    array = validation.real_array(path, value)
    if array.size != np.size(present):
        raise ValueError(f"{path} is {value}, but the env's has {np.size(present)} entries.")
    if isinstance(present, np.ndarray):
        return array.reshape(present.shape).astype(
            present.dtype if present.dtype.kind == "f" else float
        )
    return int(array.item()) if isinstance(present, int) and array.item() % 1 == 0 else array.item()
