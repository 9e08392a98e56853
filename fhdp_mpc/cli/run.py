"""`fhdp-mpc run`: one episode."""

from argparse import Namespace
from contextlib import closing
from functools import partial

from fhdp_mpc.cli import settings
from fhdp_mpc.cli.messages import notify
from fhdp_mpc.cli.report import print_report
from fhdp_mpc.evaluation import environments
from fhdp_mpc.evaluation.playing import policies
from fhdp_mpc.evaluation.playing.rollout import rollout


def execute(arguments: Namespace) -> int:
    settings.check_outputs(rollout=arguments.save, plot=arguments.plot, video=arguments.video)
    keywords = settings.env_keywords(arguments, arguments.env)
    name = "mpc" if arguments.method is None else arguments.method
    (policy,) = settings.policies_named([name], arguments)
    if arguments.video is not None:
        settings.check_can_film(arguments.env, keywords)
    if arguments.render:
        settings.check_display()
        keywords["render_mode"] = "human"

    with closing(environments.make_env(arguments.env, keywords)) as env:
        if arguments.render:
            environments.check_render_mode(env, "human")
        settings.announce_compiling([policy])
        policy = policies.prepared(policy, env)
        if arguments.method is None and not (arguments.model or policy.method.effort().rollouts):
            name = "spdp"
        if arguments.model or name.lower() == "mpc":
            notify(f"Planning with {policy!r}")
        episode = rollout(env, policy, seed=arguments.seed, name=name)

    # The video is drawn afterwards, so that drawing stays out of the step times.
    settings.write_outputs(
        partial(print_report, episode),
        [
            (arguments.save, episode.save),
            (arguments.plot, episode.save_plot),
            (arguments.video, partial(episode.save_video, env=arguments.env)),
        ],
    )
    return 0
