"""The places that a search has reached, with the best known way to each.

Where returns do not tell plans apart, a search returns to a place that it has seldom seen and
explores from there, as in Go-Explore (Ecoffet et al.).
"""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from fhdp_mpc.problem.validation import Array

_CELLS = 2.0  # to a standard deviation, of a feature that is not a whole number


class Way(NamedTuple):
    """The first `stages` of `controls`, and their return."""

    reward: float
    stages: int
    controls: Array


class Archive:
    """`spread` has each feature's standard deviation."""

    def __init__(self, spread: Any) -> None:
        self._spread = spread
        self.ways: dict[bytes, Way] = {}
        self._visits: Counter[bytes] = Counter()

    def places(self, features: Array) -> list[bytes]:
        is_whole = (features == np.rint(features)).all(axis=0)
        cells = np.where(is_whole, features, np.rint(_CELLS * features / self._spread)) + 0.0
        return [each.tobytes() for each in cells]

    def add(self, controls: Array, rewards: Array, features: Array) -> None:
        """Of the stages after which a plan can go on."""
        places, ways = self.places(features), self.ways
        self._visits.update(dict.fromkeys(places, 1))
        for stages, (place, reward) in enumerate(zip(places, rewards.cumsum(), strict=True), 1):
            if place not in ways or (reward, -stages) > (ways[place].reward, -ways[place].stages):
                ways[place] = Way(reward, stages, controls)

    def rare(self, random: np.random.Generator) -> Way:
        """A place that is reached late leaves few stages to explore in, and is seldom drawn."""
        ways = list(self.ways.values())
        left = 1 - np.array([each.stages for each in ways]) / len(ways[0].controls)
        weights = (left / np.array(list(self._visits.values()))) ** 2
        return ways[random.choice(len(ways), p=weights / weights.sum())]

    def shortened(
        self, controls: Array, features: Array, random: np.random.Generator
    ) -> Array | None:
        """`controls`, with a shorter way to some place on their path, if one is known."""
        ways = enumerate(map(self.ways.get, self.places(features)), 1)
        cuts = [(way, stages) for stages, way in ways if way and way.stages < stages]
        if not cuts:
            return None
        way, stages = cuts[random.integers(len(cuts))]
        return np.r_[way.controls[: way.stages], controls[stages:], controls[way.stages - stages :]]
