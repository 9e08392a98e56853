"""Ten problems that constrain the last state, seven of them with a free duration."""

from typing import Any

import numpy as np
from numpy import inf, pi

from benchmarks.suite.case import COPS, Case, no_cost
from fhdp_mpc import QuadraticCost, rk4

BRYSON_AND_HO = "Bryson and Ho, Applied Optimal Control"


def _minimum_time(ode: Any, *, horizon: int, guess: float) -> dict[str, Any]:
    dt = guess / horizon
    return {"dynamics": rk4(ode, dt=dt), "cost": lambda x, u: dt, "horizon": horizon}


def bryson_denham() -> Case:
    """Turn a mass round within 1/9, for the least energy. In continuous time that is 4."""
    return Case(
        source=f"{BRYSON_AND_HO}, 3.11",
        arguments={
            "dynamics": rk4(lambda x, u: np.array([x[1], u[0]]), dt=1 / 60),
            "cost": QuadraticCost(state_weight=0, control_weight=1 / 60),
            "horizon": 60,
            "state_bounds": (-inf, [1 / 9, inf]),
            "terminal_equalities": lambda x: [x[0], x[1] + 1],
        },
        start=[0, 1],
        control_guess=[0],
        final_guess=[0, -1],
    )


def orbit_raising() -> Case:
    """Point a constant thrust so as to end on the highest circular orbit."""

    def orbit(x, u):
        radius, radial, tangential, mass = x
        thrust, turn_rate = 0.1405 / mass, tangential / radius
        return np.array(
            [
                radial,
                thrust * np.sin(u[0]) + turn_rate * tangential - 1 / radius**2,
                thrust * np.cos(u[0]) - turn_rate * radial,
                -0.0749,
            ]
        )

    return Case(
        source=f"{BRYSON_AND_HO}, 2.5",
        arguments={
            "dynamics": rk4(orbit, dt=3.32 / 60),
            "cost": no_cost,
            "terminal_cost": lambda x: -x[0],
            "horizon": 60,
            "terminal_equalities": lambda x: [x[1], x[2] - 1 / np.sqrt(x[0])],
        },
        start=[1, 0, 1, 1],
        control_guess=[0],
        final_guess=[1.5, 0, 0.8, 0.75],
        cost_offset=-1.0,
    )


def rendezvous() -> Case:
    """Dock from 100 m behind, in low orbit. The cost on energy is ours, and there is no cone."""
    motion = np.sqrt(3.986004418e14 / 6.778e6**3)

    def drift(x, u):
        up, _, side, rising, gaining, _ = x
        tides = np.array([3 * motion * up + 2 * gaining, -2 * rising, -motion * side])
        return np.concatenate([x[3:], motion * tides + u])

    corridor = np.repeat([100, 2], 3)
    return Case(
        source="Clohessy and Wiltshire, 1960; OpenSCvx's example of proximity operations",
        arguments={
            "dynamics": rk4(drift, dt=3.0),
            "cost": QuadraticCost(state_weight=0, control_weight=6),
            "horizon": 60,
            "control_bounds": (-0.1, 0.1),
            "state_bounds": (-corridor, corridor),
            "terminal_equalities": lambda x: x,
        },
        start=[0, -100, 0, 0, 2, 0],
        control_guess=[0, 0, 0],
        final_guess=np.zeros(6),
    )


def goddard_rocket() -> Case:
    """Climb highest through the air. The guess, unlike the source's, burns just the fuel."""

    def climb(x, u):
        radius, speed, mass = x
        air = np.exp(500 * (1 - radius))
        return np.array([speed, (u[0] - 310 * air * speed**2) / mass - 1 / radius**2, -2 * u[0]])

    return Case(
        source=COPS,
        arguments={
            "dynamics": rk4(climb, dt=0.002),
            "cost": no_cost,
            "terminal_cost": lambda x: -x[0],
            "horizon": 100,
            "duration": (0.01, 1),
            "control_bounds": (0, 3.5),
            "state_bounds": ([1, 0, 0.6], [inf, inf, 1]),
            "terminal_equalities": lambda x: [x[2] - 0.6],
        },
        start=[1, 0, 1],
        control_guess=[1],
        final_guess=[1, 0, 0.6],
        cost_offset=-1.0,
    )


def particle_steering() -> Case:
    """Steer a constant thrust, to fly level at a given height and speed as soon as may be."""

    def fly(x, u):
        return np.concatenate([x[2:], 100 * np.cos(u), 100 * np.sin(u)])

    return Case(
        source=COPS,
        arguments={
            **_minimum_time(fly, horizon=50, guess=1),
            "duration": (0.01, 10),
            "control_bounds": (-pi / 2, pi / 2),
            "terminal_equalities": lambda x: x[1:] - [5, 45, 0],
        },
        start=[0, 0, 0, 0],
        control_guess=[0],
        final_guess=[0, 5, 45, 0],
    )


