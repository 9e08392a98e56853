"""Play envs that other people published with `model="env"`, beside `zero` and `random`.

An env whose package is missing is left out. docs/measurements/published-envs.md lists them.
"""

import argparse
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from benchmarks.published_envs.catalogue import ENVS, Entry
from fhdp_mpc import MPCAgent
from fhdp_mpc.evaluation.playing import policies

LONGEST_EPISODE = 1000
RANDOM_DRAWS = 5
HEADER = (
    "| env | steps × episodes | MPC | zero | random | beats both | horizon × hold | budget "
    "| from_env, s | slowest action, s |\n|---|---|--:|--:|--:|---|---|--:|--:|--:|"
)


class Episode(NamedTuple):
    total: float
    slowest: float  # processor seconds of an action
    success: bool | None


def play(env: gym.Env, policy: Any, seed: int, steps: int, draw: int = 0) -> Episode:
    act = policies.start_episode(policies.prepared(policy, env), seed + 1000 * draw)
    (observation, info), total, slowest = env.reset(seed=seed), 0.0, 0.0
    for _ in range(steps):
        started = time.process_time()
        action = act(observation)
        slowest = max(slowest, time.process_time() - started)
        observation, reward, terminated, truncated, info = env.step(action)
        total += float(reward)
        if terminated or truncated:
            break
    return Episode(total, slowest, info.get("is_success"))


def against_baselines(own: float, env: gym.Env, seeds: range, steps: int) -> tuple[Any, bool]:
    """The means of `zero` and `random` from the same starts, and whether `own` clearly beats both.

    It must lead each by a tenth of that one's return, and `random` by twice its deviation.
    """

    def mean_of(policy: str, draw: int) -> float:
        return float(np.mean([play(env, policy, seed, steps, draw).total for seed in seeds]))

    draws = [mean_of("random", draw) for draw in range(RANDOM_DRAWS)]
    means = mean_of("zero", 0), float(np.mean(draws))
    leads = all(own - each > 0.1 * abs(each) for each in means)
    return means, leads and bool(own - means[1] > 2 * np.std(draws, ddof=1))


def row(name: str, entry: Entry, env: gym.Env, chosen: argparse.Namespace) -> tuple[str, bool]:
    steps = chosen.steps or (not chosen.whole and entry.steps) or LONGEST_EPISODE
    seeds, started, note = range(chosen.episodes or entry.episodes), time.process_time(), ""
    try:
        agent = MPCAgent.from_env(env, model="env")
    except ValueError as error:
        if entry.cure is None:
            return f"| {name} | refused: {error} |", False
        agent, note = MPCAgent.from_env(env, model="env", **entry.cure), "refused; cured: "
    building = time.process_time() - started
    own = [play(env, agent, seed, steps) for seed in seeds]
    mean = float(np.mean([each.total for each in own]))
    baselines, beats = against_baselines(mean, env, seeds, steps)
    scores = [f"{each:.4g}" for each in (mean, *baselines)]
    if own[0].success is not None:
        scores[0] += f" ({sum(bool(each.success) for each in own)} succeed)"
    shown = dict(part.split("=") for part in repr(agent).split(", ") if part.count("=") == 1)
    cells = [
        *(name, f"{'all' if steps == LONGEST_EPISODE else steps} × {len(seeds)}", *scores),
        *(note + ("yes" if beats else "no"), f"{shown['horizon']} × {shown['hold']}"),
        *(shown.get("budget", "compiled"), f"{building:.1f}"),
        f"{max(each.slowest for each in own):.2g}",
    ]
    return f"| {' | '.join(cells)} |", beats and not note


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--envs", nargs="+", choices=ENVS, default=list(ENVS), metavar="NAME")
    parser.add_argument("--episodes", type=int, help="from seed 0; by default 1 for most envs")
    parser.add_argument("--steps", type=int, help="cut every episode here")
    parser.add_argument("--whole", action="store_true", help="cut no episode")
    chosen = parser.parse_args(arguments)

    print(HEADER)
    wins, left_out = {}, []
    for name in chosen.envs:
        try:
            env = ENVS[name].make()
        except Exception as error:  # such as a package that is missing, or needs another MuJoCo
            left_out.append(f"{name} cannot be made here: {error!r}")
            continue
        warnings.simplefilter("ignore")
        line, wins[name] = row(name, ENVS[name], env, chosen)
        print(line, flush=True)
    packages = {ENVS[name].package for name in wins}
    print(f"\nThe one line beats both on {sum(wins.values())} of {len(wins)} envs, ", end="")
    print(f"from {len(packages)} packages.", *left_out, sep="\n")


if __name__ == "__main__":
    main()
