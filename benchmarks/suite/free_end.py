"""Ten problems with a fixed duration and a free last state, in their sources' own units."""

import numpy as np
from numpy import inf
from scipy.optimize import fsolve

from benchmarks.suite.case import COPS, Case, no_cost
from fhdp_mpc import QuadraticCost, rk4


def catalyst_mixing() -> Case:
    """Blend two catalysts along a tube, for the most product. The optimum has a singular arc."""

    def react(x, u):
        reversible = u[0] * (x[0] - 10 * x[1])
        return np.array([-reversible, reversible - (1 - u[0]) * x[1]])

    return Case(
        source=COPS,
        arguments={
            "dynamics": rk4(react, dt=0.01),
            "cost": no_cost,
            "terminal_cost": lambda x: x.sum() - 1,
            "horizon": 100,
            "control_bounds": (0, 1),
        },
        start=[1, 0],
        control_guess=[0],
    )


def van_der_pol() -> Case:
    """Calm the oscillator. As in the source, a third state integrates the cost."""

    def oscillate(x, u):
        speed, position, _ = x
        force = u[0] - position + speed * (1 - position**2)
        return np.array([force, speed, speed**2 + position**2 + u[0] ** 2])

    return Case(
        source="CasADi's example of direct multiple shooting",
        arguments={
            "dynamics": rk4(oscillate, dt=0.5, substeps=4),
            "cost": no_cost,
            "terminal_cost": lambda x: x[2],
            "horizon": 20,
            "control_bounds": (-1, 1),
            "state_bounds": ([-0.25, -inf, -inf], inf),
        },
        start=[0, 1, 0],
        control_guess=[0],
        final_guess=[0, 0, 0],
    )


def chain_of_masses() -> Case:
    """Still three balls on springs by moving the chain's end, beside a wall that is hard here.

    The state is the positions of the balls and of the end, then the balls' velocities.
    """
    mass, stiffness, slack = 0.033, 1.0, 0.033

    def swing(x, u):
        links = np.diff(np.concatenate([np.zeros(3), x[:12]]).reshape(5, 3), axis=0)
        lengths = np.sqrt((links**2).sum(axis=1, keepdims=True))
        tensions = stiffness * (1 - slack / lengths) * links
        accelerations = np.diff(tensions, axis=0) / mass - [0, 0, 9.81]
        return np.concatenate([x[12:], u, accelerations.ravel()])

    straight = np.outer([1, 2, 3, 4], [6 * slack, 0, 0]).ravel()

    def at_rest(balls):
        return np.concatenate([balls, straight[9:], np.zeros(9)])

    hanging = at_rest(fsolve(lambda balls: swing(at_rest(balls), np.zeros(3))[12:], straight[:9]))
    weights = np.repeat([2, 8, 2], [9, 3, 9])
    floor = np.full(21, -inf)
    floor[1:12:3] = -0.05
    return Case(
        source="acados's example chain_mass",
        arguments={
            "dynamics": rk4(swing, dt=0.2, substeps=2),
            "cost": QuadraticCost(
                goal=hanging,
                state_weight=0.2 * weights,
                control_weight=0.004,
                terminal_weight=weights,
            ),
            "horizon": 40,
            "control_bounds": (-1, 1),
            "state_bounds": (floor, inf),
        },
        start=rk4(swing, dt=1.0, substeps=10)(hanging, [-1, 1, 1]),
        control_guess=[0, 0, 0],
    )


def rawlings_cstr() -> Case:
    """Start up an exothermic reactor, which runs away under its steady control.

    Concentration (kmol/m³), temperature (K) and level (m); coolant (K) and outflow (m³/min).
    """
    radius, inflow, heat_capacity = 0.219, 0.1, 239.0
    section = np.pi * radius**2
    steady, steady_control = np.array([0.878, 324.5, 0.659]), np.array([300, inflow])

    def react(x, u):
        concentration, temperature, level = x
        coolant, outflow = u
        reaction = 7.2e10 * concentration * np.exp(-8750 / temperature)
        renewal = inflow / section / (level + 1e-5)
        cooling = 2 * 54.94 * (temperature - coolant) / radius
        return np.array(
            [
                renewal * (1 - concentration) - reaction,
                renewal * (350 - temperature) + (5e4 * reaction - cooling) / heat_capacity,
                (inflow - outflow) / section,
            ]
        )

    return Case(
        source="Rawlings, Mayne and Diehl, Model Predictive Control, 1.11; acados's example cstr",
        arguments={
            "dynamics": rk4(react, dt=0.25, substeps=2),
            "cost": QuadraticCost(
                goal=steady,
                control_goal=steady_control,
                state_weight=0.25 / steady**2,
                control_weight=0.25 / steady_control**2,
                terminal_weight=[
                    [5.92981953e-01, -8.40033347e-04, -1.54536980e-02],
                    [-8.40033347e-04, 7.75225208e-06, 2.30677411e-05],
                    [-1.54536980e-02, 2.30677411e-05, 2.59450075e00],
                ],
            ),
            "horizon": 16,
            "control_bounds": ([285, 0.085], [315, 0.115]),
        },
        start=steady * [0.05, 0.75, 0.5],
        control_guess=steady_control,
    )


