"""A crane moves its load in the least time: python examples/crane.py [PICTURE]"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from fhdp_mpc import Problem, rk4, solve

DISTANCE, ROPE = 12, 4  # m
TOP_SPEED, TOP_ACCELERATION, WIDEST_SWING = 2.5, 1.5, np.radians(10)
DT = 0.1  # a guess: the steps stretch to fit the duration


def swing(x, u):
    """x is the trolley's position and speed, and the rope's angle and its rate."""
    return [x[1], u[0], x[3], -(9.81 * np.sin(x[2]) + u[0] * np.cos(x[2])) / ROPE]


limits = np.array([np.inf, TOP_SPEED, WIDEST_SWING, np.inf])
problem = Problem(
    dynamics=rk4(swing, dt=DT),
    cost=lambda x, u: DT,  # each stage costs its length
    duration=(1, 30),
    terminal_equalities=lambda x: x - np.array([DISTANCE, 0, 0, 0]),
    state_size=4,
    control_size=1,
    horizon=80,
    control_bounds=(-TOP_ACCELERATION, TOP_ACCELERATION),
    state_bounds=(-limits, limits),
)


def draw(solution, path):
    layout = [["crane"] * 3, ["acceleration", "speed", "swing"]]
    figure, panels = plt.subplot_mosaic(layout, figsize=(8, 4.8), layout="constrained")
    position, speed, angle, _ = solution.states.T
    times = np.linspace(0, solution.duration, len(position))
    across, down = position + ROPE * np.sin(angle), -ROPE * np.cos(angle)
    crane = panels["crane"]
    crane.axhline(0, color="0.3")
    for k in range(0, len(times), 4):
        color = plt.cm.viridis(k / len(times))
        crane.plot([position[k], across[k]], [0, down[k]], "-o", color=color, markevery=[1])
    crane.set(aspect="equal", xlabel="m", yticks=[], title=f"Every {times[4]:.2f} s")
    panels["acceleration"].stairs(solution.controls[:, 0], times, baseline=None, linewidth=1.5)
    panels["speed"].plot(times, speed)
    panels["swing"].plot(times, np.degrees(angle))
    for name, unit, levels in [
        ("acceleration", "m/s²", [-TOP_ACCELERATION, TOP_ACCELERATION]),
        ("speed", "m/s", [TOP_SPEED]),
        ("swing", "degrees", np.degrees([-WIDEST_SWING, WIDEST_SWING])),
    ]:
        panels[name].hlines(levels, 0, times[-1], "0.3", "--", linewidth=1)
        panels[name].set(ylabel=f"{name}, {unit}", xlabel="seconds")
    figure.savefig(path)


if __name__ == "__main__":
    solution = solve(problem, [0, 0, 0, 0])
    print(solution)
    draw(solution, sys.argv[1] if len(sys.argv) > 1 else "crane.png")
