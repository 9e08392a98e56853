"""Hold a reactor, simulated by SciPy, at an unstable point: python examples/black_box.py [PICTURE]

`solve_ivp` cannot be compiled, and SPDP needs nothing from it but values.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

from fhdp_mpc import SPDP, MPCAgent, Problem, QuadraticCost

DT = 0.1  # minutes
GOAL = [0.5, 350]  # mol/l and kelvin, with the coolant at 300 K


def reactor(states, coolant):
    """One step of a whole batch of stirred tanks, integrated as one system."""

    def rates(_, flat):
        concentration, temperature = flat.reshape(2, -1)
        reaction = 7.2e10 * np.exp(-8750 / temperature) * concentration
        heating = 350 - temperature + 209.2 * reaction + 2.092 * (coolant[:, 0] - temperature)
        return np.concatenate([1 - concentration - reaction, heating])

    return solve_ivp(rates, (0, DT), states.T.ravel(), rtol=1e-6).y[:, -1].reshape(2, -1).T


problem = Problem(
    dynamics=reactor,
    vectorized=True,
    cost=QuadraticCost(goal=GOAL, control_goal=300, state_weight=[100, 0.1], control_weight=0.01),
    state_size=2,
    control_size=1,
    horizon=10,
    control_bounds=(280, 320),
)

method = SPDP(gauss_newton=True)


def simulate():
    agent = MPCAgent(problem, method=method, max_iterations=3)
    states, controls = [np.array([0.88, 324.5])], []
    for _ in range(40):
        controls.append(agent.act(states[-1]))
        states.append(problem.step(states[-1], controls[-1]))
    return np.column_stack([states[:-1], controls])


def draw(rows, path):
    figure, panels = plt.subplots(1, 3, figsize=(7, 2.4), layout="constrained")
    labels = ["concentration, mol/l", "temperature, K", "coolant, K"]
    for axes, values, goal, label in zip(panels, rows.T, [*GOAL, 300], labels, strict=True):
        axes.axhline(goal, color="0.7", linestyle="--")
        style = "steps-post" if "coolant" in label else "default"
        axes.plot(DT * np.arange(len(rows)), values, drawstyle=style)
        axes.set(xlabel="time, min", ylabel=label)
    figure.savefig(path)


if __name__ == "__main__":
    rows = simulate()
    print(f"Ended at {rows[-1, 0]:.3f} mol/l and {rows[-1, 1]:.1f} K.")
    draw(rows, sys.argv[1] if len(sys.argv) > 1 else "black_box.png")
