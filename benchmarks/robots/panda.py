"""The Panda's reaching problem."""

from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from fhdp_mpc import Problem
from fhdp_mpc.robots import Robot

FINGERS = ["panda_finger_joint1", "panda_finger_joint2"]
TIP = "panda_hand_tcp"
DT, HORIZON = 0.02, 50
POSE = np.array([0, -0.785, 0, -2.356, 0, 1.571, 0.785])
START = np.r_[POSE, np.zeros(7)]
STAGE_WEIGHTS = {"tip": 100.0, "state": 0.1, "control": 0.001}
TERMINAL_WEIGHTS = {"tip": 1e4, "speed": 10.0}


def urdf(name: str = "panda.urdf") -> Path:
    files = metadata.files("example-robot-data") or []
    return next(Path(each.locate()) for each in files if each.name == name)


def targets(count: int, seed: int = 0) -> np.ndarray:
    drawn = np.random.default_rng(seed).uniform(-1, 1, (count - 1, 3))
    return np.vstack([[0.3, 0.5, 0.7], [0.45, 0, 0.5] + drawn * [0.2, 0.45, 0.3]])


def problem(target: np.ndarray, *, all_limits: bool = False, **stepping: Any) -> Problem:
    """With the torque limits, and with `all_limits` those of the joints and speeds too."""
    arm = Robot.load(urdf(), locked=FINGERS)
    holding = arm.gravity(POSE)

    def miss(x, p):
        return np.sum((arm.position(x[:7], TIP) - p.target) ** 2)

    def cost(x, u, p):
        total = STAGE_WEIGHTS["tip"] * miss(x, p)
        total += STAGE_WEIGHTS["state"] * np.sum((x - START) ** 2)
        return DT / 2 * (total + STAGE_WEIGHTS["control"] * np.sum((u - holding) ** 2))

    def terminal_cost(x, p):
        return (
            TERMINAL_WEIGHTS["tip"] * miss(x, p) + TERMINAL_WEIGHTS["speed"] * x[7:] @ x[7:]
        ) / 2

    return arm.problem(
        dt=DT,
        horizon=HORIZON,
        cost=cost,
        terminal_cost=terminal_cost,
        parameters={"target": target},
        **stepping,
        **({} if all_limits else {"state_bounds": None}),
    )
