"""Every method on every Gymnasium env that has an adapter, at an equal budget of simulation."""

import argparse
import importlib.util
import time
from collections.abc import Sequence

import gymnasium as gym
import numpy as np

from benchmarks.gymnasium_scores import TARGETS
from benchmarks.tables import markdown
from fhdp_mpc import MPCAgent, rollout

METHODS = ("spdp", "ddp", "ilqr", "udp", "mppi", "cem", "ensemble", "zero")
WITH_CONTACT = ("HalfCheetah-v5", "Hopper-v5", "Walker2d-v5", "Swimmer-v5", "Ant-v5", "Pusher-v5")
ENVS = (*(each for each in TARGETS if "Lander" not in each), *WITH_CONTACT)
# Simulated steps an action. The compiled models have long horizons, at which the smaller budget
# would not pay for one iteration of SPDP.
MUJOCO_BUDGET, COMPILED_BUDGET = 6000, 30_000
# The best trained agent of each env in RL Baselines3 Zoo's benchmark.md.
ZOO = {
    "Pendulum-v1": -151.3,
    "CartPole-v1": 500,
    "MountainCarContinuous-v0": 96.7,
    "MountainCar-v0": -100.8,
    "Acrobot-v1": -69.1,
    "HalfCheetah-v5": 12_090,
    "Hopper-v5": 3754,
    "Walker2d-v5": 4933,
    "Swimmer-v5": 366,
    "Ant-v5": 5813,
}
NOTES = """
Each cell is the mean of the env's own return. A dash: one iteration does not fit in the budget.
* RL Baselines3 Zoo's own figures for its best trained agents, not measured here: whole episodes,
  on other seeds, and on the -v3 versions of the MuJoCo envs."""


def cell(env_id: str, method: str, budget: int, chosen: argparse.Namespace) -> str:
    with gym.make(env_id, max_episode_steps=chosen.steps) as env:
        policy: MPCAgent | str = method
        if method != "zero":
            try:
                policy = MPCAgent.from_env(env, method=method, budget=budget or None)
            except ValueError as error:
                if not str(error).startswith("budget is"):
                    raise
                return "–"
        start = time.process_time()
        episodes = [rollout(env, policy, seed=seed) for seed in chosen.seeds]
    returns = [float(each.rewards.sum()) for each in episodes]
    if chosen.verbose:
        each_step = (time.process_time() - start) / sum(len(each.rewards) for each in episodes)
        shown = ", ".join(f"{each:.1f}" for each in returns)
        print(f"{env_id}, {method}: {shown}; {1e3 * each_step:.1f} ms of CPU a step", flush=True)
    return f"{np.mean(returns):.1f}"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--envs", nargs="+", choices=ENVS, default=ENVS, metavar="ID")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--steps", type=int, help="cut each episode to this length")
    parser.add_argument(
        "--budget",
        type=int,
        help=f"simulated steps an action: by default {MUJOCO_BUDGET} for MuJoCo, else "
        f"{COMPILED_BUDGET}; 0 for each agent's own",
    )
    parser.add_argument("--verbose", action="store_true", help="print each return, and the time")
    chosen = parser.parse_args(arguments)
    rows = []
    for env_id in chosen.envs:
        is_simulated = "mujoco" in gym.spec(env_id).entry_point
        if is_simulated and not importlib.util.find_spec("mujoco"):
            print(f'{env_id} is left out. For MuJoCo, run pip install ".[mujoco]".')
            continue
        budget = chosen.budget
        if budget is None:
            budget = MUJOCO_BUDGET if is_simulated else COMPILED_BUDGET
        cells = [cell(env_id, method, budget, chosen) for method in chosen.methods]
        rows.append([env_id, str(budget or "own"), *cells, str(ZOO.get(env_id, ""))])
    print(markdown(["env", "budget", *chosen.methods, "Zoo*"], rows), NOTES, sep="\n")


if __name__ == "__main__":
    main()
