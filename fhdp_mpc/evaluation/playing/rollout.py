"""Playing one episode and recording it."""

import secrets
import time
import warnings
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from fhdp_mpc.evaluation import environments
from fhdp_mpc.evaluation.environments import Env, to_array
from fhdp_mpc.evaluation.pictures import overlay
from fhdp_mpc.evaluation.playing import policies
from fhdp_mpc.evaluation.playing.progress import Bars
from fhdp_mpc.evaluation.record import Rollout
from fhdp_mpc.lowering.steps import parameters_at
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.parameters import Schedule, holds_networks
from fhdp_mpc.problem.problem import GOALS, Problem

ENDLESS_STEPS = 1000
SECONDS_OF_A_LONG_EPISODE = 2.0

Columns = defaultdict[str, list[Any]]


def rollout(
    env: Env,
    policy: Any,
    *,
    seed: int | None = None,
    max_steps: int | None = None,
    name: str | None = None,
    progress: bool = True,
) -> Rollout:
    """Reset `env` and `policy`, and play one episode.

    Args:
        env: One Gymnasium env. If it is a `ProblemEnv` that renders, it shows the agent's plan.
        policy: An agent, anything with Stable-Baselines3's `predict`, a function of the
            observation, or a name such as "spdp", "lqr" or "sac:PATH".
        seed: For `env.reset`. By default one is drawn, and kept in the result.
        max_steps: Stop here, if the env has not ended the episode by then.
        name: What videos and plots call the policy.
        progress: Whether a long episode shows a progress bar, where there is a terminal.
    """
    if not isinstance(env, gym.Env):
        raise TypeError(f"env must be one Gymnasium env, not {env!r}. Make it with gym.make(...).")
    seed = secrets.randbits(31) if seed is None else seed
    seed = validation.whole_number("seed", seed, minimum=0)
    if max_steps is not None:
        max_steps = validation.whole_number("max_steps", max_steps, minimum=1)
    name = policies.name_of(policy) if name is None else str(name)
    policy = policies.prepared(policy, env)
    return play(env, policy, seed=seed, name=name, max_steps=max_steps, bars=Bars(progress))


def play(
    env: Env,
    policy: Any,
    *,
    seed: int,
    name: str,
    max_steps: int | None = None,
    keep_plans: bool = True,
    bars: Bars | None = None,
) -> Rollout:
    """`rollout`, for checked arguments. Without `keep_plans` it costs little but the steps."""
    plant = environments.plant_of(env)
    keep_plans = keep_plans and policies.is_planner(policy)
    drawn = plant is not None and env.render_mode is not None
    time_limit = environments.time_limit(env)
    # A `ProblemEnv` goes on for ever, unless it has a window that can be closed.
    capped = not (max_steps or time_limit or plant is None or env.render_mode == "human")
    max_steps = ENDLESS_STEPS if capped else max_steps
    columns: Columns = defaultdict(list)
    parameters: Columns = defaultdict(list)

    act = policies.start_episode(policy, seed)
    observation, info = env.reset(seed=seed)
    terminated = truncated = False
    total = min(filter(None, (max_steps, time_limit)), default=None)
    with (bars or Bars(False)).counting("Steps", total, after=SECONDS_OF_A_LONG_EPISODE) as advance:
        while True:
            columns["observations"].append(to_array(env.observation_space, observation))
            if plant is not None:
                columns["states"].append(info["state"])
            if terminated or truncated or len(columns["rewards"]) == max_steps:
                break

            started = time.perf_counter()
            action = act(observation)
            step_time = time.perf_counter() - started

            columns["step_times"].append(step_time)
            columns["actions"].append(to_array(env.action_space, action))
            if keep_plans:
                _note_plan(policy, columns, parameters)
            if drawn:
                plan = policy.plan if keep_plans else None
                overlay.show(env, name, step_time, plan and plan.states, plan and plan.deviations)
            observation, reward, terminated, truncated, info = env.step(action)
            columns["rewards"].append(np.asarray(reward, float).item())  # some give shape (1,)
            if plant is not None:
                columns["controls"].append(info["control"])
            advance()

    if capped and not (terminated or truncated):
        warnings.warn(
            f"The env has no time limit, so the episode was stopped after {ENDLESS_STEPS} steps. "
            "Wrap it in gymnasium.wrappers.TimeLimit, or pass max_steps to rollout.",
            stacklevel=3,
        )
    if totals := columns.pop("terms", None):
        columns["term_names"] = names = list({name: None for row in totals for name in row})
        columns["plan_terms"] = [[row.get(name, 0.0) for name in names] for row in totals]
    arrays: dict[str, Any] = {column: np.array(rows) for column, rows in columns.items()}
    env_id, env_kwargs = environments.describe(env)
    return Rollout(
        **arrays,
        **_setting(env, plant, len(columns["observations"])),
        terminated=bool(terminated),
        success=None if info.get("is_success") is None else bool(info["is_success"]),
        policy=name,
        seed=seed,
        env_id=env_id,
        env_kwargs=env_kwargs,
        dt=environments.seconds_per_step(env),
        estimates=_changed(parameters, len(arrays["rewards"])),
    )


def _note_plan(agent: Any, columns: Columns, parameters: Columns) -> None:
    plan = agent.plan
    columns["plans"].append(plan.states)
    columns["plan_costs"].append(plan.cost)
    if isinstance(agent.problem.cost, Mapping):
        columns["terms"].append({name: each.sum() for name, each in plan.cost_terms.items()})
    columns["statuses"].append(plan.status.name)
    columns["iterations"].append(plan.iterations)
    columns["constraint_violations"].append(plan.constraint_violation)
    if getattr(agent, "risk", None):  # a plan that has failed has no spread
        unknown = np.full_like(plan.states, np.nan)
        columns["plan_deviations"].append(unknown if plan.deviations is None else plan.deviations)
    if (error := getattr(agent, "prediction_error", None)) is not None:
        columns["prediction_errors"].append(error)
    if (covariance := getattr(agent, "state_covariance", None)) is not None:
        columns["state_estimates"].append(agent.state)
        columns["state_deviations"].append(np.sqrt(np.diag(covariance)))
    for name, value in agent.parameters.items():
        if name not in GOALS and not (isinstance(value, Schedule) or holds_networks(value)):
            parameters[name].append(np.array(value))


def _changed(parameters: Columns, steps: int) -> dict[str, np.ndarray]:
    """One that was a forecast at some step has no row there, and is left out."""
    histories = {name: np.array(rows) for name, rows in parameters.items() if len(rows) == steps}
    return {name: rows for name, rows in histories.items() if (rows != rows[0]).any()}


def _setting(env: Env, plant: Problem | None, moments: int) -> dict[str, Any]:
    """What plots draw the episode against."""
    if plant is None:
        space = env.action_space
        if not isinstance(space, gym.spaces.Box):
            return {}
        return {"limits": np.array([space.low.ravel(), space.high.ravel()], dtype=float)}
    setting = {"limits": np.array(plant.control_bounds), "angles": plant.angles}
    setting["state_names"], setting["control_names"] = environments.names_in(env)
    if "goal" in plant.parameters:
        goals = np.array([parameters_at(plant, step).goal for step in range(moments)])
        if goals.shape[1:] == (plant.state_size,):  # else it is a parameter of the user's own
            setting["goals"] = goals
    return setting
