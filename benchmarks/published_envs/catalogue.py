"""The envs, by package. Each is made as its package's own documentation makes it."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np


@dataclass(frozen=True)
class Entry:
    """
    Attributes:
        steps: Where an episode is cut, unless whole ones are asked for. None for no cut.
        cure: Options of `from_env`, to try if the one line is refused.
    """

    package: str
    make: Callable[[], gym.Env]
    steps: int | None = None
    episodes: int = 1
    cure: dict[str, Any] | None = None


def _by_id(module: str, env_id: str) -> gym.Env:
    importlib.import_module(module)
    return gym.make(env_id, disable_env_checker=True)


def _reactor() -> gym.Env:
    """PC-Gym's quick start, with the scale of the reward that its examples use."""
    import pcgym

    return pcgym.make_env(
        {
            "model": "cstr",
            "N": 100,
            "tsim": 25,
            "SP": {"Ca": [0.85] * 50 + [0.9] * 50},
            "x0": np.array([0.8, 330, 0.8]),
            "a_space": {"low": np.array([295]), "high": np.array([302])},
            "o_space": {"low": np.array([0.7, 300, 0.8]), "high": np.array([1, 350, 0.9])},
            "r_scale": {"Ca": 1e3},
        }
    )


def _motor(env_id: str) -> gym.Env:
    import gym_electric_motor

    return gym_electric_motor.make(env_id)


def _minatar(game: str) -> gym.Env:
    from minatar.gym import BaseEnv

    return BaseEnv(game)


def _entries(package: str, module: str, cuts: dict[str, int | None]) -> dict[str, Entry]:
    return {name: Entry(package, partial(_by_id, module, name), cut) for name, cut in cuts.items()}


_MOTION = ("angle", "position", "velocity", "angular_velocity")


def _bodies(env: Any) -> list[Any]:
    return [[getattr(body, name) for name in _MOTION] for body in (env.agent, env.block)]


def _place_bodies(env: Any, state: list[Any]) -> None:
    for body, values in zip((env.agent, env.block), state, strict=True):
        for name, value in zip(_MOTION, values, strict=True):
            setattr(body, name, value)
        env.space.reindex_shapes_for_body(body)


_PYMUNK = {"get_state": _bodies, "set_state": _place_bodies}
_EMULATOR = {
    "get_state": lambda env: env.ale.cloneState(include_rng=True),
    "set_state": lambda env, state: env.ale.restoreState(state),
}

ENVS = {
    **_entries(
        "gymnasium",
        "gymnasium",
        {
            "Pendulum-v1": None,
            "CartPole-v1": None,
            "MountainCarContinuous-v0": None,
            "MountainCar-v0": None,
            "Acrobot-v1": None,
            "CliffWalking-v1": 30,
            "Taxi-v4": 30,
            "InvertedDoublePendulum-v5": 25,
            "Reacher-v5": None,
            "HalfCheetah-v5": 20,
            "Hopper-v5": 160,
            "Humanoid-v5": 60,
        },
    ),
    "FrozenLake-v1": Entry("gymnasium", partial(_by_id, "gymnasium", "FrozenLake-v1"), episodes=5),
    **_entries(
        "dm_control",
        "shimmy",
        {
            "dm_control/cartpole-swingup-v0": None,
            "dm_control/cheetah-run-v0": None,
            "dm_control/ball_in_cup-catch-v0": 50,
            "dm_control/finger-spin-v0": 40,
            "dm_control/walker-walk-v0": 50,
        },
    ),
    "FetchReach-v4": Entry(
        "gymnasium-robotics",
        partial(_by_id, "gymnasium_robotics", "FetchReach-v4"),
        10,
        episodes=10,
    ),
    **_entries("gymnasium-robotics", "gymnasium_robotics", {"PointMaze_OpenDense-v3": 100}),
    **_entries("highway-env", "highway_env", {"parking-v0": 40, "highway-fast-v0": 15}),
    **_entries("minigrid", "minigrid", {"MiniGrid-Empty-8x8-v0": 40, "MiniGrid-LavaGapS6-v0": 40}),
    "PC-Gym CSTR": Entry("pcgym", _reactor),
    **{
        name: Entry("gym-electric-motor", partial(_motor, name), 25)
        for name in ("Cont-CC-PermExDc-v0", "Finite-CC-PMSM-v0")
    },
    "MinAtar Breakout": Entry("minatar", partial(_minatar, "breakout"), 30),
    **_entries("flappy-bird-gymnasium", "flappy_bird_gymnasium", {"FlappyBird-v0": 60}),
    "gym_pusht/PushT-v0": Entry(
        "gym-pusht", partial(_by_id, "gym_pusht", "gym_pusht/PushT-v0"), 15, cure=_PYMUNK
    ),
    "ALE/Breakout-v5": Entry(
        "ale-py", partial(_by_id, "ale_py", "ALE/Breakout-v5"), 80, cure=_EMULATOR
    ),
}
