"""The agent that users hold: checks, observations and actions, batches and pickling."""

import copy
import threading
from collections.abc import Mapping
from typing import Any

import cloudpickle
import numpy as np

from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.agent.estimation import checked_priors
from fhdp_mpc.agent.horizon import Horizon, Settings
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.problem import Problem, checked_problem, shown_parameters
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.methods import Method, checked_method
from fhdp_mpc.solver.solution import Solution

_PICKLE_FORMAT = 1


class MPCAgent:
    """Re-plans at every step, starting from its last plan.

    Args:
        problem: What to solve at each step.
        method: "spdp", "ddp", "ilqr", "udp", or the settings `SPDP(...)`, `DDP(...)`, `UDP(...)`.
        max_iterations: Per step. The first step after a reset may take at least 500.
        tolerance: A step ends when an iteration can gain no more than this share of the cost.
        time_budget: Seconds per step, checked between iterations. The first step after a reset
            has 20 times as long.
        restarts: How many candidate plans compete with the warm start after a reset, a failure,
            a surprise or a stall. By default 256, or 16 for a black box; 0 turns restarts off.
        delay: Steps between an action and its effect.
        estimate: Parameters to learn while acting: a list of names, or a mapping from names to
            prior standard deviations (by default 20% of the value).
        seed: Of the restarts. Without a time budget, the same seed gives the same actions.

    `max_iterations=1, restarts=0` is the real-time iteration.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        method: Method | str = "spdp",
        max_iterations: int = 10,
        tolerance: float = 1e-3,
        time_budget: float | None = None,
        restarts: int | None = None,
        delay: int = 0,
        estimate: Any = None,
        seed: int = 0,
    ) -> None:
        if time_budget is not None:
            time_budget = validation.positive_number("time_budget", time_budget)
        if restarts is not None:
            restarts = validation.whole_number("restarts", restarts, minimum=0)
        settings = Settings(
            problem=checked_problem(problem),
            method=checked_method(method),
            max_iterations=validation.whole_number("max_iterations", max_iterations, minimum=1),
            tolerance=validation.positive_number("tolerance", tolerance, allow_zero=True),
            time_budget=time_budget,
            restarts=restarts,
            delay=validation.whole_number("delay", delay, minimum=0),
            priors={} if estimate is None else checked_priors(problem, estimate),
            seed=validation.whole_number("seed", seed, minimum=0),
        )
        self._adapter = Adapter(problem)
        self._observation_axes = 1
        self._values = dict(problem._parts.values)
        # `act` uses the first. `predict` adds one for each further row of a batch.
        self._horizons = [Horizon(settings, self._values)]
        self._lock = threading.Lock()

    @classmethod
    def from_env(
        cls,
        env: Any,
        *,
        adapter: Adapter | None = None,
        problem: Problem | None = None,
        **options: Any,
    ) -> "MPCAgent":
        """An agent that takes an env's observations and gives its actions.

        Args:
            env: One of ours, one of Gymnasium's that we know, or a vector env of those.
            adapter: For any other env, or to replace the built-in one.
            problem: A model to plan with, in place of the adapter's.
            **options: As for `MPCAgent`.
        """
        from fhdp_mpc.adapters.registry import bind  # it imports Gymnasium

        binding = bind(env, adapter=adapter, problem=problem)
        agent = cls(binding.adapter.problem, **binding.options | options)
        agent._adapter, agent._observation_axes = binding.adapter, binding.observation_axes
        return agent

    @property
    def problem(self) -> Problem:
        return self._adapter.problem

    @property
    def plan(self) -> Solution | None:
        """The last step's solution, of the first row of a batch. None before the first step."""
        with self._lock:
            return self._horizons[0].solution()

    @property
    def parameters(self) -> dict[str, Any]:
        """The values in use, estimates included."""
        horizon = self._horizons[0]
        table = horizon.solver.ws.parameters
        return shown_parameters(self.problem._parts.layout, horizon.values, table)

    def act(self, observation: Any) -> Any:
        """The action for one observation. It is always finite, and within the control bounds."""
        to_state, to_action = self._adapter.to_state, self._adapter.to_action
        state = observation if to_state is None else to_state(observation)
        with self._lock:
            control = self._horizons[0].quick_step(state)
            if control is None:
                control = self._horizons[0].step(self._checked(state))
        return control if to_action is None else to_action(control)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """Stable-Baselines3's interface: (action, state) for one observation or a batch.

        Each row has a plan of its own, which `episode_start` resets. `state` is handed back
        as it came, and `deterministic` changes nothing.
        """
        if not isinstance(observation, Mapping):
            validation.real_array("observation", observation)
        is_batch = np.ndim(observation) == self._observation_axes + 1
        to_state, to_action = self._adapter.to_state, self._adapter.to_action
        rows = observation if is_batch else [observation]
        states = [self._checked(row if to_state is None else to_state(row)) for row in rows]
        starts = np.ravel(np.zeros(len(states)) if episode_start is None else episode_start)
        if len(starts) not in (1, len(states)):
            raise ValueError(
                f"episode_start has {len(starts)} entries for {len(states)} observations. "
                "Give one for each."
            )
        actions = []
        with self._lock:
            while len(self._horizons) < len(states):
                self._horizons.append(Horizon(self._horizons[0].settings, self._values))
            for row, horizon in enumerate(self._horizons[: len(states)]):
                if starts[row % len(starts)]:
                    horizon.reset(self._values)
                control = horizon.step(states[row])
                actions.append(control if to_action is None else to_action(control))
        return (np.array(actions) if is_batch else actions[0]), state

    def reset(self) -> None:
        """Start a new episode. Parameters that were set stay set; estimates are forgotten."""
        with self._lock:
            for horizon in self._horizons:
                horizon.reset(self._values)

    def set_parameters(self, **values: Any) -> None:
        """Change parameters, `goal` and `control_goal` included, with no recompiling."""
        layout = self.problem._parts.layout
        changes = {name: layout.checked(name, value) for name, value in values.items()}
        with self._lock:
            for horizon in self._horizons:
                horizon.set_values(changes)
            self._values = self._values | changes

    def _checked(self, state: Any) -> Array:
        size = self.problem.state_size
        if self._adapter.to_state is None:
            return validation.vector("observation", state, size)
        return validation.vector("The state that to_state made of the observation", state, size)

    def __getstate__(self) -> tuple[int, bytes]:
        # Cloudpickle, because a goal may be a lambda.
        return _PICKLE_FORMAT, cloudpickle.dumps(self._save())

    def __setstate__(self, state: tuple[int, bytes]) -> None:
        validation.check_format("agent", state[0], _PICKLE_FORMAT)
        self._restore(cloudpickle.loads(state[1]))

    def __deepcopy__(self, memo: dict[int, Any]) -> "MPCAgent":
        twin = type(self).__new__(type(self))
        twin._restore(copy.deepcopy(self._save(), memo))
        return twin

    def _save(self) -> dict[str, Any]:
        """Plain data and public classes alone, so that later versions can read it."""
        with self._lock:
            horizons = [horizon.save() for horizon in self._horizons]
        attributes = {k: v for k, v in vars(self).items() if k not in ("_lock", "_horizons")}
        settings = dict(vars(self._horizons[0].settings))
        return {"attributes": attributes, "settings": settings, "horizons": horizons}

    def _restore(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved["attributes"], _lock=threading.Lock(), _horizons=[])
        for episode in saved["horizons"]:
            self._horizons.append(Horizon(Settings(**saved["settings"]), self._values))
            self._horizons[-1].restore(episode)
