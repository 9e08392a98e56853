"""Short episodes on private copies: they show what changes, and are what a model must predict."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fhdp_mpc.adapters.env_model import introspection, private
from fhdp_mpc.adapters.env_model.actions import Mixture
from fhdp_mpc.adapters.env_model.introspection import Contents, Layers, Leaf, Path
from fhdp_mpc.adapters.env_model.noise import quiet_copy
from fhdp_mpc.problem.validation import Array

_LEAST_EPISODES, _MOST_EPISODES = 4, 40
_STEPS_IN_ALL, _LONGEST_EPISODE = 100, 25
_CHANCE_OF_A_NEW_ACTION = 0.5
_SLACK = 1e-4  # as a share of how far a quantity ranges, for envs may round to float32
_FLOAT32_ROUNDING = 2e-6


class UnfaithfulError(ValueError):
    """A model would not behave as the env does."""


class Transition(NamedTuple):
    before: Contents
    control: Array
    after: Contents
    reward: float
    terminated: bool


def packed(contents: Contents, leaves: Sequence[Leaf]) -> Array:
    return np.frombuffer(b"".join(contents[leaf.path] for leaf in leaves))


class Trials:
    """Random play, with the noise at its mean.

    Attributes:
        start: What the env holds after a reset.
        origin: A copy of it, one step into the first episode.
        moving: Where a step has changed anything.
        leaves: Those that keep their size. A list that grows is a log.
        varying: The leaves that a step changed, or that differed between episodes.
    """

    def __init__(self, live: Layers, actions: Mixture) -> None:
        self.actions = actions
        self.origin: Layers = []
        self.moving: set[Path] = set()
        self.transitions: list[Transition] = []
        for seed in range(_MOST_EPISODES):
            if seed < _LEAST_EPISODES or len(self.transitions) < _STEPS_IN_ALL:
                self._play(private.private_copy(live), seed)
        if not self.transitions:
            raise UnfaithfulError("its episodes end at their first step")
        moments = [moment for each in self.transitions for moment in (each.before, each.after)]
        seen = {
            leaf: {each.get(leaf.path) for each in moments}
            for leaf in introspection.leaves_of(self.origin)
        }
        self.leaves = [leaf for leaf, values in seen.items() if all(map(leaf.fits, values))]
        self.varying = [leaf for leaf in self.leaves if len(seen[leaf]) > 1]

    def _play(self, layers: Layers, seed: int) -> None:
        layers[-1].reset(seed=seed)
        layers, actions, draws = quiet_copy(layers), self.actions, np.random.default_rng(seed)
        self.start = introspection.contents(layers)
        # The first step is left out: until then, attributes such as a last action may be missing.
        control = actions.sample(draws)
        if any(layers[-1].step(actions.to_action(control))[2:4]):
            return
        self.origin = self.origin or private.private_copy(layers)
        before = introspection.contents(layers)
        for _ in range(_LONGEST_EPISODE):
            if draws.random() < _CHANCE_OF_A_NEW_ACTION:
                control = actions.sample(draws)
            _, reward, terminated, truncated, _ = layers[-1].step(actions.to_action(control))
            now, gain = introspection.contents(layers), float(np.ravel(reward)[0])
            changed = introspection.differences(before, now)
            after = before | {path: now.get(path) for path in changed}  # a table is held once
            self.transitions.append(Transition(before, control, after, gain, bool(terminated)))
            self.moving |= changed
            before = after
            if terminated or truncated:
                break

    def check(self, leaves: Sequence[Leaf], predictions: Array) -> None:
        """Of (leaves, reward, ending), by transition and by branch."""
        actual = np.array(
            [[*packed(one.after, leaves), one.reward, one.terminated] for one in self.transitions]
        )
        taken = [np.argmax(self.actions.weights(each.control)) for each in self.transitions]
        predicted = predictions[np.arange(len(taken)), taken]
        slack = _SLACK * np.ptp(np.nan_to_num(actual, posinf=0, neginf=0), axis=0) + 1e-9
        right = np.isclose(predicted, actual, _FLOAT32_ROUNDING, slack, equal_nan=True)
        names = [leaf.name for leaf in leaves for _ in range(leaf.size)] + ["reward", "termination"]
        for column in np.flatnonzero(~right.all(axis=0)):
            raise UnfaithfulError(f"its compiled step gives another {names[column]}")
