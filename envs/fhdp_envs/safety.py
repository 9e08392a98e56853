"""A wrapper that keeps any policy within a problem's constraints."""

import warnings
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded

from fhdp_envs.filtering.controls import Controls
from fhdp_envs.filtering.limits import MARGIN, Limits
from fhdp_envs.problem_env import ProblemEnv
from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.lowering.steps import resting_control
from fhdp_mpc.problem.constraints import Soft
from fhdp_mpc.problem.costs import state_difference
from fhdp_mpc.problem.errors import BlackBoxWarning
from fhdp_mpc.problem.parameters import Preview, Stages
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.settings import BOUNDS
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.storage.pickles import Stored

_ITERATIONS = 100
_TOLERANCE = 1e-7  # the solver's, which keeps its excesses well within the margin
# In half-ranges of a control. A slope at no distance outweighs the later controls' effort, so that
# a safe control is chosen as it is.
_LATER_EFFORT, _SLOPE, _SAME = 1e-4, 0.05, 1e-5


class _Plan(NamedTuple):
    """`merit` is what `Limits.judge` says of it."""

    merit: tuple[bool, bool]
    states: Array
    controls: Array


_Controls = SimpleNamespace  # pickles of format 2 name it


class SafetyFilter(
    Stored, gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs
):
    """Applies the control nearest to the policy's from which the constraints can still be kept.

    `info["filtered"]` says that it stepped in, `info["action"]` is what the env got, and
    `info["safe"]` says that the step kept the constraints, and that a plan goes on keeping them.

    Args:
        env: One env, whose actions are a `Box`.
        problem: The model, the constraints and the horizon; by default the adapter's. Its cost
            is not used.
        adapter: As for `MPCAgent.from_env`.
        risk, process_noise: As for `MPCAgent`. Plans then keep a margin for the noise.
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        *,
        problem: Problem | None = None,
        adapter: Adapter | None = None,
        risk: float | None = None,
        process_noise: Any = None,
    ) -> None:
        from fhdp_mpc.adapters.registry import bind  # it loads LLVM, which the envs do without

        noise = {"risk": risk, "process_noise": process_noise}
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, problem=problem, adapter=adapter, **noise
        )
        gymnasium.Wrapper.__init__(self, env)
        binding = bind(env, adapter=adapter, problem=problem)
        _check_acts_at_once(env, binding.options)
        if binding.adapter.to_parameters is not None:
            raise ValueError(
                "SafetyFilter keeps to fixed parameters. Give it an adapter with no to_parameters, "
                "and put what moves in the state."
            )
        envs_own = bind(env, noise, adapter=adapter)
        noise = _risk_options(binding.adapter, envs_own.options)
        self._set_up(binding.adapter, envs_own.adapter, env.action_space, noise)
        if self._limits.is_empty:
            raise ValueError(
                "SafetyFilter's problem has no constraint, so every action would pass. Give it "
                "problem=, with state_bounds, constraints, or control_bounds within the env's."
            )
        # The state behind the observations, where the adapter's states are the env's.
        self._knows_truth = adapter is None and isinstance(env.unwrapped, ProblemEnv)

    def _set_up(
        self, adapter: Adapter, envs_adapter: Adapter, actions: Any, noise: Any = None
    ) -> None:
        self._noise: dict[str, Any] = noise or {}
        self._adapter, self._envs_adapter, problem = adapter, envs_adapter, adapter.problem
        self._controls = Controls(envs_adapter, problem, actions)
        self._limits = Limits(problem, self._controls)
        self._agent: Any = None
        self._state: Array | None = None
        self._time = 0
        self._last_control = resting_control(problem)
        self._backup: _Plan | None = None  # the rest of the last plan that kept the limits

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._time, self._backup = 0, None
        self._last_control = resting_control(self._adapter.problem)
        self._start_from(state := self._observed(observation, self._truth(None)))
        is_safe = self._nearest_safe(state, self._controls.centre).merit[0]
        idle = np.zeros(self.action_space.shape or (), self.action_space.dtype)
        return observation, info | {"filtered": False, "safe": is_safe, "action": idle}

    def _start_from(self, state: Array) -> None:
        problem, controls, self._state = self._adapter.problem, self._controls, state
        self._limits.sizes.clear()
        for control in (controls.centre + side * controls.half_range for side in (-1, 1)):
            following = problem.step(state, control)
            self._limits.measure((state, control, following), 0)
            self._limits.measure((following, control, problem.step(following, control)), 0)
        if self._agent is None:  # only now is the number of each function's rows known
            self._agent = _planner(self._limits, controls, self._noise)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if (state := self._state) is None:
            raise ResetNeeded("The env has no state yet. Call reset() first.")
        wanted, time, before = self._controls.of(action), self._time, self._truth(state)
        plan = self._nearest_safe(state, np.clip(wanted, *self._controls.reach))
        is_filtered = not self._passes(state, wanted, plan)
        control = plan.controls[0] if is_filtered else wanted
        action = self._controls.to_action(control) if is_filtered else action
        observation, reward, terminated, truncated, info = self.env.step(action)

        self._state = self._observed(observation, self._truth(plan.states[1]))
        taken = before, control, self._truth(self._state)
        is_safe = plan.merit[0] and self._limits.are_kept(taken, time)
        is_safe = is_safe and self._limits.allow(control, self._last_control, time)
        self._limits.measure((state, control, self._state), time)
        self._time, self._last_control = time + 1, control
        rest = _Plan(plan.merit, plan.states[1:], plan.controls[1:])
        self._backup = rest if plan.merit[0] and len(rest.controls) else None
        action = np.array(action, self.action_space.dtype)
        info = info | {"filtered": is_filtered, "safe": is_safe, "action": action}
        return observation, reward, terminated, truncated, info

    def _truth(self, otherwise: Any) -> Any:
        """It judges a step and counts an angle's turns. Plans start from the observation."""
        plant: Any = self.env.unwrapped
        return plant.state if self._knows_truth else otherwise

    def _observed(self, observation: Any, near: Array | None) -> Array:
        """With each angle on the turn that is nearest to `near`, since limits are not periodic."""
        state = np.ravel((self._adapter.to_state or np.asarray)(observation)).astype(float)
        if near is not None and (angles := list(self._adapter.problem.angles)):
            state[angles] = (near + state_difference(state, near, angles))[angles]
        return state

    def _passes(self, state: Array, wanted: Array, plan: _Plan) -> bool:
        """Whether a control is all but the plan's, and does as well."""
        near = _SAME * self._controls.half_range + 2 * self._controls.rounding
        if (np.abs(plan.controls[0] - wanted) > near).any():
            return False
        if not self._limits.allow(wanted, self._last_control, self._time):
            return False
        following = self._adapter.problem.step(state, wanted, time=self._time)
        step = state, wanted, following
        return not plan.merit[0] or self._limits.are_kept(step, self._time, share=0.25)

    def _nearest_safe(self, state: Array, wanted: Array) -> _Plan:
        plan, backup = self._solve(state, wanted, must_end_slowly=True), self._backup
        if backup and backup.merit > plan.merit:  # a local solver may miss a plan that exists
            drift = np.abs(state - backup.states[0])
            if (drift <= MARGIN * self._limits.sizes["states"]).all():
                return backup
        if plan.merit[0]:
            return plan
        other = self._solve(state, wanted, must_end_slowly=False)
        return other._replace(merit=(other.merit[0], False))

    def _solve(self, state: Array, wanted: Array, *, must_end_slowly: bool) -> _Plan:
        """From cold: an agent's later steps take a broken constraint for a push, and give way."""
        agent = self._agent
        guess = np.tile(self._controls.centre, (agent.problem.horizon, 1))
        if self._backup is not None:
            guess[: len(self._backup.controls)] = self._backup.controls
        agent.reset(initial_controls=guess, previous_control=self._last_control)
        values = self._limits.values_at(self._time, must_end_slowly=must_end_slowly)
        agent.set_parameters(filter_wanted=wanted, **values)
        agent.act(state)
        plan = agent.plan
        return _Plan(self._limits.judge(plan, self._time), plan.states, plan.controls)

    def _stored(self) -> dict[str, Any]:
        return {
            "set_up": (self._adapter, self._envs_adapter, self.action_space, self._noise),
            "state": self._state,
            "time": self._time,
            "last_control": self._last_control,
            "backup": self._backup and tuple(self._backup),
            "sizes": self._limits.sizes,
        }

    def _restore(self, data: dict[str, Any]) -> None:
        self._set_up(*data["set_up"])
        self._time, self._backup = data["time"], data["backup"] and _Plan(*data["backup"])
        if data["last_control"] is not None:
            self._last_control = data["last_control"]
        if data["state"] is not None:
            self._start_from(data["state"])
        self._limits.sizes |= data["sizes"]

    def _other_attributes(self) -> dict[str, Any]:
        made = ("_adapter", "_envs_adapter", "_controls", "_limits", "_agent", "_noise")
        return self._attributes_but(*made, "_state", "_time", "_last_control", "_backup")


