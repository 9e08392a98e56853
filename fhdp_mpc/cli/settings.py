"""From the options that the commands share to envs, policies and output files."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from typing import Any

from fhdp_mpc.cli.arguments import DECIMAL_POINT, NumberOrPair
from fhdp_mpc.cli.messages import notify
from fhdp_mpc.evaluation import environments, plants
from fhdp_mpc.evaluation.playing import policies
from fhdp_mpc.output.files import checked_output

AGENT_OPTIONS = (
    "model",
    "horizon",
    "budget",
    "estimate",
    "max_iterations",
    "time_budget",
    "restarts",
)


def check_outputs(**paths: str | None) -> None:
    """Each keyword is a kind of file."""
    for kind, path in paths.items():
        if path is not None:
            checked_output(path, kind)


def write_outputs(
    report: Callable[[], None], files: Iterable[tuple[str | None, Callable[[str], None]]]
) -> None:
    """Print the report, and write each file that has a path. None that fails stops the others."""
    errors: list[Exception] = []
    try:
        report()
    except OSError as error:
        errors.append(error)
    for path, write in files:
        if path is not None:
            try:
                write(path)
                notify(f"Wrote {path}")
            except (OSError, ValueError) as error:
                notify(f"Could not write {path}")
                errors.append(error)
    if errors:
        raise errors[0]


def allow_local_module(env: str | None) -> None:
    """Let MODULE:ID name a module in the working folder, as it can under `python -m`."""
    if env is not None and ":" in env and not environments.is_own(env):
        sys.path.append(os.getcwd())


def env_keywords(arguments: Namespace, env: str) -> dict[str, Any]:
    allow_local_module(env)
    keywords = dict(arguments.env_arg)
    for name, value in keywords.items():
        if isinstance(value, NumberOrPair):
            if name != "observe":  # its entries are whole numbers
                raise ValueError(
                    f"{name}={value} may be one number or two. Write one with a decimal point, as "
                    f"{name}={value.replace(',', '.')}, or two as {name}=[{value}]."
                )
            keywords[name] = value.as_pair()
    if "render_mode" in keywords:
        raise ValueError("Use --render or --video instead of --env-arg render_mode.")
    if arguments.steps is not None:
        keywords["max_episode_steps"] = arguments.steps
    if arguments.plant:
        pairs = {n: v.as_pair() for n, v in arguments.plant if isinstance(v, NumberOrPair)}
        keywords[plants.KEYWORD] = dict(arguments.plant) | pairs
        try:
            environments.make_env(env, keywords).close()
        except (TypeError, ValueError) as error:
            if not any(name in str(error) for name in pairs):
                raise
            raise ValueError(f"{error} {DECIMAL_POINT}") from None
    return keywords


def check_display() -> None:
    """With no display, SDL would play the episode in real time in a window that nobody sees."""
    choices = ("DISPLAY", "WAYLAND_DISPLAY", "SDL_VIDEODRIVER")
    if sys.platform == "linux" and not any(map(os.environ.get, choices)):
        raise ValueError("--render needs a display, and DISPLAY is not set. Use --video FILE.gif.")


def check_can_film(env_id: str, keywords: dict[str, Any]) -> None:
    """Draw one frame now, rather than fail after the episodes."""
    with closing(environments.make_env(env_id, keywords)) as env:
        environments.check_render_mode(env, "rgb_array")
    with closing(environments.make_env(env_id, keywords | {"render_mode": "rgb_array"})) as env:
        env.reset(seed=0)
        try:
            env.render()
        except Exception as error:  # each renderer has errors of its own
            raise OSError(
                f"{env_id} cannot draw here ({error}). Leave out --video, or give it a display. "
                "With none, MuJoCo needs MUJOCO_GL=egl or MUJOCO_GL=osmesa."
            ) from error


def policies_named(names: Sequence[str], arguments: Namespace) -> list[Any]:
    """The policies, with the agent's options given to those that are MPC."""
    given = {name: getattr(arguments, name) for name in AGENT_OPTIONS}
    options = {name: value for name, value in given.items() if value is not None}
    chosen = [name if policies.ENV_MARK in name else policies.from_name(name) for name in names]
    if options and not any(map(policies.is_mpc, chosen)):
        raise ValueError(
            f"--{next(iter(options)).replace('_', '-')} is for MPC. "
            f"Leave it out, or choose one of {', '.join(policies.METHODS)}."
        )
    return [policies.with_options(each, options) for each in chosen]


def announce_compiling(chosen: Iterable[Any]) -> None:
    if any(map(policies.is_mpc, chosen)):
        from fhdp_mpc.solver import library

        library.load(notify)  # now, while this process is still small
