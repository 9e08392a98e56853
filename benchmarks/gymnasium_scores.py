"""Score the default agent on Gymnasium's own envs, with the time of a step beside each score."""

import argparse
import importlib.util
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.pendulum_reference import VALUE_ITERATION_RETURNS
from fhdp_mpc import MPCAgent

# Episodes, and the mean return to reach.
TARGETS = {
    "Pendulum-v1": (100, -136),
    "CartPole-v1": (100, 500),
    "MountainCarContinuous-v0": (100, 98),
    "MountainCar-v0": (100, -99),
    "Acrobot-v1": (100, -69),
    "LunarLander-v3": (50, 242),
    "LunarLanderContinuous-v3": (50, 278),
    "InvertedPendulum-v5": (20, 1000),
    "InvertedDoublePendulum-v5": (20, 9350),
    "Reacher-v5": (20, -3.6),
}
HEADER = (
    "| env | seeds | mean return | worst | target | median step, ms | mean step, ms |\n"
    "|---|---|---|---|---|---|---|"
)


@dataclass(frozen=True, eq=False)
class Score:
    """The return of each episode, and the processor time of each `act`."""

    returns: np.ndarray
    seconds: np.ndarray


def score(env_id: str, seeds: Sequence[int], **options: Any) -> Score:
    returns, seconds = np.zeros(len(seeds)), []
    with gym.make(env_id) as env:
        agent = MPCAgent.from_env(env, **options)
        for episode, seed in enumerate(seeds):
            observation, _ = env.reset(seed=seed)
            agent.reset()
            terminated = truncated = False
            while not (terminated or truncated):
                start = time.thread_time()
                action = agent.act(observation)
                seconds.append(time.thread_time() - start)
                observation, reward, terminated, truncated, _ = env.step(action)
                returns[episode] += reward
    return Score(returns, np.array(seconds))


def row(env_id: str, seeds: range, result: Score) -> str:
    returns, milliseconds = result.returns, 1e3 * result.seconds
    return (
        f"| {env_id} | {seeds[0]}–{seeds[-1]} | {returns.mean():.2f} | {returns.min():.2f} "
        f"| {TARGETS[env_id][1]} | {np.median(milliseconds):.3f} | {milliseconds.mean():.3f} |"
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--envs", nargs="+", choices=TARGETS, default=list(TARGETS), metavar="ID")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--episodes", type=int, help="by default 20 to 100")
    parser.add_argument("--method", choices=["spdp", "ddp", "ilqr", "udp"])
    chosen = parser.parse_args(arguments)
    if chosen.first_seed < 0 or (chosen.episodes is not None and chosen.episodes < 1):
        parser.error("--first-seed must be at least 0, and --episodes at least 1")
    options = {"method": chosen.method} if chosen.method else {}

    print(HEADER)
    notes = []
    for env_id in chosen.envs:
        if "mujoco" in gym.spec(env_id).entry_point and not importlib.util.find_spec("mujoco"):
            notes.append(f'{env_id} is left out. For MuJoCo, run pip install ".[mujoco]".')
            continue
        if "box2d" in gym.spec(env_id).entry_point and not importlib.util.find_spec("Box2D"):
            notes.append(f"{env_id} is left out. For it, run pip install box2d.")
            continue
        first = chosen.first_seed
        seeds = range(first, first + (chosen.episodes or TARGETS[env_id][0]))
        result = score(env_id, seeds, **options)
        print(row(env_id, seeds, result), flush=True)
        if env_id == "Pendulum-v1" and seeds.stop <= len(VALUE_ITERATION_RETURNS):
            reference = np.array(VALUE_ITERATION_RETURNS)[seeds]
            notes.append(
                f"Value iteration scores {reference.mean():.2f} on these seeds of {env_id}. The "
                f"agent's worst episode is {np.max(reference - result.returns):.1f} below its own."
            )
    for note in notes:
        print(f"\n{note}")


if __name__ == "__main__":
    main()
