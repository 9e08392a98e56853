"""Follows the wrappers around an env, and refuses by name those that it cannot follow.

Classes are known by name, so that nothing here imports Stable-Baselines3 or Minari.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.adapters.maps import box_action
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.validation import Array

_LIBRARIES = ("gymnasium", "stable_baselines3", "minari")
# What a wrapper has to override to change observations or actions.
_METHODS = (
    *("step", "step_async", "step_wait", "reset"),
    *("observation", "observations", "action", "actions"),
)
_BASES = frozenset(
    {"Env", "Wrapper", "RewardWrapper", "VectorEnv", "VectorWrapper", "VectorRewardWrapper"}
    | {"VecEnv", "VecEnvWrapper"}
)
# These change nothing that the agent sees or does, given flat observations and legal actions.
_HARMLESS = frozenset(
    {"TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "DictInfoToList"}
    | {"RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "HumanRendering"}
    | {"ClipReward", "NormalizeReward", "TransformReward", "ClipAction", "FlattenObservation"}
    | {"VectorizeTransformReward", "AddWhiteNoise", "ObstructView"}
    | {"Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder", "DataCollector"}
)
# These apply a wrapper of one env to each row.
_VECTORIZERS = ("VectorizeTransformObservation", "VectorizeTransformAction")
_CHANGE_REWARDS = frozenset({"ClipReward", "TransformReward"})
_CHANGE_VIEWS = ("FrameStackObservation", "TimeAwareObservation", "DelayObservation")
_RESCALERS = ("RescaleObservation", "RescaleAction")

# (wrapper, gain, offset): the wrapper's side of a rescaling is gain · the env's side + offset.
Rescaling = tuple[str, list[float], list[float]]


def rescalings(wrappers: Sequence[Any]) -> list[Rescaling]:
    """All that `wrappers` change, from the env outward. Of a remote one we get the name alone."""
    found = []
    for wrapper in reversed(wrappers):
        if isinstance(wrapper, str):
            _check_remote(wrapper)
        elif (kind := _behaviour(wrapper)) in _RESCALERS:
            found.append(_measure(kind, getattr(wrapper, "wrapper", wrapper)))
        elif not _is_harmless(kind, wrapper):
            raise ValueError(
                f"The wrapper {type(wrapper).__name__} may change observations or actions in a "
                "way that the agent cannot follow. Remove it, or pass adapter=Adapter(problem, "
                "to_state=..., to_action=...) with maps that allow for it. If it changes "
                "neither, use MPCAgent.from_env(env.unwrapped)."
            )
    return found


def rescaled(adapter: Adapter, changes: Sequence[Rescaling], action_space: Any) -> Adapter:
    """The adapter as seen from outside the wrappers."""
    to_state, to_action, to_parameters = adapter.to_state, adapter.to_action, adapter.to_parameters
    to_control = adapter.to_control
    for kind, gain, offset in changes:
        line = np.array(gain), np.array(offset)
        if kind == "RescaleObservation":
            to_state = partial(_state_through, to_state, *line)
            to_parameters = to_parameters and partial(_state_through, to_parameters, *line)
        else:
            to_action = partial(_action_through, to_action, *line)
            to_control = to_control and partial(_state_through, to_control, *line)
    if to_action is not adapter.to_action:
        fit = box_action(action_space.low, action_space.high, action_space.dtype)
        to_action = partial(_then, to_action, fit)
    return dataclasses.replace(
        adapter,
        to_state=to_state,
        to_action=to_action,
        to_control=to_control,
        to_parameters=to_parameters,
    )


def acting_layers(env: Any, *, keeps_views: bool) -> list[Any]:
    """Of an env and its wrappers, those that bear on its states, rewards and endings.

    With `keeps_views`, those that bear on its observations too.
    """
    layers: list[Any] = []
    while isinstance(env, gym.Wrapper):
        kind = _behaviour(env)
        is_idle = kind in _HARMLESS - _CHANGE_REWARDS - {"FlattenObservation"} or kind == "Wrapper"
        # What is observed matters only to a wrapper further out.
        only_shows = type(env).step is gym.ObservationWrapper.step or kind in _CHANGE_VIEWS
        if not (is_idle or (only_shows and not (layers or keeps_views))):
            layers.append(env)
        env = env.env
    return [env, *reversed(layers)]


def _behaviour(wrapper: Any) -> str | None:
    """The name of the library's class that the wrapper acts as. None if it has ways of its own."""
    for cls in type(wrapper).__mro__:
        if cls.__module__.partition(".")[0] in _LIBRARIES:
            return _behaviour(wrapper.wrapper) if cls.__name__ in _VECTORIZERS else cls.__name__
        if any(name in vars(cls) for name in _METHODS):
            break
    return None


def _is_harmless(kind: str | None, wrapper: Any) -> bool:
    if kind == "VecNormalize":
        return not wrapper.norm_obs
    if kind == "DtypeObservation":
        space = getattr(wrapper, "single_observation_space", wrapper.observation_space)
        return space.dtype in (np.float32, np.float64)
    return kind in _HARMLESS or kind in _BASES


def _check_remote(name: str) -> None:
    if name not in _HARMLESS:
        raise ValueError(
            f"The wrapper {name} runs in another process, where the agent cannot see what it "
            "does. Make the agent from one such env in this process: its predict takes batches."
        )


def _measure(kind: str, wrapper: Any) -> Rescaling:
    """Read the line off the wrapper's own function. For actions that runs the other way."""
    is_action = kind == "RescaleAction"
    shape = (wrapper.action_space if is_action else wrapper.observation_space).shape
    offset = wrapper.func(np.zeros(shape)).astype(float)
    gain = wrapper.func(np.ones(shape)) - offset
    if is_action:
        gain, offset = 1 / gain, -offset / gain
    return kind, gain.tolist(), offset.tolist()


def _state_through(to_state: Any, gain: Array, offset: Array, observation: Any) -> Any:
    inner = (validation.vector("observation", observation, len(gain)) - offset) / gain
    return inner if to_state is None else to_state(inner)


def _action_through(to_action: Any, gain: Array, offset: Array, control: Array) -> Any:
    return gain * (control if to_action is None else to_action(control)) + offset


def _then(first: Any, second: Callable[[Any], Any], value: Any) -> Any:
    return second(first(value))