def klatt_engell_cstr() -> Case:
    """Bring the product B to 0.6 mol/l with small moves. The reactor's limit is hard here.

    A and B (mol/l), reactor and jacket (°C); feed (1/h) and heating (kJ/h).
    """

    def react(x, u):
        a, b, reactor, jacket = x
        feed, heating = u
        kelvin = reactor + 273.15
        speed = 1.287e12 * np.exp(-9758.3 / kelvin)
        a_to_b, b_to_c, a_to_d = speed * a, speed * b, 9.043e9 * np.exp(-8560 / kelvin) * a**2
        released = 11 * b_to_c + 41.85 * a_to_d - 4.2 * a_to_b
        to_jacket = 4032 * 0.215 * (reactor - jacket)
        return np.array(
            [
                feed * (5.1 - a) - a_to_b - a_to_d,
                a_to_b - b_to_c - feed * b,
                feed * (130 - reactor) + (released - to_jacket / 10.01) / (0.9342 * 3.01),
                (heating + to_jacket) / 10,
            ]
        )

    return Case(
        source="Klatt and Engell, 1998; do-mpc's example CSTR",
        arguments={
            "dynamics": rk4(react, dt=0.005, substeps=2),
            "cost": QuadraticCost(goal=[0, 0.6, 0, 0], state_weight=[0, 2, 0, 0], control_weight=0),
            "rate_weight": [2e-5, 5e-10],
            "horizon": 20,
            "control_bounds": ([5, -8500], [100, 0]),
            "state_bounds": ([0.1, 0.1, 50, 50], [2, 2, 140, 140]),
        },
        start=[0.8, 0.5, 134.14, 130],
        control_guess=[5, 0],
        previous_control=[5, 0],
    )


def batch_bioreactor() -> Case:
    """Feed a culture for the most penicillin, over 100 hours, so that its limit is reached."""

    def grow(x, u):
        cells, sugar, penicillin, volume = x
        growth = 0.02 * cells * sugar / (0.05 + sugar + 0.2 * sugar**2)
        production, thinning = 0.004 * cells, u[0] / volume
        return np.array(
            [
                growth - thinning * cells,
                thinning * (200 - sugar) - 2 * growth - production / 1.2,
                production - thinning * penicillin,
                u[0],
            ]
        )

    return Case(
        source="do-mpc's example batch_reactor",
        arguments={
            "dynamics": rk4(grow, dt=1.0, substeps=4),
            "cost": lambda x, u: -x[2],
            "terminal_cost": lambda x: -x[2],
            "rate_weight": 2,
            "horizon": 100,
            "control_bounds": (0, 0.2),
            "state_bounds": ([0, -0.01, 0, 0], [3.7, inf, 3, inf]),
        },
        start=[1, 0.5, 0, 120],
        control_guess=[0.05],
        previous_control=[0],
        many_optima=True,
    )


def polymerisation() -> Case:
    """Make the most polymer in a stiff industrial reactor, within 2 K of its set temperature.

    Water, monomer and polymer (kg); the reactor, its steel, its jacket, the outer loop and that
    loop's coolant (K); all that was fed (kg); and the temperature if the cooling failed (K).
    The controls are the feed (kg/h) and the two coolants' inlets (K).
    """
    enthalpy, specific_heat, loop_mass = 950, 5, 200

    def react(x, u):
        water, monomer, polymer, reactor, steel, jacket, loop, coolant = x[:8]
        feed, jacket_inlet, coolant_inlet = u
        mass = water + monomer + polymer
        conversion = polymer / (monomer + polymer)
        potential = 7 * (4 + 28 * conversion) * monomer
        outside = potential * np.exp(-8500 / 8.314 / loop) * loop_mass / mass
        inside = potential * np.exp(-8500 / 8.314 / reactor) * (mass - loop_mass) / mass
        conductance = 65 * 360 * (48 * water + 10 * monomer + polymer) / mass
        to_steel, to_jacket = conductance * (reactor - steel), conductance * (steel - jacket)
        to_loop, to_coolant = 2e4 * specific_heat * (reactor - loop), 3.6e6 * (loop - coolant)
        to_feed = 3 * feed * (reactor - 298.15)
        warming = (enthalpy * inside - to_feed - to_steel - to_loop) / (specific_heat * mass)
        monomer_gain = 0.667 * feed - inside - outside
        stored = enthalpy * (monomer_gain - feed * monomer / mass) / (specific_heat * mass)
        return np.array(
            [
                0.333 * feed,
                monomer_gain,
                inside + outside,
                warming,
                (to_steel - to_jacket) / (0.47 * 39_000),
                60 * (jacket_inlet - jacket) + to_jacket / (4.2 * 5000),
                (enthalpy * outside + to_loop - to_coolant) / (specific_heat * loop_mass),
                100 * (coolant_inlet - coolant) + to_coolant / (4.2 * 1000),
                feed,
                warming + stored,
            ]
        )

    charge, warm = [10_000, 853, 26.5], 363.15
    runaway = warm + enthalpy * charge[1] / (specific_heat * sum(charge))
    return Case(
        source="Lucia et al., 2014; do-mpc's example industrial_poly",
        arguments={
            "dynamics": rk4(react, dt=50 / 3600, substeps=26),
            "cost": lambda x, u: -x[2],
            "terminal_cost": lambda x: -x[2],
            "rate_weight": [4e-7, 0.008, 0.004],
            "horizon": 20,
            "control_bounds": ([0, 333.15, 333.15], [3e4, 373.15, 373.15]),
            "state_bounds": (
                [0, 0, 26, warm - 2, 298, 298, 288, 288, 0, -inf],
                [inf, inf, inf, warm + 2, 400, 400, 400, 400, 3e4, 382.15],
            ),
        },
        start=[*charge, warm, warm, warm, 308.15, 308.15, 300, runaway],
        control_guess=[0, warm, warm],
        previous_control=[0, warm, warm],
    )


