"""An on/off heat pump buys its heat when power is cheap: python examples/heat_pump.py [PICTURE]"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from fhdp_mpc import MPCAgent, Preview, Problem, Soft, rk4

DT, STEPS, HORIZON, DWELL = 0.25, 192, 64, 4  # in hours: two days, seen 16 hours ahead
POWER, COMFORT = 3.0, (20.0, 22.5)  # kW of electricity, and °C
START = np.array([20.5, 24.0])
HOURS = DT * np.arange(STEPS + HORIZON)
PRICES = 0.18 + sum(
    rise * np.exp(-((HOURS % 24 - at) ** 2) / 6) for at, rise in [(8, 0.2), (19, 0.3)]
)


def house(x, u, p):
    """The room, and the floor that the pump heats. Capacities are in kWh/K."""
    room, floor = x
    outside = 3 - 4 * np.cos(2 * np.pi * (p.time - 4) / 24)
    heat, rising = (3 + 0.1 * outside) * POWER * u[0], 0.9 * (floor - room)
    return [(rising - 0.22 * (room - outside)) / 3, (heat - rising) / 6]


problem = Problem(
    dynamics=rk4(house, dt=DT),
    cost={"power": lambda x, u, p: p.price * POWER * DT * u[0]},
    state_size=2,
    control_size=1,
    horizon=HORIZON,
    levels={0: [0, 1]},
    dwell={0: DWELL},
    state_bounds=Soft(([COMFORT[0], None], [COMFORT[1], None]), linear=0.5, quadratic=2),
    parameters={"price": PRICES[0]},
)
agent = MPCAgent(problem)


def planner(state, step):
    agent.set_parameters(price=Preview(PRICES[step : step + HORIZON]))
    return agent.act(state)


def thermostat(state, step):
    """It switches on the hour, so it keeps the same dwell."""
    return [float(state[0] < COMFORT[0] + 0.5)] if step % DWELL == 0 else None


def simulate(policy):
    """The room's temperatures and the pump's levels. The room gets gusts that no plan foresees."""
    state, control, random, rows = START, None, np.random.default_rng(0), []
    for step in range(STEPS):
        control = control if (action := policy(state, step)) is None else action
        rows.append((state[0], control[0]))
        state = problem.step(state, control, time=step) + np.array([0.01 * random.normal(), 0])
    return np.transpose(rows)


def bill(levels):
    return PRICES[:STEPS] @ levels * POWER * DT


def draw(runs, path):
    figure, (room, pump, price) = plt.subplots(
        3, sharex=True, figsize=(7, 5), height_ratios=[3, 1, 1.5], layout="constrained"
    )
    hours = HOURS[:STEPS]
    room.axhspan(*COMFORT, color="0.92", label="comfort")
    for row, (name, (temperatures, levels)) in enumerate(runs.items()):
        room.plot(hours, temperatures, label=f"{name}: €{bill(levels):.2f}")
        pump.broken_barh([(at, DT) for at in hours[levels == 1]], (row - 0.4, 0.8), fc=f"C{row}")
    price.plot(hours, PRICES[:STEPS], color="0.3")
    room.set(ylabel="room, °C")
    pump.set(title="the pump is on", yticks=range(len(runs)), yticklabels=runs, ylim=(1.5, -0.5))
    price.set(xlabel="time, h", ylabel="price, €/kWh", xlim=(0, 48), xticks=range(0, 49, 6))
    figure.legend(*room.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path)


runs = {"MPC": simulate(planner), "thermostat": simulate(thermostat)}

if __name__ == "__main__":
    for name, (temperatures, levels) in runs.items():
        print(f"{name}: €{bill(levels):.2f}, and never below {temperatures.min():.2f} °C.")
    draw(runs, sys.argv[1] if len(sys.argv) > 1 else "heat_pump.png")
