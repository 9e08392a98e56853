"""Train SAC and PPO on the pendulum and the cart-pole, and compare them with MPC.

Needs the `rl` extra. A checkpoint that is already in the output folder is reused.

    python examples/train_rl.py --output checkpoints
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from fhdp_mpc import cli

ENVS = {"pendulum": "fhdp_envs:fhdp/Pendulum-v0", "cartpole": "fhdp_envs:fhdp/CartPole-v0"}
STEPS = {
    "pendulum": {"sac": 60_000, "ppo": 400_000},
    "cartpole": {"sac": 200_000, "ppo": 1_000_000},
}
DISCOUNTS = {"pendulum": 0.99, "cartpole": 0.98}


def anywhere(rng: np.random.Generator) -> np.ndarray:
    return rng.uniform([-np.pi, -8], [np.pi, 8])


def training_envs(env: str, count: int, seed: int) -> VecNormalize:
    # From the hanging start alone, both learners settle for leaning the pendulum a little.
    # So they train on short episodes from any angle and rate, and are tested from hanging.
    options = {"initial_state": anywhere, "max_episode_steps": 30} if env == "pendulum" else {}
    envs = make_vec_env(ENVS[env], n_envs=count, seed=seed, env_kwargs=options)
    return VecNormalize(envs, gamma=DISCOUNTS[env])


def make_sac(env: str, seed: int) -> BaseAlgorithm:
    return SAC(
        "MlpPolicy",
        training_envs(env, 8, seed),
        gamma=DISCOUNTS[env],
        learning_rate=lambda remaining: 1e-4 + 2e-3 * remaining,
        learning_starts=2000,
        gradient_steps=2,  # one update for every four steps: updates are the costly part
        tau=0.02,
        ent_coef="auto_0.1",
        policy_kwargs={"net_arch": [64, 64]},
        seed=seed,
    )


def make_ppo(env: str, seed: int) -> BaseAlgorithm:
    return PPO(
        "MlpPolicy",
        training_envs(env, 32, seed),
        gamma=DISCOUNTS[env],
        gae_lambda=0.9,
        learning_rate=lambda remaining: 2e-3 * remaining,
        n_steps=128,
        batch_size=512,
        seed=seed,
    )


ALGORITHMS = {"sac": make_sac, "ppo": make_ppo}


def train(model: BaseAlgorithm, steps: int, checkpoint: Path) -> None:
    start = time.process_time()
    model.learn(steps)
    # The checkpoint comes last, so that one which exists always has its statistics.
    model.get_vec_normalize_env().save(checkpoint.with_suffix(".vecnormalize.pkl"))
    model.save(checkpoint)
    seconds = time.process_time() - start
    print(f"Trained {checkpoint}: {model.num_timesteps} steps, {seconds:.0f} s of CPU", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("checkpoints"), help="a folder")
    parser.add_argument("--envs", nargs="+", choices=ENVS, default=list(ENVS))
    parser.add_argument("--steps", type=int, help="training steps for each policy")
    parser.add_argument("--episodes", type=int, default=100, help="episodes to compare on")
    parser.add_argument("--seed", type=int, default=0, help="the training seed")
    arguments = parser.parse_args()

    torch.set_num_threads(1)  # more threads slow networks this small
    arguments.output.mkdir(parents=True, exist_ok=True)
    for env in arguments.envs:
        policies = ["spdp", "lqr", "zero"]
        for name, make_model in ALGORITHMS.items():
            checkpoint = arguments.output / f"{env}-{name}.zip"
            if checkpoint.exists():
                print(f"Reusing {checkpoint}", flush=True)
            else:
                steps = arguments.steps or STEPS[env][name]
                print(f"Training {name} on {env} for {steps} steps", flush=True)
                train(make_model(env, arguments.seed), steps, checkpoint)
            policies.append(f"{name}={name}:{checkpoint}")
        options = ["--episodes", arguments.episodes, "--save", arguments.output / f"{env}.csv"]
        if status := cli.main(["compare", env, *policies, *map(str, options)]):
            sys.exit(status)


if __name__ == "__main__":
    main()
