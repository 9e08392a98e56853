"""Making envs from ids, and describing an env so that it can be made again."""

import json
import numbers
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from fhdp_mpc.evaluation import plants
from fhdp_mpc.problem.problem import Problem

Env = gym.Env[Any, Any]
EnvSource = str | Callable[..., Env]

SHORT_NAMES = {
    "pendulum": "fhdp/Pendulum-v0",
    "cartpole": "fhdp/CartPole-v0",
    "quadcopter": "fhdp/Quadcopter-v0",
}
_ARRAY_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def make_env(source: EnvSource, keywords: Mapping[str, Any] | None = None) -> Env:
    """Make an env from an id, a short name or a factory."""
    if keywords and plants.KEYWORD in keywords:
        return _with_plant(source, dict(keywords))
    if isinstance(source, str):
        return _make_from_id(source, keywords or {})
    if isinstance(source, gym.Env) or not callable(source):
        raise TypeError(
            f"env must be an id or a function that makes an env, not {source}. "
            'Pass "fhdp/Pendulum-v0", say, or lambda: gym.make(...).'
        )
    env = source(**keywords or {})
    if not isinstance(env, gym.Env):
        raise TypeError(f"The env factory returned {env!r}. Return one gymnasium.Env.")
    return env


def _with_plant(source: EnvSource, keywords: dict[str, Any]) -> Env:
    values = keywords.pop(plants.KEYWORD)
    env = make_env(source, keywords)
    if plant_of(env) is None:
        return plants.ChangedPlant(env, values, lambda **more: make_env(source, keywords | more))
    env.close()
    if "parameters" in keywords:
        raise ValueError("Give --plant or --env-arg parameters=..., not both.")
    return make_env(source, keywords | {"parameters": values})


def _make_from_id(name: str, keywords: Mapping[str, Any]) -> Env:
    try:
        if name.count(":") > 1:
            raise gym.error.Error("An id has at most one colon.")
        env_id = SHORT_NAMES.get(name.lower(), name)
        # The prefix has Gymnasium import the module that registers ours.
        return gym.make("fhdp_envs:" * env_id.startswith("fhdp/") + env_id, **keywords)
    except gym.error.DependencyNotInstalled as error:
        raise ModuleNotFoundError(f"Cannot make the env {name!r}. {error}") from error
    except gym.error.Error as error:
        raise ValueError(
            f"Unknown env {name!r}. {error} Give {', '.join(SHORT_NAMES)}, a Gymnasium id, "
            "or MODULE:ID for an env that your own module registers."
        ) from error


def plant_of(env: Env) -> Problem | None:
    """The problem that a `ProblemEnv` simulates; None for every other env."""
    problem = getattr(env.unwrapped, "problem", None)
    return problem if isinstance(problem, Problem) and hasattr(env.unwrapped, "show") else None


def names_in(env: Env) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """What an env calls its states, and its controls."""
    states = getattr(env.unwrapped, "state_names", ())
    controls = getattr(env.unwrapped, "control_names", ())
    return tuple(map(str, states)), tuple(map(str, controls))


def registered_names(env_id: str | None) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """`names_in` one of our own envs. The id may come from a file, so no other is made."""
    if env_id not in SHORT_NAMES.values():
        return (), ()
    with closing(make_env(str(env_id))) as env:
        return names_in(env)


def check_render_mode(env: Env, mode: str) -> None:
    if mode not in env.metadata.get("render_modes", ()):
        raise ValueError(f"{env.unwrapped} has no render mode {mode!r}. Plot the episode instead.")


def time_limit(env: Env) -> int | None:
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.TimeLimit):
            return env._max_episode_steps
        env = env.env
    return None


def seconds_per_step(env: Env) -> float | None:
    dt = getattr(plant_of(env) or env.unwrapped, "dt", None)
    return float(dt) if isinstance(dt, numbers.Real) and float(dt) > 0 else None


def frame_rate(env: Env) -> float:
    """Frames per second of real time. Some of Gymnasium's envs declare another `render_fps`."""
    dt = seconds_per_step(env)
    return 1 / dt if dt else float(env.metadata.get("render_fps") or 30)


def describe(env: Env) -> tuple[str | None, dict[str, Any]]:
    """The id and the keywords that make `env` again; no id where JSON cannot say them."""
    spec = env.unwrapped.spec
    if spec is None or spec.id not in gym.registry:
        return None, {}
    try:
        given, defaults = (
            json.loads(json.dumps(keywords, default=_as_list))
            for keywords in (spec.kwargs, gym.registry[spec.id].kwargs)
        )
    except (TypeError, ValueError):
        return None, {}
    given.pop("render_mode", None)
    if isinstance(env, plants.ChangedPlant):
        given[plants.KEYWORD] = env.values
    return spec.id, {
        name: value
        for name, value in given.items()
        if name not in defaults or defaults[name] != value
    }


def _as_list(value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic):
        raise TypeError(f"JSON cannot hold {value!r}.")
    return value.tolist()


def to_array(space: spaces.Space[Any], value: Any) -> np.ndarray:
    """A copy of an observation or action as one array; dicts and tuples are flattened."""
    if isinstance(space, _ARRAY_SPACES):
        return np.array(value)
    if not space.is_np_flattenable:
        raise ValueError(f"{space} has no fixed size, so it cannot be recorded. Wrap the env.")
    return np.array(spaces.flatten(space, value))


def from_array(space: spaces.Space[Any], array: Any) -> Any:
    """The inverse of `to_array`."""
    return array.copy() if isinstance(space, _ARRAY_SPACES) else spaces.unflatten(space, array)
