"""The result of a comparison."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fhdp_mpc.evaluation.environments import EnvSource
from fhdp_mpc.evaluation.record import Rollout
from fhdp_mpc.evaluation.tables import formats, layouts
from fhdp_mpc.evaluation.tables.standings import Failure, Standings
from fhdp_mpc.output.files import FilePath
from fhdp_mpc.storage.pickles import Stored


@dataclass(frozen=True, eq=False)
class Score:
    """What a comparison keeps of a finished episode."""

    total_reward: float
    success: bool | None
    step_times: np.ndarray
    rollout: Rollout | None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Standings):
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

    @classmethod
    def of(
        cls,
        env: str,
        names: Sequence[str],
        seeds: Sequence[int],
        outcomes: Mapping[tuple[str, int], Score | Failure],
        *,
        interrupted: bool,
    ) -> "Comparison":
        """Arrange outcomes, which come by policy and seed in any order."""
        rows = {name: [outcomes.get((name, seed)) for seed in seeds] for name in names}
        scores = {
            name: [each if isinstance(each, Score) else None for each in row]
            for name, row in rows.items()
        }

        def by_seed(field: str) -> dict[str, np.ndarray]:
            return {
                name: np.array([each and getattr(each, field) for each in row], dtype=float)
                for name, row in scores.items()
            }

        return cls(
            env=env,
            seeds=tuple(seeds),
            returns=by_seed("total_reward"),
            successes=by_seed("success"),
            step_times={
                name: np.concatenate([[], *(each.step_times for each in row if each)])
                for name, row in scores.items()
            },
            rollouts={
                name: row[0].rollout for name, row in scores.items() if row[0] and row[0].rollout
            },
            failures=tuple(
                each for row in rows.values() for each in row if isinstance(each, Failure)
            ),
            interrupted=interrupted,
        )

    def save(self, path: FilePath) -> None:
        """Write the table as .csv, .md or .tex, or as .json with every episode's return."""
        formats.save([self], path)

    # Drawing is imported on use: matplotlib and Pillow would slow down every plain run.

    def save_plot(self, path: FilePath) -> None:
        """Plot the returns and step times, as .png, .pdf or .svg."""
        from fhdp_mpc.evaluation.pictures import comparison_plot

        comparison_plot.save([self], path)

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

    def __rich__(self) -> Any:
        return layouts.for_terminal([self])

    def __repr__(self) -> str:
        return layouts.as_text([self])


class Comparisons(Stored, Mapping[str, Comparison]):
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
        return layouts.notes_of(list(self.values()))

    def save(self, path: FilePath) -> None:
        """As for a `Comparison`."""
        formats.save(list(self.values()), path, is_several=True)

    def save_plot(self, path: FilePath) -> None:
        """As for a `Comparison`, with a row of panels for each env."""
        from fhdp_mpc.evaluation.pictures import comparison_plot

        comparison_plot.save(list(self.values()), path)

    def __rich__(self) -> Any:
        return layouts.for_terminal(list(self.values()))

    def __repr__(self) -> str:
        return layouts.as_text(list(self.values()))
