"""The agent that users hold: checks, observations and actions, batches and pickling."""

import functools
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.adapters.batches import rows_of, stacked
from fhdp_mpc.adapters.inverse import applied_control
from fhdp_mpc.agent import saving
from fhdp_mpc.agent.estimation import checked_observer
from fhdp_mpc.agent.flatness import unless_flat
from fhdp_mpc.agent.horizon import Horizon, Settings
from fhdp_mpc.agent.risk import checked_risk
from fhdp_mpc.agent.row_values import changes_by_row
from fhdp_mpc.agent.rows import Progress, for_each_row
from fhdp_mpc.agent.schedules import check_counts_from_reset
from fhdp_mpc.agent.shooting import ShootingHorizon
from fhdp_mpc.lowering.cells import Values, checked_changes
from fhdp_mpc.lowering.delays import MAX_DELAY, checked_delay
from fhdp_mpc.lowering.observability import warn_of_blind_spots
from fhdp_mpc.lowering.priors import Priors, checked_priors
from fhdp_mpc.lowering.scenarios import checked_scenarios
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.observer import Observer
from fhdp_mpc.problem.problem import Problem, checked_problem
from fhdp_mpc.problem.quaternions import check_state
from fhdp_mpc.problem.validation import Array, whole_number
from fhdp_mpc.solver.guesses import Guess, checked_guess
from fhdp_mpc.solver.methods import Method, checked_method
from fhdp_mpc.solver.shooting import Simulation
from fhdp_mpc.solver.solution import Solution, Status
from fhdp_mpc.storage.pickles import Stored

MAX_RESTARTS = 1_000_000


