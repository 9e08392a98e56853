"""One receding horizon: the values that it plans with, and the call that is its control step."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fhdp_mpc.agent.estimation import Estimator
from fhdp_mpc.agent.risk import set_risk
from fhdp_mpc.lowering.cells import Values
from fhdp_mpc.lowering.priors import Priors
from fhdp_mpc.lowering.scenarios import Scenarios
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.observer import Observer
from fhdp_mpc.problem.parameters import Preview, Schedule
from fhdp_mpc.problem.problem import GOALS, Problem
from fhdp_mpc.problem.settings import BOUNDS
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import arena
from fhdp_mpc.solver.guesses import Guess
from fhdp_mpc.solver.methods import Method
from fhdp_mpc.solver.reading import read_solution
from fhdp_mpc.solver.solution import Solution
from fhdp_mpc.solver.solver import Budget, Solver

# The first step has no warm start, and every later plan descends from it. So it gets more.
_FIRST_TOLERANCE = 1e-7
_FIRST_TIME = 20
_CANDIDATES = 256
_BLACK_BOX_CANDIDATES = 16


@dataclass(frozen=True)
class Settings:
    """An agent's arguments, already checked."""

    problem: Problem
    method: Method
    max_iterations: int
    tolerance: float
    time_budget: float | None
    restarts: int | None
    delay: int | tuple[int, ...]
    priors: Priors
    seed: int
    first_iterations: int | None = None
    hold: int = 1
    observer: Observer | None = None
    risk: float | None = None
    process_noise: Array | None = None
    scenarios: Scenarios = ()

    def budget(self) -> Budget:
        first = max(self.max_iterations, self.method.effort().first_iterations)
        return Budget(
            iterations=self.max_iterations,
            tolerance=self.tolerance,
            first_iterations=self.first_iterations or first,
            first_tolerance=min(self.tolerance, _FIRST_TOLERANCE),
            seconds=self.time_budget or 0.0,
            first_seconds=_FIRST_TIME * (self.time_budget or 0.0),
        )


def _is_convex(solver: Solver) -> bool:
    """Then there is no other optimum for a restart to find."""
    model = solver.memory.model
    has_function = model.cost.values or model.terminal_cost.values
    return bool(model.is_linear and not (has_function or model.angle_count))