def robot_arm() -> Case:
    """Swing a sliding arm by a third of a turn, from rest to rest, in the least time."""
    length, goal = 5, np.array([4.5, 2 * pi / 3, pi / 4, 0, 0, 0])

    def move(x, u):
        reach, _, tilt = x[:3]
        moment = (reach**3 + (length - reach) ** 3) / 3
        return np.concatenate([x[3:], u / np.array([length, moment * np.sin(tilt) ** 2, moment])])

    return Case(
        source=COPS,
        arguments={
            **_minimum_time(move, horizon=50, guess=1),
            "duration": (0.1, 50),
            "control_bounds": (-1, 1),
            "state_bounds": ([0, -pi, 0, -inf, -inf, -inf], [length, pi, pi, inf, inf, inf]),
            "terminal_equalities": lambda x: x - goal,
        },
        start=[4.5, 0, pi / 4, 0, 0, 0],
        control_guess=[0, 0, 0],
        final_guess=goal,
    )


def shuttle_reentry() -> Case:
    """Glide to the highest latitude, with no limit on heating. The guess is the best glide.

    Altitude (ft), longitude, latitude, speed (ft/s), path angle and heading; attack and bank.
    """
    wing_per_mass, steepest = 2690 * 32.174 / 203_000, np.radians(89)

    def glide(x, u):
        altitude, _, latitude, speed, path, heading = x
        attack, bank = u[0] * 180 / pi, u[1]
        radius = altitude + 20_902_900
        weight = 1.4076539e16 / radius**2
        load = wing_per_mass * 0.002378 * np.exp(-altitude / 23_800) * speed**2 / 2
        lift = load * (-0.20704 + 0.029244 * attack)
        drag = load * (0.07854 + attack * (-6.1592e-3 + 6.21408e-4 * attack))
        level = speed * np.cos(path)
        longitude_rate = level * np.sin(heading) / (radius * np.cos(latitude))
        return np.array(
            [
                speed * np.sin(path),
                longitude_rate,
                level * np.cos(heading) / radius,
                -drag - weight * np.sin(path),
                level / radius + (lift * np.cos(bank) - weight * np.cos(path)) / speed,
                longitude_rate * np.sin(latitude) + lift * np.sin(bank) / level,
            ]
        )

    handover = np.array([80_000, 0, 0, 2500, np.radians(-5), pi / 2])
    return Case(
        source="Betts, Practical Methods for Optimal Control, 6; OptimalControlProblems.jl",
        arguments={
            "dynamics": rk4(glide, dt=20.0, substeps=2),
            "cost": no_cost,
            "terminal_cost": lambda x: -x[2],
            "horizon": 100,
            "duration": (1000, 3000),
            "control_bounds": (np.radians([-90, -89]), np.radians([90, 1])),
            "state_bounds": (
                [0, -inf, -steepest, 1, -steepest, -inf],
                [inf, inf, steepest, inf, steepest, inf],
            ),
            "terminal_equalities": lambda x: (x - handover)[[0, 3, 4]],
        },
        start=[260_000, 0, 0, 25_600, np.radians(-1), pi / 2],
        control_guess=np.radians([17, -45]),
        final_guess=handover,
    )


def race_car() -> Case:
    """The quickest lap, under a speed limit that varies along the track."""

    def speeding(x):
        return [x[1] - (1 - 0.5 * np.sin(2 * pi * x[0]))]

    return Case(
        source="CasADi's example race_car",
        arguments={
            **_minimum_time(lambda x, u: np.array([x[1], u[0] - x[1]]), horizon=100, guess=1),
            "duration": (0.01, 10),
            "control_bounds": (0, 1),
            "constraints": lambda x, u: speeding(x),
            "terminal_constraints": speeding,
            "terminal_equalities": lambda x: [x[0] - 1],
        },
        start=[0, 0],
        control_guess=[0],
        final_guess=[0, 1],
    )


def crane() -> Case:
    """Move a hanging load by 2 m in the least time. The source has 7 steps of free lengths."""

    def sway(x, u):
        trolley, trolley_speed, load, load_speed = x
        pull = 0.9 * (trolley - load) - 1e-3 * load_speed
        return np.array([trolley_speed, u[0], load_speed, pull])

    return Case(
        source="acados's example crane",
        arguments={
            **_minimum_time(sway, horizon=40, guess=3.5),
            "duration": (0.007, 14),
            "control_bounds": (-10, 10),
            "terminal_equalities": lambda x: x,
        },
        start=[2, 0, 2, 0],
        control_guess=[0.1],
        final_guess=np.zeros(4),
    )


def moon_lander() -> Case:
    """Hop 5 m up and 5 m across on two thrusters, and stop there, in the least time."""
    gravity, arm, inertia = 9.81, 0.5, 0.1

    def hop(x, u):
        left, right = u
        tilt, spin = x[4:]
        across, up = -(left + right) * np.sin(tilt), (left + right) * np.cos(tilt) - gravity
        return np.array([x[2], x[3], across, up, spin, (right - left) * arm / inertia])

    return Case(
        source="Vanroye et al., Fatrop, 2023; OptimalControlProblems.jl",
        arguments={
            **_minimum_time(hop, horizon=50, guess=1),
            "duration": (0.01, 10),
            "control_bounds": (0, 2 * gravity),
            "terminal_equalities": lambda x: x[:4] - [5, 5, 0, 0],
        },
        start=np.zeros(6),
        control_guess=[5, 5],
        many_optima=True,
    )


CASES = (
    bryson_denham,
    orbit_raising,
    rendezvous,
    goddard_rocket,
    particle_steering,
    robot_arm,
    shuttle_reentry,
    race_car,
    crane,
    moon_lander,
)
