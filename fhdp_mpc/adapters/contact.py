"""Gymnasium's MuJoCo walkers and its Pusher: for each a cost, and a simulator to plan on.

A walker's cost is minus its speed, plus the env's control cost, plus squared excesses over ranges
that keep it upright. Nothing here says how to move. docs/gymnasium.md lists every term.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.adapters.budgets import least_budget, spending
from fhdp_mpc.adapters.clipped_speeds import with_true_speeds
from fhdp_mpc.adapters.kinematics import BodyPoint
from fhdp_mpc.adapters.maps import box_action
from fhdp_mpc.adapters.simulated import checked_model
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.methods import checked_method
from fhdp_mpc.solver.samplers import CEM, MPPI, EnsembleDP, Sampling

MOST_STEPS = 6000  # simulated for an action, by default
_EULER = 0  # mjtIntegrator


@dataclass(frozen=True)
class Planning:
    """How an env is planned.

    Attributes:
        hold: Env steps in a stage.
        timestep: Of the Euler steps that the plan is simulated with. None for the env's own.
    """

    method: EnsembleDP
    horizon: int
    hold: int = 1
    timestep: float | None = None

    def options(self, problem: Problem, method: Any) -> dict[str, Any]:
        """For the agent. A method that is only named gets this env's noise and its rollouts."""
        samples, iterations = self.method.samples, self.method.iterations
        draws = {name: getattr(self.method, name) for name in ("noise", "colour", "impatience")}
        named = {
            "ensemble": self.method,
            "mppi": MPPI(samples=samples, **draws),
            "cem": CEM(samples=samples, iterations=iterations, **draws),
        }
        is_named = isinstance(method, str)
        method = checked_method(named.get(method.lower(), method) if is_named else method)
        options = spending(max(MOST_STEPS, least_budget(problem, method)), problem, method)
        if isinstance(method, Sampling):
            options["max_iterations"] = iterations if is_named else method.effort().iterations
        return options | {"method": method, "hold": self.hold}


PLANNING = {
    "HalfCheetah-v5": Planning(
        EnsembleDP(samples=32, iterations=13, noise=0.33, colour=1, damping=0.6, impatience=0),
        horizon=13,
    ),
    "Hopper-v5": Planning(
        EnsembleDP(samples=32, iterations=4, noise=0.2, damping=2, impatience=0.3),
        horizon=26,
        hold=4,
        timestep=0.004,
    ),
    "Walker2d-v5": Planning(
        EnsembleDP(samples=40, iterations=6, noise=0.3, damping=2),
        horizon=16,
        hold=4,
        timestep=0.004,
    ),
    # Newton's steps slow the swimmer, so they are damped until the mean of the best rollouts leads.
    "Swimmer-v5": Planning(
        EnsembleDP(samples=48, iterations=5, noise=0.45, colour=5, damping=10, impatience=0),
        horizon=18,
        hold=2,
        timestep=0.02,
    ),
    "Ant-v5": Planning(
        EnsembleDP(samples=32, iterations=6, noise=0.2, colour=5, damping=2),
        horizon=12,
        timestep=0.00625,
    ),
    "Pusher-v5": Planning(
        EnsembleDP(samples=24, iterations=2, noise=0.3, damping=0.3, impatience=0),
        horizon=10,
        hold=3,
    ),
}


def _beyond(value: Any, low: float = -math.inf, high: float = math.inf) -> Any:
    """The square of the distance from the range."""
    return (value - np.clip(value, low, high)) ** 2


def half_cheetah(env: Any) -> Adapter:
    def posture(x: Array) -> Any:
        return 50 * _beyond(x[1], low=-0.07) + 2 * _beyond(x[2], -0.15, 0.15)

    return _walker(env, "HalfCheetah-v5", (9, 9, 6), posture, ending=lambda x: -1.5 * x[9])


def hopper(env: Any) -> Adapter:
    def posture(x: Array) -> Any:
        speed, height, pitch, thigh, leg, foot = x[:6]
        upright = 40 * _beyond(height, low=1.2) + 50 * pitch**2 + 3000 * _beyond(pitch, -0.12, 0.12)
        straight = 2 * (thigh**2 + leg**2) + 0.3 * foot**2
        return upright + straight + 6 * _beyond(speed, high=2.85)  # any faster, and it trips

    return _walker(env, "Hopper-v5", (6, 6, 3), posture, clips_speeds=True)


def walker(env: Any) -> Adapter:
    def posture(x: Array) -> Any:
        falling = 200 * (_beyond(x[1], low=1.0) + _beyond(x[2], -0.6, 0.6))
        return 20 * _beyond(x[1], 1.15, 1.5) + 8 * _beyond(x[2], -0.1, 0.3) + falling

    return _walker(env, "Walker2d-v5", (9, 9, 6), posture, clips_speeds=True)


