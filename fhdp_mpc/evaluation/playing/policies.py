"""Policies by name, and one way to call every kind of policy."""

import inspect
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeGuard

import numpy as np
from gymnasium.spaces import Box

from fhdp_mpc.evaluation.environments import Env, plant_of
from fhdp_mpc.evaluation.plants import ChangedPlant
from fhdp_mpc.evaluation.playing import baselines, checkpoints
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.problem import Problem

METHODS = ("spdp", "ddp", "ilqr", "udp", "mppi", "cem", "ensemble", "mpc")
BASELINES = ("zero", "random", "lqr")
ENV_MARK = "{env}"  # in a checkpoint's path, for a comparison on several envs


@dataclass(frozen=True, eq=False)
class Recipe:
    """A policy given by name, to be built beside the env that it plays.

    Attributes:
        kind: One of `METHODS` or `BASELINES`.
        agent_options: For `MPCAgent.from_env`.
    """

    kind: str
    agent_options: Mapping[str, Any] = field(default_factory=dict)

    def build(self, env: Env) -> Any:
        if isinstance(env, ChangedPlant):
            policy = self.build(env.env)
            if self.agent_options.get("model"):  # it would follow the env's values
                _keep_nominal(policy, env)
            return policy
        if self.kind == "zero":
            return baselines.Zero(env)
        if self.kind == "random":
            return baselines.Random(env)
        if self.kind == "lqr":
            return baselines.GoalLQR(env)
        from fhdp_mpc.agent.agent import MPCAgent  # it loads LLVM, which no other policy needs

        method = {} if self.kind == "mpc" else {"method": self.kind}
        return MPCAgent.from_env(env, **{**method, **self.agent_options})


def _keep_nominal(agent: Any, env: ChangedPlant) -> None:
    nominal = agent.parameters
    for name in env.changes.keys() - nominal.keys():
        raise ValueError(
            f"With --model env, the model would follow the plant's {name}, which is none of its "
            f"parameters: {', '.join(nominal) or 'it has none'}. Change one of those."
        )
    agent.set_parameters(**{name: nominal[name] for name in env.changes})


def is_mpc(policy: Any) -> TypeGuard[Recipe]:
    return isinstance(policy, Recipe) and policy.kind in METHODS


def with_options(policy: Any, options: Mapping[str, Any]) -> Any:
    """With more options for `from_env`, if it is an MPC policy that was given by name."""
    if not is_mpc(policy):
        return policy
    return replace(policy, agent_options={**policy.agent_options, **options})


def is_policy_name(text: str) -> bool:
    kind, colon, _ = text.lower().partition(":")
    return kind in (checkpoints.ALGORITHMS if colon else METHODS + BASELINES)


def from_name(text: str) -> Recipe | checkpoints.Trained:
    """What a name such as "spdp" or "sac:PATH" stands for."""
    if not is_policy_name(text):
        known = [*METHODS, *BASELINES, *(f"{name}:PATH" for name in checkpoints.ALGORITHMS)]
        raise ValueError(validation.unknown_name("method or policy", text, known))
    kind, colon, path = text.partition(":")
    return checkpoints.from_checkpoint(kind.lower(), path) if colon else Recipe(kind.lower())


def resolved(policy: Any) -> Any:
    """`policy`, as far as it can be made ready with no env."""
    return from_name(policy) if isinstance(policy, str) else checkpoints.with_statistics(policy)


def prepared(policy: Any, env: Env) -> Any:
    """`policy`, ready to play `env`."""
    policy = resolved(policy)
    if isinstance(policy, Recipe):
        return policy.build(env)
    if isinstance(policy, checkpoints.Trained):
        policy.check_fits(env)
    if isinstance(policy, type) or not (
        callable(policy) or hasattr(policy, "act") or hasattr(policy, "predict")
    ):
        raise TypeError(
            f"{reprlib.repr(policy)} is not a policy. Give an agent, an object with predict, "
            'a function of the observation, or a name such as "spdp".'
        )
    if _gives_controls_for_actions(policy, env):
        raise ValueError(
            "The agent gives physical controls, which this env would scale once more. Make it with "
            "MPCAgent.from_env(env, problem=...), or the env with normalize_actions=False. If its "
            "controls are the env's actions, say so with from_env(env, adapter=Adapter(problem))."
        )
    return policy


def _gives_controls_for_actions(policy: Any, env: Env) -> bool:
    """Whether an agent that was made for no env plays one whose actions are scaled controls."""
    plant = plant_of(env)
    adapter = getattr(policy, "_adapter", None) if is_planner(policy) else None
    if plant is None or adapter is None or adapter.to_action:
        return False
    return any(
        isinstance(space, Box)
        and space.shape == (plant.control_size,)
        and space.is_bounded()
        and not np.allclose(plant.control_bounds, (space.low, space.high))
        for space in (env.action_space, env.unwrapped.action_space)
    )


def name_of(policy: Any) -> str:
    if isinstance(policy, str):
        return policy
    name = getattr(policy, "__name__", type(policy).__name__)
    return "policy" if name == "<lambda>" else name


def is_planner(policy: Any) -> bool:
    """Whether `policy` has the `plan` and `parameters` of an `MPCAgent`."""
    return hasattr(type(policy), "plan") and isinstance(getattr(policy, "problem", None), Problem)


def start_episode(policy: Any, seed: int) -> Callable[[Any], Any]:
    """Reset `policy`, and return its function from an observation to an action."""
    if isinstance(policy, baselines.Random):
        policy.seed(seed)
    if callable(getattr(policy, "reset", None)):
        policy.reset()
    if hasattr(policy, "predict") and not is_planner(policy):
        return _Predictor(policy.predict)
    return getattr(policy, "act", policy)


class _Predictor:
    """Calls Stable-Baselines3's `predict` through one episode, carrying its recurrent state."""

    def __init__(self, predict: Callable[..., Any]) -> None:
        self._predict = predict
        self._keywords = {"state": None, "episode_start": np.array([True]), "deterministic": True}
        declared = inspect.signature(predict).parameters
        takes_any = any(each.kind is each.VAR_KEYWORD for each in declared.values())
        self._accepted = [name for name in self._keywords if takes_any or name in declared]

    def __call__(self, observation: Any) -> Any:
        keywords = {name: self._keywords[name] for name in self._accepted}
        result = self._predict(observation, **keywords)
        action, state = result if isinstance(result, tuple) else (result, None)
        self._keywords.update(state=state, episode_start=np.array([False]))
        # A discrete action comes as an array of no dimensions, which some envs cannot hash.
        return action[()] if isinstance(action, np.ndarray) else action