def _check_acts_at_once(env: Any, options: dict[str, Any]) -> None:
    if options.get("delay"):
        raise ValueError(
            "SafetyFilter needs each action to act at once, but this env has a delay. Leave "
            "that out, or give an adapter whose state holds the actions on their way."
        )
    if options.get("observer"):
        raise ValueError("A safety filter needs the whole state. Leave out the env's observe=.")
    if options.get("hold", 1) > 1:
        raise ValueError(
            "SafetyFilter checks every step, but a step of this env's built-in model spans "
            "several. Give an adapter whose problem steps as the env does."
        )
    while isinstance(env, gymnasium.Wrapper):
        if isinstance(env, gymnasium.wrappers.Autoreset):
            raise ValueError("SafetyFilter has to see each reset. Put Autoreset around it.")
        env = env.env


def _risk_options(adapter: Adapter, options: dict[str, Any]) -> dict[str, Any]:
    """Each plan starts cold, from one reading. So an observer only says how far off that may be."""
    from fhdp_mpc.agent.risk import checked_risk

    observer = options.get("observer")
    noise = checked_risk(adapter.problem, options["risk"], options["process_noise"], observer)
    if observer is None:
        return noise
    return noise | {
        "observer": replace(observer, initial_deviation=1e6 * observer.measurement_noise)
    }


