"""Every built-in adapter's maps compile, and give the env's own numbers."""

import ctypes

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import RescaleAction, RescaleObservation

from fhdp_mpc.adapters.inverse import inverse_of
from fhdp_mpc.adapters.registry import adapter_for
from fhdp_mpc.compiler import machine, seam
from fhdp_mpc.export.maps import compiled_map

ONE = np.float32(1)


def evaluate(compiled, point):
    code = machine.Code(machine.assemble(compiled.text), "kernel")
    points = np.repeat(np.array(point, float), seam.LANES)
    images = np.zeros((compiled.output_size, seam.LANES))
    words = (ctypes.c_int64 * 6)(0, points.ctypes.data, 0, images.ctypes.data, 0, 1)
    seam.KERNEL(code.address)(words)
    return images[:, 0]


@pytest.mark.parametrize(
    "name", ["fhdp_envs:fhdp/Quadcopter-v0", "CartPole-v1", "MountainCar-v0", "Acrobot-v1", None]
)
def test_compiled_maps_agree_with_python(name):
    env = gym.make(name or "Pendulum-v1")
    if name is None:
        env = RescaleObservation(RescaleAction(env, -ONE, ONE), -ONE, ONE)
    adapter, observation = adapter_for(env), env.reset(seed=0)[0]
    n, s = adapter.problem.state_size, adapter.problem.control_size
    to_state = compiled_map("to_state", adapter.to_state, observation.shape, n)
    assert evaluate(to_state, observation) == pytest.approx(adapter.to_state(observation), abs=1e-9)
    to_action = compiled_map("to_action", adapter.to_action, (s,), None)
    assert to_action.is_single == isinstance(env.action_space, gym.spaces.Box)
    for level in (-30, -0.5, 0, 0.4, 0.6):
        control = np.full(s, float(level))
        expected = np.ravel(adapter.to_action(control))
        assert evaluate(to_action, control) == pytest.approx(expected, abs=1e-6)
    inverse = inverse_of(adapter)
    to_control = compiled_map("to_control", inverse, np.shape(adapter.to_action(control)), s)
    assert evaluate(to_control, expected) == pytest.approx(inverse(expected), abs=1e-5)
