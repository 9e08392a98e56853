"""How far a cart gets behind `SafetyFilter`, under random actions or a PPO agent in training."""

import argparse
import time
from typing import Any

import gymnasium as gym
import numpy as np

from fhdp_envs import SafetyFilter

RAIL = np.array([0.8, np.inf, np.inf, np.inf])


class Watch(gym.Wrapper):
    """Keeps each step's distance from the centre, its force, and the filter's two flags."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.rows: list[tuple[float, float, bool, bool]] = []

    def step(self, action: Any) -> Any:
        *outcome, info = self.env.step(action)
        sizes = abs(info["state"][0]), abs(info["control"][0])
        self.rows.append((*sizes, info["filtered"], info["safe"]))
        return *outcome, info


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policy", choices=["random", "ppo"])
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--horizon", type=int, default=20)
    parser.add_argument("--force", type=float, default=30, help="the limit; the env's is 30 N")
    parser.add_argument("--seed", type=int, default=0)
    chosen = parser.parse_args()

    plain = gym.make("fhdp/CartPole-v0")
    problem = plain.unwrapped.problem.replace(
        state_bounds=(-RAIL, RAIL),
        control_bounds=(-chosen.force, chosen.force),
        horizon=chosen.horizon,
    )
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
    distances, forces, filtered, safe = np.array(env.rows).T
    broken = (distances > RAIL[0]) | (forces > chosen.force)
    print(
        f"{len(safe)} steps: {broken.sum()} break a limit, {safe[broken].sum():.0f} of them safe; "
        f"at most {distances.max():.7f} m and {forces.max():.6f} N; "
        f"{filtered.mean():.1%} filtered; {np.sum(safe == 0)} with no safe plan; "
        f"{1000 * (time.process_time() - started) / len(safe):.2f} ms a step, the policy included"
    )


if __name__ == "__main__":
    main()
