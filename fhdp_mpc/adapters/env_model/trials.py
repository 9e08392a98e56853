"""Short episodes on private copies: they show what changes, and are what a model must predict."""

import pickle
import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fhdp_mpc.adapters.env_model import introspection, private
from fhdp_mpc.adapters.env_model.actions import Actions
from fhdp_mpc.adapters.env_model.introspection import Layers, Leaf
from fhdp_mpc.adapters.env_model.noise import make_quiet
from fhdp_mpc.problem.validation import Array

_LEAST_EPISODES, _MOST_EPISODES = 4, 40
_STEPS_IN_ALL, _LONGEST_EPISODE = 100, 25
_CHANCE_OF_A_NEW_ACTION = 0.5
_EXAMPLES = 4
_SLACK = 1e-4  # as a share of how far a quantity ranges, for envs may round to float32
_FLOAT32_ROUNDING = 2e-6
_MOST_ENTRIES_RENEWED = 10_000  # a larger array is a table, which a step does not write to

Readings = dict[Leaf, Array | None]


class UnfaithfulError(ValueError):
    """A model would not behave as the env does."""


@dataclass(frozen=True, eq=False)
class Transition:
    before: Readings
    control: Array
    after: Readings
    reward: float
    terminated: bool


def packed(readings: Readings, leaves: Sequence[Leaf]) -> Array:
    """The leaves in one vector. Zeros stand for numbers that only a step will bring."""
    parts = [np.zeros(leaf.size) if readings[leaf] is None else readings[leaf] for leaf in leaves]
    return np.concatenate([np.empty(0), *parts])


class Trials:
    """Random play, with the noise at its mean.

    Attributes:
        origin: A copy of the env from the start of the first episode.
        leaves: Those that keep their size. A list that grows is a log.
        varying: The leaves that a step changed, or that differed between episodes.
    """

    def __init__(self, live: Layers, actions: Actions) -> None:
        self.actions = actions
        self.origin: Layers = []
        self.leaves: list[Leaf] = []
        self.transitions: list[Transition] = []
        for seed in range(_MOST_EPISODES):
            if seed < _LEAST_EPISODES or len(self.transitions) < _STEPS_IN_ALL:
                self._play(private.private_copy(live), seed)
        if not self.transitions:
            raise UnfaithfulError("its episodes end at their first step")
        moments = [moment for each in self.transitions for moment in (each.before, each.after)]
        self.leaves = [
            leaf for leaf in self.leaves if all(each[leaf] is not None for each in moments)
        ]
        self.varying = [
            leaf
            for leaf in self.leaves
            if not all(same(each[leaf], moments[0][leaf]) for each in moments)
        ]

    def _play(self, layers: Layers, seed: int) -> None:
        env, actions, draws = layers[-1], self.actions, np.random.default_rng(seed)
        env.reset(seed=seed)
        make_quiet(layers)
        shared = _shared_generators()
        # The first step is left out: until then, attributes such as a last action may be missing.
        control = actions.sample(draws)
        if any(env.step(actions.to_action(control))[2:4]):
            return
        self.origin = self.origin or make_quiet(private.private_copy(layers))
        self.leaves = self.leaves or introspection.leaves_of(self.origin)
        before = self._read(layers)
        for _ in range(_LONGEST_EPISODE):
            if draws.random() < _CHANCE_OF_A_NEW_ACTION:
                control = actions.sample(draws)
            _, reward, terminated, truncated, _ = env.step(actions.to_action(control))
            after, gain = self._read(layers), float(np.ravel(reward)[0])
            self.transitions.append(Transition(before, control, after, gain, bool(terminated)))
            before = after
            if terminated or truncated:
                break
        if _shared_generators() != shared:
            raise UnfaithfulError("its step draws from np.random or random")

    def _read(self, layers: Layers) -> Readings:
        return {leaf: introspection.reading(leaf, layers) for leaf in self.leaves}

    def examples(self, leaves: Sequence[Leaf], rest: list[float]) -> list[tuple[Array, Array]]:
        """A few (x, u), where x is `leaves` and then `rest`."""
        few = self.transitions[:: len(self.transitions) // _EXAMPLES or 1]
        return [(np.append(packed(each.before, leaves), rest), each.control) for each in few]

    def mismatch(self, leaves: Sequence[Leaf], predictions: Any) -> str | None:
        """What is wrong in rows of (leaves, reward, ending), one for each transition."""
        actual = np.array(
            [
                [*packed(each.after, leaves), each.reward, each.terminated]
                for each in self.transitions
            ]
        )
        slack = _SLACK * np.ptp(np.nan_to_num(actual, posinf=0, neginf=0), axis=0) + 1e-9
        right = np.isclose(predictions, actual, _FLOAT32_ROUNDING, slack, equal_nan=True)
        names = [leaf.name for leaf in leaves for _ in range(leaf.size)] + ["reward", "termination"]
        return next((names[column] for column in np.flatnonzero(~right.all(axis=0))), None)


class Stepper:
    """Steps a private env from given values of its leaves, and leaves it as it was.

    Its methods can be traced, so they catch nothing and ask for no library's types.
    """

    def __init__(self, layers: Layers) -> None:
        self.layers = layers
        found = list(introspection.walk(layers, into_numbers=True))
        holders = {id(each): each for _, *pair in found for each in pair if not _is_table(each)}
        self._undo = list(filter(None, map(private.undo_of, holders.values())))
        self._objects = {
            id(holder): (holder, dict(vars(holder)))
            for _, holder, _ in found
            if hasattr(holder, "__dict__")
        }
        self._arrays = [
            (holder, path[-1], value)
            for path, holder, value in found
            if isinstance(value, np.ndarray)
            and value.size <= _MOST_ENTRIES_RENEWED
            and not isinstance(holder, tuple)
        ]

    def write(self, leaves: Sequence[Leaf], values: Array) -> None:
        for holder, step, array in self._arrays:  # a step may write into them
            introspection.put(holder, step, array.copy())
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
        for restore, holder, contents in self._undo:
            restore(holder, contents)
        for holder, attributes in self._objects.values():
            holder.__dict__.clear()
            holder.__dict__.update(attributes)


def _is_table(value: Any) -> bool:
    is_long = (
        isinstance(value, (dict, set, *introspection.SEQUENCES))
        and len(value) > introspection.MOST_MEMBERS
    )
    return is_long or isinstance(value, np.ndarray)


def _shared_generators() -> Any:
    return pickle.dumps(np.random.get_state()), random.getstate()  # noqa: NPY002


def same(first: Any, second: Any) -> bool:
    if first is None or second is None:
        return first is second
    return bool(first.tobytes() == second.tobytes())
