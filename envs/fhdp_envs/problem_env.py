"""Any `Problem` as a Gymnasium env."""

import inspect
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from fhdp_envs.encodings import ActionEncoding, ObservationEncoding
from fhdp_envs.rendering.viewer import Viewer
from fhdp_envs.scenes.robot import RobotScene
from fhdp_envs.scenes.scene import Scene
from fhdp_envs.scenes.traces import TracesScene
from fhdp_envs.sensors import checked_observe, observer_for
from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.lowering.steps import parameters_at, plant_values, resting_control
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.functions import takes_parameters
from fhdp_mpc.problem.grid import checked_delays
from fhdp_mpc.problem.observer import Observer
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.quaternions import check_state, normalised
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.robots.robot import robot_of
from fhdp_mpc.storage.pickles import Stored

STATES_FOR_SUCCESS = 10
DEFAULT_FPS = 10
MAX_DELAY = 1_000_000
MAX_CAPTION = 200  # more than a frame can show
# The attributes that are stored as they are, and those that are made again from the stored data.
_CARRIED = ("adapter", "observer", "_state", "_time", "_states_at_goal", "_ended_early")
_MADE = (
    *("problem", "_initial_state", "_terminate", "_termination_cost", "_success", "_observed"),
    *("_process_noise", "_observation_noise", "_observations", "_actions", "_pending_controls"),
    "_viewer",
)

Observation = NDArray[np.float32]


