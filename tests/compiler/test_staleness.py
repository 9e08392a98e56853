"""A solve or a new agent plans with the model as it is now, and with no hidden state."""

import pickle
import sys
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest

from fhdp_mpc import MPCAgent, Problem, QuadraticCost, rk4, solve
from fhdp_mpc.compiler import build

GAIN, SETTINGS, GAINS, PLANT = (
    1.0,
    {"gain": 1.0, "unread": 0},
    np.ones(2),
    SimpleNamespace(gain=1.0),
)
CONFIG = ModuleType("config")
CONFIG.gain, CONFIG.motor = 1.0, {"gain": 1.0}


class Motor:
    gain = 1.0

    def torque(self, u):
        return self.gain * u


def helper(u):
    return GAIN * u


def scalar(dynamics, **changes):
    """With x + g u, the optimal control is −g x / (1 + g²)."""
    sizes = {"state_size": 1, "control_size": 1, "horizon": 1}
    return Problem(dynamics=dynamics, **{"cost": QuadraticCost()} | sizes | changes)


MOTOR, HERE = Motor(), sys.modules[__name__]
CHANGES = {
    "a helper's global": (lambda x, u: x + helper(u), vars(HERE), "GAIN"),
    "a dictionary": (rk4(lambda x, u: SETTINGS["gain"] * u, dt=1), SETTINGS, "gain"),
    "an array": (lambda x, u: x + GAINS[1] * u, GAINS, 1),
    "a module": (lambda x, u: x + CONFIG.gain * u, vars(CONFIG), "gain"),
    "a held module": (
        partial(lambda x, u, at: x + at.motor["gain"] * u, at=CONFIG),
        CONFIG.motor,
        "gain",
    ),
    "a partial": (partial(lambda x, u, at: x + at.gain * u, at=PLANT), vars(PLANT), "gain"),
    "an attribute": (lambda x, u: x + MOTOR.torque(u), vars(MOTOR), "gain"),
    "a far branch": (lambda x, u: x + (GAIN if x[0] > 50 else 1) * u, vars(HERE), "GAIN"),
}


@pytest.mark.parametrize("name", CHANGES)
def test_what_comes_after_a_change_has_the_new_model(name):
    dynamics, holder, key = CHANGES[name]
    problem = scalar(dynamics)
    before = MPCAgent(problem, method="ilqr")
    try:
        for gain in (1.0, 2.0, 3.0, 1.0):
            holder[key] = gain
            best = pytest.approx([-100 * gain / (1 + gain**2)], rel=1e-4)
            assert solve(problem, [100], method="ilqr").controls[0] == best
            assert MPCAgent(problem, method="ilqr").act([100]) == best
            assert before.act([100]) == pytest.approx([-50], rel=1e-4)
    finally:
        holder[key] = 1.0


def test_a_class_attribute_counts_and_a_pickle_says_that_it_gets_the_new_one(monkeypatch):
    problem = scalar(lambda x, u: x + Motor().torque(u))
    agent = MPCAgent(problem)
    monkeypatch.setattr(Motor, "gain", 2.0)
    assert solve(problem, [100], method="ilqr").controls[0] == pytest.approx([-40], rel=1e-4)
    with pytest.warns(UserWarning, match="dynamics reads.*has changed.*pickle gets the new"):
        pickle.dumps(agent)


def test_an_unchanged_model_is_not_traced_again(monkeypatch):
    traced, trace = [], build.trace
    monkeypatch.setattr(build, "trace", lambda *all: traced.append(1) or trace(*all))
    problem = scalar(CHANGES["a dictionary"][0])
    solve(problem, [1])
    traced.clear()
    solve(problem, [1])
    assert not traced
    monkeypatch.setitem(SETTINGS, "unread", 1)
    assert MPCAgent(problem).problem is MPCAgent(problem).problem is problem and len(traced) == 1


class Remembering:
    def __init__(self, rule):
        self.rule, self.memory, self.random = rule, 0.0, np.random.default_rng(0)

    def __call__(self, x, u):
        following, self.memory = x + u + self.memory, self.rule(self, float(u[0]))
        return following


@pytest.mark.parametrize(
    "rule",
    [
        lambda self, u: self.memory + 0.3 * (u - self.memory),
        lambda self, u: self.memory + 0.001 * (u - self.memory),
        lambda self, u: u,
        lambda self, u: self.memory + 0.01,
        lambda self, u: u - 0.5 * self.memory,
    ],
    ids=["a lag", "a slow lag", "a delay", "a clock", "ringing"],
)
def test_a_black_box_that_keeps_state_is_refused(rule):
    with pytest.raises(ValueError, match=r"dynamics keeps state.*put that state in x"):
        solve(scalar(Remembering(rule)), [1])


@pytest.mark.filterwarnings("ignore:.*black box")
@pytest.mark.parametrize(
    "rule", [lambda self, u: self.random.normal(0, 1e-3), lambda _, u: 1e-9 * u]
)
def test_one_that_is_only_noisy_is_planned(rule):
    plan = solve(scalar(Remembering(rule)), [1], method="mppi", max_iterations=5)
    assert plan.controls[0] == pytest.approx([-0.5], abs=0.15)
