"""Policies by name, and one way to call every kind of policy."""

import inspect
import reprlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from fhdp_mpc.evaluation.environments import Env, plant_of
from fhdp_mpc.evaluation.plants import ChangedPlant
from fhdp_mpc.evaluation.playing import baselines, checkpoints
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.problem import Problem

METHODS = ("spdp", "ddp", "ilqr", "udp", "mppi", "cem", "ensemble", "mpc")
BASELINES: dict[str, Callable[[Env], Any]] = {
    "zero": baselines.zero,
    "random": baselines.Random,
    "lqr": baselines.lqr,
}


class MPC(NamedTuple):
    """An agent that is built beside the env that it plays, with these options for `from_env`."""

    options: Mapping[str, Any]

    def build(self, env: Env, changes: Mapping[str, Any]) -> Any:
        """`changes` are those of the plant, of which the model must not learn."""
        from fhdp_mpc.agent.agent import MPCAgent  # it loads LLVM, which no other policy needs

        agent = MPCAgent.from_env(env, **self.options)
        if changes and self.options.get("model"):  # it would follow the env's values
            nominal = agent.parameters
            for name in changes.keys() - nominal.keys():
                raise ValueError(
                    f"With --model env, the model would follow the plant's {name}, which is none "
                    f"of its parameters: {', '.join(nominal) or 'it has none'}. Change one."
                )
            agent.set_parameters(**{name: nominal[name] for name in changes})
        return agent


def is_policy_name(text: str) -> bool:
    kind, colon, _ = text.lower().partition(":")
    return kind in (checkpoints.ALGORITHMS if colon else (*METHODS, *BASELINES))


def with_options(
    given: Mapping[str, Any], options: Mapping[str, Any], *, spelled: Callable[[str], str]
) -> dict[str, Any]:
    """Gives those that name an MPC method the options for `from_env` that are not None."""
    options = {name: value for name, value in options.items() if value is not None}
    agents = {
        label: resolved(policy, **options)
        for label, policy in given.items()
        if isinstance(policy, str) and policy.lower() in METHODS
    }
    if options and not agents:
        raise ValueError(
            f"{spelled(next(iter(options)))} is for an MPC policy that is given by name. "
            f"Leave it out, or choose one of {', '.join(METHODS)}."
        )
    return {**given, **agents}


def resolved(policy: Any, **options: Any) -> Any:
    """`policy`, as far as it can be made ready with no env. A baseline stays a name."""
    if not isinstance(policy, str):
        return checkpoints.with_statistics(policy)
    if not is_policy_name(policy):
        known = [*METHODS, *BASELINES, *(f"{name}:PATH" for name in checkpoints.ALGORITHMS)]
        raise ValueError(validation.unknown_name("method or policy", policy, known))
    kind = policy.partition(":")[0].lower()
    if kind in checkpoints.ALGORITHMS:
        return checkpoints.from_checkpoint(kind, policy.partition(":")[2])
    if kind in METHODS:
        return MPC(options if kind == "mpc" else options | {"method": kind})
    return kind


def prepared(policy: Any, env: Env) -> Any:
    """`policy`, ready to play `env`."""
    policy = resolved(policy)
    nominal, changes = (env.env, env.changes) if isinstance(env, ChangedPlant) else (env, {})
    if isinstance(policy, str):
        return BASELINES[policy](nominal)
    if isinstance(policy, MPC):
        return policy.build(nominal, changes)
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
        return _predicting(policy.predict)
    return getattr(policy, "act", policy)


def _predicting(predict: Callable[..., Any]) -> Callable[[Any], Any]:
    """Calls Stable-Baselines3's `predict` through one episode, carrying its recurrent state."""
    keywords = {"state": None, "episode_start": np.array([True]), "deterministic": True}
    declared = inspect.signature(predict).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in declared.values())
    accepted = [name for name in keywords if takes_any or name in declared]

    def act(observation: Any) -> Any:
        result = predict(observation, **{name: keywords[name] for name in accepted})
        action, state = result if isinstance(result, tuple) else (result, None)
        keywords.update(state=state, episode_start=np.array([False]))
        # A discrete action comes as an array of no dimensions, which some envs cannot hash.
        return action[()] if isinstance(action, np.ndarray) else action

    return act
