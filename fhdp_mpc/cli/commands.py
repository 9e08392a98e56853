"""`run`, `compare`, `replay` and `export`. Each returns its exit status."""

import warnings
from argparse import Namespace
from contextlib import nullcontext
from typing import Any

from fhdp_mpc.cli import outputs, settings
from fhdp_mpc.cli.messages import FAILED, INTERRUPTED, notify, tell
from fhdp_mpc.evaluation import environments
from fhdp_mpc.evaluation.playing import compare as comparing
from fhdp_mpc.evaluation.playing import policies
from fhdp_mpc.evaluation.playing.executors import dask_executor
from fhdp_mpc.evaluation.playing.rollout import rollout
from fhdp_mpc.evaluation.record import Rollout
from fhdp_mpc.problem import validation


def run(arguments: Namespace) -> int:
    outputs.check(arguments, saved="rollout")
    keywords = settings.env_keywords(arguments, arguments.env)
    outputs.check_can_film(arguments, keywords)
    name = arguments.method or "mpc"
    shown = {"render_mode": "human"} if arguments.render else {}
    with environments.make_env(arguments.env, keywords | shown) as env:
        if arguments.render:
            environments.check_render_mode(env, "human")
        policy = policies.prepared(settings.chosen({name: name}, arguments)[name], env)
        if arguments.method is None and not (arguments.model or policy.method.effort().rollouts):
            name = "spdp"
        if arguments.model or name.lower() == "mpc":
            notify(f"Planning with {policy!r}")
        episode = rollout(env, policy, seed=arguments.seed, name=name)
    outputs.write(arguments, episode)  # afterwards, so that drawing stays out of the step times
    return 0


def compare(arguments: Namespace) -> int:
    outputs.check(arguments, saved="table")
    envs = [name.strip() for name in arguments.env.split(",")]
    keywords, *_ = [settings.env_keywords(arguments, env) for env in envs]
    if arguments.video is not None and len(envs) > 1:
        raise ValueError("A video shows one env. Give one, or leave out --video.")
    outputs.check_can_film(arguments, keywords)
    names, address = settings.labelled(arguments.policies), arguments.scheduler
    # The table says the same.
    warnings.simplefilter("ignore", comparing.IncompleteComparisonWarning)
    with nullcontext() if address is None else dask_executor(address, notify) as executor:
        result: Any = comparing.compare(
            envs if len(envs) > 1 else arguments.env,
            settings.chosen(names, arguments),
            episodes=arguments.episodes,
            seed=arguments.seed,
            env_kwargs=keywords,
            jobs=arguments.jobs,
            executor=executor,
        )
    if result.interrupted:  # whoever pressed Ctrl-C does not want to wait for a video
        arguments.video = None
    outputs.write(arguments, result)
    for failure in result.failures if arguments.traceback else ():
        notify(failure.traceback)
    return INTERRUPTED if result.interrupted else FAILED if result.failures else 0


def replay(arguments: Namespace) -> int:
    outputs.check(arguments, saved="rollout")
    settings.allow_local_module(arguments.env or "")
    episode = Rollout.load(arguments.file)
    outputs.write(arguments, episode)
    if arguments.render:
        from fhdp_mpc.evaluation.pictures.replay import show_in_window  # it loads Pillow

        show_in_window(episode, arguments.env)
    elif arguments.plot is None and arguments.video is None:
        notify("To see it, add --render, --video FILE or --plot FILE.")
    return 0


def export(arguments: Namespace) -> int:
    method = arguments.method
    if method.lower() not in policies.METHODS:
        raise ValueError(validation.unknown_name("method", method, policies.METHODS))
    keywords = settings.env_keywords(arguments, arguments.env)
    with environments.make_env(arguments.env, keywords) as env:
        agent = policies.prepared(settings.chosen({method: method}, arguments)[method], env)
    options = {name: getattr(arguments, name) for name in ("name", "target", "cpu")}
    for path in agent.export(arguments.folder, **options):
        tell(f"Wrote {path}")
    return 0
