"""A car overtakes in traffic, from a fresh forecast: python examples/overtaking.py [PICTURE]"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from fhdp_mpc import MPCAgent, Preview, Problem, QuadraticCost, Soft, rk4

DT, HORIZON, STEPS = 0.1, 40, 200
WHEELBASE, LENGTH, WIDTH, LANE = 2.7, 4.5, 1.8, 3.5
CRUISE = 28  # m/s
STEERING_RATE = 0.03  # rad/s
KEEP_OUT = np.array([11, 3])  # the half axes of an ellipse about each other car


def drive(x, u):
    """x is the position along and across the road, heading and speed; u is thrust and steering."""
    heading, speed = x[2:]
    turning = speed * np.tan(u[1]) / WHEELBASE
    return [speed * np.cos(heading), speed * np.sin(heading), turning, u[0]]


def intrusion(x, u, p):
    return 1 - np.linalg.norm((x[:2] - p.cars) / KEEP_OUT, axis=1)


def traffic(time):
    """Where the others are. The second brakes after 8 s, and the third is in the fast lane."""
    braking = np.clip(time - 8, 0, 2)
    lost = 1.5 * braking * (2 * (time - 8) - braking)
    return np.array([[45 + 19 * time, 0], [150 + 20 * time - lost, 0], [-25 + 33 * time, LANE]])


def forecast(time):
    """Each car keeps the speed that it has. Row 0 is now."""
    velocities = (traffic(time) - traffic(time - DT)) / DT
    return Preview(traffic(time) + np.multiply.outer(DT * np.arange(HORIZON + 1), velocities))


problem = Problem(
    dynamics=rk4(drive, dt=DT),
    cost=QuadraticCost(
        goal=[0, 0, 0, CRUISE], state_weight=[0, 0.3, 50, 1], control_weight=[1, 2000]
    ),
    state_size=4,
    control_size=2,
    horizon=HORIZON,
    control_bounds=([-6, -0.1], [2, 0.1]),
    rate_bounds=([-np.inf, -STEERING_RATE * DT], [np.inf, STEERING_RATE * DT]),
    state_bounds=([-np.inf, -0.5, -np.inf, 0], [np.inf, LANE + 0.5, np.inf, np.inf]),
    # Soft, because a forecast that turns out wrong may leave no way to keep the whole margin.
    constraints=Soft(intrusion, linear=1e4),
    parameters={"cars": traffic(0)},
)


def simulate():
    agent = MPCAgent(problem)
    states, controls = [np.array([0, 0, 0, CRUISE])], []
    for step in range(STEPS):
        agent.set_parameters(cars=forecast(step * DT))
        controls.append(agent.act(states[-1]))
        states.append(problem.step(states[-1], controls[-1]))
    return np.array(states), np.array(controls)


def draw(states, controls, path):
    moments = (0, 35, 60, 100, 153, 175)
    layout = [[f"road {index}", "speed" if index < 3 else "rate"] for index in range(len(moments))]
    figure, panels = plt.subplot_mosaic(
        layout, figsize=(9, 5), width_ratios=[2, 1], layout="constrained"
    )
    for index, step in enumerate(moments):
        road, (along, across, heading, _) = panels[f"road {index}"], states[step]
        road.axhline(LANE / 2, color="white", linestyle=(0, (5, 5)), zorder=0)
        cars = [(*car, 0, "0.35") for car in traffic(step * DT)] + [(along, across, heading, "C0")]
        for x, y, angle, color in cars:
            corner = (x - along - LENGTH / 2, y - WIDTH / 2)
            turn = {"angle": np.degrees(angle), "rotation_point": "center"}
            road.add_patch(plt.Rectangle(corner, LENGTH, WIDTH, color=color, zorder=3, **turn))
        road.set(xlim=(-30, 50), ylim=(-LANE / 2, 1.5 * LANE), facecolor="0.85", yticks=[])
        road.set_ylabel(f"{step * DT:g} s", rotation=0, ha="right", va="center")
        road.tick_params(labelbottom=step == moments[-1])
    road.set_xlabel("metres ahead of the blue car")
    times = DT * np.arange(STEPS)
    panels["speed"].plot(times, states[:-1, 3])
    panels["speed"].set(ylabel="speed, m/s")
    panels["rate"].plot(times, np.diff(controls[:, 1], prepend=0) / DT)
    panels["rate"].hlines([-STEERING_RATE, STEERING_RATE], 0, times[-1], "0.3", "--")
    panels["rate"].set(ylabel="steering rate, rad/s", xlabel="seconds")
    figure.savefig(path)


if __name__ == "__main__":
    states, controls = simulate()
    gaps = np.array([traffic(step * DT) - state[:2] for step, state in enumerate(states)])
    print(f"The nearest that it came to another car: {np.linalg.norm(gaps, axis=2).min():.2f} m.")
    draw(states, controls, sys.argv[1] if len(sys.argv) > 1 else "overtaking.png")
