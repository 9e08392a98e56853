"""From a log to a controller: python examples/log_to_controller.py [PICTURE]

A cart-pole's masses and length are unknown, and only its two positions are read, with gaps. Twenty
seconds of pushing it about give a model with which the agent swings it up from the same sensors.
"""

import sys

import numpy as np

from fhdp_mpc import MPCAgent, Observer, fit, models

NOISE = 0.005
plant = models.cartpole.task()
guess = plant.replace(parameters={"cart_mass": 5.0, "pole_mass": 1.5, "pole_length": 0.9})
sensors = Observer(
    measurement=lambda x: x[:2], measurement_noise=NOISE, process_noise=1e-3, initial_deviation=0.01
)
random = np.random.default_rng(0)


def run(policy, steps):
    """The controls, the readings and the last state. One reading in ten is lost."""
    state, rows = np.zeros(4), []
    for step in range(steps):
        reading = state[:2] + NOISE * random.standard_normal(2)
        reading[random.random(2) < 0.1] = np.nan
        rows.append((policy(step, reading), reading))
        state = plant.step(state, rows[-1][0]) + 1e-3 * random.standard_normal(4)
    return *map(np.array, zip(*rows, strict=True)), state


def last_tilt(problem):
    """How far from upright the pole ends, in radians."""
    agent = MPCAgent(problem, observer=sensors)
    *_, state = run(lambda step, reading: agent.act(reading), 100)
    return np.arccos(-np.cos(state[1]))


controls, readings, _ = run(lambda step, _: [15 * np.cos(0.42 * step) + 8 * np.cos(step)], 200)
found = fit(guess, controls, readings, observer=sensors)
tilts = last_tilt(guess), last_tilt(found.problem)

if __name__ == "__main__":
    print(found)
    print(
        "The pole ends {:.2f} rad from upright by the guess, and {:.2f} by the fit.".format(*tilts)
    )
    found.save_plot(sys.argv[1] if len(sys.argv) > 1 else "log_to_controller.png")
