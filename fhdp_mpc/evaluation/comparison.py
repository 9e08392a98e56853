"""The result of a comparison."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fhdp_mpc.evaluation.environments import EnvSource
from fhdp_mpc.evaluation.record import Rollout
from fhdp_mpc.evaluation.tables import formats, layouts
from fhdp_mpc.evaluation.tables.standings import Failure, Standings
from fhdp_mpc.output.files import FilePath
from fhdp_mpc.storage.pickles import Stored


class Score(NamedTuple):
    """What a comparison keeps of an episode. The defaults stand for one that did not finish."""

    total_reward: float = np.nan
    success: bool | None = None
    step_times: np.ndarray = np.empty(0)
    rollout: Rollout | None = None


class _Table:
    """Prints, saves and plots the comparisons on one env or on several."""

    def _by_env(self) -> list[Any]:
        return list(self.values()) if isinstance(self, Mapping) else [self]

    def save(self, path: FilePath) -> None:
        """Write the table as .csv, .md or .tex, or as .json with every episode's return."""
        formats.save(self._by_env(), path, is_several=isinstance(self, Mapping))

    def save_plot(self, path: FilePath) -> None:
        """Plot the returns and step times, as .png, .pdf or .svg."""
        from fhdp_mpc.evaluation.pictures import comparison_plot  # matplotlib is slow to import

        comparison_plot.save(self._by_env(), path)

    def __rich__(self) -> Any:
        return layouts.for_terminal(self._by_env())

    def __repr__(self) -> str:
        return layouts.as_text(self._by_env())


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(_Table, Standings):
    """Several policies' episodes on the same seeds. It prints as a table.

    Attributes:
        env: The env's id or class name.
        seeds: One for each episode.
        returns: By policy, one per seed; NaN where the episode failed or was not played.
        successes: Likewise, 1 or 0; NaN also where the env does not report success.
        step_times: By policy, the seconds of every step of its finished episodes.
        rollouts: By policy, its whole episode on the first seed.
        failures: Each episode that raised, with `policy`, `seed`, `error` and `traceback`.
        interrupted: Whether Ctrl-C cut the comparison short.
    """

    rollouts: Mapping[str, Rollout]

    def save_video(self, path: FilePath, *, env: EnvSource | None = None) -> None:
        """Write the first seed's episodes side by side, as .gif or .mp4.

        Args:
            env: Needed if no registered id makes the env: an id, or a function that makes it
                with `render_mode="rgb_array"`.
        """
        from fhdp_mpc.evaluation.pictures import replay

        if not self.rollouts:
            raise ValueError(
                f"No policy finished seed {self.seeds[0]}, so there is no video. Try another seed."
            )
        replay.save_video(list(self.rollouts.values()), path, env)


class Comparisons(_Table, Stored, Mapping[str, Comparison]):
    """A `Comparison` for each of several envs, by its name. They print and save as one table."""

    def __init__(self, parts: Mapping[str, Comparison]) -> None:
        self._parts = dict(parts)

    def __getitem__(self, env: str) -> Comparison:
        return self._parts[env]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    @property
    def failures(self) -> tuple[Failure, ...]:
        return tuple(failure for part in self.values() for failure in part.failures)

    @property
    def interrupted(self) -> bool:
        return any(part.interrupted for part in self.values())

    @property
    def notes(self) -> list[str]:
        return layouts.notes_of(self._by_env())


def arranged(
    env: str,
    outcomes: Mapping[str, Mapping[int, Score | Failure]],
    seeds: Sequence[int],
    *,
    interrupted: bool,
) -> Comparison:
    """From outcomes by policy and then by seed."""
    returns, successes, step_times, rollouts, failures = {}, {}, {}, {}, []
    for name, by_seed in outcomes.items():
        row = [by_seed.get(seed) for seed in seeds]
        failures += [each for each in row if isinstance(each, Failure)]
        scores = [each if isinstance(each, Score) else Score() for each in row]
        returns[name] = np.array([each.total_reward for each in scores])
        successes[name] = np.array([each.success for each in scores], dtype=float)
        step_times[name] = np.concatenate([each.step_times for each in scores])
        if scores[0].rollout is not None:
            rollouts[name] = scores[0].rollout
    return Comparison(
        env=env,
        seeds=tuple(seeds),
        returns=returns,
        successes=successes,
        step_times=step_times,
        rollouts=rollouts,
        failures=tuple(failures),
        interrupted=interrupted,
    )
