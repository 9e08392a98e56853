"""`fhdp-mpc replay`: a saved episode, reported and drawn again."""

from argparse import Namespace
from functools import partial

from fhdp_mpc.cli import settings
from fhdp_mpc.cli.messages import notify
from fhdp_mpc.cli.report import print_report
from fhdp_mpc.evaluation.pictures.replay import show_in_window
from fhdp_mpc.evaluation.record import Rollout


def execute(arguments: Namespace) -> int:
    settings.check_outputs(plot=arguments.plot, video=arguments.video)
    if arguments.render:
        settings.check_display()
    settings.allow_local_module(arguments.env)
    episode = Rollout.load(arguments.file)
    settings.write_outputs(
        partial(print_report, episode),
        [
            (arguments.plot, episode.save_plot),
            (arguments.video, partial(episode.save_video, env=arguments.env)),
        ],
    )
    if arguments.render:
        show_in_window(episode, arguments.env)
    elif arguments.plot is None and arguments.video is None:
        notify("To see it, add --render, --video FILE or --plot FILE.")
    return 0