def car_parking() -> Case:
    """Park at the origin in 500 steps. The source's first guess is noise of this one's size."""
    dt, wheelbase = 0.03, 2.0

    def drive(x, u):
        east, north, heading, speed = x
        steering, acceleration = u
        ahead, across = dt * speed * np.cos(steering), dt * speed * np.sin(steering)
        travel = ahead + wheelbase - np.sqrt(wheelbase**2 - across**2)
        return np.array(
            [
                east + travel * np.cos(heading),
                north + travel * np.sin(heading),
                heading + np.arcsin(across / wheelbase),
                speed + dt * acceleration,
            ]
        )

    def smooth_abs(values, width):
        return np.sqrt(values**2 + width**2) - width

    def cost(x, u):
        return 1e-3 * smooth_abs(x[:2], 0.1).sum() + 1e-2 * u[0] ** 2 + 1e-4 * u[1] ** 2

    def miss(x):
        return smooth_abs(x, np.array([0.01, 0.01, 0.01, 1])) @ np.array([0.1, 0.1, 1, 0.3])

    return Case(
        source="Tassa, Mansard and Todorov, Control-Limited Differential Dynamic Programming, 2014",
        arguments={
            "dynamics": drive,
            "cost": cost,
            "terminal_cost": miss,
            "horizon": 500,
            "control_bounds": ([-0.5, -2], [0.5, 2]),
        },
        start=[1, 1, 1.5 * np.pi, 0],
        control_guess=[0.1, 0.1],
        many_optima=True,
    )


def ball_on_plate() -> Case:
    """Roll a ball to the plate's edge, over 3 s, so that the limit on its speed is reached."""
    dt, weights = 0.03, np.array([100, 10])
    return Case(
        source="GRAMPC's example BallOnPlate",
        arguments={
            "dynamics": rk4(lambda x, u: np.array([x[1] - 0.04 * u[0], -7.01 * u[0]]), dt=dt),
            "cost": QuadraticCost(
                goal=[-0.2, 0],
                state_weight=dt * weights,
                control_weight=dt * 180,
                terminal_weight=weights,
            ),
            "horizon": 100,
            "control_bounds": (-0.0524, 0.0524),
            "state_bounds": ([-0.2, -0.1], [0.2, 0.1]),
        },
        start=[0.1, 0.01],
        control_guess=[0],
    )


def afti16() -> Case:
    """Pitch an unstable aircraft by 10°, with its angle of attack within 0.5° and free controls."""
    airframe = np.array(
        [
            [-0.0151, -60.5651, 0, -32.174],
            [-0.0001, -1.3411, 0.9929, 0],
            [0.00018, 43.2541, -0.86939, 0],
            [0, 0, 1, 0],
        ]
    )
    surfaces = np.array([[-2.516, -13.136], [-0.1689, -0.2514], [-17.251, -1.5766], [0, 0]])
    envelope = np.array([inf, 0.5, inf, 100])
    return Case(
        source="Kapasouris, Athans and Stein, 1990; Bemporad's demonstration afti16",
        arguments={
            "dynamics": rk4(lambda x, u: airframe @ x + surfaces @ u, dt=0.05),
            "cost": QuadraticCost(
                goal=[0, 0, 0, 10], state_weight=[0, 200, 0, 200], control_weight=0
            ),
            "horizon": 40,
            "control_bounds": (-25, 25),
            "state_bounds": (-envelope, envelope),
        },
        start=[0, 0, 0, 0],
        control_guess=[0, 0],
    )


CASES = (
    catalyst_mixing,
    van_der_pol,
    chain_of_masses,
    rawlings_cstr,
    klatt_engell_cstr,
    batch_bioreactor,
    polymerisation,
    car_parking,
    ball_on_plate,
    afti16,
)
