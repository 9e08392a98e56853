"""The sampling methods on a simulation that can only be played forward from a snapshot.

Such a model has no vector of states, so the compiled core cannot hold it. Its steps cost far
more than anything here, and its controls may be choices with no order.
"""

import abc
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, NoReturn

import numpy as np

from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.archive import Archive
from fhdp_mpc.solver.samplers import COLOUR, MPPI, EnsembleDP, coloured

MOST_REFUND = 4  # plans that end early may take the place of one that does not
_ELITE_SHARE = 0.15
_WIDEST, _NARROWEST = 1.0, 1e-3  # deviations, as shares of half a control's range
_NARROWEST_START = 0.05
_WIDE_SHARE = 0.25  # of the samples, whose deviation ignores what has worked so far
_MUTATED_SHARE = 0.1
_EXPLORING_SHARE = 0.5  # while the best plans are level, or end the episode
_LARGEST_FIT = 64  # features
_RIDGE = 0.1
_FINALISTS = 12
_MOST_VISITS = 200


class Outcome(NamedTuple):
    """What came of one plan.

    Attributes:
        rewards, features: By stage. After the end they are 0, and the last ones.
        stages: How many were played.
        gap: From the last observation to its goal, if it has one.
    """

    rewards: Array
    features: Array
    stages: int
    terminated: bool = False
    terminal_cost: float = 0.0
    gap: float | None = None
    error: Exception | None = None


# Takes (N, s) controls and the number of a scenario, which settles all of the model's draws.
Play = Callable[[Array, int], Outcome]


class Simulation(abc.ABC):
    """Stands for a `Problem`'s dynamics and cost.

    Attributes:
        is_choice: For each control, whether it is a whole number with no order.
        is_noisy: Whether a plan's return is known to depend on the scenario.
    """

    is_choice: Any
    is_noisy = False

    @abc.abstractmethod
    def from_here(self, parameters: Mapping[str, Any], hold: int) -> AbstractContextManager[Play]:
        """Take a snapshot, from which plans are played with each control held."""

    def __call__(self, x: Array, u: Array) -> NoReturn:
        raise TypeError(
            "This model is a snapshot of an env, which only its agent can play. Its states are "
            "observations, and no step starts from one."
        )


class Sample(NamedTuple):
    """`rank` is the merit, then what decides between equal merits. More is better."""

    rank: tuple[float, float]
    controls: Array
    deviation: float
    outcome: Outcome


