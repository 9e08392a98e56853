"""The command line's grammar."""

import argparse
import json
import re
from collections.abc import Callable
from typing import Any

POLICY_NAMES = (
    "spdp, ddp, ilqr, udp, mppi, cem, ensemble, or mpc for the one that suits the env; "
    "zero, random, lqr; or a Stable-Baselines3 checkpoint, as in sac:PATH or ppo:PATH "
    "(a pickle: load only files that you trust)"
)

DECIMAL_POINT = "Write a decimal point, as in 0.01, and no separator of thousands."

EXAMPLES = """examples:
  fhdp-mpc run cartpole --video cartpole.gif
  fhdp-mpc run pendulum --plant mass=1.2 --estimate mass
  fhdp-mpc run CartPole-v1 --model env
  fhdp-mpc compare pendulum spdp lqr zero --episodes 20
  fhdp-mpc compare Pendulum-v1,CartPole-v1 mpc random --model env --save table.tex
"""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fhdp-mpc",
        description="Nonlinear model-predictive control inside Gymnasium.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action=_ShowVersion, nargs=0, help="show the version")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_arguments in (
        ("run", "control an env for one episode", _add_run),
        ("compare", "play several policies on the same seeds", _add_compare),
        ("replay", "show an episode that run saved", _add_replay),
        ("export", "write an env's controller as a header and an object file", _add_export),
    ):
        command = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
        command.set_defaults(save=[], render=False)
        add_arguments(command)
        command.add_argument("--traceback", action="store_true", help="show where errors arise")
    return parser


def _add_run(parser: argparse.ArgumentParser) -> None:
    _add_env(parser)
    parser.add_argument("--method", metavar="M", help=f"{POLICY_NAMES}; by default mpc")
    parser.add_argument(
        "--seed", type=_at_least(0), default=0, metavar="S", help="the episode's seed (default 0)"
    )
    _add_agent(parser)
    _add_pictures(parser).add_argument(
        "--save", action="append", metavar="FILE", help="write the episode as .npz, for replay"
    )


def _add_compare(parser: argparse.ArgumentParser) -> None:
    _add_env(parser, "; or several, with commas between them")
    parser.add_argument(
        "policies",
        nargs="+",
        metavar="POLICY",
        help=f"{POLICY_NAMES}. LABEL=POLICY names its row",
    )
    parser.add_argument(
        "--episodes", type=_at_least(1), default=10, metavar="N", help="per policy (default 10)"
    )
    parser.add_argument(
        "--seed", type=_at_least(0), default=0, metavar="S", help="the first seed (default 0)"
    )
    workers = parser.add_mutually_exclusive_group()
    workers.add_argument(
        "--jobs", type=_at_least(1), default=1, metavar="N", help="play in N processes"
    )
    workers.add_argument("--scheduler", metavar="ADDRESS", help="play on a Dask cluster")
    _add_agent(parser)
    outputs = parser.add_argument_group("outputs")
    outputs.add_argument(
        "--save",
        action="append",
        metavar="FILE",
        help="write the table as .csv, .md or .tex, or as .json with every return; may be repeated",
    )
    outputs.add_argument("--plot", metavar="FILE", help="plot the table as .png, .pdf or .svg")
    outputs.add_argument(
        "--video", metavar="FILE", help="write the first seed side by side, as .gif or .mp4"
    )


def _add_replay(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="an .npz file from run --save")
    parser.add_argument(
        "--env", metavar="ENV", help="draw it in this env, such as MODULE:ID for one of your own"
    )
    _add_pictures(parser)


def _add_export(parser: argparse.ArgumentParser) -> None:
    _add_env(parser)
    add = parser.add_argument
    add("folder", metavar="FOLDER", help="for NAME.h, NAME.o and NAME_example.c")
    add("--method", default="spdp", metavar="M", help="an MPC method; by default spdp")
    add("--name", default="controller", help="a C identifier; by default controller")
    add("--target", metavar="TRIPLE", help="such as aarch64-linux-gnu; by default this machine")
    add("--cpu", help="a processor of that target, such as cortex-a72")
    _add_agent(parser)


def _add_env(parser: argparse.ArgumentParser, more: str = "") -> None:
    parser.add_argument(
        "env",
        metavar="ENV",
        help=f"pendulum, cartpole, quadcopter, a Gymnasium id or MODULE:ID{more}",
    )
    group = parser.add_argument_group("env")
    for flag, meaning in (
        ("--plant", "change a parameter of the plant but not of the model, as in mass=1.2"),
        ("--env-arg", "pass a keyword to gym.make, as in process_noise=0.01"),
    ):
        group.add_argument(
            flag,
            type=_assignment,
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help=f"{meaning}; may be repeated",
        )
    group.add_argument("--steps", type=_at_least(1), metavar="N", help="the episode's time limit")


def _add_agent(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("MPC agent")
    for name, settings in AGENT_OPTIONS.items():
        group.add_argument(flag_for(name), **settings)


def flag_for(option: str) -> str:
    return f"--{option.replace('_', '-')}"


def _add_pictures(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("outputs")
    group.add_argument("--render", action="store_true", help="show the episode in a window")
    group.add_argument("--video", metavar="FILE", help="write the episode as .gif or .mp4")
    group.add_argument(
        "--plot", metavar="FILE", help="plot states, controls and step times as .png, .pdf or .svg"
    )
    return group


def _at_least(minimum: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise argparse.ArgumentTypeError(
                f"give a whole number of at least {minimum}, not {text!r}"
            )
        return int(text)

    return whole_number


def _assignment(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (equals and value and all(map(str.isidentifier, name.split(".")))):
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, as in mass=1.2, not {text!r}")
    if re.search(r",0\d", value) and not re.search(r"[^-+\d\s.,;()\[\]eE]", value):
        raise argparse.ArgumentTypeError(f"{text!r} has a comma in a number. {DECIMAL_POINT}")
    if re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", value):
        return name, NumberOrPair(value)
    return name, _value(value)


class NumberOrPair(str):
    """Such as "0,5". Only what it is given to can tell which."""

    def as_pair(self) -> list[float]:
        return [float(entry) for entry in self.split(",")]


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no number. {DECIMAL_POINT}") from None


def _value(text: str) -> Any:
    """A number, numbers with commas between them, a truth value, JSON, or else the text."""
    for parse in (
        json.loads,
        float,
        lambda text: [float(entry) for entry in text.strip("[]()").removesuffix(",").split(",")],
    ):
        try:
            return parse(text)
        except ValueError:
            continue
    return None if text == "None" else {"true": True, "false": False}.get(text.lower(), text)


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version  # too slow to import for every command

        print(f"fhdp-mpc {version('fhdp-mpc')}")
        parser.exit()


# By the name that `from_env` has for each.
AGENT_OPTIONS: dict[str, dict[str, Any]] = {
    "model": {"choices": ["env"], "help": "plan on a private copy of the env"},
    "horizon": {"type": _at_least(1), "metavar": "N", "help": "steps in a plan"},
    "budget": {"type": _at_least(1), "metavar": "N", "help": "simulated steps per action"},
    "estimate": {
        "action": "extend",
        "type": lambda text: [name.strip() for name in text.split(",")],
        "metavar": "NAME",
        "help": "learn this parameter while acting; may be repeated",
    },
    "max_iterations": {"type": _at_least(1), "metavar": "N", "help": "per step"},
    "time_budget": {"type": _number, "metavar": "SECONDS", "help": "per step"},
    "restarts": {"type": _at_least(0), "metavar": "N", "help": "candidate plans"},
}
