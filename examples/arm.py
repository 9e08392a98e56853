"""An arm follows a moving target past an obstacle: python examples/arm.py [VIDEO]"""

import sys
from pathlib import Path

import numpy as np

from fhdp_envs import ProblemEnv
from fhdp_mpc import Schedule, rollout
from fhdp_mpc.robots import Robot

DT, HORIZON, STEPS = 0.02, 30, 300
START = np.array([-0.6, 0.45, 1.5, 0, 0.7, 0, *np.zeros(6)])
# From the centre of the post's ball: its radius, the limb's, and a margin.
CLEARANCES = {"tip": 0.125, "tool": 0.14, "wrist": 0.16, "cuff": 0.16}

arm = Robot.load(Path(__file__).with_name("arm.xml"))
ball, holding = arm.position(arm.q0, "post"), arm.holding_control(START[:6])

# The target swings from side to side, straight through the ball.
phases = 2 * np.pi * np.arange(STEPS + HORIZON) / STEPS
path = np.transpose([0.55 + 0 * phases, -0.4 * np.cos(phases), 0.33 + 0 * phases])


def cost(x, u, p):
    q, v = x[:6], x[6:]
    miss, effort = arm.position(q, "tip") - p.target, u - holding
    bend = q[3:] - START[3:6]  # of the wrist, which the target alone leaves free
    return 200 * miss @ miss + 0.05 * (v @ v + bend @ bend) + 1e-4 * effort @ effort


def depths(x, u):
    """How far each part of the arm is inside its clearance."""
    return [
        clearance - np.linalg.norm(arm.position(x[:6], frame) - ball)
        for frame, clearance in CLEARANCES.items()
    ]


problem = arm.problem(
    dt=DT, horizon=HORIZON, cost=cost, constraints=depths, parameters={"target": Schedule(path)}
)
env = ProblemEnv(problem, initial_state=START, render_mode="rgb_array")
episode = rollout(env, "spdp", seed=0, max_steps=STEPS)

if __name__ == "__main__":
    tips = np.array([arm.position(state[:6], "tip") for state in episode.states])
    misses = np.linalg.norm(tips - path[: len(tips)], axis=1)
    print(f"Ended {1000 * misses[-1]:.1f} mm from the target.")
    episode.save_video(sys.argv[1] if len(sys.argv) > 1 else "arm.gif", env=env)
