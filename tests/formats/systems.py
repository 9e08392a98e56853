"""The functions that the samples name. Pickles find them here, so none may move or change."""

import numpy as np

from fhdp_envs import ProblemEnv


def cart(x, u, p):
    return np.array([x[1], (u[0] - 0.2 * x[1] * np.sqrt(1 + x[1] ** 2)) / p.mass])


def carts(x, u, p):
    """A step for a whole batch, which makes it a black box."""
    speed = x[:, 1] + 0.1 * (u[:, 0] - np.sin(x[:, 0])) / p.mass
    return np.column_stack([x[:, 0] + 0.1 * speed, speed])


def puck(x, u):
    return np.array([x[2], x[3], u[0], u[1]])


def post(x, u, p):
    return [p.radius**2 - x[0] ** 2 - x[1] ** 2]


def effort(x, u, p):
    return np.sqrt(1 + (x[0] - p.target) ** 2) + 0.1 * x[1] ** 2 + 0.05 * u[0] ** 2


def miss(x, p):
    return 5 * (x[0] - p.target) ** 2 + x[1] ** 2


def position(x):
    return x[:1]


def learned(x, u, p):
    return np.array([x[1], u[0] / p.mass + p.net(x)[0]])


def parked(x):
    return [x[0] - 3, x[1]]


def start(random):
    return random.uniform(-0.1, 0.1, 2)


def is_moving(x):
    return x[1] > 0.1


class CountingEnv(ProblemEnv):
    """Its reward counts its steps."""

    def __init__(self, problem, **options):
        super().__init__(problem, **options)
        self._count = 0

    def step(self, action):
        observation, _, *rest = super().step(action)
        self._count += 1
        return observation, self._count, *rest
