"""A stirred-tank reactor whose kinetics are not the model's: python examples/reactor.py [PICTURE]

The reactor and its numbers are Klatt and Engell's (1998), with the task of do-mpc's CSTR example.
A turns into the product B, which decays to C; A also pairs up into D. Time is in hours.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from fhdp_mpc import MPCAgent, Problem, QuadraticCost, Soft, implicit, rk4

DT = 0.005
START = [0.8, 0.5, 134.14, 130]  # A and B in mol/l; the reactor and its jacket in °C
RESTING = [5, 0]  # the feed in 1/h, and the jacket's heating in kJ/h
TARGET, HOTTEST, PRICE = 0.6, 140, 100
TOLERANCE = 1e-6  # the heating hardly affects the cost, so a looser one leaves it jerky


def react(x, u, p):
    a, b, reactor, jacket = x
    feed, heating = u
    kelvin = reactor + 273.15
    speed = p.kinetics * 1.287e12 * np.exp(-9758.3 / kelvin)
    a_to_b, b_to_c = speed * a, speed * b
    a_to_d = p.kinetics * 9.043e9 * np.exp(-8560 / kelvin) * a**2
    released = 11 * b_to_c + 41.85 * a_to_d - 4.2 * a_to_b
    to_jacket = 4032 * 0.215 * (reactor - jacket)
    return [
        feed * (5.1 - a) - a_to_b - a_to_d,
        a_to_b - b_to_c - feed * b,
        feed * (130 - reactor) + (released - to_jacket / 10.01) / (0.9342 * 3.01),
        (heating + to_jacket) / 10,
    ]


problem = Problem(
    dynamics=implicit(react, dt=DT),
    cost=QuadraticCost(goal=[0, TARGET, 0, 0], state_weight=[0, 2, 0, 0], control_weight=0),
    rate_weight=[2e-5, 5e-10],
    state_size=4,
    control_size=2,
    horizon=20,
    control_bounds=([5, -8500], [100, 0]),
    state_bounds=([0.1, 0.1, 50, 50], [2, 2, np.inf, 140]),
    constraints=Soft(lambda x, u: x[2] - HOTTEST, linear=PRICE),
    parameters={"kinetics": 1.0},
)


def simulate(act, kinetics, steps=100):
    """The states and controls of a plant whose reactions are `kinetics` times as fast."""
    plant = problem.replace(
        dynamics=rk4(react, dt=DT, substeps=5), parameters={"kinetics": kinetics}
    )
    states, controls = [np.array(START)], []
    for _ in range(steps):
        controls.append(act(states[-1]))
        states.append(plant.step(states[-1], controls[-1]))
    return np.array(states), np.array(controls)


def draw(runs, path):
    figure, panels = plt.subplots(2, 2, figsize=(8, 4.6), sharex=True, layout="constrained")
    product, temperature, feed, heating = panels.flat
    for kinetics, (states, controls) in runs.items():
        minutes = 60 * DT * np.arange(len(states))
        product.plot(minutes, states[:, 1], label=f"kinetics × {kinetics:g}")
        temperature.plot(minutes, states[:, 2])
        feed.step(minutes[:-1], controls[:, 0], where="post")
        heating.step(minutes[:-1], controls[:, 1], where="post")
    product.axhline(TARGET, color="0.5", linestyle=":", zorder=0)
    temperature.axhline(HOTTEST, color="0.3", linestyle="--", label="soft limit")
    product.set(ylabel="product B, mol/l")
    temperature.set(ylabel="reactor, °C")
    feed.set(ylabel="feed, 1/h", xlabel="minutes")
    heating.set(ylabel="heating, kJ/h", xlabel="minutes")
    product.legend()
    temperature.legend()
    figure.savefig(path)


if __name__ == "__main__":
    agent, runs = MPCAgent(problem, tolerance=TOLERANCE), {}
    for kinetics in (0.9, 1, 1.1):
        agent.reset(previous_control=RESTING)
        states, _ = runs[kinetics] = simulate(agent.act, kinetics)
        print(
            f"Kinetics x {kinetics}: B ends at {states[-1, 1]:.3f} mol/l, "
            f"and the reactor peaks at {states[:, 2].max():.2f} C."
        )
    draw(runs, sys.argv[1] if len(sys.argv) > 1 else "reactor.png")
