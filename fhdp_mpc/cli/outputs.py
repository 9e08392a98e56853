"""What a command prints, and the files that it writes: checked first, and written at the end."""

import os
import sys
from argparse import Namespace
from collections import Counter
from typing import Any

import numpy as np
from rich.console import Console

from fhdp_mpc.cli.messages import notify, tell
from fhdp_mpc.evaluation.environments import check_render_mode, make_env
from fhdp_mpc.evaluation.record import Rollout
from fhdp_mpc.output.files import checked_output
from fhdp_mpc.output.text import duration, printable


def _files(arguments: Namespace, saved: str) -> list[tuple[str, str]]:
    """Each path, with its kind. `saved` is the kind that --save writes."""
    files = [*((path, saved) for path in arguments.save), (arguments.plot, "plot")]
    return [each for each in (*files, (arguments.video, "video")) if each[0] is not None]


def check(arguments: Namespace, *, saved: str) -> None:
    for path, kind in _files(arguments, saved):
        checked_output(path, kind)
    # With no display, SDL would play the episode in real time in a window that nobody sees.
    displays = ("DISPLAY", "WAYLAND_DISPLAY", "SDL_VIDEODRIVER")
    if arguments.render and sys.platform == "linux" and not any(map(os.environ.get, displays)):
        raise ValueError("--render needs a display, and DISPLAY is not set. Use --video FILE.gif.")


def check_can_film(arguments: Namespace, keywords: dict[str, Any]) -> None:
    """Draw one frame now, rather than fail after the episodes."""
    if arguments.video is None:
        return
    with make_env(arguments.env, keywords) as env:
        check_render_mode(env, "rgb_array")
    with make_env(arguments.env, keywords | {"render_mode": "rgb_array"}) as env:
        env.reset(seed=0)
        try:
            env.render()
        except Exception as error:  # each renderer has errors of its own
            raise OSError(
                f"{arguments.env} cannot draw here ({error}). Leave out --video, or give it a "
                "display. With none, MuJoCo needs MUJOCO_GL=egl or MUJOCO_GL=osmesa."
            ) from error


def write(arguments: Namespace, result: Any) -> None:
    """Print a rollout or a comparison, and write its files. None that fails stops the others."""
    errors: list[Exception] = []
    try:
        if isinstance(result, Rollout):
            tell(_report(result))
        elif (console := Console()).is_terminal and sys.stdout.isatty():
            console.print(result)
        else:
            tell(repr(result))  # one line per policy, however long
    except OSError as error:
        errors.append(error)
    for path, kind in _files(arguments, "data"):
        try:
            if kind == "video":
                result.save_video(path, env=arguments.env)
            else:
                (result.save_plot if kind == "plot" else result.save)(path)
            notify(f"Wrote {path}")
        except (OSError, ValueError) as error:
            notify(f"Could not write {path}")
            errors.append(error)
    if errors:
        raise errors[0]


def _report(episode: Rollout) -> str:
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
    return "\n".join(map(printable, [title, *rows]))


def _numbers(value: np.ndarray) -> str:
    return ", ".join(f"{entry:.4g}" for entry in np.ravel(value))