def _planner(limits: Limits, controls: Controls, noise: dict[str, Any]) -> Any:
    """An agent whose cost is the distance of the first control from `filter_wanted`."""
    from fhdp_mpc.agent.agent import MPCAgent
    from fhdp_mpc.lowering.cells import Values
    from fhdp_mpc.lowering.program import Program

    own = limits.problem
    sides = (each for name in BOUNDS for each in Values.of(own).settings.get(name, ()))
    is_staged = any(isinstance(each, Stages) for each in (*own.parameters.values(), *sides))
    if own.levels or is_staged or not (program := Program(own)).grid.is_even or program.has_clock:
        raise ValueError(
            "SafetyFilter falls back on its last plan, step by step, so its problem cannot have "
            "levels, Stages, uneven steps or p.time. Give what changes as a Schedule."
        )
    centre, half_range = controls.centre, controls.half_range

    def distance(x: Array, u: Array, p: Any) -> Any:
        return p.filter_is_first * (u - p.filter_wanted) / half_range

    def cost(x: Array, u: Array, p: Any) -> Any:
        effort = np.sum(((u - centre) / half_range) ** 2) * (1 - p.filter_is_first)
        return (np.sum(distance(x, u, p) ** 2) + _LATER_EFFORT * effort) / 2

    changes = limits.arguments()
    changes["equalities"].append(Soft(distance, linear=_SLOPE))
    changes["parameters"] |= {"filter_wanted": centre, "filter_is_first": Preview([1.0, 0.0])}
    changes["parameters"] |= limits.problem.parameters  # with the goals, which the model may read
    changes["angles"] = ()  # limits are not periodic, so an observer must not wrap a reading
    problem = replace(own, cost=cost, terminal_cost=None, rate_weight=None, discount=1, **changes)
    with warnings.catch_warnings():
        # The last constraint calls the dynamics, whose own warning says that they do not compile.
        last = len(changes["constraints"]) - 1
        if last > 0 or not limits.problem.constraints:
            warnings.filterwarnings("ignore", rf"constraints\[{last}\]", BlackBoxWarning)
        return MPCAgent(
            problem,
            method="ilqr",
            first_iterations=_ITERATIONS,
            tolerance=_TOLERANCE,
            restarts=0,
            **noise,
        )