class ProblemEnv(Stored, gymnasium.Env[Observation, NDArray[np.float32]]):
    """Steps a problem's dynamics, and rewards minus its stage cost.

    The observation is the state as float32, with each declared angle replaced in place by its
    cosine and sine. Actions are clipped to the limits. `info["state"]` and `info["control"]`
    hold the physical values. Wrap the env in Gymnasium's `TimeLimit` to give episodes a length.

    Args:
        problem: The nominal model and the task.
        initial_state: A state, or a function that draws one from a NumPy generator.
        terminate: f(x[, p]), true for a state that ends the episode early.
        termination_cost: Taken off the reward of the step that ends the episode early.
        success: f(x[, p]), true for a state at the goal. `info["is_success"]` then tells whether
            the last 10 states were all at the goal, with no early end.
        parameters: The plant's own values. The adapter learns only of goals and a setpoint.
        process_noise: Standard deviation added to each new state: one number, or one per state.
        observation_noise: Likewise, added to the state before it is observed.
        observe: Indices of the states to observe, in that order. By default all are.
        delay: Steps from an action to its effect: one number, or one for each control. Until then
            `control_goal` is applied.
        normalize_actions: True maps [−1, 1] onto the limits; False takes physical units.
            By default it is true if every control has two finite limits.
        render_mode: "human", "rgb_array" or None.

    Attributes:
        problem: The plant's problem, with `parameters` applied.
        adapter: The nominal problem and the two maps, for `MPCAgent.from_env`.
        observer: With `observe`, one for the env's noises and start. `to_state` then gives its
            measurement.
        state_names: What plots call each state, such as "position (m): x". Names that agree up
            to the colon share a panel. Likewise `control_names`.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": DEFAULT_FPS}  # noqa: RUF012
    state_names: tuple[str, ...] = ()
    control_names: tuple[str, ...] = ()
    observer: Observer | None = None
    _observed: tuple[int, ...] | None = None
    _scene: type[Scene] = TracesScene

    def __init__(
        self,
        problem: Problem,
        *,
        initial_state: Any = 0.0,
        terminate: Callable[..., Any] | None = None,
        termination_cost: float = 0.0,
        success: Callable[..., Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        process_noise: Any = 0.0,
        observation_noise: Any = 0.0,
        observe: Any = None,
        delay: Any = 0,
        normalize_actions: bool | None = None,
        render_mode: str | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, not {problem!r}.")
        modes = self.metadata["render_modes"]
        if render_mode is not None and render_mode not in modes:
            raise ValueError(validation.unknown_name("render_mode", render_mode, modes))
        size = problem.state_size
        self.problem, nominal = _plant_and_nominal(problem, parameters)
        self.delay = checked_delays(delay, problem.control_size, MAX_DELAY)
        self.render_mode = render_mode
        self.metadata = self.metadata | {"render_fps": _frames_per_second(problem.dt)}

        self._observed = None if observe is None else checked_observe(observe, size)
        shown = self._observed or range(size)
        angles = [place for place, index in enumerate(shown) if index in problem.angles]
        self._observations = ObservationEncoding(len(shown), angles)
        self._actions = ActionEncoding(problem.control_bounds, normalize_actions)
        self.observation_space = self._observations.space()
        self.action_space = self._actions.space()
        self.adapter = Adapter(
            nominal, to_state=self._observations.to_state, to_action=self._actions.to_action
        )

        if not callable(initial_state):
            if np.ndim(initial_state) == 0 and initial_state == 0:  # with no rotation
                initial_state = np.isin(range(size), problem.quaternions) * 1.0
            initial_state = validation.vector("initial_state", initial_state, size, broadcast=True)
        else:
            _check_takes_generator(initial_state)
        self._initial_state = initial_state
        self._terminate = None if terminate is None else _StateTest("terminate", terminate)
        self._success = None if success is None else _StateTest("success", success)
        self._termination_cost = validation.positive_number(
            "termination_cost", termination_cost, allow_zero=True
        )
        self._process_noise = _deviations("process_noise", process_noise, size)
        self._observation_noise = _deviations("observation_noise", observation_noise, size)
        if self._observed:
            noises = self._process_noise, self._observation_noise
            self.observer = observer_for(self._observed, self._draw_start, *noises)

        self._state: Array | None = None
        self._time = 0
        self._pending_controls: deque[Array] = deque()
        self._states_at_goal = 0
        self._ended_early = False
        scene = RobotScene if self._scene is TracesScene and robot_of(problem) else self._scene
        self._viewer = Viewer(scene(self.problem), 1 / self.metadata["render_fps"])

    @property
    def state(self) -> Array:
        """A copy of the physical state. Its angles are not wrapped."""
        if self._state is None:
            raise ResetNeeded("The env has no state yet. Call reset() first.")
        return self._state.copy()

    @property
    def window_closed(self) -> bool:
        """Whether the user has closed the window of human mode. It does not open again."""
        return self._viewer.closed_by_user

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start an episode; `options={"state": x}` starts it exactly at x."""
        super().reset(seed=seed)
        start = self._starting_state(options or {})
        check_state("The first state", start, self.problem.quaternions)
        self._state = normalised(start, self.problem.quaternions)
        self._time = 0
        self._pending_controls = deque([resting_control(self.adapter.problem)] * np.max(self.delay))
        self._states_at_goal = int(self._passes(self._success))
        self._ended_early = False
        self._viewer.restart()
        self._show_step(None, None)
        info: dict[str, Any] = {"state": self.state, "control": resting_control(self.problem)}
        return self._observe(), info | ({"is_success": False} if self._success else {})

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Apply an action. The reward is for the state before the step and the applied control."""
        state, requested = self.state, self._actions.to_control(action)
        control = self._pending_controls[0] if self._pending_controls else requested
        if isinstance(self.delay, tuple):
            sent = (self._pending_controls[-steps] if steps else requested for steps in self.delay)
            control = np.array([each[j] for j, each in enumerate(sent)])
        cost = self.problem.stage_cost(state, control, time=self._time)
        following = self.problem.step(state, control, time=self._time)
        if not (np.isfinite(following).all() and np.isfinite(cost)):
            raise FloatingPointError(
                f"The plant gave the state {following} and the cost {cost} for x = {state} and "
                f"u = {control}. Raise substeps, or end such episodes with terminate=."
            )
        self._pending_controls.append(requested)
        self._pending_controls.popleft()
        following = self._viewer.after_user_pushes(following)
        following = self._with_noise(following, self._process_noise)
        self._state = normalised(following, self.problem.quaternions)
        self._time += 1

        terminated = self._passes(self._terminate)
        self._ended_early |= terminated
        reward = -cost - (self._termination_charge() if terminated else 0.0)
        info: dict[str, Any] = {"state": self.state, "control": control.copy()}
        if self._success is not None:
            self._states_at_goal = self._states_at_goal + 1 if self._passes(self._success) else 0
            settled = self._states_at_goal >= STATES_FOR_SUCCESS
            info["is_success"] = settled and not self._ended_early
        self._show_step(control, reward)
        if truncated := self.window_closed:
            info["window_closed"] = True
        return self._observe(), reward, terminated, truncated, info

    def push(self, delta: Any) -> None:
        """Add `delta` to the state. The policy sees its effect in the next observation."""
        pushed = self.state + validation.vector("delta", delta, self.problem.state_size)
        self._state = normalised(pushed, self.problem.quaternions)
        self._viewer.pushed_state = self.state

    def show(
        self, state: Any, control: Any = None, *, reward: float | None = None, step: int = 0
    ) -> None:
        """Make `render` draw this moment as though the env had just stepped there.

        `control` and `reward` belong to the step that led to `state`. Step 0 starts a new trail.
        The physical state, the plan and the caption stay as they are.
        """
        if control is not None:
            control = validation.vector("control", control, self.problem.control_size)
        if reward is not None:
            reward = float(validation.vector("reward", reward, 1)[0])
        state = validation.vector("state", state, self.problem.state_size)
        self._viewer.show(validation.whole_number("step", step, minimum=0), state, control, reward)

    @property
    def noise_options(self) -> dict[str, Any]:
        """The arguments that tell an agent with `risk` of this env's noises."""
        process, reading = self._process_noise, self._observation_noise
        if self.observer or reading is None:
            return {} if self.observer else {"process_noise": 0.0 if process is None else process}
        whole = tuple(range(self.problem.state_size))
        return {"observer": observer_for(whole, self._draw_start, process, reading)}

    def show_plan(self, states: Any, *, deviations: Any = None) -> None:
        """Draw a predicted path, one state in each row, until the next call or reset.

        None clears it. The path stops at its first row that is not finite. With `deviations`,
        such as `plan.deviations`, a tube of two of them lies around it.
        """
        plan = None if states is None else self._checked_plan("states", states)
        if deviations is not None:
            deviations = np.abs(self._checked_plan("deviations", deviations))
            if plan is None or len(plan) != len(deviations):
                raise ValueError(f"deviations has {len(deviations)} rows. Give one for each state.")
        self._viewer.history.plan, self._viewer.history.deviations = plan, deviations

    def show_caption(self, text: str | None) -> None:
        """Write a line of plain text under the time and reward, until the next call or reset."""
        if not isinstance(text, str | None):
            raise TypeError(f"text must be a string, or None to clear the caption, not {text!r}.")
        line = (text or "")[:MAX_CAPTION]
        self._viewer.history.caption = "".join(c if c.isprintable() else " " for c in line)

    def render(self) -> Any:
        """A new 360 × 480 × 3 array of uint8 in "rgb_array" mode; otherwise None."""
        if self.render_mode == "rgb_array":
            return self._viewer.frame()
        if self.render_mode == "human":
            self._viewer.update_window()
        else:
            gymnasium.logger.warn('Nothing is drawn. Make the env with render_mode="rgb_array".')
        return None

    def close(self) -> None:
        self._viewer.close()

    def _stored(self) -> dict[str, Any]:
        arguments = {
            "problem": self.problem,
            "initial_state": self._initial_state,
            "terminate": self._terminate and self._terminate._function,
            "termination_cost": self._termination_cost,
            "success": self._success and self._success._function,
            "process_noise": 0.0 if self._process_noise is None else self._process_noise,
            "observation_noise": 0.0
            if self._observation_noise is None
            else self._observation_noise,
            "observe": self._observed,
            "delay": self.delay,
            "normalize_actions": self._actions.normalize,
            "render_mode": self.render_mode,
        }
        episode = {name.lstrip("_"): getattr(self, name) for name in _CARRIED}
        episode["pending_controls"] = list(self._pending_controls)
        return episode | {"arguments": arguments, "shown": self._viewer.shown()}

    def _restore(self, data: dict[str, Any]) -> None:
        # The observer is stored. Drawing starts for a new one could move the user's function on.
        ProblemEnv.__init__(self, **data["arguments"] | {"initial_state": 0.0})
        self._initial_state = data["arguments"]["initial_state"]
        vars(self).update({name: data[name.lstrip("_")] for name in _CARRIED})
        self._pending_controls = deque(data["pending_controls"])
        self._viewer.show_again(data["shown"])

    def _other_attributes(self) -> dict[str, Any]:
        """Gymnasium's, such as the spaces and the generator, and those of a subclass."""
        return self._attributes_but(*_CARRIED, *_MADE)

    def _show_step(self, control: Array | None, reward: float | None) -> None:
        self._viewer.show(self._time, self.state, control, reward)
        if self.render_mode == "human":
            self.render()

    def _checked_plan(self, name: str, states: Any) -> Array:
        size = self.problem.state_size
        try:
            plan = np.array(states, dtype=np.float64)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be an array of numbers, such as plan.{name}.") from None
        if plan.ndim != 2 or plan.shape[1] != size:
            raise ValueError(f"{name} has shape {plan.shape}. Give shape (steps, {size}).")
        return plan

    def _termination_charge(self) -> float:
        return self._termination_cost

    def _starting_state(self, options: Mapping[str, Any]) -> Array:
        size = self.problem.state_size
        if not isinstance(options, Mapping):
            raise TypeError(f"options must be a mapping, as in {{'state': x}}, not {options!r}.")
        for name in options.keys() - {"state"}:
            raise ValueError(validation.unknown_name("reset option", name, ["state"]))
        if "state" in options:
            return validation.vector('options["state"]', options["state"], size)
        return self._draw_start(self.np_random)

    def _draw_start(self, random: np.random.Generator) -> Array:
        if callable(self._initial_state):
            drawn = self._initial_state(random)
            return validation.vector("initial_state's result", drawn, self.problem.state_size)
        return self._initial_state.copy()

    def _observe(self) -> Observation:
        sensed = self._with_noise(self.state, self._observation_noise)
        return self._observations.to_observation(
            sensed[list(self._observed)] if self._observed else sensed
        )

    def _with_noise(self, state: Array, deviations: Array | None) -> Array:
        if deviations is None:
            return state
        return state + deviations * self.np_random.standard_normal(len(state))

    def _passes(self, test: "_StateTest | None") -> bool:
        return test is not None and test(self.state, self.problem, self._time)


