"""Plot return against real steps, for learning a model and planning with it, and for SAC.

Each finished run is kept in the output folder, and is not repeated.
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from matplotlib.figure import Figure
from stable_baselines3 import SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from examples import learn_and_plan, train_rl

EPISODES = 20
SAC_STEPS = {
    "pendulum": [200, 1000, 2000, 3000, 4000, 6000, 8000],
    "cartpole": [400, 4000, 8000, 16_000, 24_000, 32_000, 48_000],
}
LEARNERS = {"mpc": "learned model and MPC", "sac": "SAC"}
Curve = Iterator[tuple[int, float]]


def mpc_curve(task: str, seed: int) -> Curve:
    for steps, problem in learn_and_plan.learn(task, seed):
        yield steps, learn_and_plan.mean_return(task, problem, EPISODES)


def sac_curve(task: str, seed: int) -> Curve:
    env_id = learn_and_plan.TASKS[task][0]
    if task == "cartpole":
        model = train_rl.make_sac(task, seed)
        model.lr_schedule = lambda _: 2e-3  # its own decays over a much longer run
    else:
        env = VecNormalize(make_vec_env(env_id, seed=seed))
        network = {"net_arch": [64, 64]}
        model = SAC("MlpPolicy", env, 2e-3, tau=0.02, policy_kwargs=network, seed=seed)
    for steps in SAC_STEPS[task]:
        model.learn(steps - model.num_timesteps, reset_num_timesteps=False)
        yield steps, _sac_return(model, gym.make(env_id))


def _sac_return(model: Any, env: Any) -> float:
    total, normalised = 0.0, model.get_vec_normalize_env().normalize_obs
    for seed in range(EPISODES):
        observation, is_over = env.reset(seed=seed)[0], False
        while not is_over:
            action, _ = model.predict(normalised(observation), deterministic=True)
            observation, reward, terminated, truncated, _ = env.step(action)
            total, is_over = total + float(reward), terminated or truncated
    return total / EPISODES


def kept(folder: Path, task: str, learner: str, seed: int) -> np.ndarray:
    """Rows of (real steps, mean return)."""
    path = folder / f"{task}-{learner}-{seed}.json"
    if not path.exists():
        curve = (mpc_curve if learner == "mpc" else sac_curve)(task, seed)
        path.write_text(json.dumps({"format": 1, "curve": list(curve)}))
    return np.array(json.loads(path.read_text())["curve"])


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.learning_curves", description=__doc__
    )
    parser.add_argument("--output", type=Path, default=Path("learning"), help="a folder")
    parser.add_argument("--seeds", type=int, default=5, help="training seeds (default: 5)")
    parser.add_argument("--learners", nargs="+", choices=LEARNERS, default=list(LEARNERS))
    arguments = parser.parse_args()
    folder, seeds = arguments.output, range(max(arguments.seeds, 1))
    folder.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for axes, task in zip(figure.subplots(1, 2), learn_and_plan.TASKS, strict=True):
        known = learn_and_plan.mean_return(task, None, EPISODES)
        axes.axhline(known, color="0.4", linestyle=":", label="known model and MPC")
        print(f"{task}: the known model's return is {known:.1f}")
        for learner in arguments.learners:
            runs = np.array([kept(folder, task, learner, seed) for seed in seeds])
            steps, returns = runs[0, :, 0], runs[:, :, 1]
            axes.plot(steps, returns.mean(axis=0), ".-", label=LEARNERS[learner])
            axes.fill_between(steps, returns.min(axis=0), returns.max(axis=0), alpha=0.2)
            for count, each in zip(steps, returns.T, strict=True):
                print(f"  {learner} at {count:.0f}: {each.mean():.1f}, worst {each.min():.1f}")
        title = learn_and_plan.TASKS[task][0].rpartition(":")[2]
        axes.set(title=title, xscale="log", xlabel="real steps", ylabel="mean return")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(folder / "learning.png")


if __name__ == "__main__":
    main()
