"""Gymnasium's classic-control envs: for each a model, a cost and the two maps.

Each builder reads its constants from an unwrapped env, and keeps no reference to it.

The backward models, which UDP needs, leave out the envs' clipping: it has no inverse.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.adapters.maps import box_action, entries, nearest_action, whole_state
from fhdp_mpc.problem.costs import QuadraticCost
from fhdp_mpc.problem.integrators import rk4
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array


def pendulum(env: Any) -> Adapter:
    """State: the angle from upright, and its rate. The cost is minus the env's reward."""
    dt, max_speed = env.dt, env.max_speed

    def acceleration(angle: float, u: Array, p: Any) -> Any:
        return 1.5 * p.g / p.length * np.sin(angle) + 3 * u[0] / (p.mass * p.length**2)

    def swing(x: Array, u: Array, p: Any) -> Any:
        rate = np.clip(x[1] + dt * acceleration(x[0], u, p), -max_speed, max_speed)
        return [x[0] + dt * rate, rate]

    def swing_back(x: Array, u: Array, p: Any) -> Any:
        angle = x[0] - dt * x[1]
        return [angle, x[1] - dt * acceleration(angle, u, p)]

    problem = Problem(
        dynamics=swing,
        backward_dynamics=swing_back,
        cost=QuadraticCost(state_weight=[2, 0.2], control_weight=0.002),
        state_size=2,
        control_size=1,
        horizon=70,
        angles=[0],
        control_bounds=(-env.max_torque, env.max_torque),
        parameters={"g": env.g, "mass": env.m, "length": env.l},
        dt=dt,
    )
    return Adapter(problem, to_state=_pendulum_state, to_action=box_action(*problem.control_bounds))


def _pendulum_state(observation: Any) -> Array:
    cos, sin, rate = entries(observation, 3)
    return np.array([math.atan2(sin, cos), rate])


def cartpole(env: Any) -> Adapter:
    """State: as observed. The control is the force, as a share of the env's."""
    dt, is_explicit = env.tau, env.kinematics_integrator == "euler"

    def balance(x: Array, u: Array, p: Any) -> Any:
        position, speed, angle, rate = x
        sin, cos = np.sin(angle), np.cos(angle)
        push = (p.force * u[0] + p.polemass_length * rate**2 * sin) / p.total_mass
        inertia = p.length * (4 / 3 - p.masspole * cos**2 / p.total_mass)
        spin = (p.gravity * sin - push * cos) / inertia
        new_speed = speed + dt * (push - p.polemass_length / p.total_mass * spin * cos)
        new_rate = rate + dt * spin
        if not is_explicit:
            speed, rate = new_speed, new_rate
        return [position + dt * speed, new_speed, angle + dt * rate, new_rate]

    # The env steps with its stored sum and product, even if their terms have since been changed.
    names = ("gravity", "masspole", "total_mass", "length", "polemass_length")
    problem = Problem(
        dynamics=balance,
        cost=QuadraticCost(terminal_weight="lqr"),
        state_size=4,
        control_size=1,
        horizon=20,
        levels={0: [-1, 1]},
        parameters={name: getattr(env, name) for name in names} | {"force": env.force_mag},
        dt=dt,
    )
    to_action = partial(nearest_action, (-1.0, 1.0))
    return Adapter(problem, to_state=partial(whole_state, 4), to_action=to_action)


def mountain_car(env: Any) -> Adapter:
    """State: position, speed and `_finished`. The cost is the time taken."""
    drive, drive_back = _car(env)
    goal, goal_speed = env.goal_position, env.goal_velocity

    def finished(x: Any) -> Any:
        margin = (x[0] - goal) / 0.02
        return _finished(np.minimum(margin, (x[1] - goal_speed) / 0.002) if goal_speed else margin)

    def race(x: Array, u: Array, p: Any) -> Any:
        after = drive(x, u, p)
        return [*after, x[2] + finished(after)]

    problem = Problem(
        dynamics=race,
        backward_dynamics=lambda x, u, p: [*drive_back(x, u, p), x[2] - finished(x)],
        cost=_time_taken,
        state_size=3,
        control_size=1,
        horizon=130,
        levels={0: [-1, 0, 1]},
        parameters={"force": env.force, "gravity": env.gravity},
    )
    to_action = partial(nearest_action, (-1.0, 0.0, 1.0))
    return Adapter(problem, to_state=_car_state, to_action=to_action)


def _car_state(observation: Any) -> Array:
    return np.array([*entries(observation, 2), 0.0])


