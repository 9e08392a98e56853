"""The default agent with noisy readings of positions and angles, beside one that sees all.

Both plants have process noise of 0.01. The readings have noise of 0.02; the whole state has none.
"""

import argparse
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np

from benchmarks.robustness import METHODS, PROCESS_NOISE, TASKS
from benchmarks.tables import markdown
from fhdp_mpc import MPCAgent
from fhdp_mpc.problem.costs import state_difference

OBSERVED = {"pendulum": [0], "cartpole": [0, 1], "quadcopter": [0, 1, 2, 6, 7, 8]}
READING_NOISE = 0.02


def scores(system: str, method: str, seeds: range, **keywords: Any) -> tuple[float, float, float]:
    """The mean return, the share of successes, and that of errors within two deviations."""
    env_id = f"fhdp_envs:{TASKS[system].env_id}"
    env = gymnasium.make(env_id, process_noise=PROCESS_NOISE, **keywords)
    agent = MPCAgent.from_env(env, method=method)
    total, successes, covered = 0.0, 0, []
    for seed in seeds:
        (observation, info), has_ended = env.reset(seed=seed), False
        agent.reset()
        while not has_ended:
            action = agent.act(observation)
            if (covariance := agent.state_covariance) is not None:
                error = state_difference(info["state"], np.array(agent.state), agent.problem.angles)
                covered.append(error**2 < 4 * np.diag(covariance))
            observation, reward, terminated, truncated, info = env.step(action)
            total, has_ended = total + float(reward), terminated or truncated
        successes += info["is_success"]
    return total / len(seeds), successes / len(seeds), float(np.mean(covered or np.nan))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sensors", description=__doc__)
    parser.add_argument("--systems", nargs="+", choices=OBSERVED, default=list(OBSERVED))
    parser.add_argument("--method", choices=METHODS, default="spdp")
    parser.add_argument("--episodes", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="of the first episode")
    arguments = parser.parse_args(argv)
    if arguments.episodes < 1:
        parser.error("--episodes must be at least 1")
    seeds, rows = range(arguments.seed, arguments.seed + arguments.episodes), []
    for system in arguments.systems:
        whole = scores(system, arguments.method, seeds)
        sensors = {"observe": OBSERVED[system], "observation_noise": READING_NOISE}
        part = scores(system, arguments.method, seeds, **sensors)
        shares = (part[0] / whole[0] - 1, part[1], whole[1], part[2])
        rows.append([system, f"{part[0]:.1f}", f"{whole[0]:.1f}", *(f"{x:.1%}" for x in shares)])
    header = ["", "return", "whole state's", "loss", "success", "whole state's", "within 2σ"]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
