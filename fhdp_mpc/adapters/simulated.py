"""Gymnasium's MuJoCo envs. The simulator is the model, and the state is its (qpos, qvel)."""

import math
from functools import partial
from typing import Any

import numpy as np

from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.adapters.maps import box_action, entries, whole_state
from fhdp_mpc.problem.costs import QuadraticCost
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array

# The LQR's cost-to-go stands for the rest of the episode, so a few steps are enough.
_BALANCING_HORIZON = 3
_CURE = "Pass adapter=Adapter(problem, to_state=..., to_action=...)."


def inverted_pendulum(env: Any) -> Adapter:
    cost = QuadraticCost(terminal_weight="lqr")
    problem = _problem(_simulator(env, joints=2, motors=1), cost=cost, horizon=_BALANCING_HORIZON)
    return Adapter(
        problem, to_state=partial(whole_state, 4), to_action=box_action(*problem.control_bounds)
    )


def inverted_double_pendulum(env: Any) -> Adapter:
    cost = QuadraticCost(terminal_weight="lqr")
    problem = _problem(
        _simulator(env, joints=3, motors=1), cost=cost, horizon=_BALANCING_HORIZON, angles=[1, 2]
    )
    return Adapter(
        problem, to_state=_double_pendulum_state, to_action=box_action(*problem.control_bounds)
    )


def _double_pendulum_state(observation: Any) -> Array:
    """Exact while the speeds are below 10, where the env clips them."""
    position, sin_1, sin_2, cos_1, cos_2, *speeds, _ = entries(observation, 9)
    return np.array([position, math.atan2(sin_1, cos_1), math.atan2(sin_2, cos_2), *speeds])


def reacher(env: Any) -> Adapter:
    """The cost is minus the env's reward, with the tip of the distance's cone rounded off."""
    simulator = _simulator(env, joints=4, motors=2)
    upper, lower = _arm_lengths(simulator)
    distance_weight, control_weight = env._reward_dist_weight, env._reward_control_weight

    def distance(x: Array) -> Any:
        across, up = _offset(upper, lower, x)
        return distance_weight * np.sqrt(across**2 + up**2 + 0.01**2)

    problem = _problem(
        simulator,
        cost=lambda x, u: distance(x) + control_weight * (u @ u),
        terminal_cost=lambda x: 4 * distance(x),
        horizon=20,
        angles=[0],
    )
    return Adapter(problem, to_state=_reacher_state, to_action=box_action(*problem.control_bounds))


def _offset(upper: float, lower: float, x: Array) -> Any:
    """From the target to the fingertip."""
    return (
        upper * np.cos(x[0]) + lower * np.cos(x[0] + x[1]) - x[2],
        upper * np.sin(x[0]) + lower * np.sin(x[0] + x[1]) - x[3],
    )


def _arm_lengths(simulator: Any) -> tuple[float, float]:
    """Measured on the model, which may come from a file of the user's."""
    straight, folded = (
        float(simulator.body_position("fingertip", [0, elbow, 0, 0])[0]) for elbow in (0, np.pi)
    )
    upper, lower = (straight + folded) / 2, (straight - folded) / 2
    pose = np.array([0.7, -1.1, 0.05, 0.15])
    offset = simulator.body_position("fingertip", pose) - simulator.body_position("target", pose)
    if not np.allclose(offset[:2], _offset(upper, lower, pose)):
        raise ValueError(
            "The built-in adapter is for a flat arm of two links that turns about the origin, "
            f"but this env's MuJoCo model is laid out otherwise. {_CURE}"
        )
    return upper, lower


def _reacher_state(observation: Any) -> Array:
    """The target is part of the state: it sits on two joints of its own, at rest."""
    cos_1, cos_2, sin_1, sin_2, *target_and_rates, _, _ = entries(observation, 10)
    return np.array([math.atan2(sin_1, cos_1), math.atan2(sin_2, cos_2), *target_and_rates, 0, 0])


def _simulator(env: Any, *, joints: int, motors: int) -> Any:
    from fhdp_mpc.adapters.simulator import Simulator  # it imports MuJoCo

    model = env.model
    if (model.nq, model.nv, model.nu, model.na) != (joints, joints, motors, 0):
        raise ValueError(
            f"The built-in adapter is for a MuJoCo model with nq = nv = {joints}, nu = {motors} "
            f"and na = 0, but this env's has nq = {model.nq}, nv = {model.nv}, nu = {model.nu} "
            f"and na = {model.na}. {_CURE}"
        )
    return Simulator(model, env.frame_skip)


def _problem(simulator: Any, **task: Any) -> Problem:
    model = simulator.model
    return Problem(
        dynamics=simulator,
        vectorized=True,
        state_size=model.nq + model.nv,
        control_size=model.nu,
        control_bounds=tuple(model.actuator_ctrlrange.T),
        dt=model.opt.timestep * simulator.frame_skip,
        **task,
    )
