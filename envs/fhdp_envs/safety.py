"""A wrapper that keeps any policy within a problem's constraints."""

import warnings
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded

from fhdp_envs.parameters import resting_control
from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.constraints import Soft, constraints_of
from fhdp_mpc.problem.costs import state_difference
from fhdp_mpc.problem.parameters import Preview, Schedule
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.settings import BOUNDS
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.solution import Solution, Status

_TOLERANCE = 1e-4  # of a plan's largest excess over a constraint
_ITERATIONS = 100
# In half-ranges of a control. A slope at no distance outweighs the later controls' effort, so that
# a safe control is chosen as it is.
_LATER_EFFORT, _SLOPE, _SAME = 1e-4, 0.05, 1e-5


class SafetyFilter(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Applies the control nearest to the policy's from which the constraints can still be kept.

    `info["filtered"]` says that it stepped in, `info["action"]` is what the env got, and
    `info["safe"]` says that a plan is known that keeps the constraints from there.

    Args:
        env: One env, whose actions are a `Box`.
        problem: The model, the constraints and the horizon; by default the adapter's. Its cost
            is not used.
        adapter: As for `MPCAgent.from_env`.
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        *,
        problem: Problem | None = None,
        adapter: Adapter | None = None,
    ) -> None:
        # These load LLVM, which the envs do without.
        from fhdp_mpc.adapters.registry import bind
        from fhdp_mpc.agent.agent import MPCAgent

        gymnasium.utils.RecordConstructorArgs.__init__(self, problem=problem, adapter=adapter)
        gymnasium.Wrapper.__init__(self, env)
        binding = bind(env, adapter=adapter, problem=problem)
        if binding.options.get("delay"):
            raise ValueError(
                "SafetyFilter needs each action to act at once, but this env has a delay. Leave "
                "that out, or give an adapter whose state holds the actions on their way."
            )
        if binding.options.get("observer"):
            raise ValueError("A safety filter needs the whole state. Leave out the env's observe=.")
        self._adapter = binding.adapter
        self._controls = _Controls(binding.adapter, env.action_space)
        _warn_if_unconstrained(binding.adapter.problem)
        nearest = _nearest_control(binding.adapter.problem, self._controls)
        self._agent = MPCAgent(nearest, method="ilqr", first_iterations=_ITERATIONS, restarts=0)
        self._observation: Any = None
        self._time = 0
        self._last_control: Array | None = None
        # The rest of the last plan that kept the constraints: its states and its controls.
        self._backup: tuple[Array, Array] | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._observation, info = self.env.reset(seed=seed, options=options)
        self._time, self._last_control, self._backup = 0, None, None
        return self._observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if self._observation is None:
            raise ResetNeeded("The env has no state yet. Call reset() first.")
        wanted = self._controls.of(action)
        state = (self._adapter.to_state or np.asarray)(self._observation)
        control, is_safe = self._nearest_safe(state, wanted)
        is_filtered = bool((np.abs(control - wanted) > _SAME * self._controls.half_range).any())
        action = self._controls.to_action(control) if is_filtered else action
        self._observation, reward, terminated, truncated, info = self.env.step(action)
        self._time, self._last_control = self._time + 1, control
        info = info | {"filtered": is_filtered, "safe": is_safe, "action": np.array(action)}
        return self._observation, reward, terminated, truncated, info

    def _nearest_safe(self, state: Any, wanted: Array) -> tuple[Array, bool]:
        plan = self._solve(state, wanted)
        states, controls = plan.states, plan.controls
        is_safe = plan.status is not Status.FAILED and plan.constraint_violation <= _TOLERANCE
        if not is_safe and self._backup is not None:  # a local solver may miss a plan that exists
            drift = state_difference(states[0], self._backup[0][0], self._agent.problem.angles)
            if (np.abs(drift) <= _TOLERANCE * (1 + np.abs(states[0]))).all():
                (states, controls), is_safe = self._backup, True
        self._backup = (states[1:], controls[1:]) if is_safe and len(controls) > 1 else None
        return controls[0], is_safe

    def _solve(self, state: Any, wanted: Array) -> Solution:
        """From cold: an agent's later steps take a broken constraint for a push, and give way."""
        agent, problem = self._agent, self._adapter.problem
        guess = np.tile(self._controls.centre, (problem.horizon, 1))
        if self._backup is not None:
            guess[: len(self._backup[1])] = self._backup[1]
        last = resting_control(problem) if self._last_control is None else self._last_control
        agent.reset(initial_controls=guess, previous_control=last)
        agent.set_parameters(filter_wanted=wanted, **_schedules_from(problem, self._time))
        agent.act(state)
        assert agent.plan is not None
        return agent.plan


