"""The three registered envs. Each takes the keywords of `ProblemEnv`."""

import dataclasses
import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from fhdp_envs.problem_env import Observation, ProblemEnv
from fhdp_envs.scenes.cartpole import CartPoleScene
from fhdp_envs.scenes.pendulum import PendulumScene
from fhdp_envs.scenes.quadcopter import QuadcopterScene
from fhdp_mpc.lowering.steps import resting_control, rows_of, scheduled_steps
from fhdp_mpc.models import cartpole, pendulum, quadcopter
from fhdp_mpc.problem.parameters import Parameters
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array

ANGLE_TOLERANCE = 0.2
RAIL_END = 20.0
MAX_TILT = math.radians(80)
PLANNED_TILT = math.radians(50)  # leaves room to recover from a push
MAX_DISTANCE = 20.0

# Discounted at 0.99, a charge at step 150 must outweigh 150 steps at the start, which takes
# (1 − 0.99¹⁵⁰) / (0.01 · 0.99¹⁴⁹) = 348 stage costs.
STAGES_CHARGED = 400


class _TaskEnv(ProblemEnv):
    """A built-in task, where an early end never pays, whatever the goal and the start."""

    def __init__(self, problem: Problem, positive: Iterable[str], options: dict[str, Any]) -> None:
        super().__init__(problem, **options)
        for name in positive:
            if (lowest := rows_of(self.problem, name).min()) <= 0:
                raise ValueError(f"parameters[{name!r}] holds {lowest}. Give values above 0.")

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        self._start = self.state
        return observation, info

    def _termination_charge(self) -> float:
        # The fixed cost covers every default start, so that there the reward is Markov.
        staying = max(
            self.problem.stage_cost(self._start, resting_control(self.problem, time), time=time)
            for time in range(scheduled_steps(self.problem))
        )
        return max(self._termination_cost, STAGES_CHARGED * staying)


class PendulumEnv(_TaskEnv):
    """Swing up a pendulum whose torque is too weak to lift it directly.

    Observation: cos θ, sin θ, ω, with θ = 0 hanging down.
    Action: the torque, where ±1 is ±2.5 N m.
    Reward: −½ (0.3 |x − goal|² + 0.3 u²).
    Start: uniform within ±0.1 of hanging at rest.
    End: truncated after 100 steps of 0.1 s.
    """

    state_names = ("angle (rad)", "rate (rad/s)")
    control_names = ("torque (N m)",)
    _scene = PendulumScene

    def __init__(self, **options: Any) -> None:
        task = {"initial_state": partial(_uniform, [0.1] * 2), "success": _pendulum_at_goal}
        super().__init__(pendulum.task(), ("mass", "length"), task | options)


class CartPoleEnv(_TaskEnv):
    """Swing up a pole by pushing its cart.

    Observation: position, cos θ, sin θ, velocity, ω, with θ = 0 hanging down.
    Action: the force, where ±1 is ±30 N.
    Reward: minus the stage cost of `fhdp_mpc.models.cartpole.task()`.
    Start: uniform within ±0.1 of hanging at rest.
    End: terminated beyond ±20 m, at a cost of 20 000; truncated after 150 steps of 0.1 s.
    """

    state_names = ("cart (m)", "pole (rad)", "cart speed (m/s)", "pole rate (rad/s)")
    control_names = ("force (N)",)
    _scene = CartPoleScene

    def __init__(self, **options: Any) -> None:
        task = {
            "initial_state": partial(_uniform, [0.1] * 4),
            "terminate": _off_the_rail,
            "termination_cost": 20_000,
            "success": _cartpole_at_goal,
        }
        positive = ("cart_mass", "pole_mass", "pole_length")
        super().__init__(cartpole.task(), positive, task | options)


class QuadcopterEnv(_TaskEnv):
    """Fly a quadcopter to a point and hover there.

    Observation: position (3), velocity (3), roll, pitch, cos yaw, sin yaw, body rates (3).
    Action: thrust and three torques. Zero hovers.
    Reward: minus the stage cost of `fhdp_mpc.models.quadcopter.task()`.
    Start: the position uniform within ±1 m, the rest within ±0.1.
    End: terminated beyond 80° of roll or pitch, or 20 m from the goal, at a cost of 6000;
        truncated after 150 steps of 0.05 s.
    """

    metadata = ProblemEnv.metadata | {"render_fps": 20}
    state_names = (
        *(f"position (m): {axis}" for axis in "xyz"),
        *(f"velocity (m/s): {axis}" for axis in "xyz"),
        *(f"attitude (rad): {angle}" for angle in ("roll", "pitch", "yaw")),
        *(f"body rate (rad/s): {axis}" for axis in "pqr"),
    )
    control_names = (
        "thrust (N)",
        *(f"tilt torque (N m): {axis}" for axis in "xy"),
        "yaw torque (N m)",
    )
    _scene = QuadcopterScene

    def __init__(self, **options: Any) -> None:
        task = {
            "initial_state": partial(_uniform, [1.0] * 3 + [0.1] * 9),
            "terminate": _tipped_or_lost,
            "termination_cost": 6000,
            "success": _quadcopter_at_goal,
        }
        super().__init__(quadcopter.task(), ("mass", "inertia"), task | options)
        # The reward says nothing of tipping over, so the planner has to be told.
        tilt = np.full(self.problem.state_size, np.inf)
        tilt[6:8] = PLANNED_TILT
        planned = self.adapter.problem.replace(state_bounds=(-tilt, tilt))
        self.adapter = dataclasses.replace(self.adapter, problem=planned)


def _uniform(half_widths: list[float], rng: np.random.Generator) -> Array:
    return rng.uniform(np.negative(half_widths), half_widths)


def _aligned(angle: float, goal: float) -> bool:
    return abs(math.remainder(angle - goal, math.tau)) <= ANGLE_TOLERANCE


def _pendulum_at_goal(x: Array, p: Parameters) -> bool:
    return _aligned(x[0], p.goal[0])


def _cartpole_at_goal(x: Array, p: Parameters) -> bool:
    return _aligned(x[1], p.goal[1]) and abs(x[0] - p.goal[0]) <= 1.0


def _off_the_rail(x: Array) -> bool:
    return abs(x[0]) > RAIL_END


def _quadcopter_at_goal(x: Array, p: Parameters) -> bool:
    return math.dist(x[:3], p.goal[:3]) <= 0.5 and all(map(_aligned, x[6:9], p.goal[6:9]))


def _tipped_or_lost(x: Array, p: Parameters) -> bool:
    return max(abs(x[6]), abs(x[7])) > MAX_TILT or math.dist(x[:3], p.goal[:3]) > MAX_DISTANCE