def swimmer(env: Any) -> Adapter:
    """Its head swings to and fro, so a plan's progress is that of the centre of mass."""
    model = checked_model(env, 5, 5, 2)
    shares = model.body_mass / model.body_mass.sum()
    parts = [BodyPoint(model, body, model.body_ipos[body]) for body in range(model.nbody)]
    dt = PLANNING["Swimmer-v5"].hold * env.frame_skip * model.opt.timestep

    def ending(x: Array) -> Any:
        pose = np.array([0, 0, *x[2:5]])
        return -sum(share * part(pose)[0] for share, part in zip(shares, parts, strict=True)) / dt

    def posture(x: Array) -> Any:
        return 0.2 * _beyond(x[2], -0.8, 0.8)

    return _walker(env, "Swimmer-v5", (5, 5, 2), posture, ending=ending, unseen=2)


def ant(env: Any) -> Adapter:
    def posture(x: Array) -> Any:
        height = 100 * _beyond(x[2], 0.4, 0.65) + 1000 * _beyond(x[2], 0.3, 0.8)
        return height + 30 * (x[4] ** 2 + x[5] ** 2)

    return _walker(env, "Ant-v5", (15, 14, 8), posture, unseen=2)


def _walker(
    env: Any,
    env_id: str,
    sizes: tuple[int, int, int],
    posture: Callable[[Array], Any],
    *,
    ending: Callable[[Array], Any] = lambda x: 0.0,
    unseen: int = 1,
    clips_speeds: bool = False,
) -> Adapter:
    """The state is (qpos, qvel), but for the `unseen` first entries: see `Treadmill`."""
    from fhdp_mpc.adapters.simulator import Treadmill  # it imports MuJoCo

    simulator = Treadmill(*_coarse(checked_model(env, *sizes), env.frame_skip, env_id), unseen)
    pace, effort = env._forward_reward_weight, env._ctrl_cost_weight
    problem = _problem(
        simulator,
        env_id,
        cost=lambda x, u: posture(x) - pace * x[0] + effort * (u @ u),
        terminal_cost=lambda x: posture(x) - pace * x[0] + pace * ending(x),
    )
    first = 0 if env._exclude_current_positions_from_observation else unseen
    shown = sum(env.observation_structure.values()) - env.observation_structure["skipped_qpos"]
    to_state = partial(_walker_state, shown, first, unseen, *sizes[:2])
    adapter = Adapter(problem, to_state=to_state, to_action=box_action(*problem.control_bounds))
    if clips_speeds:
        return with_true_speeds(adapter, Treadmill(env.model, env.frame_skip, unseen))
    return adapter


def _walker_state(shown: int, first: int, unseen: int, nq: int, nv: int, observation: Any) -> Array:
    seen = validation.vector("observation", observation, shown)[first:][: nq - unseen + nv]
    return np.concatenate([seen[-nv:][:unseen], seen])


def pusher(env: Any) -> Adapter:
    """The env's cost, with the hand drawn to the far side of the object from the goal."""
    from fhdp_mpc.adapters.simulator import Simulator  # it imports MuJoCo

    model = checked_model(env, 11, 11, 7)
    hand, thing, goal = (
        BodyPoint(model, model.body(name).id) for name in ("tips_arm", "object", "goal")
    )
    near, far = env._reward_near_weight, env._reward_dist_weight
    effort = env._reward_control_weight

    def length(vector: Array) -> Any:
        return np.sqrt(vector @ vector + 0.02**2)

    def distances(x: Array) -> Any:
        left = thing(x) - goal(x)
        behind = thing(x) + 0.08 * left * [1, 1, 0] / length(left)
        return far * length(left) + near * length(hand(x) - behind)

    problem = _problem(
        Simulator(*_coarse(model, env.frame_skip, "Pusher-v5"), is_parallel=True),
        "Pusher-v5",
        cost=lambda x, u: distances(x) + effort * (u @ u),
        terminal_cost=lambda x: 20 * distances(x),
    )
    homes = np.concatenate([thing(np.zeros(11)), goal(np.zeros(11))])
    to_state = partial(_pusher_state, homes)
    return Adapter(problem, to_state=to_state, to_action=box_action(*problem.control_bounds))


def _pusher_state(homes: Array, observation: Any) -> Array:
    """The object and the goal slide along y, then x. They are light and damped, so at rest."""
    seen = validation.vector("observation", observation, 23)
    return np.concatenate([seen[:7], (seen[17:] - homes)[[1, 0, 4, 3]], seen[7:14], np.zeros(4)])


def _coarse(model: Any, frame_skip: int, env_id: str) -> tuple[Any, int]:
    """The model to plan on, and how many of its steps make a stage."""
    planning = PLANNING[env_id]
    frames = planning.hold * frame_skip
    if planning.timestep is None:
        return model, frames
    seconds = frames * model.opt.timestep
    coarse, steps = copy.copy(model), max(round(seconds / planning.timestep), 1)
    coarse.opt.integrator, coarse.opt.timestep = _EULER, seconds / steps
    return coarse, steps


def _problem(simulator: Any, env_id: str, **costs: Any) -> Problem:
    if simulator.state.size > simulator.model.nq + simulator.model.nv:
        raise ValueError(
            "This env's MuJoCo model has more state than its observations show, which the "
            'built-in adapter cannot read. Use model="env".'
        )
    return simulator.problem(horizon=PLANNING[env_id].horizon, **costs)