class Horizon:
    """The state of one episode. Its plan starts when the promptest control takes effect.

    Attributes:
        values: As they were set. Estimates live in the arena.
        last_solution: The last step's plan, once it has been read; None before the first step.
    """

    def __init__(self, settings: Settings, values: Values) -> None:
        self.settings, problem = settings, settings.problem
        self.solver = solver = Solver(
            problem,
            settings.method,
            settings.budget(),
            delay=settings.delay,
            estimates=len(settings.priors.columns),
            observer=settings.observer,
            has_margins=settings.risk is not None,
            scenarios=settings.scenarios,
        )
        if not settings.scenarios:  # stored curvature moves along one horizon
            settings.method.prepare_warm_steps(solver.memory, solver.program)
        self.estimator = Estimator(solver, problem, settings.priors, settings.observer)
        memory, self._step, self._errors = solver.memory, solver.step, solver.program.mailbox.errors
        self._episode, self._layout = memory.episode, solver.program.layout
        self._is_steady = bool(memory.model.has_setpoint)
        self._has_goal_rules = any(f"{name}_rule" in solver.program.rules for name in GOALS)
        observation = memory.episode.observation[: problem.state_size]
        self._observation: Any = (memory.sensors.reading if settings.observer else observation).data
        self._control = memory.episode.control[: problem.control_size]
        candidates = _CANDIDATES if solver.program.is_compiled else _BLACK_BOX_CANDIDATES
        candidates = 0 if memory.sampler.count or _is_convex(solver) else candidates
        memory.sampler.impatience = settings.method.effort().impatience
        memory.options.repeats = settings.hold - 1
        memory.multistart.count = candidates if settings.restarts is None else settings.restarts
        (seed,) = np.random.SeedSequence(settings.seed).generate_state(1).tolist()
        memory.multistart.seed = seed << 10
        solver.listeners[arena.ESTIMATED] = self._follow_estimates
        self.reset(values, Guess())
        if settings.risk:
            set_risk(memory, settings.risk, settings.process_noise)

    def reset(self, values: Values, guess: Guess) -> None:
        self.use(Values(dict(values.parameters), dict(values.settings)))
        self.solver.reset(self.values, guess)
        self.estimator.reset()
        self.last_solution: Solution | None = None
        self._is_unread = False
        self._planned: dict[str, Array] = {}  # the tables of that plan that have changed since

    def use(self, values: Values) -> None:
        self.values = values
        self.solver.memory.options.reports_estimates = values.has_lqr

    def set_values(self, changes: dict[str, Any]) -> None:
        """Estimation starts afresh if it covers one of them. After an error nothing has changed."""
        episode, priors = self._episode, self.settings.priors
        time = episode.time + episode.has_acted
        self._keep_planned("parameters")
        if self.solver.tables.write_goals(changes, self.values):
            self.values.update(changes, time)
            return
        self._keep_planned("limits", "weights")
        values = self.current_values()
        values.update(changes, time)
        if restarts_filter := not changes.keys().isdisjoint(priors):
            priors.at(values.parameters)  # it refuses what cannot be estimated
        if self._has_goal_rules and not changes.keys().isdisjoint(values.parameters.keys() - GOALS):
            self._layout.table(values.parameters)  # it refuses a goal that is not finite
        self.solver.tables.write(values, changes, time)
        self.use(values)
        if restarts_filter:
            self.estimator.restart_parameters()

    def _keep_planned(self, *tables: str) -> None:
        for table in tables if self._is_unread else ():
            if table not in self._planned:
                self._planned[table] = getattr(self.solver.memory.model, table).rows.copy()

    def current_values(self) -> Values:
        """A copy of `values`, with the estimates in it."""
        values = self.values.copy()
        if self.settings.priors:
            values.parameters |= self.estimator.parameters()
        return values

    def parameters(self) -> dict[str, Any]:
        """A goal that follows others is the core's of this step, or else has their schedules."""
        parameters = self.current_values().parameters
        if not self._is_steady and any(isinstance(each, Schedule) for each in parameters.values()):
            return self._layout.shown(parameters, self._layout.table(parameters))
        if self._episode.rules_are_stale and (self._is_steady or self._has_goal_rules):
            self.solver.run(arena.UPDATE_TABLES)
        return self._layout.shown(parameters, self.solver.memory.model.parameters.rows[:1])

    def _follow_estimates(self) -> None:
        """The Riccati equation is SciPy's to solve."""
        values = self.current_values()
        if self._is_steady:  # the core has just found it
            last = self.solver.memory.model.parameters.rows[-1]
            values.parameters |= {name: last[self._layout.slices[name]] for name in GOALS}
        self.solver.tables.write(values, ["terminal_weight"], self._episode.time)

    def override(self, applied: Array) -> None:
        self._episode.last_point[self.solver.program.variables.u] = applied
        self._episode.knows_last_control = 1

    def note_elapsed(self, seconds: Any) -> None:
        """A `Preview` that was set for the coming step still counts from it."""
        episode, values, dt = self._episode, self.values, self.solver.program.grid.dt
        steps = validation.positive_number("elapsed", seconds, allow_zero=True) / dt
        if self.settings.problem.dt is None or self.settings.hold > 1:
            raise ValueError(
                "elapsed needs to know how long a call of act should take. Give the problem a dt, "
                "and leave out hold."
            )
        if steps > arena.MOST_ELAPSED:
            raise ValueError(
                f"elapsed is {seconds}, which is more than {arena.MOST_ELAPSED:,} steps of {dt}. "
                "Give the seconds since the last act, or call reset."
            )
        due, given = episode.time + episode.has_acted, values.parameters | values.settings
        episode.elapsed = round(steps, 9)
        self.solver.run(arena.ELAPSE)
        fresh = {name: given[name] for name, time in values.origins.items() if time == due}
        parts = {name: each if name in BOUNDS else [each] for name, each in fresh.items()}
        if names := [name for name in fresh if any(isinstance(v, Preview) for v in parts[name])]:
            self.set_values({name: fresh[name] for name in names})

    def prediction_error(self) -> Array | None:
        monitor, episode = self.solver.memory.monitor, self._episode
        return monitor.error[: monitor.count].copy() if episode.time or episode.has_acted else None

    def step(self, state: Any) -> Array | None:
        """The control; or None, with nothing changed, unless `state` is a finite float64 vector.

        With an observer it is a measurement, and need not be finite.

        Each line of Python costs about 1% of a small model's step, so the copy is what checks
        the state's type and shape, and the core checks that it is finite.
        """
        try:
            self._observation[:] = state
        except (TypeError, ValueError, NotImplementedError):
            return None
        outcome = self._step()
        if outcome >= arena.NO_INVERSE or self._errors:
            if outcome == arena.BAD_START:
                return None
            self._is_unread, self.last_solution = False, None
            self.solver.checked(outcome)
        self._is_unread, self._planned = True, {}
        return self._control.copy()

    def solution(self) -> Solution | None:
        """The last step's plan. It is copied out only when someone asks."""
        if self._is_unread:
            self.last_solution = read_solution(self.solver, self._planned)
            self._is_unread = False
        return self.last_solution
