"""Gymnasium envs for fhdp-mpc. Importing the package registers them."""

import gymnasium

from fhdp_envs.problem_env import ProblemEnv
from fhdp_envs.safety import SafetyFilter

__all__ = ["ProblemEnv", "SafetyFilter"]

gymnasium.register("fhdp/Pendulum-v0", "fhdp_envs.tasks:PendulumEnv", max_episode_steps=100)
gymnasium.register("fhdp/CartPole-v0", "fhdp_envs.tasks:CartPoleEnv", max_episode_steps=150)
gymnasium.register("fhdp/Quadcopter-v0", "fhdp_envs.tasks:QuadcopterEnv", max_episode_steps=150)
