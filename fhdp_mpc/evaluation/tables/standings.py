"""How each policy of a comparison did."""

import traceback
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fhdp_mpc.evaluation.tables import statistics
from fhdp_mpc.output.text import printable
from fhdp_mpc.storage.pickles import Stored

LISTED_SEEDS = 5


@dataclass(frozen=True)
class Failure(Stored):
    """An episode that gave no return."""

    policy: str
    seed: int
    error: str
    traceback: str = field(repr=False)

    @classmethod
    def of(cls, error: BaseException, policy: str, seed: int) -> "Failure":
        summary = f"{type(error).__name__}: {error}"
        return cls(policy, seed, summary, "".join(traceback.format_exception(error)))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Standings(Stored):
    """The numbers of a `Comparison`, which describes them."""

    env: str
    seeds: tuple[int, ...]
    returns: Mapping[str, np.ndarray]
    successes: Mapping[str, np.ndarray]
    step_times: Mapping[str, np.ndarray]
    failures: tuple[Failure, ...]
    interrupted: bool

    @cached_property
    def best(self) -> str | None:
        """The policy with the highest mean return, among those with no failure."""
        sound = {name: each for name, each in self.returns.items() if not self._has_failed(name)}
        # Being one episode ahead at Ctrl-C is no merit.
        shared = np.isfinite(list(sound.values())).all(axis=0)
        means = {name: values[shared].mean() for name, values in sound.items() if shared.any()}
        return max(means, key=means.__getitem__, default=None)

    @cached_property
    def summaries(self) -> Mapping[str, statistics.Summary]:
        """The table's numbers, by policy."""
        best = np.full(len(self.seeds), np.nan) if self.best is None else self.returns[self.best]
        return {
            name: statistics.summarize(
                values,
                best,
                self.successes[name],
                self.step_times[name],
                has_failed=self._has_failed(name),
            )
            for name, values in self.returns.items()
        }

    def _has_failed(self, name: str) -> bool:
        return any(failure.policy == name for failure in self.failures)

    @property
    def notes(self) -> list[str]:
        """A sentence for each reason that returns are missing."""
        notes = []
        for name in self.returns:
            failures = [failure for failure in self.failures if failure.policy == name]
            if failures:
                seeds = ", ".join(str(failure.seed) for failure in failures[:LISTED_SEEDS])
                unlisted = len(failures) - LISTED_SEEDS
                notes.append(
                    f"{name} failed on seed{'s' * (len(failures) > 1)} {seeds}"
                    + (f" and {unlisted} more" if unlisted > 0 else "")
                    + f", first with {failures[0].error}"
                )
        if self.interrupted:
            notes.append("Interrupted: only the episodes that had finished are counted.")
        return [printable(note) for note in notes]
