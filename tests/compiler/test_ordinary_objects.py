"""Objects that a model merely reads, and values that it never uses, do not make it a black box."""

import copy
import math
import random

import numpy as np
import pytest
import scipy.signal
from gymnasium.envs.classic_control import PendulumEnv

from fhdp_mpc.compiler.tracing import UntraceableError
from fhdp_mpc.problem.parameters import ParameterLayout
from tests.compiler.tracing_checks import assert_faithful, traced

MATRICES = [np.random.default_rng(0).normal(size=each) for each in [(3, 3), (3, 2), (2, 3), (2, 2)]]


def test_scipy_s_systems():
    system = scipy.signal.StateSpace(*MATRICES)
    plant, lag = system.to_discrete(0.1), scipy.signal.TransferFunction([1], [2, 1])
    assert_faithful(lambda x, u: plant.A @ x + plant.B @ u * plant.dt * lag.den[1])
    assert_faithful(lambda x, u: system.to_discrete(0.2).C @ x)


def test_python_control_s_systems():
    control = pytest.importorskip("control")
    plant = control.ss(*MATRICES).sample(0.1)
    assert_faithful(lambda x, u: plant.A @ x[: plant.nstates] + plant.B @ u * plant.dt)
    assert_faithful(lambda x, u: [*plant.dynamics(0, x, u), *plant.output(0, x, u)])


def test_a_system_cannot_be_changed():
    plant = scipy.signal.StateSpace(*MATRICES)

    def rebinds(x, u):
        plant.A = np.eye(3)

    def writes(x, u):
        plant.A[0, 0] = 7

    for function in (rebinds, writes):
        with pytest.raises(UntraceableError, match=r"changes|outlives"):
            traced(function)
    np.testing.assert_array_equal(plant.A, MATRICES[0])


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_copying_an_object_compiles_the_first_time(duplicate):
    class Plant:
        def __init__(self):
            self.gain, self.idle = 2.0, np.random.default_rng(0)

    plant = Plant()

    def step(x, u):
        twin = duplicate(plant)
        twin.gain *= u[0]
        return twin.gain * x

    assert_faithful(step)


def test_an_env_is_its_own_model():
    env = PendulumEnv()
    env.reset(seed=0)

    def step(x, u):
        twin = copy.copy(env)
        twin.state = x
        reward = twin.step(u)[1]
        return [*twin.state, reward]

    assert_faithful(step, states=2, controls=1)


@pytest.mark.parametrize(
    "unused",
    [
        lambda x: x.astype(np.float32),
        lambda x: np.array([x[0], 1], dtype=np.float32) * 2 + np.float32(x[1]),
        lambda x: math.gamma(3 + x[0] ** 2),
        lambda x: np.random.default_rng(0),
        lambda x: (np.random.RandomState(0), random.Random(0)),
    ],
)
def test_a_value_that_is_never_used(unused):
    assert_faithful(lambda x, u: (unused(x), 2 * x)[1])


def test_float32_that_decides_a_branch_is_used():
    with pytest.raises(UntraceableError, match="float32"):
        traced(lambda x, u: x if np.float32(x[0]) > 0.1 else -x)


def test_a_large_parameter_costs_only_the_entries_that_are_read():
    layout = ParameterLayout({"map": (300, 200), "gain": ()})
    function = lambda x, u, p: p.gain * x + p.map[7, 9]  # noqa: E731
    expression = assert_faithful(function, layout=layout, row=np.arange(60_001.0), ties=False)
    assert len(expression.graph.nodes) < 20
