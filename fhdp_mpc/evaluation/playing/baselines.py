"""The policies that a controller has to beat."""

import copy
from typing import Any

import numpy as np
from gymnasium import spaces

from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.evaluation.environments import Env
from fhdp_mpc.problem.costs import state_difference
from fhdp_mpc.problem.observer import Observer


class Zero:
    """Always action 0, or the nearest that the env allows."""

    def __init__(self, env: Env) -> None:
        space = env.action_space
        self._action: Any
        if isinstance(space, spaces.Box):
            self._action = np.clip(0, space.low, space.high).astype(space.dtype)
        elif isinstance(space, spaces.Discrete):
            self._action = _idle_action(env, space)
        else:
            raise ValueError(
                f"zero needs Box or Discrete actions, and this env has {space}. "
                "Use random, or a function that returns the action that does nothing."
            )

    def __call__(self, observation: Any) -> Any:
        return copy.copy(self._action)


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


class GoalLQR:
    """The linear-quadratic regulator at the goal, clipped to the control limits."""

    def __init__(self, env: Env) -> None:
        from fhdp_mpc.lowering.lqr import goal_regulator  # SciPy is slow to import

        if isinstance(getattr(env.unwrapped, "observer", None), Observer):
            raise ValueError("Leave out the policy lqr: it needs the whole state, and no observe=.")
        self._adapter = _adapter_of(env)
        if self._adapter.to_parameters is not None:
            raise ValueError("Leave out the policy lqr: it has one goal, and this env's moves.")
        self._problem = self._adapter.problem
        try:
            self._regulator = goal_regulator(self._problem)
        except ValueError as error:
            raise ValueError(f"Leave out the policy lqr: this env has none. {error}") from None

    def __call__(self, observation: Any) -> Any:
        regulator, to_state = self._regulator, self._adapter.to_state
        state = np.ravel(to_state(observation) if to_state else observation)
        problem = self._problem
        error = state_difference(state, regulator.goal, problem.angles, problem.quaternions)
        control = regulator.control_goal - regulator.gain @ error
        return _action_for(self._adapter, np.clip(control, *problem.control_bounds))


def _idle_action(env: Env, space: "spaces.Discrete[Any]") -> Any:
    """The action for a control of 0: in MountainCar-v0, action 0 is full throttle to the left."""
    try:
        adapter = _adapter_of(env.unwrapped if env.unwrapped.action_space == space else env)
    except ValueError:
        return int(space.start)
    return _action_for(adapter, np.zeros(adapter.problem.control_size))


def _adapter_of(env: Env) -> Adapter:
    from fhdp_mpc.adapters.registry import adapter_for

    return adapter_for(env)


def _action_for(adapter: Adapter, control: np.ndarray) -> Any:
    return adapter.to_action(control) if adapter.to_action else control
