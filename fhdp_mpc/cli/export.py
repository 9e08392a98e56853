"""`fhdp-mpc export`: an env's controller, for C."""

from argparse import Namespace
from contextlib import closing

from fhdp_mpc.cli import settings
from fhdp_mpc.cli.messages import tell
from fhdp_mpc.evaluation import environments
from fhdp_mpc.evaluation.playing import policies
from fhdp_mpc.problem import validation


def execute(arguments: Namespace) -> int:
    if arguments.method.lower() not in policies.METHODS:
        raise ValueError(validation.unknown_name("method", arguments.method, policies.METHODS))
    keywords = settings.env_keywords(arguments, arguments.env)
    (recipe,) = settings.policies_named([arguments.method], arguments)
    with closing(environments.make_env(arguments.env, keywords)) as env:
        settings.announce_compiling([recipe])
        agent = policies.prepared(recipe, env)
    options = {name: getattr(arguments, name) for name in ("name", "target", "cpu")}
    for path in agent.export(arguments.folder, **options):
        tell(f"Wrote {path}")
    return 0
