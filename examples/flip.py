"""A quadrotor flips over, with its attitude as a quaternion: python examples/flip.py [VIDEO]"""

import sys
from pathlib import Path

import numpy as np

from fhdp_envs import ProblemEnv
from fhdp_mpc import QuadraticCost, Schedule, rollout
from fhdp_mpc.robots import Robot

DT, STEPS = 0.02, 175
TURN_START, TURN_TIME = 1.0, 0.7

quadrotor = Robot.load(Path(__file__).with_name("quadrotor.xml"))
hovering = np.r_[quadrotor.q0, np.zeros(6)]  # position, quaternion, velocity, body rates

# The goal stays in its place, and rolls once about x. How to rise and fall is left to the agent.
progress = np.clip((DT * np.arange(STEPS) - TURN_START) / TURN_TIME, 0, 1)
rolls = 2 * np.pi * progress - np.sin(2 * np.pi * progress)
goals = np.tile(hovering, (STEPS, 1))
goals[:, 3], goals[:, 4], goals[:, 10] = (
    np.cos(rolls / 2),
    np.sin(rolls / 2),
    np.gradient(rolls, DT),
)

problem = quadrotor.problem(
    dt=DT,
    horizon=50,
    cost=QuadraticCost(
        goal=Schedule(goals),
        control_goal=quadrotor.holding_control(quadrotor.q0),
        state_weight=[10] * 3 + [100] * 4 + [0.3] * 3 + [0.1] * 3,
        control_weight=0.1,
        terminal_weight="lqr",
    ),
)
env = ProblemEnv(problem, initial_state=hovering, render_mode="rgb_array")
episode = rollout(env, "spdp", seed=0, max_steps=STEPS)

if __name__ == "__main__":
    distances = np.linalg.norm(episode.states[:, :3] - hovering[:3], axis=1)
    print(f"Strayed {distances.max():.2f} m, and came back to {1000 * distances[-1]:.1f} mm.")
    episode.save_video(sys.argv[1] if len(sys.argv) > 1 else "flip.gif", env=env)