def continuous_mountain_car(env: Any) -> Adapter:
    """State: as observed. The cost is the env's charge for fuel, less a price on energy.

    Thrifty runs take hundreds of steps, and a plan that aimed at the flag itself would put off
    its arrival for ever.
    """
    drive, drive_back = _car(env)

    def energy_shortfall(x: Array, p: Any) -> Any:
        energy = 1 + np.sin(3 * x[0]) + 1.5 * x[1] ** 2 / p.gravity  # 0 at rest, 2 on the hilltop
        # Without the root, a car at the very bottom would gain nothing by starting.
        shortfall = 0.055 * (7 - energy) ** 2 - 0.2 * np.sqrt(energy + 1e-4)
        # Over the force squared, so that energy grows at the same rate whatever the motor.
        return shortfall * (0.0015 / p.force) ** 2

    problem = Problem(
        dynamics=drive,
        backward_dynamics=drive_back,
        cost=lambda x, u: 0.1 * u[0] ** 2,
        terminal_cost=energy_shortfall,
        state_size=2,
        control_size=1,
        horizon=50,
        control_bounds=(env.min_action, env.max_action),
        parameters={"force": env.power, "gravity": 0.0025},
    )
    to_action = box_action(*problem.control_bounds)
    return Adapter(problem, to_state=partial(whole_state, 2), to_action=to_action)


def _car(env: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The step of either mountain car, forward and backward."""
    left, right, max_speed = env.min_position, env.max_position, env.max_speed

    def acceleration(position: float, u: Array, p: Any) -> Any:
        return p.force * u[0] - p.gravity * np.cos(3 * position)

    def drive(x: Array, u: Array, p: Any) -> Any:
        speed = np.clip(x[1] + acceleration(x[0], u, p), -max_speed, max_speed)
        position = np.clip(x[0] + speed, left, right)
        return [position, np.where(position <= left, np.maximum(speed, 0), speed)]

    def drive_back(x: Array, u: Array, p: Any) -> Any:
        position = x[0] - x[1]
        return [position, x[1] - acceleration(position, u, p)]

    return drive, drive_back


def acrobot(env: Any) -> Adapter:
    """State: the two angles, their rates and `_finished`. The cost is the time taken."""
    limits, levels = np.array([env.MAX_VEL_1, env.MAX_VEL_2]), tuple(env.AVAIL_TORQUE)
    has_centrifugal_term = env.book_or_nips != "nips"

    def rates(x: Array, u: Array, p: Any) -> Any:
        shoulder, elbow, shoulder_rate, elbow_rate = x
        coupling = p.mass_2 * p.length_1 * p.centre_2
        lower = p.mass_2 * p.centre_2**2 + p.inertia
        upper = p.mass_1 * p.centre_1**2 + p.mass_2 * p.length_1**2 + p.inertia
        shared = lower + coupling * np.cos(elbow)
        whole = upper + 2 * shared - lower
        whirl = coupling * np.sin(elbow)
        lower_weight = 9.8 * p.mass_2 * p.centre_2 * np.sin(shoulder + elbow)
        upper_weight = 9.8 * (p.mass_1 * p.centre_1 + p.mass_2 * p.length_1) * np.sin(shoulder)
        on_shoulder = whirl * elbow_rate * (elbow_rate + 2 * shoulder_rate)
        on_shoulder = on_shoulder - upper_weight - lower_weight
        on_elbow = u[0] - lower_weight - has_centrifugal_term * whirl * shoulder_rate**2
        # The mass matrix is [[whole, shared], [shared, lower]].
        determinant = whole * lower - shared**2
        return [
            shoulder_rate,
            elbow_rate,
            (lower * on_shoulder - shared * on_elbow) / determinant,
            (whole * on_elbow - shared * on_shoulder) / determinant,
        ]

    forward = rk4(rates, dt=env.dt)
    backward = forward.backward()

    def finished(x: Array) -> Any:
        height = -np.cos(x[0]) - np.cos(x[0] + x[1])
        return _finished((height - 1) / 0.15)

    def swing(x: Array, u: Array, p: Any) -> Any:
        after = forward(x[:4], u, p)
        return [*after[:2], *np.clip(after[2:], -limits, limits), x[4] + finished(after)]

    def swing_back(x: Array, u: Array, p: Any) -> Any:
        return [*backward(x[:4], u, p), x[4] - finished(x)]

    problem = Problem(
        dynamics=swing,
        backward_dynamics=swing_back,
        cost=_time_taken,
        state_size=5,
        control_size=1,
        horizon=80,
        angles=[0, 1],
        levels={0: levels},
        parameters={
            "mass_1": env.LINK_MASS_1,
            "mass_2": env.LINK_MASS_2,
            "length_1": env.LINK_LENGTH_1,
            "centre_1": env.LINK_COM_POS_1,
            "centre_2": env.LINK_COM_POS_2,
            "inertia": env.LINK_MOI,
        },
        dt=env.dt,
    )
    return Adapter(problem, to_state=_acrobot_state, to_action=partial(nearest_action, levels))


def _acrobot_state(observation: Any) -> Array:
    cos_1, sin_1, cos_2, sin_2, *rates = entries(observation, 6)
    return np.array([math.atan2(sin_1, cos_1), math.atan2(sin_2, cos_2), *rates, 0.0])


def _finished(margin: Any) -> Any:
    """What a step adds to the last state of a race: a smooth max(margin past the line, 0).

    That state starts each plan at 0 and never falls, so nothing after the finish costs anything.
    """
    return np.logaddexp(0, margin)


def _time_taken(x: Array, u: Array) -> Any:
    """1 before the finish and 0 after it. The charge on u keeps the optimum well defined."""
    return np.exp(-x[-1]) + 0.0005 * u[0] ** 2
