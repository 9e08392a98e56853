"""Short episodes on private copies: they show what changes, and are what a model must predict."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from fhdp_mpc.adapters.env_model import anatomy, private
from fhdp_mpc.adapters.env_model.actions import Actions
from fhdp_mpc.adapters.env_model.anatomy import Layers, Leaf
from fhdp_mpc.problem.validation import Array

_LEAST_EPISODES, _MOST_EPISODES = 4, 40
_STEPS_IN_ALL, _LONGEST_EPISODE = 100, 25
_CHANCE_OF_A_NEW_ACTION = 0.5
_EXAMPLES = 4
# As shares of how far a quantity ranges. Envs may round to float32, and a simulator's results
# depend on where its iterations start.
_SLACK, _SIMULATOR_SLACK = 1e-4, 3e-2
_FLOAT32_ROUNDING = 2e-6

Readings = dict[Leaf, Array | None]


class UnfaithfulError(ValueError):
    """A model would not behave as the env does."""


@dataclass(frozen=True, eq=False)
class Transition:
    """One step. `origin` is a copy of the env from the start of its episode."""

    origin: Layers
    before: Readings
    control: Array
    after: Readings
    reward: float
    terminated: bool


def packed(readings: Readings, leaves: Sequence[Leaf]) -> Array:
    """The leaves in one vector. Zeros stand for numbers that only a step will bring."""
    parts = [np.zeros(leaf.size) if readings[leaf] is None else readings[leaf] for leaf in leaves]
    return np.concatenate([np.empty(0), *parts])


@contextmanager
def unheard() -> Iterator[None]:
    """Copies are tried in states that no episode reaches, and need not complain of that."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


class Trials:
    """Random play, with the noise at its mean.

    Args:
        lost: Gets the names of the attributes that cannot be copied.

    Attributes:
        leaves: Those that keep their size. A list that grows is a log.
        moving: The leaves that a step changed.
        varying: Those, and the leaves that differed between episodes.
    """

    def __init__(self, live: Layers, actions: Actions, lost: set[str]) -> None:
        self.actions = actions
        self.leaves: list[Leaf] = []
        self.transitions: list[Transition] = []
        self._lost = lost
        generators = private.shared_generators()
        try:
            for seed in range(_MOST_EPISODES):
                if seed < _LEAST_EPISODES or len(self.transitions) < _STEPS_IN_ALL:
                    self._play(private.private_copy(live, self._lost), actions, seed)
        except UnfaithfulError:
            raise
        except Exception as error:
            raise UnfaithfulError(f"a copy of it raises {type(error).__name__}: {error}") from error
        finally:
            private.restore_shared_generators(generators)
        if not self.transitions:
            raise UnfaithfulError("its episodes end at their first step")
        self._classify()

    def _play(self, layers: Layers, actions: Actions, seed: int) -> None:
        env, random = layers[-1], np.random.default_rng(seed)
        env.reset(seed=seed)
        private.make_quiet(layers)
        generators = private.shared_generators()
        # The first step is left out: until then, attributes such as a last action may be missing.
        control = actions.sample(random)
        if any(env.step(actions.to_action(control))[2:4]):
            return
        origin = private.make_quiet(private.private_copy(layers, self._lost))
        self.leaves = self.leaves or anatomy.leaves_of(origin)
        before = self._read(layers)
        for _ in range(_LONGEST_EPISODE):
            if random.random() < _CHANCE_OF_A_NEW_ACTION:
                control = actions.sample(random)
            _, reward, terminated, truncated, _ = env.step(actions.to_action(control))
            after, gain = self._read(layers), float(np.ravel(reward)[0])
            self.transitions.append(
                Transition(origin, before, control, after, gain, bool(terminated))
            )
            before = after
            if terminated or truncated:
                break
        if private.shared_generators() != generators:
            raise UnfaithfulError(
                "its step draws from np.random or random, which all copies share. "
                "Draw from self.np_random"
            )

    def _read(self, layers: Layers) -> Readings:
        return {leaf: anatomy.reading(leaf, layers) for leaf in self.leaves}

    def _classify(self) -> None:
        steps, first = self.transitions, self.transitions[0].before
        self.leaves = [
            leaf
            for leaf in self.leaves
            if all(each.before[leaf] is not None and each.after[leaf] is not None for each in steps)
        ]
        self.moving = [
            leaf
            for leaf in self.leaves
            if not all(same(each.before[leaf], each.after[leaf]) for each in steps)
        ]
        self.varying = [
            leaf
            for leaf in self.leaves
            if leaf in self.moving
            or not all(same(each.before[leaf], first[leaf]) for each in steps)
        ]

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
        is_simulated = any(isinstance(leaf, anatomy.Physics) for leaf in self.leaves)
        finite = np.nan_to_num(actual, posinf=0, neginf=0)
        slack = (_SIMULATOR_SLACK if is_simulated else _SLACK) * np.ptp(finite, axis=0) + 1e-9
        slack[-1] = 1e-9
        right = np.isclose(predictions, actual, _FLOAT32_ROUNDING, slack, equal_nan=True)
        names = [leaf.name for leaf in leaves for _ in range(leaf.size)] + ["reward", "termination"]
        return next((names[column] for column in np.flatnonzero(~right.all(axis=0))), None)


def same(first: Any, second: Any) -> bool:
    if first is None or second is None:
        return first is second
    return bool(first.tobytes() == second.tobytes())