class Shooting:
    """The search of one episode, which each step takes up where the last one left it.

    Attributes:
        is_flat: Whether all plans of the last step had the same return.
    """

    def __init__(self, method: Any, model: Simulation, guess: Array, seed: int) -> None:
        method.check_noise(guess.shape[1])
        self._method, self._is_choice, self._is_noisy = method, model.is_choice, model.is_noisy
        self._random = np.random.default_rng(seed)
        self._kept, self._centre, self._step = [guess], guess, np.zeros_like(guess)
        self._deviation, self._usual_reward, self.is_flat = 0.5 * _WIDEST, 0.0, True
        self._weights = np.linspace(1, 1 - method.impatience, len(guess) + 1)
        self._visited: Any = []
        self._spread: Any = np.inf
        self._is_level = True

    def improve(
        self, play: Play, start: Array, bounds: tuple[Array, Array], iterations: int
    ) -> Iterator[Sample]:
        """The best plan after each iteration. None simulates more than `samples` whole plans."""
        self._play, (self._low, self._high) = play, bounds
        self._scale = np.nan_to_num((self._high - self._low) / 2, posinf=1)
        self._middle = np.nan_to_num((self._low + self._high) / 2, posinf=0, neginf=0)
        self._visited = np.array([*self._visited[-_MOST_VISITS:], start])
        self._archive = Archive(self._spread)
        self._best: Sample | None = None
        self._seen: list[Sample] = []
        self._merits: set[float] = set()
        count, finalists = self._method.samples, list(self._kept[:1])
        left = iterations * count
        elites: list[Sample] = []
        while left:
            # Noise makes the best of many look better than it is, so half is kept for a final.
            if self._is_noisy and elites and left <= iterations * count // 2:
                yield self._final([*finalists, self._centre], elites[0], left)
                return
            share = count if iterations > 1 or not self._is_noisy else count // 2
            elites = self._iterate(elites, min(share, left))
            left -= min(share, left)
            finalists += [each.controls for each in elites[:2]]
            yield elites[0]

    def advance(self, chosen: Sample) -> None:
        """Move on by a stage."""
        plans = [chosen.controls, *(each for each in self._kept if each is not chosen.controls)]
        self._kept = [_shifted(each) for each in plans[:2]]
        self._centre, self._step = _shifted(self._centre), _shifted(self._step)
        self._deviation = max(self._deviation, _NARROWEST_START)
        if len(rewards := chosen.outcome.rewards[: max(chosen.outcome.stages - 1, 0)]):
            self._usual_reward = float(np.median(rewards))  # the last may be a prize

    def _iterate(self, elites: list[Sample], count: int) -> list[Sample]:
        scenario = int(self._random.integers(2**32))
        # Old plans are played in the new scenario: all of them, once that is known to matter.
        again = self._kept[: max(count // 4, 1)] if self._is_noisy or not elites else self._kept[:1]
        plans = [(each, self._deviation) for each in again]
        if not self._is_choice.all():
            plans.append((self._centre, self._deviation))
        if self.is_flat and not elites and np.isfinite(self._high - self._low).all():
            limits = (self._low, self._high)  # a control that is held goes furthest
            plans += [(each + 0 * self._centre, self._deviation) for each in limits]
        samples = self._played(plans, count, scenario)
        self._is_noisy |= bool(elites) and not math.isclose(samples[0].rank[0], elites[0].rank[0])
        self._seen += samples
        samples += [] if self._is_noisy else elites[1:]
        samples.sort(key=lambda each: each.rank, reverse=True)
        elites = samples[: max(round(_ELITE_SHARE * count), 3)]
        self._kept = [each.controls for each in elites]
        self._best, last = elites[0], elites[-1].rank[0]
        self._is_level = self._best.rank[0] == last or self._best.outcome.terminated
        self._update(samples, elites)
        return elites

    def _played(self, plans: list[tuple[Array, float]], count: int, scenario: int) -> list[Sample]:
        """Those plans and then drawn ones, for as many stages as `count` whole plans have."""
        stages, played = len(self._centre), {}
        left = count * float(stages)
        while left >= stages:
            controls, deviation = plans.pop(0) if plans else self._drawn()
            controls, spent = self._allowed(controls), 0
            if (key := controls.tobytes()) not in played:
                outcome = self._play(controls, scenario)
                played[key] = controls, deviation, outcome
                spent = outcome.stages + (outcome.error is not None)
                if self._is_level and (going := spent - 1) > 0:
                    self._archive.add(controls, outcome.rewards[:going], outcome.features[:going])
            left -= max(spent, stages / MOST_REFUND)
        outcomes = [outcome for *_, outcome in played.values()]
        merits = list(map(self._merit, outcomes))
        self._merits.update(merits)
        self.is_flat = len(self._merits) == 1
        if not self._seen:
            spread = np.nan_to_num([each.features for each in outcomes]).std(axis=(0, 1))
            self._spread = np.where(spread > 1e-9, spread, np.inf)
        return [
            Sample((merit, self._preference(each[2], merit)), *each)
            for each, merit in zip(played.values(), merits, strict=True)
        ]

    def _merit(self, outcome: Outcome) -> float:
        """An end also forgoes the rewards beyond the horizon, taken as one more of the usual."""
        forgone = outcome.terminated * len(outcome.rewards) * max(self._usual_reward, 0)
        merit = self._weights @ np.append(outcome.rewards, -outcome.terminal_cost - forgone)
        return float(merit) if outcome.error is None and math.isfinite(merit) else -math.inf

    def _preference(self, outcome: Outcome, merit: float) -> float:
        """Among equal merits: near the goal; else novel while nothing is gained; else calm."""
        if outcome.error:  # as all do near the end of a table: the latest, and the best until then
            return outcome.stages + math.atan(np.nansum(outcome.rewards)) / math.pi
        if outcome.gap is not None:
            return -outcome.gap
        path = outcome.features[:: -max(len(outcome.features) // 6, 1)] / self._spread
        seeks = merit < 0 or (self.is_flat and merit == 0)
        visited = self._visited[0 if seeks else -1 :] / self._spread
        distance = float(np.abs(path[:, np.newaxis] - visited).sum(axis=2).min(axis=1).mean())
        return 0.0 if math.isnan(distance) else distance * (1 if seeks else -1)

    def _drawn(self) -> tuple[Array, float]:
        """A plan, and the deviation that it was drawn with.

        As in an evolution strategy, each sample has its own deviation, and the elites' is kept.
        """
        random, method = self._random, self._method
        if self._is_level and self._archive.ways and random.random() < _EXPLORING_SHARE:
            return self._explored(), self._deviation
        deviation = self._deviation * math.exp(random.standard_normal())
        if self.is_flat or random.random() < _WIDE_SHARE:
            deviation = _WIDEST * math.exp(-2 * random.random() ** 2)
        parent = self._kept[int(len(self._kept) * random.random() ** 2)]
        share = 0.5 if self.is_flat or self._is_choice.any() else _MUTATED_SHARE
        if self._is_choice.all() or random.random() < share:
            return self._mutated(parent), self._deviation
        size = deviation * self._scale if method.noise is None else np.asarray(method.noise)
        colour = COLOUR * random.uniform(0, 2) if method.colour is None else method.colour
        white = random.standard_normal((2 * len(parent), parent.shape[1]))
        drawn = self._centre + size * coloured(white, colour)[: len(parent)]
        drawn += 2 * random.random() * self._step * min(deviation / self._deviation, 1)
        return np.where(self._is_choice, parent, drawn), deviation

    def _explored(self) -> Array:
        """The best plan by a shorter way, or new controls from a place that is seldom seen."""
        random, best = self._random, self._best
        if best and best.outcome.terminated and random.random() < _EXPLORING_SHARE:
            path = best.outcome.features[: best.outcome.stages - 1]
            if (shorter := self._archive.shortened(best.controls, path, random)) is not None:
                return shorter
        _, first, controls = self._archive.rare(random)
        usual_run = _log_uniform(random, math.isqrt(len(controls)))
        return self._redrawn(controls.copy(), first, len(controls), usual_run)

    def _mutated(self, parent: Array) -> Array:
        """A stretch is drawn anew, in runs of one control; or a run grows; or the rest shifts."""
        random, controls, stages = self._random, parent.copy(), len(parent)
        played = max(self._best.outcome.stages, 1) if self._best else stages
        first, kind = int(played * random.random() ** 2), random.random() if stages > 1 else 1
        last = stages if random.random() < 0.3 else first + _log_uniform(random, stages)
        usual_run = _log_uniform(random, 2 * stages)
        if kind < 0.2:
            controls[first:] = np.roll(parent[first:], random.choice([-1, 1]), axis=0)
            return controls
        if kind < 0.35:
            controls[first:last] = parent[first - 1 if random.random() < 0.5 else last % stages]
            return controls
        if kind < (0.6 if self.is_flat else 0.4):  # a fresh start, which goes far if it is held
            first, last, usual_run = 0, stages, usual_run ** random.choice([1, 3])
        return self._redrawn(controls, first, min(last, stages), usual_run)

    def _redrawn(self, controls: Array, first: int, last: int, usual_run: int) -> Array:
        random = self._random
        reach = np.where(self._is_choice, self._scale + 0.499, 1.5 * self._scale)
        shape = last - first, len(reach)
        runs: Any = np.cumsum(random.random(shape[0]) < 1 / usual_run)  # each stage's run
        runs -= runs[0]
        is_drawn = random.random(shape) < np.maximum(random.random((shape[0], 1)), 1 / shape[1])
        values = self._middle + reach * random.uniform(-1, 1, shape)
        np.copyto(controls[first:last], values[runs], where=is_drawn[runs])
        return controls

    def _update(self, samples: list[Sample], elites: list[Sample]) -> None:
        chosen, weights = elites, np.log((len(elites) + 0.5) / np.arange(1, len(elites) + 1))
        if isinstance(self._method, MPPI) and elites[0].rank[0] > elites[-1].rank[0] > -math.inf:
            chosen, excess = samples, samples[0].rank[0] - np.array([s.rank[0] for s in samples])
            weights = np.exp(-excess / (self._method.temperature or 0.5 * excess[len(elites) - 1]))
        self._centre = np.average([each.controls for each in chosen], axis=0, weights=weights)
        mean = np.average(np.log([each.deviation for each in chosen]), weights=weights)
        self._deviation = min(max(math.exp(mean), _NARROWEST), _WIDEST)
        if isinstance(self._method, EnsembleDP):
            slope = self._slope() * ~self._is_choice
            is_blocked = np.where(slope > 0, self._high - self._centre, self._centre - self._low)
            slope *= is_blocked > 0.01 * self._scale
            size = self._deviation * self._scale / (np.sqrt(np.mean(slope**2)) or np.inf)
            self._step = 0.7 * size * slope

    def _slope(self) -> Array:
        """Of the merit by the controls, by a backward pass over slopes fitted to the rollouts."""
        count = self._method.samples
        samples = [each for each in self._seen[-4 * count :] if math.isfinite(each.rank[0])]
        samples = sorted(samples, key=lambda each: each.rank)[len(samples) // 4 :]
        slope = np.zeros_like(self._centre)
        if len(samples) < 4:
            return slope
        controls = np.array([each.controls for each in samples]) / (self._scale + 1e-300)
        features = np.nan_to_num([each.outcome.features for each in samples])[..., :_LARGEST_FIT]
        rewards = self._weights[:-1] * [each.outcome.rewards for each in samples]
        # What is to come from each stage on, as far as the fit explains it.
        value = np.array([each.rank[0] for each in samples]) - rewards.sum(axis=1)
        for k in reversed(range(len(slope))):
            given = np.c_[controls[:, k], features[:, k - 1] if k else features[:, 0, :0]]
            given -= given.mean(axis=0)
            sizes = np.linalg.norm(given, axis=0) + 1e-9
            given /= sizes
            gram = given.T @ given + _RIDGE * np.eye(len(sizes))
            fit = np.linalg.solve(gram, given.T @ (rewards[:, k] + value))
            acting = len(self._scale)
            slope[k], value = (fit / sizes)[:acting], given[:, acting:] @ fit[acting:]
        return slope

    def _final(self, plans: list[Array], best: Sample, rollouts: int) -> Sample:
        """Successive halving (Karnin et al.), on new scenarios that all plans share."""
        candidates = [best.controls, plans[0]]
        for index in np.flatnonzero(self._is_choice)[:2]:  # only the first action will be taken
            for value in np.arange(self._low[index], self._high[index] + 1)[: _FINALISTS // 2]:
                candidates.append(best.controls.copy())
                candidates[-1][0, index] = value
        unique = {each.tobytes(): each for each in map(self._allowed, (*candidates, *plans[:0:-1]))}
        field: list[tuple[Array, list[Outcome]]] = [(each, []) for each in unique.values()]
        field = field[: min(_FINALISTS, rollouts // 2)]
        while len(field) > 1 and rollouts >= len(field):
            repeats = max(rollouts // (len(field) * math.ceil(math.log2(len(field)))), 1)
            for scenario in self._random.integers(2**32, size=repeats).tolist():
                for controls, outcomes in field:
                    outcomes.append(self._play(controls, scenario))
            rollouts -= repeats * len(field)
            merits = [float(np.mean(list(map(self._merit, each)))) for _, each in field]
            self.is_flat &= len(set(merits)) == 1
            order = np.argsort(np.negative(merits), kind="stable")[: -(-len(field) // 2)]
            field = [field[index] for index in order]
            controls, outcomes = field[0]
            mean = np.mean([each.rewards for each in outcomes], axis=0)
            best = Sample((max(merits), 0), controls, 0, outcomes[-1]._replace(rewards=mean))
        return best

    def _allowed(self, controls: Array) -> Array:
        controls = np.minimum(np.maximum(controls, self._low), self._high)
        return np.where(self._is_choice, np.rint(controls) + 0.0, controls)


def _shifted(controls: Array) -> Array:
    return np.concatenate([controls[1:], controls[-1:]])


def _log_uniform(random: np.random.Generator, most: int) -> int:
    return int((most + 1) ** random.random())
