"""`fhdp-mpc compare`: several policies on the same seeds."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from rich.console import Console

from fhdp_mpc.cli import settings
from fhdp_mpc.cli.messages import FAILED, INTERRUPTED, notify, tell
from fhdp_mpc.evaluation.comparison import Comparison, Comparisons
from fhdp_mpc.evaluation.playing.compare import IncompleteComparisonWarning, compare
from fhdp_mpc.evaluation.playing.executors import dask_executor
from fhdp_mpc.evaluation.playing.policies import is_policy_name


def execute(arguments: Namespace) -> int:
    for path in arguments.save:
        settings.check_outputs(table=path)
    settings.check_outputs(plot=arguments.plot, video=arguments.video)
    envs = [name.strip() for name in arguments.env.split(",")]
    keywords, *_ = [settings.env_keywords(arguments, env) for env in envs]
    names = _labelled(arguments.policies)
    chosen = settings.policies_named(list(names.values()), arguments)
    if arguments.video is not None:
        if len(envs) > 1:
            raise ValueError("A video shows one env. Give one, or leave out --video.")
        settings.check_can_film(arguments.env, keywords)

    with ExitStack() as stack:
        executor = None
        if arguments.scheduler is not None:
            executor = stack.enter_context(dask_executor(arguments.scheduler, notify))
        settings.announce_compiling(chosen)
        warnings.simplefilter("ignore", IncompleteComparisonWarning)  # the table says the same
        result: Any = compare(
            envs if len(envs) > 1 else arguments.env,
            dict(zip(names, chosen, strict=True)),
            episodes=arguments.episodes,
            seed=arguments.seed,
            env_kwargs=keywords,
            jobs=arguments.jobs,
            executor=executor,
        )

    # Whoever pressed Ctrl-C does not want to wait for a video.
    video = None if result.interrupted else arguments.video
    settings.write_outputs(
        partial(_print_table, result, arguments.traceback),
        [
            *((path, result.save) for path in arguments.save),
            (arguments.plot, result.save_plot),
            (video, lambda path: result.save_video(path, env=arguments.env)),
        ],
    )
    return INTERRUPTED if result.interrupted else FAILED if result.failures else 0


def _print_table(result: Comparison | Comparisons, with_tracebacks: bool) -> None:
    console = Console()
    if console.is_terminal and sys.stdout.isatty():
        console.print(result)
    else:
        tell(repr(result))  # one line per policy, however long
    for failure in result.failures if with_tracebacks else ():
        notify(failure.traceback)


def _labelled(words: Sequence[str]) -> dict[str, str]:
    """Each row's label, with its policy's name."""
    names: dict[str, str] = {}
    for word in words:
        label, name = _split_label(word)
        if label in names:
            raise ValueError(f"{label!r} is given twice. Label the second: LABEL={name}")
        names[label] = name
    return names


def _split_label(word: str) -> tuple[str, str]:
    """Labels and paths may both hold "=", so split where a policy's name begins."""
    if not is_policy_name(word):
        for index in range(1, len(word)):
            if word[index] == "=" and is_policy_name(word[index + 1 :]):
                return word[:index], word[index + 1 :]
        return word, word.rpartition("=")[2]
    return word, word
