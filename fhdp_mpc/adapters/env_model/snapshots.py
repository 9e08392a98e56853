"""The model that plays whole plans on a copy of the env. It needs no vector of states."""

import copy
import functools
import inspect
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import gymnasium as gym
import numpy as np

from fhdp_mpc.adapters.env_model import private
from fhdp_mpc.adapters.env_model.actions import Entries
from fhdp_mpc.adapters.env_model.introspection import Layers, Leaf
from fhdp_mpc.adapters.env_model.isolation import SideEffectError, isolated
from fhdp_mpc.adapters.env_model.noise import generators_of, reseed
from fhdp_mpc.problem.errors import ShapeError
from fhdp_mpc.problem.functions import numbers_from
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.shooting import Outcome, Play, Simulation

MOST_FEATURES = 256

# Puts a copy back where the env was, and returns its layers and its generators.
Rewind = Callable[[], tuple[Layers, list[Any]]]


class Snapshots(Simulation):
    """`probe` fills in the attributes.

    Attributes:
        size: How many features of an observation a plan records.
        settings, defaults: The floats that no step changed, by their names as parameters.
        pinned: What the user has set, by name. A copy takes those from the agent.
        in_place: Whether one copy can be put back, which is quicker than making another.
        twin: An env made anew, for `set_state`, where no copy can be made.
        handles: The numbers in its attributes that are its own, such as a connection's.
    """

    kind = "snapshots of the env"

    def __init__(self, live: Layers, hooks: Mapping[str, Any]) -> None:
        self.live, self.actions = live, Entries(live[-1].action_space)
        self.get_state: Any = hooks.get("get_state")
        self.set_state: Any = hooks.get("set_state")
        self.terminal_cost: Any = hooks.get("terminal_cost")
        self.is_choice, self.size, self.in_place = self.actions.is_choice, 0, True
        self.settings: dict[str, Leaf] = {}
        self.defaults: dict[str, Array] = {}
        self.pinned: dict[str, Any] = {}
        self.twin: Any = None
        self.handles: set[str] = set()
        self.is_simulated = self.is_hidden = False

    @contextmanager
    def from_here(self, parameters: Mapping[str, Any], hold: int) -> Iterator[Play]:
        pins = {
            leaf: parameters[name] for name, leaf in self.settings.items() if name in self.pinned
        }
        with isolated(self.live), self.putting_back():
            yield functools.partial(self.play, self.snapshot(self.live, pins), hold)

    @contextmanager
    def putting_back(self) -> Iterator[None]:
        """A copy may share hidden state with the env. `set_state` undoes what it did there."""
        core, saved = self.live[0], []
        with suppress(Exception):  # it may not have been reset
            saved = [_duplicate(self.get_state(core))] if self.get_state else []
        try:
            yield
        finally:
            for state in saved:
                if _pickled(self.get_state(core)) != _pickled(state):
                    self.set_state(core, state)

    def snapshot(self, source: Layers, pins: Mapping[Leaf, Any]) -> Rewind:
        root = private.private_copy(source, shares=bool(self.get_state), core=self.twin)
        shared = {id(each): each for each in private.reachable(*source)}
        generators = [each for each in generators_of(root) if id(each) not in shared]
        held = private.reachable(*root, skipped=root[0] if self.get_state else None)
        own = [each for each in held if id(each) not in shared]
        in_place = self.in_place and not any(map(private.is_opaque, {*map(type, own)}))
        self.is_hidden = not in_place
        undo = list(filter(None, map(private.undo_of, own))) if in_place else []
        state = _duplicate(self.get_state(source[0])) if self.get_state else None
        scalars = scalars_of(source[0], but=self.handles)

        def rewind() -> tuple[Layers, list[Any]]:
            layers, drawing = root, generators
            for restore, holder, contents in undo:
                restore(holder, contents)
            if not in_place:
                layers = private.private_copy(root, core=root[0] if self.get_state else None)
                drawing = [each for each in generators_of(layers) if id(each) not in shared]
            if self.set_state:
                layers[0].__dict__.update(scalars)
                self.set_state(layers[0], _duplicate(state))
                drawing = [layers[0].np_random, *drawing]  # it may have been in the state
            for leaf, value in pins.items():
                leaf.write(layers, np.ravel(value))
            return layers, drawing

        return rewind

    def play(self, rewind: Rewind, hold: int, controls: Array, scenario: int) -> Outcome:
        layers, generators = rewind()
        reseed(generators, scenario)
        step, to_action = layers[-1].step, self.actions.to_action
        rewards, seen = np.zeros(len(controls)), np.zeros((len(controls), self.size))
        if not len(controls):  # to time all else
            return Outcome(rewards, seen, 0)
        try:
            for stage, control in enumerate(controls):
                for _ in range(hold):
                    observation, reward, terminated, truncated, _ = step(to_action(control))
                    rewards[stage] += reward if np.isscalar(reward) else np.ravel(reward).item()
                    if terminated or truncated:
                        break
                if not self.size:
                    self.size = len(features(observation, None))
                    seen = np.zeros((len(controls), self.size))
                seen[stage] = features(observation, self.size)
                if terminated or truncated:
                    break
        except SideEffectError as error:
            raise ValueError(
                f"The env's step acts on the world, so its copies were stopped: {error}. "
                "Do that in the loop that plays the env, or in a wrapper outside from_env."
            ) from error
        except Exception as error:  # a plan may leave the env's domain
            return Outcome(rewards, seen, stage, error=error)
        seen[stage:] = seen[stage]
        ending = self.terminal_cost(observation) if self.terminal_cost and not terminated else 0
        if np.size(ending) != 1:
            raise ShapeError(f"terminal_cost returned shape {np.shape(ending)}. Return one number.")
        ending = numbers_from("terminal_cost", ending).item()
        return Outcome(rewards, seen, stage + 1, bool(terminated), ending, _gap(observation))


