"""What `run` and `replay` print about an episode."""

from collections import Counter

import numpy as np

from fhdp_mpc.cli.messages import tell
from fhdp_mpc.evaluation.record import Rollout
from fhdp_mpc.evaluation.text import duration, printable


def print_report(episode: Rollout) -> None:
    ending = ", ended by the env" if episode.terminated else ""
    worst = int(episode.step_times.argmax())
    lines = {
        "return": f"{episode.total_reward:.2f} in {episode.steps} steps{ending}",
        "goal reached": {True: "yes", False: "no", None: "the env does not say"}[episode.success],
        "step time": f"median {duration(float(np.median(episode.step_times)))}, "
        f"worst {duration(episode.step_times[worst])} (step {worst + 1})",
    }
    if episode.statuses is not None and episode.iterations is not None:
        counts = Counter(status.lower().replace("_", " ") for status in episode.statuses)
        statuses = ", ".join(f"{count} {status}" for status, count in counts.most_common())
        lines["plans"] = f"{statuses}; {episode.iterations.mean():.1f} iterations a step"
    if episode.estimates:
        lines["estimates"] = "; ".join(
            f"{name} {_numbers(rows[-1])} (from {_numbers(rows[0])})"
            for name, rows in episode.estimates.items()
        )
    title = f"{episode.policy} on {episode.env_id or 'an env'}, seed {episode.seed}"
    rows = [f"  {label:<14}{value}" for label, value in lines.items()]
    tell("\n".join(map(printable, [title, *rows])))


def _numbers(value: np.ndarray) -> str:
    return ", ".join(f"{entry:.4g}" for entry in np.ravel(value))
