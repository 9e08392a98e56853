"""A cart with every way to pose a limit, and its optima by SciPy."""

import functools
import itertools
from collections import namedtuple

import numpy as np
from scipy.optimize import minimize

from fhdp_mpc import Problem, QuadraticCost, Schedule, Soft

METHODS = ("spdp", "ddp", "ilqr", "udp")
GOAL = np.array([1.0, 0.0])
HORIZON = 20
Optimum = namedtuple("Optimum", "cost controls")


def push(x, u):
    return np.array([x[0] + 0.1 * x[1] + 0.005 * u[0], x[1] + 0.1 * u[0]])


CART = Problem(
    dynamics=push,
    cost=QuadraticCost(goal=GOAL, control_weight=0.1),
    state_size=2,
    control_size=1,
    horizon=HORIZON,
)


def speed_limit(speed):
    return -np.inf, [np.inf, speed]


def by_step(kind, speeds):
    return -np.inf, kind([[np.inf, speed] for speed in speeds])


def opaque(function):
    """The same function, which cannot be compiled."""

    @functools.wraps(function)
    def call(*arguments):
        return function(*(np.frombuffer(each.tobytes()) for each in arguments))

    return call


def optimum(
    *, below=None, zero=None, soft=None, extra=None, start=(0, 0), previous=0.0, horizon=HORIZON
):
    """Each function takes all the states, controls and moves. `soft` is (function, prices)."""
    excess, linear, quadratic = soft or (lambda x, u, du: np.zeros(0), 0, 0)

    def states_under(controls, first):
        return np.array(list(itertools.accumulate(controls[:, None], push, initial=first)))

    # The cart is linear, so its states are those of coasting plus the response to each control.
    coasting = states_under(np.zeros(horizon), np.array(start, float))
    responses = np.stack([states_under(each, np.zeros(2)) for each in np.eye(horizon)], axis=-1)

    @functools.lru_cache(256)
    def unpack(packed):
        controls = np.frombuffer(packed)[:horizon]
        moves = controls - np.concatenate([[previous], controls[:-1]])
        return coasting + responses @ controls, controls, moves

    def cost(v):
        (x, u, du), slacks = unpack(v.tobytes()), v[horizon:]
        total = (np.sum((x - GOAL) ** 2) + 0.1 * u @ u + quadratic * slacks @ slacks) / 2
        return total + linear * slacks.sum() + (extra(x, u, du) if extra else 0)

    def room(v):
        plan, slacks = unpack(v.tobytes()), v[horizon:]
        return np.concatenate([[1], slacks, slacks - excess(*plan), -below(*plan) if below else []])

    rows = [{"type": "ineq", "fun": room}]
    rows += [{"type": "eq", "fun": lambda v: zero(*unpack(v.tobytes()))}] if zero else []
    guess = np.zeros(horizon + len(excess(*unpack(np.zeros(horizon).tobytes()))))
    options = {"ftol": 1e-11, "maxiter": 300}
    found = minimize(cost, guess, constraints=rows, method="SLSQP", options=options)
    assert found.success, found.message
    return Optimum(found.fun, found.x[:horizon])


_EFFORT = np.linspace(0.1, 2, HORIZON)

# By name: the arguments of the problem, and the same in the terms of `optimum`.
FEATURES = {
    "terminal equality": (
        {"terminal_equalities": lambda x: x - GOAL},
        {"zero": lambda x, u, du: x[-1] - GOAL},
    ),
    "terminal disc": (
        {"terminal_constraints": lambda x: (x[0] - 1) ** 2 + x[1] ** 2 - 0.01},
        {"below": lambda x, u, du: np.array([np.sum((x[-1] - GOAL) ** 2) - 0.01])},
    ),
    "stage equality": (
        {"equalities": lambda x, u: u[0] + x[0] + np.sin(x[1]) - 1},
        {"zero": lambda x, u, du: u + x[:-1, 0] + np.sin(x[:-1, 1]) - 1},
    ),
    "list": (
        {"constraints": [lambda x, u: u[0] - 1.5, lambda x, u: [x[1] ** 2 - 0.16, -u[0] - 0.2]]},
        {"below": lambda x, u, du: np.r_[u - 1.5, x[:-1, 1] ** 2 - 0.16, -u - 0.2]},
    ),
    "soft bound": (
        {"state_bounds": Soft(speed_limit(0.3), linear=0.1, quadratic=2)},
        {"soft": (lambda x, u, du: x[1:, 1] - 0.3, 0.1, 2)},
    ),
    "soft beside hard": (
        {"constraints": [Soft(lambda x, u: x[1] - 0.3, quadratic=5), lambda x, u: u - 1]},
        {"soft": (lambda x, u, du: x[:-1, 1] - 0.3, 0, 5), "below": lambda x, u, du: u - 1},
    ),
    "soft terminal equality": (
        {"terminal_equalities": Soft(lambda x: x - GOAL, linear=2)},
        {"soft": (lambda x, u, du: np.r_[x[-1] - GOAL, GOAL - x[-1]], 2, 0)},
    ),
    "cost on moves": ({"rate_weight": 2}, {"extra": lambda x, u, du: du @ du}),
    "limit on moves": (
        {"rate_bounds": (-0.2, 0.4)},
        {"below": lambda x, u, du: np.r_[du - 0.4, -du - 0.2]},
    ),
    "control bound by step": (
        {"control_bounds": (-0.3, Schedule([0.5, 0.5, 2, 0.1]))},
        {"below": lambda x, u, du: np.r_[u - np.r_[0.5, 0.5, 2, [0.1] * 17], -u - 0.3]},
    ),
    "weight by step": (
        {"cost": QuadraticCost(goal=GOAL, control_weight=Schedule(_EFFORT))},
        {"extra": lambda x, u, du: (_EFFORT - 0.1) @ u**2 / 2},
    ),
    "all at once": (
        {
            "terminal_equalities": lambda x: x[1],
            "terminal_constraints": lambda x: 0.8 - x[0],
            "constraints": lambda x, u: u[0] * x[1] - 0.3,
            "state_bounds": Soft(speed_limit(0.45), linear=0.3),
            "control_bounds": (-0.8, 1.2),
            "rate_bounds": (-0.5, 0.5),
            "rate_weight": 0.2,
        },
        {
            "zero": lambda x, u, du: x[-1, 1:],
            "below": lambda x, u, du: np.r_[
                0.8 - x[-1, 0], u * x[:-1, 1] - 0.3, u - 1.2, -u - 0.8, du - 0.5, -du - 0.5
            ],
            "soft": (lambda x, u, du: x[1:, 1] - 0.45, 0.3, 0),
            "extra": lambda x, u, du: 0.1 * du @ du,
        },
    ),
}


@functools.cache
def posed(feature):
    return CART.replace(**FEATURES[feature][0])


@functools.cache
def optimum_of(feature):
    return optimum(**FEATURES[feature][1])