class _StateTest:
    """A user's yes-or-no question about one state."""

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self._name = name
        self._function = function
        self._takes_parameters = takes_parameters(name, function, ("x",))

    def __call__(self, state: Array, problem: Problem, time: int) -> bool:
        extra = (parameters_at(problem, time),) if self._takes_parameters else ()
        answer = self._function(state, *extra)
        if answer is None or np.size(answer) != 1:
            raise ValueError(f"{self._name} returned {answer!r}. Return True or False.")
        return bool(answer)


def _plant_and_nominal(problem: Problem, parameters: Any) -> tuple[Problem, Problem]:
    if parameters is None:
        return problem, problem
    values, task = plant_values(problem, parameters)
    nominal = problem.replace(parameters=task) if task else problem
    return problem.replace(parameters=values), nominal


def _check_takes_generator(initial_state: Callable[..., Any]) -> None:
    try:
        inspect.signature(initial_state).bind("rng")
    except TypeError:
        raise TypeError(
            "initial_state must be a state, or a function f(rng) that draws one from the env's "
            "seeded NumPy generator."
        ) from None


def _deviations(name: str, value: Any, size: int) -> Array | None:
    deviations = validation.vector(name, value, size, broadcast=True)
    if (deviations < 0).any():
        raise ValueError(f"{name} is {value}. Give standard deviations of at least 0.")
    return deviations if deviations.any() else None


def _frames_per_second(dt: float | None) -> float:
    if dt is None:
        return DEFAULT_FPS
    return round(1 / dt) if np.isclose(1 / dt, round(1 / dt)) else 1 / dt
