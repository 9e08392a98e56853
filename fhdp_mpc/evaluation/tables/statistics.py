"""The numbers in a comparison's table."""

from dataclasses import dataclass

import numpy as np

from fhdp_mpc.storage.pickles import Stored

CONFIDENCE = 0.95
RESAMPLES = 5000
MOST_DRAWS_AT_ONCE = 1_000_000


@dataclass(frozen=True, kw_only=True)
class Summary(Stored):
    """One policy's row. A number that the episodes do not give is None.

    Attributes:
        episodes: How many finished. If any failed, there is no mean, difference or success rate.
        mean_return: With `return_low` and `return_high`, its 95% bootstrap interval.
        difference: The mean, over the seeds that both played, of this policy's return less
            the best policy's; with its own interval.
        success_rate: The share of episodes that ended with `info["is_success"]`.
        median_step_time: In seconds, as is `p99_step_time`.
    """

    episodes: int
    mean_return: float | None
    return_low: float | None
    return_high: float | None
    difference: float | None
    difference_low: float | None
    difference_high: float | None
    success_rate: float | None
    median_step_time: float | None
    p99_step_time: float | None


def summarize(
    returns: np.ndarray,
    best: np.ndarray,
    successes: np.ndarray,
    step_times: np.ndarray,
    *,
    has_failed: bool,
) -> Summary:
    """`returns`, `best` and `successes` have one entry per seed, NaN where there is none."""
    episodes = int(np.isfinite(returns).sum())
    if has_failed:  # those that are left would be its easy ones
        returns = successes = np.full(len(returns), np.nan)
    mean, low, high = mean_with_interval(returns)
    difference, difference_low, difference_high = mean_with_interval(returns - best)
    judged = successes[np.isfinite(successes)]
    median, p99 = np.percentile(step_times, [50, 99]).tolist() if step_times.size else (None, None)
    return Summary(
        episodes=episodes,
        mean_return=mean,
        return_low=low,
        return_high=high,
        difference=difference,
        difference_low=difference_low,
        difference_high=difference_high,
        success_rate=float(judged.mean()) if judged.size else None,
        median_step_time=median,
        p99_step_time=p99,
    )


def mean_with_interval(values: np.ndarray) -> tuple[float | None, float | None, float | None]:
    """The mean of the finite values, and its percentile bootstrap interval. It is repeatable."""
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return (float(values[0]) if len(values) else None), None, None
    # SciPy's bootstrap gives the same numbers, but takes a second to import.
    random, count = np.random.default_rng(0), len(values)
    batches = np.array_split(range(RESAMPLES), 1 + RESAMPLES * count // MOST_DRAWS_AT_ONCE)
    means = [random.choice(values, (len(batch), count)).mean(axis=1) for batch in batches]
    tail = (1 - CONFIDENCE) / 2
    low, high = np.quantile(np.concatenate(means), [tail, 1 - tail]).tolist()
    return float(values.mean()), low, high
