"""A quadcopter flies round pillars: python examples/obstacles.py [PICTURE]"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from fhdp_mpc import MPCAgent, models

GOAL = [6, 0, 1]
PILLARS = np.array([[1.5, 0.2, 0.6], [3.2, -0.7, 0.7], [3.3, 1.4, 0.5], [4.8, 0.4, 0.5]])  # x, y, r
TOP_SPEED = 2


def excess(x, u, p):
    """How deep the quadcopter is inside each pillar, and how far it is over its top speed."""
    depths = p.pillars[:, 2] - np.hypot(x[0] - p.pillars[:, 0], x[1] - p.pillars[:, 1])
    return [*depths, (x[3:6] @ x[3:6] - TOP_SPEED**2) / (2 * TOP_SPEED)]


# As a parameter, the pillars can be moved by `agent.set_parameters`.
problem = models.quadcopter.task().replace(
    constraints=excess, parameters={"goal": GOAL + [0] * 9, "pillars": PILLARS}
)


def simulate():
    agent = MPCAgent(problem)
    states = [np.zeros(12)]
    for _ in range(140):
        states.append(problem.step(states[-1], agent.act(states[-1])))
    return np.array(states)


def draw(states, path):
    figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
    for x, y, radius in PILLARS:
        axes.add_patch(plt.Circle((x, y), radius, color="0.7"))
    axes.plot(*GOAL[:2], "*", color="C1", markersize=18)
    dots = axes.scatter(*states[:, :2].T, c=np.linalg.norm(states[:, 3:6], axis=1), s=12, zorder=3)
    axes.set(aspect="equal", xlabel="x, m", ylabel="y, m")
    figure.colorbar(dots, label="speed, m/s", shrink=0.8)
    figure.savefig(path)


if __name__ == "__main__":
    states = simulate()
    print(f"Ended {np.linalg.norm(states[-1, :3] - GOAL):.3f} m from the goal.")
    draw(states, sys.argv[1] if len(sys.argv) > 1 else "obstacles.png")