class MPCAgent(Stored):
    """Re-plans at every step, starting from its last plan.

    Args:
        problem: What to solve at each step.
        method: "spdp", "ddp", "ilqr", "udp", "mppi", "cem", "ensemble", or settings such as
            `SPDP(...)`.
        max_iterations: Per step. By default 10; 1 for MPPI; the `iterations` of CEM and EnsembleDP.
        first_iterations: For the first step after a reset: by default 500, or `max_iterations`.
            A sampling method gets about 20.
        tolerance: A step ends when an iteration can gain no more than this share of the cost.
        time_budget: Seconds per step, checked between iterations. The first step after a reset
            has 20 times as long.
        restarts: How many candidate plans compete with the warm start after a reset, a failure,
            a surprise or a stall. By default 256, or 16 for a black box; 0 turns restarts off.
            Sampling methods have none by default.
        delay: Steps between an action and its effect: one number, or one for each control.
        hold: How many calls of `act` make one step of the problem. The first of them plans, and
            the others repeat its action.
        estimate: Parameters to learn while acting: a list of names, or a mapping from names to
            prior standard deviations (by default 20% of the value).
        observer: An `Observer`, to estimate the state from measurements.
        risk: The most that the chance may be, at each step, of breaking each hard limit on states.
            Plans keep a margin for the noise, the errors of the estimates and the delay.
        process_noise: For `risk`, the standard deviation that a step adds to each state. By
            default the observer's, or with `from_env` the env's.
        scenarios: Values of parameters, any of which the plant may have. One first control serves
            them all, the limits hold in each, and the cost is their mean.
        seed: Of restarts and samples. Without a time budget, the same seed gives the same actions.

    `max_iterations=1, restarts=0` is the real-time iteration.
    """

    _reader: Any = None  # of the live env, for model="env"
    _members: tuple["MPCAgent", ...] = ()  # for the later rows, where a vector env's members differ
    _observation_shape: tuple[int, ...] | None = None  # of an env's, where they are arrays

    def __init__(
        self,
        problem: Problem,
        *,
        method: Method | str = "spdp",
        max_iterations: int | None = None,
        first_iterations: int | None = None,
        tolerance: float = 1e-3,
        time_budget: float | None = None,
        restarts: int | None = None,
        delay: int | Sequence[int] = 0,
        hold: int = 1,
        estimate: Any = None,
        observer: Observer | None = None,
        risk: float | None = None,
        process_noise: Any = None,
        scenarios: Sequence[Mapping[str, Any]] | None = None,
        seed: int = 0,
    ) -> None:
        problem, method = checked_problem(problem), checked_method(method)
        if problem.duration is not None:
            raise ValueError(
                "An agent steps by a fixed dt, so its problem cannot have a free duration. "
                "Use solve, or problem.replace(duration=None)."
            )
        if max_iterations is None:
            max_iterations = method.effort().iterations
        if first_iterations is not None:
            first_iterations = whole_number("first_iterations", first_iterations, minimum=1)
        if time_budget is not None:
            time_budget = validation.positive_number("time_budget", time_budget)
        if restarts is not None:
            restarts = whole_number("restarts", restarts, minimum=0, maximum=MAX_RESTARTS)
        delay = checked_delay(problem, delay)
        priors = checked_priors(problem, () if estimate is None else estimate)
        settings = Settings(
            problem=problem,
            method=method,
            max_iterations=whole_number("max_iterations", max_iterations, minimum=1),
            first_iterations=first_iterations,
            tolerance=validation.positive_number("tolerance", tolerance, allow_zero=True),
            time_budget=time_budget,
            restarts=restarts,
            delay=delay,
            hold=whole_number("hold", hold, minimum=1, maximum=MAX_DELAY),
            priors=priors,
            observer=checked_observer(observer),
            scenarios=checked_scenarios(problem, scenarios, priors, delay),
            seed=whole_number("seed", seed, minimum=0),
            **checked_risk(problem, risk, process_noise, observer),
        )
        self._adapter = Adapter(problem)
        self._spaces: tuple[Any, Any] = (None, None)  # of an env's observations and actions
        self._values = Values.of(problem)
        # `act` uses the first. `predict` adds one for each further row of a batch.
        kind: Any = ShootingHorizon if isinstance(problem.dynamics, Simulation) else Horizon
        self._horizons: list[Horizon] = [kind(settings, self._values)]
        if observer or settings.priors:
            warn_of_blind_spots(self._horizons[0].estimator.probe, settings.priors)
        self._lock = threading.Lock()

    @classmethod
    def from_env(
        cls,
        env: Any,
        *,
        adapter: Adapter | None = None,
        problem: Problem | None = None,
        model: str | None = None,
        horizon: int | None = None,
        budget: int | None = None,
        get_state: Callable[[Any], Any] | None = None,
        set_state: Callable[[Any, Any], Any] | None = None,
        terminal_cost: Callable[[Any], Any] | None = None,
        **options: Any,
    ) -> "MPCAgent":
        """An agent that takes an env's observations and gives its actions.

        Args:
            env: One of ours, one of Gymnasium's that we know, or a vector env of those.
            adapter: For any other env, or to replace the built-in one.
            problem: A model to plan with, in place of the adapter's.
            model: "env" plans on a private copy of any one env, with its own reward, and reads
                the live env's state at each step.
            horizon: In place of the problem's.
            budget: Simulated steps for each action, which set the iterations and restarts.
            get_state, set_state: With model="env", `get_state(env)` and `set_state(env, state)`
                take the place of copying. Each is given an unwrapped env.
            terminal_cost: With model="env", a cost on the last observation of each plan.
            **options: As for `MPCAgent`.
        """
        from fhdp_mpc.adapters.registry import bind  # it imports Gymnasium
        from fhdp_mpc.adapters.survey import MembersDifferError

        hooks = {"get_state": get_state, "set_state": set_state, "terminal_cost": terminal_cost}
        bound = functools.partial(
            bind,
            env,
            options,
            adapter=adapter,
            problem=problem,
            model=model,
            horizon=horizon,
            budget=budget,
            hooks={name: each for name, each in hooks.items() if each is not None},
        )
        agent = cls.__new__(cls)
        try:
            agent._bind(bound)
        except MembersDifferError as error:
            others = [cls.__new__(cls) for _ in range(error.count - 1)]
            for member, each in enumerate([agent, *others]):
                each._bind(bound, member=member)
            agent._adopt(others)
        return agent

    def _adopt(self, members: Sequence["MPCAgent"]) -> None:
        self._members = tuple(members)
        self._horizons += [each._horizons[0] for each in members]

    def _owner(self, row: int) -> "MPCAgent":
        """The agent whose adapter and values serve a row."""
        return self._members[row - 1] if row and self._members else self

    def _bind(self, bound: Callable[..., Any], **changes: Any) -> Any:
        """Also again, once a compiled env has changed. What the user has set is carried over."""
        binding, pinned = bound(**changes), self._reader.pinned if self._reader else {}
        type(self).__init__(self, binding.adapter.problem, **binding.options)
        self._adapter, self._spaces = binding.adapter, binding.spaces
        self._observation_shape = binding.observation_shape
        if (reader := binding.reader) is not None:
            self._reader, reader.follow = reader, self._set
            reader.rebuild = functools.partial(self._bind, bound)
            reader.estimated = self._horizons[0].settings.priors
            reader.pinned.update(pinned)
            known = self._values.parameters | self._values.settings  # new code may read fewer
            self._set({name: pinned[name] for name in pinned.keys() & known})
        return reader

    @property
    def problem(self) -> Problem:
        return self._adapter.problem

    @property
    def method(self) -> Method:
        return self._horizons[0].settings.method

    @property
    def plan(self) -> Solution | None:
        """The last step's solution, of the first row of a batch. None before the first step."""
        with self._lock:
            plan = self._horizons[0].solution()
        may_be_flat = self._reader and plan and (self._reader.is_flat or not plan.gains.any())
        if plan and may_be_flat and plan.status is Status.CONVERGED:
            return unless_flat(plan, self.problem.replace(parameters=self.parameters))
        return plan

    @property
    def parameters(self) -> dict[str, Any]:
        """The values in use, estimates included."""
        with self._lock:
            return self._horizons[0].parameters()

    @property
    def parameter_deviations(self) -> dict[str, Any]:
        """The standard deviation of each parameter that is estimated."""
        with self._lock:
            return self._horizons[0].estimator.parameter_deviations()

    @property
    def row_plans(self) -> list[Solution | None]:
        """`plan`, for each row that `predict` has been given."""
        first = self.plan
        with self._lock:
            return [first, *(horizon.solution() for horizon in self._horizons[1:])]

    @property
    def row_parameters(self) -> list[dict[str, Any]]:
        """`parameters`, likewise."""
        with self._lock:
            return [horizon.parameters() for horizon in self._horizons]

    @property
    def state(self) -> Array | None:
        """The observer's estimate as of the last `act`; with no observer, the state last given."""
        with self._lock:
            return self._horizons[0].estimator.state()

    @property
    def state_covariance(self) -> Array | None:
        """Of the observer's estimate. None with no observer."""
        with self._lock:
            return self._horizons[0].estimator.state_covariance()

    @property
    def prediction_error(self) -> Array | None:
        """The last state or measurement, less what the model predicted. None before the first."""
        with self._lock:
            return self._horizons[0].prediction_error()

    @property
    def risk(self) -> float | None:
        return self._horizons[0].settings.risk

    def act(self, observation: Any, *, applied: Any = None, elapsed: float | None = None) -> Any:
        """The action for one observation. It is always finite, and within the control bounds.

        Args:
            observation: The state; with an observer, a measurement, in which NaN is a sensor with
                no reading; with `from_env`, the env's observation.
            applied: The action that the plant really got at the last step, in the units that `act`
                returns, if that was not the agent's. Estimates and limits on moves count from it.
            elapsed: The seconds that the last step really took, if that was not `dt`.
        """
        if applied is not None:
            applied = applied_control(self._adapter, applied)
        to_state = self._adapter.to_state
        state = observation if to_state is None else to_state(observation)
        to_action = self._adapter.to_action  # only now, since `to_state` may have called `_bind`
        if self._adapter.to_parameters is not None:
            self._set(self._parameters_in(observation))
        with self._lock:
            horizon = self._horizons[0]
            if applied is not None or elapsed is not None:
                state = self._checked(state)
                if elapsed is not None:
                    horizon.note_elapsed(elapsed)
                if applied is not None:
                    horizon.override(applied)
            control = horizon.step(state)
            if control is None:
                control = horizon.step(self._checked(state))
        return control if to_action is None else to_action(control)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        *,
        parameters: Any = None,
    ) -> tuple[Any, Any]:
        """Stable-Baselines3's interface: (action, state) for one observation or a batch.

        Each row has a plan of its own, which `episode_start` resets. `state` is handed back
        as it came, and `deterministic` changes nothing. A compiled model's rows share the cores.
        `parameters` maps what `set_parameters` takes to a value for each row, or one for all. They
        hold until the row's next episode.
        """
        has_gaps = self._horizons[0].settings.observer is not None
        batch = rows_of(observation, self._spaces[0], has_gaps=has_gaps)
        rows = [observation] if batch is None else batch
        if self._members and len(rows) != len(self._horizons):
            raise ValueError(
                f"This agent has a model for each of {len(self._horizons)} envs, and was given "
                f"{len(rows)} observations. Give one for each."
            )
        starts = np.ravel(False if episode_start is None else episode_start)
        if len(starts) not in (1, len(rows)):
            raise ValueError(
                f"episode_start has {len(starts)} entries for {len(rows)} observations. "
                "Give one for each."
            )
        if self._reader is not None:
            self._reader.check_batch(batch)
            if starts.any():
                self._reader.reset()
        owners, states = [self._owner(row) for row in range(len(rows))], []
        given = [parameters] if batch is None and parameters is not None else parameters
        changes = changes_by_row(self.problem, given, len(rows))
        for row, (owner, seen) in enumerate(zip(owners, rows, strict=True)):
            to_state = owner._adapter.to_state
            states.append(owner._checked(seen if to_state is None else to_state(seen)))
            changes[row] = checked_changes(owner.problem, owner._parameters_in(seen)) | changes[row]

        def step(row: int) -> Array | None:
            horizon = self._horizons[row]
            if has_new_rows:
                progress.note("Planning", row)
            if starts[row % len(starts)]:
                horizon.reset(owners[row]._values, Guess())
            if changes[row]:
                check_counts_from_reset(changes[row], horizon)
                horizon.set_values(changes[row])
            return horizon.step(states[row])

        with self._lock:
            progress, has_new_rows = Progress(len(states)), len(self._horizons) < len(states)
            while len(self._horizons) < len(states):
                progress.note("Preparing", len(self._horizons))
                self._horizons.append(Horizon(self._horizons[0].settings, self._values))
            # A black box holds the GIL, and may not be safe to call from two threads.
            is_compiled = len(states) > 1 and self._horizons[0].solver.program.is_compiled
            controls = for_each_row(step, len(states), may_spread=is_compiled)
        maps = [owner._adapter.to_action for owner in owners]
        actions = [u if to is None else to(u) for to, u in zip(maps, controls, strict=True)]
        return (actions[0] if batch is None else stacked(actions, self._spaces[1])), state

    def reset(self, *, initial_controls: Any = None, previous_control: Any = None) -> None:
        """Start a new episode. Parameters that were set stay set; estimates are forgotten.

        Args:
            initial_controls: The first step's guess: (N, s), or one control for every stage.
            previous_control: What the first move counts from: by default `control_goal`, else 0.
        """
        guess = checked_guess(self.problem, initial_controls, None, previous_control)
        with self._lock:
            for row, horizon in enumerate(self._horizons):
                horizon.reset(self._owner(row)._values, guess)
        if self._reader is not None:
            self._reader.reset()

    def set_parameters(self, /, **values: Any) -> None:
        """Change parameters, goals, weights or bounds, with no recompiling."""
        self._set(values)
        if self._reader is not None:  # the env's own values no longer replace them
            self._reader.pinned.update(values)

    def _set(self, changes: Mapping[str, Any]) -> None:
        values = checked_changes(self._adapter.problem, changes)
        with self._lock:
            check_counts_from_reset(values, self._horizons[0])
            for horizon in self._horizons:
                horizon.set_values(values)
            for owner in (self, *self._members):
                owner._values.update(values, 0)

    def _parameters_in(self, observation: Any) -> Mapping[str, Any]:
        to_parameters = self._adapter.to_parameters
        changes = {} if to_parameters is None else to_parameters(observation)
        return validation.mapping("What to_parameters returns", changes)

    def export(
        self,
        folder: str | os.PathLike[str],
        *,
        name: str = "controller",
        target: str | None = None,
        cpu: str | None = None,
    ) -> list[Path]:
        """Write NAME.h, NAME.o and NAME_example.c, and return their paths. See docs/export.md.

        The controller acts as this agent would after a `reset`, and needs no Python.

        Args:
            folder: Made if it is missing.
            name: A C identifier, with which every name in the header starts.
            target: An LLVM triple, such as "aarch64-linux-gnu". By default this machine's.
            cpu: A processor of that target, such as "cortex-a72".
        """
        from fhdp_mpc.export.controller import Controller
        from fhdp_mpc.export.writing import export

        if self._reader is not None:
            raise ValueError(
                'With model="env" the agent reads the live env at each step, so it cannot be '
                "exported. Describe the env in a Problem, and export an agent for that."
            )
        if self._adapter.to_parameters is not None:
            raise ValueError(
                "An adapter's to_parameters cannot be exported. Leave it out, and call the "
                "controller's setters before each step."
            )
        with self._lock:
            horizon = Horizon(self._horizons[0].settings, self._values)
        controller = Controller(
            solver=horizon.solver,
            values=horizon.values,
            observation=np.asarray(horizon._observation),
            control=horizon._control,
            estimated=horizon.settings.priors,
            adapter=self._adapter,
            observation_shape=self._observation_shape,
        )
        return export(controller, folder, name=name, target=target, cpu=cpu)

    def _checked(self, state: Any) -> Array:
        size, has_observer = self.problem.state_size, self._horizons[0].settings.observer
        made = "measurement" if has_observer else "state"
        name = f"The {made} that to_state made of the observation"
        name = "observation" if self._adapter.to_state is None else name
        if has_observer:
            return validation.readings(name, state, self._horizons[0].solver.memory.sensors.count)
        state = validation.vector(name, state, size)
        check_state(name, state, self.problem.quaternions)
        return state

    def __repr__(self) -> str:
        model = self._reader.shown if self._reader else ""
        return f"MPCAgent(method={self.method!r}, horizon={self.problem.horizon}{model})"

    def _stored(self) -> dict[str, Any]:
        if self._reader is not None:
            self._reader.refuse_copy()
        arguments = dict(vars(self._horizons[0].settings))
        arguments["estimate"] = dict(arguments.pop("priors"))
        own = self._horizons[:1] if self._members else self._horizons
        with self._lock:
            return {
                "arguments": arguments,
                "adapter": self._adapter,
                "spaces": self._spaces,
                "observation_shape": self._observation_shape,
                "values": saving.saved_values(self.problem, self._values),
                "episodes": [saving.saved_episode(each) for each in own],
                "members": self._members,
            }

    def _restore(self, data: dict[str, Any]) -> None:
        arguments = dict(data["arguments"])
        priors = Priors(arguments["problem"], arguments.pop("estimate"))
        settings = Settings(priors=priors, **arguments)
        self._adapter, self._spaces = data["adapter"], data["spaces"]
        self._observation_shape, self._lock = data.get("observation_shape"), threading.Lock()
        self._values = saving.restored_values(settings.problem, data["values"])
        self._horizons = [
            saving.restored_episode(settings, self._values, each) for each in data["episodes"]
        ]
        self._adopt(data.get("members", ()))

    def _other_attributes(self) -> dict[str, Any]:
        return self._attributes_but(
            "_adapter", "_spaces", "_observation_shape", "_lock", "_values", "_horizons", "_members"
        )
