"""A car parks between two others: python examples/car_parking.py [PICTURE]"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from fhdp_mpc import MPCAgent, Problem, QuadraticCost, rk4

WHEELBASE, WIDTH = 2.6, 1.8
PARKED = (-5.0, 5.2)  # the rear axles of the other two cars, along the kerb
KERB = -1.3
DISCS = (0, WHEELBASE / 2, WHEELBASE)  # three discs along each car cover it


def drive(x, u):
    """The state is the rear axle's position, the heading and the speed."""
    _, _, heading, speed = x
    acceleration, steering = u
    turn = speed * np.tan(steering) / WHEELBASE
    return [speed * np.cos(heading), speed * np.sin(heading), turn, acceleration]


def overlaps(x, u):
    """In metres, with the kerb and with the other cars."""
    along = x[0] + np.multiply(DISCS, np.cos(x[2]))
    across = x[1] + np.multiply(DISCS, np.sin(x[2]))
    others = np.add.outer(PARKED, DISCS).reshape(-1, 1)
    return [*(KERB + WIDTH / 2 - across), *(WIDTH + 0.2 - np.hypot(along - others, across)).flat]


problem = Problem(
    dynamics=rk4(drive, dt=0.2),
    cost=QuadraticCost(state_weight=[0.1, 1, 1, 0.1], control_weight=1, terminal_weight=300),
    state_size=4,
    control_size=2,
    horizon=50,
    control_bounds=([-1, -0.6], [1, 0.6]),
    constraints=overlaps,
)


def simulate():
    agent = MPCAgent(problem)
    states = [np.array([5.5, 2.6, 0, 0])]
    for _ in range(100):
        states.append(problem.step(states[-1], agent.act(states[-1])))
    return np.array(states)


def outline(x, y, heading):
    corners = np.array([0, 1, 1, 0]) * (WHEELBASE + 1.2) - 0.6 + 0.5j * WIDTH * np.r_[1, 1, -1, -1]
    corners = x + 1j * y + corners * np.exp(1j * heading)
    return corners.real, corners.imag


def draw(states, path):
    figure, axes = plt.subplots(figsize=(7, 2.8), layout="constrained")
    axes.axhline(KERB, color="0.3", linewidth=3)
    for x in PARKED:
        axes.fill(*outline(x, 0, 0), color="0.7")
    for state in states[::4]:
        axes.fill(*outline(*state[:3]), fill=False, edgecolor="C0", alpha=0.4)
    axes.fill(*outline(*states[-1, :3]), color="C0", alpha=0.5)
    axes.plot(*states[:, :2].T, color="C1", label="rear axle")
    axes.set(aspect="equal", xlabel="x, m", ylabel="y, m")
    axes.legend(loc="upper left")
    figure.savefig(path)


if __name__ == "__main__":
    states = simulate()
    print(f"Parked {np.hypot(*states[-1, :2]):.2f} m from the mark.")
    draw(states, sys.argv[1] if len(sys.argv) > 1 else "car_parking.png")
