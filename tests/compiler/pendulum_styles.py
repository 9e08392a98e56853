"""The benchmark pendulum's step, written in the many ways that people write models."""

import dataclasses
import functools
import math
from math import sin
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv

from fhdp_mpc import rk4
from fhdp_mpc.models import pendulum

DT, GRAVITY, MASS, LENGTH, DAMPING = 0.1, 9.81, 1.0, 0.5, 0.1
INERTIA, WEIGHT = MASS * LENGTH**2, MASS * GRAVITY * LENGTH
A = np.array([[0, 1], [0, -DAMPING / INERTIA]])
B = np.array([[0], [1 / INERTIA]])
FAR = 1e3  # no solve gets near a limit this wide

ODES = {}


def style(ode):
    ODES[ode.__name__] = ode
    return ode


def acceleration(angle, rate, torque):
    return (torque - DAMPING * rate - WEIGHT * math.sin(angle)) / INERTIA


@style
def list_returned(x, u):
    return [x[1], (u[0] - DAMPING * x[1] - WEIGHT * np.sin(x[0])) / INERTIA]


@style
def tuple_unpacking(x, u):
    (angle, rate), (torque,) = x, u
    return rate, acceleration(angle, rate, torque)


@style
def ragged_list(x, u):
    return [x[1], (u - DAMPING * x[1] - WEIGHT * np.sin(x[0])) / INERTIA]


@style
def stack(x, u):
    return np.stack([x[..., 1], acceleration(x[0], x[1], u.item())], axis=-1)


@style
def concatenate(x, u):
    return np.concatenate([x[1:], (u - DAMPING * x[1:] - WEIGHT * np.sin(x[:1])) / INERTIA])


@style
def zeros_filled(x, u):
    rates = np.zeros(2)
    rates[0] = x[1]
    rates[1] += acceleration(*x, *u)
    return rates


@style
def changes_its_arguments(x, u):
    u -= DAMPING * x[1]
    x[:] = x[1], (u[0] - WEIGHT * sin(x[0])) / INERTIA
    return x


@style
def float_casts(x, u):
    angle, rate = map(float, np.asarray(x, dtype=float))
    return np.array([rate, acceleration(angle, rate, float(u[0]))], dtype=np.float64).astype(float)


@style
def import_inside(x, u):
    import math

    return [x[1], (u[0] - DAMPING * x[1] - WEIGHT * math.cos(x[0] - math.pi / 2)) / INERTIA]


@style
def branches(x, u):
    if u[0] > FAR:
        torque = FAR
    elif u[0] < -FAR:
        torque = -FAR
    else:
        torque = u[0]
    return [x[1], acceleration(x[0], x[1], torque)]


@style
def min_max_abs(x, u):
    rate = abs(x[1] + FAR) - FAR
    return [rate, acceleration(x[0], rate, max(-FAR, min(FAR, u[0])))]


@style
def where_clip_sign(x, u):
    rate = np.where(np.abs(x[1]) < FAR, x[1], FAR * np.sign(x[1]))
    return [rate, acceleration(x[0], rate, np.clip(u, -FAR, FAR)[0])]


@style
def interpolated(x, u):
    friction = np.interp(x[1], [-FAR, 1, FAR], DAMPING * np.array([-FAR, 1, FAR]))
    return [x[1], acceleration(x[0], 0, u[0] - friction)]


@style
def wrapped_angle(x, u):
    return [x[1], acceleration((x[0] + np.pi) % (2 * np.pi) - np.pi, x[1], u[0])]


@style
def column_vector(x, u):
    return A @ x.reshape(2, 1) + B @ (u - WEIGHT * np.sin(x[0]))[:, None]


@style
def cross_and_norm(x, u):
    arm = LENGTH * np.array([np.sin(x[0]), -np.cos(x[0]), 0])
    moment = np.cross(arm, [0, -MASS * GRAVITY, 0])[2]
    return [x[1], (u[0] + moment - DAMPING * x[1]) / (MASS * np.linalg.norm(arm) ** 2)]


@style
def solved(x, u, p):
    mass_matrix = np.array([[0, p.mass * p.length**2], [1, 0]])
    return np.linalg.solve(mass_matrix, [INERTIA * acceleration(*x, u[0]), x[1]])


@style
def inverted(x, u, p):
    return inv(np.diag([1, p["mass"] * LENGTH**2])).dot([x[1], INERTIA * acceleration(*x, u[0])])


@style
def default_arguments(x, u, sine=math.sin, gains=(DAMPING, WEIGHT)):
    return [x[1], (u[0] - np.dot(gains, [x[1], sine(x[0])])) / INERTIA]


@style
def other_module(x, u, p):
    return pendulum.dynamics(x, u, p)


class State(NamedTuple):
    angle: float
    rate: float

    def height(self):
        return math.sin(self.angle)


@style
def named_tuple(x, u):
    state = State(*x)
    return State(state.rate, (u[0] - DAMPING * state.rate - WEIGHT * state.height()) / INERTIA)


@dataclasses.dataclass(frozen=True)
class Rod:
    mass: float = MASS
    length: float = LENGTH

    @property
    def inertia(self):
        return self.mass * self.length**2

    def rates(self, x, u):
        gravity = self.mass * GRAVITY * self.length * math.sin(x[0])
        return np.array([x[1], (u[0] - gravity) / self.inertia])


class DampedRod(Rod):
    def rates(self, x, u):
        return super().rates(x, u - DAMPING * x[1])

    def __call__(self, x, u):
        return self.rates(x, u)


def with_damping(damping):
    return lambda x, u: [x[1], acceleration(x[0], 0, u[0] - damping * x[1])]


def general(weight, x, u, *, damping):
    return [x[1], (u[0] - damping * x[1] - weight * sin(x[0])) / INERTIA]


ODES["method"] = DampedRod().rates
ODES["callable_object"] = DampedRod()
ODES["closure"] = with_damping(DAMPING)
ODES["partial"] = functools.partial(general, WEIGHT, damping=DAMPING)

STYLES = {name: rk4(ode, dt=DT) for name, ode in ODES.items()}


def own_integrator(x, u):
    slopes = [zeros_filled(x, u)]
    for fraction in (0.5, 0.5, 1):
        slopes.append(zeros_filled(x + fraction * DT * slopes[-1], u))
    return x + DT / 6 * sum(weight * k for weight, k in zip((1, 2, 2, 1), slopes, strict=True))


STYLES["own_integrator"] = own_integrator
STYLES["calls_rk4"] = lambda x, u: STYLES["branches"](x, np.clip(u, -FAR, FAR))
