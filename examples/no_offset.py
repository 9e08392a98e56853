"""A stirred reactor, run from two noisy sensors: python examples/no_offset.py [PICTURE]

The model is example 1.11 of Rawlings, Mayne and Diehl, Model Predictive Control. Its states are
concentration (kmol/m³), temperature (K) and level (m), and its controls are the coolant's
temperature (K) and the outflow (m³/min). The inflow steps up by 10%, and nothing measures it.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from fhdp_mpc import MPCAgent, Observer, Problem, QuadraticCost, SteadyState, rk4

RADIUS, HEAT_CAPACITY = 0.219, 239.0
AREA = np.pi * RADIUS**2
START, SETPOINT, NOISE = np.array([0.878, 324.5, 0.659]), [0.878, 0.659], [0.1, 1e-3]
STEPS, STEP_OF_CHANGE = 160, 40


def reactor(x, u, p):
    concentration, temperature, level = x
    reaction = 7.2e10 * np.exp(-8750 / temperature) * concentration
    dilution = p.inflow / (AREA * level)
    heating = 5e4 * reaction + 2 * 54.94 / RADIUS * (u[0] - temperature)
    return [
        dilution * (1 - concentration) - reaction,
        dilution * (350 - temperature) + heating / HEAT_CAPACITY,
        (p.inflow - u[1]) / AREA,
    ]


problem = Problem(
    dynamics=rk4(reactor, dt=0.25, substeps=2),
    cost=QuadraticCost(
        goal=SteadyState(outputs=[0, 2], setpoint=SETPOINT),
        state_weight=START**-2,
        control_weight=np.array([300, 0.1]) ** -2,
    ),
    state_size=3,
    control_size=2,
    horizon=16,
    parameters={"inflow": 0.1},
    control_bounds=([285, 0.05], [315, 0.15]),
)
sensors = Observer(
    measurement=lambda x: x[1:],
    measurement_noise=NOISE,
    process_noise=[1e-4, 1e-2, 1e-4],
    initial_state=START,
    initial_deviation=[0.05, 1, 0.01],
)


def simulate(estimate=("inflow",), seed=0):
    """The true states, and the agent's estimates, their deviations and its inflow."""
    agent = MPCAgent(problem, observer=sensors, estimate=estimate)
    flooded, random = problem.replace(parameters={"inflow": 0.11}), np.random.default_rng(seed)
    state, rows = START, []
    for step in range(STEPS):
        control = agent.act(state[1:] + NOISE * random.standard_normal(2))
        deviations = np.sqrt(np.diag(agent.state_covariance))
        rows.append((state, agent.state, deviations, agent.parameters["inflow"]))
        state = (problem if step < STEP_OF_CHANGE else flooded).step(state, control)
    return [np.array(column) for column in zip(*rows, strict=True)]


def offsets(states):
    """Of concentration and level, over the last quarter of the run."""
    return states[-STEPS // 4 :, [0, 2]].mean(axis=0) - SETPOINT


def draw(run, path):
    states, estimates, deviations, inflows = run
    figure, panels = plt.subplots(4, sharex=True, figsize=(7, 5.6), layout="constrained")
    minutes, unaware = problem.dt * np.arange(STEPS), simulate(estimate=None)[0]
    for i, label in enumerate(["concentration,\nkmol/m³", "temperature, K", "level, m"]):
        band = estimates[:, i] - 2 * deviations[:, i], estimates[:, i] + 2 * deviations[:, i]
        panels[i].plot(minutes, unaware[:, i], color="C1", label="inflow not estimated")
        panels[i].plot(minutes, states[:, i], color="C0", label="inflow estimated")
        panels[i].fill_between(minutes, *band, color="C0", alpha=0.25, lw=0, label="estimate ± 2σ")
        panels[i].set(ylabel=label)
    for panel, setpoint in zip(panels[::2], SETPOINT, strict=True):
        panel.axhline(setpoint, color="0.3", linestyle=":", linewidth=1)
    panels[0].set(ylim=(0.874, 0.883))
    panels[3].plot(minutes, np.where(np.arange(STEPS) < STEP_OF_CHANGE, 0.1, 0.11), "k:", lw=1)
    panels[3].plot(minutes, inflows, color="C0")
    panels[3].set(xlabel="time, min", ylabel="inflow, m³/min")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path)


if __name__ == "__main__":
    run = simulate()
    print("Mean offsets at the end: {:.1e} kmol/m³ and {:.1e} m.".format(*offsets(run[0])))
    draw(run, sys.argv[1] if len(sys.argv) > 1 else "no_offset.png")
