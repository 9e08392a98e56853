"""Gymnasium's MuJoCo envs with no contact. The state is the simulator's own.

The model is the compiled robot, or the simulator if a user's file has more than that can follow.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.adapters.clipped_speeds import with_true_speeds
from fhdp_mpc.adapters.compiled_robot import compiled_problem
from fhdp_mpc.adapters.kinematics import BodyPoint
from fhdp_mpc.adapters.maps import box_action, entries, whole_state
from fhdp_mpc.problem.costs import QuadraticCost, state_difference
from fhdp_mpc.problem.validation import Array

# The LQR's cost-to-go stands for the rest of the episode, so a few steps are enough.
_BALANCING_HORIZON = 3
_FLOAT32_SLACK = 1e-4
_UNOBSERVED = (
    "This MuJoCo model has more state than its observations show, so the agent reads the env "
    "that it was made from"
)
_CURE = "Pass adapter=Adapter(problem, to_state=..., to_action=...)."


def inverted_pendulum(env: Any) -> Adapter:
    simulator, cost = _simulator(env, joints=2, motors=1), QuadraticCost(terminal_weight="lqr")
    return _adapter(env, simulator, partial(whole_state, 4), cost=cost, horizon=_BALANCING_HORIZON)


def inverted_double_pendulum(env: Any) -> Adapter:
    simulator = _simulator(env, joints=3, motors=1)
    adapter = _adapter(
        env,
        simulator,
        _double_pendulum_state,
        cost=QuadraticCost(terminal_weight="lqr"),
        horizon=_BALANCING_HORIZON,
        angles=[1, 2],
    )
    return with_true_speeds(adapter, simulator)


def _double_pendulum_state(observation: Any) -> Array:
    position, sin_1, sin_2, cos_1, cos_2, *speeds, _ = entries(observation, 9)
    return np.array([position, math.atan2(sin_1, cos_1), math.atan2(sin_2, cos_2), *speeds])


def reacher(env: Any) -> Adapter:
    """The cost is minus the env's reward, with the tip of the distance's cone rounded off."""
    simulator = _simulator(env, joints=4, motors=2)
    upper, lower = _arm_lengths(simulator.model)
    distance_weight, control_weight = env._reward_dist_weight, env._reward_control_weight

    def distance(x: Array) -> Any:
        across, up = _offset(upper, lower, x)
        return distance_weight * np.sqrt(across**2 + up**2 + 0.01**2)

    return _adapter(
        env,
        simulator,
        _reacher_state,
        cost=lambda x, u: distance(x) + control_weight * (u @ u),
        terminal_cost=lambda x: 4 * distance(x),
        horizon=20,
        angles=[0],
    )


def _offset(upper: float, lower: float, x: Array) -> Any:
    """From the target to the fingertip."""
    return (
        upper * np.cos(x[0]) + lower * np.cos(x[0] + x[1]) - x[2],
        upper * np.sin(x[0]) + lower * np.sin(x[0] + x[1]) - x[3],
    )


def _arm_lengths(model: Any) -> tuple[float, float]:
    """Measured on the model, which may come from a file of the user's."""
    tip, target = (BodyPoint(model, model.body(name).id) for name in ("fingertip", "target"))
    straight, folded = (float(tip(np.array([0, elbow, 0, 0]))[0]) for elbow in (0, np.pi))
    upper, lower = (straight + folded) / 2, (straight - folded) / 2
    pose = np.array([0.7, -1.1, 0.05, 0.15])
    if not np.allclose((tip(pose) - target(pose))[:2], _offset(upper, lower, pose)):
        raise ValueError(
            "The built-in adapter is for a flat arm of two links that turns about the origin, "
            f"but this env's MuJoCo model is laid out otherwise. {_CURE}"
        )
    return upper, lower


def _reacher_state(observation: Any) -> Array:
    """The target is part of the state: it sits on two joints of its own, at rest."""
    cos_1, cos_2, sin_1, sin_2, *target_and_rates, _, _ = entries(observation, 10)
    return np.array([math.atan2(sin_1, cos_1), math.atan2(sin_2, cos_2), *target_and_rates, 0, 0])


def checked_model(env: Any, nq: int, nv: int, nu: int) -> Any:
    model = env.model
    if (model.nq, model.nv, model.nu) != (nq, nv, nu):
        joints = f"nq = nv = {nq}" if nq == nv else f"nq = {nq}, nv = {nv}"
        raise ValueError(
            f"The built-in adapter is for a MuJoCo model with {joints} and nu = {nu}, but this "
            f"env's has nq = {model.nq}, nv = {model.nv} and nu = {model.nu}. {_CURE}"
        )
    return model


def _simulator(env: Any, *, joints: int, motors: int) -> Any:
    from fhdp_mpc.adapters.simulator import Simulator  # it imports MuJoCo

    model = checked_model(env, joints, joints, motors)
    simulator = Simulator(model, env.frame_skip)
    if model.nmocap:  # a simulation puts each such body where its model has it
        bodies = np.flatnonzero(model.body_mocapid >= 0)
        positions, turns = env.shared_part("data", lambda data: (data.mocap_pos, data.mocap_quat))
        simulator.model.body_pos[bodies], simulator.model.body_quat[bodies] = positions, turns
    return simulator


def _adapter(env: Any, simulator: Any, to_state: Callable[[Any], Array], **task: Any) -> Adapter:
    """`to_state` gives (qpos, qvel)."""
    model = simulator.model
    problem = compiled_problem(simulator, **task) or simulator.problem(**task)
    if problem.state_size > model.nq + model.nv:
        to_state = _WithUnobserved(to_state, simulator.state, env.live("data"), problem.angles)
    return Adapter(problem, to_state=to_state, to_action=box_action(*problem.control_bounds))


class _WithUnobserved:
    """Adds what no observation shows, such as `act`, from the live env that is in that pose."""

    def __init__(self, observed: Any, state: Any, live: list[Any] | None, angles: Any) -> None:
        if live is None:
            raise ValueError(
                f"{_UNOBSERVED}, which runs in another process. Use a sync vector env."
            )
        self._observed, self._state, self._live, self._angles = observed, state, live, angles

    def __call__(self, observation: Any) -> Array:
        seen, joints = self._observed(observation), len(self._live[0].qpos)
        gaps = [state_difference(seen[:joints], data.qpos, self._angles) for data in self._live]
        nearest = int(np.abs(gaps).max(axis=1).argmin())
        if not np.allclose(gaps[nearest], 0, atol=_FLOAT32_SLACK):
            raise ValueError(
                f"{_UNOBSERVED}, but this observation is not that env's latest. Make an agent "
                "for each env with from_env, and pass it each observation as it comes."
            )
        return np.append(seen, self._state.read(self._live[nearest])[len(seen) :])

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"{_UNOBSERVED}, so it cannot be copied or pickled. Call from_env again.")
