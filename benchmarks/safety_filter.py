"""How far a cart gets behind `SafetyFilter`, under random actions or a PPO agent in training."""

import argparse
import time
from typing import Any

import gymnasium as gym
import numpy as np

from fhdp_envs import SafetyFilter

RAIL = np.array([0.8, np.inf, np.inf, np.inf])


class Watch(gym.Wrapper):
    """Keeps each step's distance from the centre, and the filter's two flags."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.rows: list[tuple[float, bool, bool]] = []

    def step(self, action: Any) -> Any:
        *outcome, info = self.env.step(action)
        self.rows.append((abs(info["state"][0]), info["filtered"], info["safe"]))
        return *outcome, info


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policy", choices=["random", "ppo"])
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--horizon", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    chosen = parser.parse_args()

    plain = gym.make("fhdp/CartPole-v0")
    problem = plain.unwrapped.problem.replace(state_bounds=(-RAIL, RAIL), horizon=chosen.horizon)
    env, started = Watch(SafetyFilter(plain, problem=problem)), time.process_time()
    if chosen.policy == "ppo":
        from stable_baselines3 import PPO

        PPO("MlpPolicy", env, seed=chosen.seed, device="cpu").learn(chosen.steps)
    else:
        env.reset(seed=chosen.seed)
        env.action_space.seed(chosen.seed)
        for _ in range(chosen.steps):
            if any(env.step(env.action_space.sample())[2:4]):
                env.reset()
    distances, filtered, safe = np.array(env.rows).T
    print(
        f"{len(safe)} steps: at most {1000 * (distances.max() - RAIL[0]):.3f} mm past the rail; "
        f"{filtered.mean():.1%} filtered; {np.sum(safe == 0)} with no safe plan; "
        f"{1000 * (time.process_time() - started) / len(safe):.2f} ms a step, the policy included"
    )


if __name__ == "__main__":
    main()
