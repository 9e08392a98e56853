"""A quadcopter tracks a figure of eight: python examples/figure_of_eight.py [PICTURE]"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from fhdp_mpc import MPCAgent, QuadraticCost, Schedule, models

STEPS = 240
LAP_SECONDS = 8

quadcopter = models.quadcopter.task()

# One goal for each step, and for a horizon beyond the last: position, then velocity.
times = quadcopter.dt * np.arange(STEPS + quadcopter.horizon + 1)
phase = 2 * np.pi * times / LAP_SECONDS
goals = np.zeros((len(times), 12))
goals[:, :3] = np.column_stack([2 * np.sin(phase), np.sin(2 * phase), np.ones_like(phase)])
goals[:, 3:6] = np.gradient(goals[:, :3], times, axis=0)

problem = quadcopter.replace(
    cost=QuadraticCost(
        goal=Schedule(goals),
        control_goal=quadcopter.parameters["control_goal"],
        state_weight=np.repeat([30, 1, 0.1, 0.1], 3),
        control_weight=[0.1, 10, 10, 10],
    )
)


def simulate():
    agent = MPCAgent(problem)
    states = [np.zeros(12)]
    for _ in range(STEPS):
        states.append(problem.step(states[-1], agent.act(states[-1])))
    return np.array(states)


def errors(states):
    return np.linalg.norm(states[:, :3] - goals[: len(states), :3], axis=1)


def draw(states, path):
    figure, (above, error) = plt.subplots(
        1, 2, figsize=(7, 2.6), width_ratios=[3, 2], layout="constrained"
    )
    above.plot(*goals[:, :2].T, color="0.8", linewidth=5, label="reference")
    above.plot(*states[:, :2].T, label="flown")
    above.set(aspect="equal", xlabel="x, m", ylabel="y, m")
    above.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    error.semilogy(times[: len(states)], errors(states))
    error.set(xlabel="time, s", ylabel="position error, m")
    figure.savefig(path)


if __name__ == "__main__":
    states = simulate()
    print(f"After 3 s the error stays below {1000 * errors(states)[60:].max():.0f} mm.")
    draw(states, sys.argv[1] if len(sys.argv) > 1 else "figure_of_eight.png")
