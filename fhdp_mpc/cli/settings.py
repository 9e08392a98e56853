"""From the options that the commands share to envs and policies."""

import os
import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

from fhdp_mpc.cli.arguments import AGENT_OPTIONS, DECIMAL_POINT, NumberOrPair, flag_for
from fhdp_mpc.cli.messages import notify
from fhdp_mpc.evaluation import environments, plants
from fhdp_mpc.evaluation.playing import policies


def allow_local_module(env: str) -> None:
    """Let MODULE:ID name a module in the working folder, as it can under `python -m`."""
    if ":" in env and not env.startswith("fhdp_envs:"):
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


def chosen(names: Mapping[str, str], arguments: Namespace) -> dict[str, Any]:
    """The policies by label, with the agent's options given to those that are MPC."""
    options = {name: getattr(arguments, name) for name in AGENT_OPTIONS}
    found = policies.with_options(names, options, spelled=flag_for)
    if any(isinstance(each, policies.MPC) for each in found.values()):
        from fhdp_mpc.solver import library

        library.load(notify)  # now, while this process is still small
    return found


def labelled(words: Sequence[str]) -> dict[str, str]:
    """Each row's label, with its policy's name."""
    names: dict[str, str] = {}
    for word in words:
        # Labels and paths may both hold "=", so split where a policy's name begins.
        starts = [0, *(at + 1 for at, sign in enumerate(word) if at and sign == "=")]
        start = next((at for at in starts if policies.is_policy_name(word[at:])), starts[-1])
        label, name = word[: start - 1] if start else word, word[start:]
        if label in names:
            raise ValueError(f"{label!r} is given twice. Label the second: LABEL={name}")
        names[label] = name
    return names