def _warn_if_unconstrained(problem: Problem) -> None:
    is_bounded = np.isfinite(problem.state_bounds).any() or problem.rate_bounds is not None
    if not (is_bounded or problem._parts.constraints):
        warnings.warn(
            "SafetyFilter's problem has no constraint, so every action passes. "
            "Give it problem=, with state_bounds or constraints.",
            stacklevel=3,
        )


def _schedules_from(problem: Problem, time: int) -> dict[str, Any]:
    """What is left of each `Schedule` and `Preview` at that step."""

    def rest(value: Any) -> Any:
        is_timed = isinstance(value, Schedule)
        return Schedule(value.rows[min(time, len(value.rows) - 1) :]) if is_timed else value

    changes = {
        name: rest(each) for name, each in problem.parameters.items() if isinstance(each, Schedule)
    }
    for name in BOUNDS:
        sides = problem._parts.arguments[name]  # the attribute has no schedule
        sides = sides.what if isinstance(sides, Soft) else sides
        if sides is not None and any(isinstance(side, Schedule) for side in sides):
            changes[name] = tuple(map(rest, sides))
    return changes


class _Controls:
    """The inverse of an adapter's `to_action`, which must be a straight line."""

    def __init__(self, adapter: Adapter, space: Any) -> None:
        if not isinstance(space, gymnasium.spaces.Box):
            raise ValueError(f"SafetyFilter needs a Box of actions, but this env's are {space}.")
        low, high = self.bounds = adapter.problem.control_bounds
        is_bounded = np.isfinite(high - low)
        self.half_range = np.where(is_bounded & (high > low), (high - low) / 2, 1.0)
        self.centre = np.clip(
            0.0, np.minimum(low + self.half_range, high), np.maximum(high - self.half_range, low)
        )
        self._adapter = adapter
        steps = np.diag(self.half_range / 2)
        self._origin = self._flat(self.centre)
        slopes = np.transpose([self._flat(self.centre + each) - self._origin for each in steps])
        self._inverse = steps @ np.linalg.pinv(slopes)
        other = self.centre - self.half_range / 3
        if not np.allclose(
            (self.of(self.to_action(other)) - other) / self.half_range, 0, atol=1e-4
        ):
            raise ValueError(
                "SafetyFilter needs actions that are the controls, scaled or shifted, and a "
                "range for each control. Put it beneath the wrapper that changes the actions."
            )

    def of(self, action: Any) -> Array:
        offset = validation.vector("action", np.ravel(action), len(self._origin)) - self._origin
        return np.clip(self.centre + self._inverse @ offset, *self.bounds)

    def to_action(self, control: Array) -> Any:
        return (self._adapter.to_action or np.asarray)(control)

    def _flat(self, control: Array) -> Array:
        return np.ravel(self.to_action(control)).astype(float)


def _nearest_control(problem: Problem, controls: _Controls) -> Problem:
    """`problem`, with the distance of the first control from `filter_wanted` for its cost."""
    centre, half_range = controls.centre, controls.half_range

    def distance(x: Array, u: Array, p: Any) -> Any:
        return p.filter_is_first * (u - p.filter_wanted) / half_range

    def cost(x: Array, u: Array, p: Any) -> Any:
        effort = np.sum(((u - centre) / half_range) ** 2) * (1 - p.filter_is_first)
        return (np.sum(distance(x, u, p) ** 2) + _LATER_EFFORT * effort) / 2

    equalities = [
        replace(each.soft, what=each.function.function) if each.soft else each.function.function
        for each in constraints_of("equalities", problem.equalities)
    ]
    own = {"filter_wanted": centre, "filter_is_first": Preview([1.0, 0.0])}
    return replace(
        problem,
        cost=cost,
        terminal_cost=None,
        rate_weight=None,
        equalities=[*equalities, Soft(distance, linear=_SLOPE)],
        parameters={**problem.parameters, **own},  # with the goals, which the model may read
    )