def features(observation: Any, size: int | None) -> Array:
    """An observation's numbers. A large one, such as an image, is summed in blocks."""
    numbers = _numbers_in(observation)
    size = size or min(max(len(numbers), 1), MOST_FEATURES)
    if len(numbers) > size:
        return np.add.reduceat(numbers, np.arange(size) * len(numbers) // size, dtype=float)
    return numbers.astype(float) if len(numbers) == size else np.resize(np.r_[numbers, 0.0], size)


def _numbers_in(value: Any) -> Array:
    if type(value) is not np.ndarray and isinstance(value, Mapping | tuple):
        parts = value.values() if isinstance(value, Mapping) else value
        return np.concatenate([np.zeros(0), *map(_numbers_in, parts)])
    numbers = np.asarray(value).ravel()
    return numbers if numbers.dtype.kind in "fiub" else np.zeros(0)


def _gap(observation: Any) -> float | None:
    """How far an env is from its goal, where it shows that under the usual names."""
    if isinstance(observation, Mapping) and {"achieved_goal", "desired_goal"} <= {*observation}:
        achieved, desired = (_numbers_in(observation[f"{k}_goal"]) for k in ("achieved", "desired"))
        return float(np.linalg.norm(achieved - 1.0 * desired))
    return None


def scalars_of(env: Any, *, but: Any = ()) -> dict[str, Any]:
    return {k: v for k, v in vars(env).items() if isinstance(v, int | float) and k not in but}


def anew(env: Any) -> Any:
    """Another env from the same arguments, if those are known."""
    if isinstance(env, gym.utils.EzPickle):
        return type(env)(*env._ezpickle_args, **env._ezpickle_kwargs)
    if env.spec is not None:
        return gym.make(env.spec).unwrapped
    return None if inspect.signature(type(env)).parameters else type(env)()


def _duplicate(state: Any) -> Any:
    """`get_state` may return the env's own arrays, and `set_state` may keep them."""
    with suppress(Exception):
        return copy.deepcopy(state)
    return state


def _pickled(state: Any) -> Any:
    with suppress(Exception):
        return pickle.dumps(_duplicate(state))
    return object()
