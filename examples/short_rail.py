"""A cart-pole swings up on a short rail: python examples/short_rail.py [PICTURE]"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from fhdp_mpc import MPCAgent, models

RAIL = 0.15  # metres to either side

long_rail = models.cartpole.task()
limits = np.array([RAIL, np.inf, np.inf, np.inf])
short_rail = long_rail.replace(state_bounds=(-limits, limits))


def simulate(problem=short_rail):
    agent = MPCAgent(problem)
    states = [np.array([0, 0.05, 0, 0])]
    for _ in range(80):
        states.append(problem.step(states[-1], agent.act(states[-1])))
    return np.array(states)


def draw(states, path):
    figure, (cart, pole) = plt.subplots(2, sharex=True, figsize=(7, 3.4), layout="constrained")
    times = short_rail.dt * np.arange(len(states))
    cart.axhspan(-RAIL, RAIL, color="0.9")
    for run, color, label in [(simulate(long_rail), "C1", "no rail"), (states, "C0", "short rail")]:
        cart.plot(times, run[:, 0], color=color)
        pole.plot(times, -np.cos(run[:, 1]), color=color, label=label)
    cart.set(ylabel="cart, m")
    pole.set(xlabel="time, s", ylabel="pole's height")
    pole.legend(loc="lower right")
    figure.savefig(path)


if __name__ == "__main__":
    states = simulate()
    print(f"The cart went at most {np.abs(states[:, 0]).max():.3f} m from the middle.")
    draw(states, sys.argv[1] if len(sys.argv) > 1 else "short_rail.png")
