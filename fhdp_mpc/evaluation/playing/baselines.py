"""The policies that a controller has to beat."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from fhdp_mpc.evaluation.environments import Env
from fhdp_mpc.problem.costs import state_difference
from fhdp_mpc.problem.observer import Observer


def zero(env: Env) -> Callable[[Any], Any]:
    """Always action 0, or the nearest that the env allows."""
    space = env.action_space
    if isinstance(space, spaces.Box):
        action = np.clip(0, space.low, space.high).astype(space.dtype)
        return lambda _: action.copy()
    if not isinstance(space, spaces.Discrete):
        raise ValueError(
            f"zero needs Box or Discrete actions, and this env has {space}. "
            "Use random, or a function that returns the action that does nothing."
        )
    from fhdp_mpc.adapters.registry import adapter_for

    try:
        adapter = adapter_for(env.unwrapped if env.unwrapped.action_space == space else env)
    except ValueError:
        return lambda _: int(space.start)
    # The action for a control of 0: in MountainCar-v0, action 0 is full throttle to the left.
    return lambda _: (adapter.to_action or np.asarray)(np.zeros(adapter.problem.control_size))


class Random:
    """Samples of the action space, the same ones for the same episode seed."""

    def __init__(self, env: Env) -> None:
        self._space = copy.deepcopy(env.action_space)

    def seed(self, episode_seed: int) -> None:
        # The env's own seed would repeat the env's noise in the actions.
        (stream,) = np.random.SeedSequence(episode_seed).spawn(1)
        self._space.seed(int(stream.generate_state(1)[0]))

    def __call__(self, observation: Any) -> Any:
        return self._space.sample()


def lqr(env: Env) -> Callable[[Any], Any]:
    """The linear-quadratic regulator at the goal, clipped to the control limits."""
    from fhdp_mpc.adapters.registry import adapter_for
    from fhdp_mpc.lowering.lqr import goal_regulator  # SciPy is slow to import

    if isinstance(getattr(env.unwrapped, "observer", None), Observer):
        raise ValueError("Leave out the policy lqr: it needs the whole state, and no observe=.")
    adapter = adapter_for(env)
    if adapter.to_parameters is not None:
        raise ValueError("Leave out the policy lqr: it has one goal, and this env's moves.")
    problem = adapter.problem
    try:
        regulator = goal_regulator(problem)
    except ValueError as error:
        raise ValueError(f"Leave out the policy lqr: this env has none. {error}") from None

    def act(observation: Any) -> Any:
        state = np.ravel((adapter.to_state or np.asarray)(observation))
        error = state_difference(state, regulator.goal, problem.angles, problem.quaternions)
        control = regulator.control_goal - regulator.gain @ error
        return (adapter.to_action or np.asarray)(np.clip(control, *problem.control_bounds))

    return act
