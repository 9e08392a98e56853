"""A problem and a method bound to one arena. It carries values in and commands through."""

import ctypes
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.lowering.cells import Cells, Values
from fhdp_mpc.lowering.program import Program
from fhdp_mpc.lowering.scenarios import Scenarios
from fhdp_mpc.problem.observer import Observer
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.solver import arena, library
from fhdp_mpc.solver.allocation import Sizes, allocate, array_shapes, bytes_in
from fhdp_mpc.solver.clock import connect_clock
from fhdp_mpc.solver.expansions import attach
from fhdp_mpc.solver.guesses import Guess
from fhdp_mpc.solver.lookahead import centres_ahead
from fhdp_mpc.solver.methods import Method
from fhdp_mpc.solver.records import Indices
from fhdp_mpc.solver.tables import Tables

EXPANDED = ("dynamics", "cost", "terminal_cost", "outputs", "terminal_outputs")
MISSED_SETPOINTS = {
    arena.OUT_OF_REACH: "The setpoint is out of reach, so the goal is the nearest equilibrium that "
    "was found. Change the setpoint, or widen the bounds.",
    arena.NO_EQUILIBRIUM: "The setpoint is out of reach: no equilibrium was found within the "
    "bounds, so the goal is the state that drifts least. Widen them, or give SteadyState a guess.",
}
_LONGEST_HISTORY = 100_000
_MOST_ITERATIONS = 2**62


class Budget(NamedTuple):
    """What a step may spend. The `first_` ones are for the step with no warm start."""

    iterations: int
    tolerance: float
    first_iterations: int
    first_tolerance: float
    seconds: float = 0.0
    first_seconds: float = 0.0

    @classmethod
    def alike(cls, iterations: int, tolerance: float) -> "Budget":
        return cls(iterations, tolerance, iterations, tolerance)


class Solver:
    """Holds one plan.

    Attributes:
        step: Runs the core's STEP, with nothing checked before or after.
        listeners: What to call on each of the core's events.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        budget: Budget,
        *,
        delay: int | tuple[int, ...] = 0,
        estimates: int = 0,
        observer: Observer | None = None,
        has_margins: bool = False,
        scenarios: Scenarios = (),
    ) -> None:
        self.program = program = Program(problem, observer, scenarios)
        n, s, horizon = program.state_size, program.control_size, program.stage_count
        array_shapes(Sizes(states=n, controls=s, horizon=horizon, slots=n + s))
        method.check(program)
        delays = np.zeros(s, np.int64) + delay
        has_pins = bool(program.levels or np.ptp(delays))
        expansions = {
            name: method.expansion(program, name) for name in EXPANDED if name in program.rules
        }
        sizes = {name: program.kernels(name).size for name in expansions}
        is_setpoint = "setpoint_rule" in program.rules
        history = min(max(budget.iterations, budget.first_iterations, 10), _LONGEST_HISTORY)
        shapes = array_shapes(
            Sizes(
                states=n,
                controls=s,
                horizon=horizon,
                slots=program.slot_count,
                outputs=max(sizes.get("outputs", 0), sizes.get("terminal_outputs", 0)),
                samples=max(each.sample_count() for each in expansions.values()),
                changes=max(each.sample_count() * sizes[name] for name, each in expansions.items()),
                estimates=estimates,
                readings=program.reading_size if observer or estimates else 0,
                setpoints=program.kernels("setpoint_rule").size if is_setpoint else 0,
                seeks_rest=is_setpoint or not program.has_goal,
                delay=int(delays.max()),
                levels=len(program.levels),
                has_pins=has_pins,
                has_margins=has_margins,
                history=history,
                rollouts=method.effort().rollouts,
                fits_rollouts=method.effort().fits_rollouts,
            )
        )
        self.memory = memory = allocate(shapes)
        self.bytes = bytes_in(shapes)
        model, options = memory.model, memory.options
        for name in program.rules.keys() - {"backward_dynamics"}:
            attach(getattr(model, name), program.kernels(name), expansions.get(name))
        model.is_sampled = any(each.stencil for each in expansions.values())
        self._describe_program(delays)
        self._describe_levels()
        model.has_pins, model.has_setpoint = has_pins, is_setpoint
        memory.monitor.count = program.reading_size
        model.is_linear = not any(
            program.kernels(name).nonlinear for name in expansions if "cost" not in name
        )
        model.value_expansion, options.narrowing, options.least_width = arena.CHAIN_RULE, 1.0, 1.0
        method.configure(memory, program)
        self._set_options(budget, history)
        self.tables = Tables(memory, program, Cells(problem, program))

        self._run, self._address = library.load(), ctypes.addressof(memory)
        self.step = functools.partial(self._run, self._address, arena.STEP, 0)

    def _describe_program(self, delays: Indices) -> None:
        model, program = self.memory.model, self.program
        for name in ("state_size", "control_size", "point_size", "observed_size"):
            setattr(model, name, getattr(program, name))
        model.horizon, model.period = program.stage_count, program.horizon + 1
        model.slot_count, model.slot_stride = program.slot_count, program.slot_stride
        model.delay, model.has_goal = int(delays.min()), program.has_goal
        model.lags, model.most_lag = delays - model.delay, int(np.ptp(delays))
        model.shifted_stages = program.grid.short_stages(program.horizon - 1)
        model.goal_columns = program.goal_columns()
        model.angles, model.angle_count = np.array(program.angles, np.int64), len(program.angles)
        model.quaternions = np.array(program.quaternions, np.int64)
        model.quaternion_count = len(program.quaternions)
        self.memory.sensors.state_periods[model.angles] = 2 * np.pi
        model.memory_size, model.move_slot = program.variables.memory_size, program.point_size
        for number, name in enumerate(EXPANDED, 1):
            getattr(model, name).number = number

    def _describe_levels(self) -> None:
        levels, given = self.memory.levels, self.program.levels
        levels.count, levels.controls[:] = len(given), list(given)
        levels.dwells[:] = [self.program.dwell.get(j, 1) for j in given]
        levels.value_starts[1:] = np.cumsum([len(each) for each in given.values()])
        levels.values = np.concatenate([np.zeros(0), *given.values()])
        # A black box pays for each lane.
        levels.width = arena.BEAM_WIDTH if self.program.is_compiled else LANES

    def _set_options(self, budget: Budget, history: int) -> None:
        options, program = self.memory.options, self.program
        options.max_iterations = min(budget.iterations, _MOST_ITERATIONS)
        options.first_iterations = min(budget.first_iterations, _MOST_ITERATIONS)
        options.tolerance, options.first_tolerance = budget.tolerance, budget.first_tolerance
        options.time_budget, options.first_time_budget = budget.seconds, budget.first_seconds
        options.history_size = history
        # Lanes are free in compiled code, and a vectorised model is best called once.
        options.search_batch = LANES if program.is_compiled else 1
        if program.takes_batches:
            options.search_batch = arena.STEP_LENGTH_COUNT
        self.listeners: dict[int, Callable[[], None]] = {}
        parts = self.memory.model, self.memory.plan, self.memory.stage
        program.mailbox.centres_ahead = functools.partial(centres_ahead, *parts)
        self.listeners[arena.MISSED_SETPOINT] = functools.partial(_warn, self.memory.equilibrium)
        options.signals = program.mailbox.signals
        options.hook = program.mailbox.kernel(1, functools.partial(_notify, self.listeners))
        connect_clock(options)

    def reset(self, values: Values, guess: Guess) -> None:
        self.tables.write_all(values, 0)
        self.start_episode(guess)

    def start_episode(self, guess: Guess) -> None:
        """Until it acts, its controls are taken to have been the reference."""
        memory, at = self.memory, self.program.variables
        episode, points = memory.episode, memory.plan.points
        self.run(arena.RESET)
        episode.guesses_controls = guess.controls is not None
        episode.guesses_states = guess.states is not None
        episode.knows_last_control = guess.previous_control is not None
        if memory.model.has_setpoint:
            steady = memory.equilibrium
            steady.anchor[: at.size], steady.sizes[: at.size] = self.program.first_equilibrium()
        if at.is_timed:
            episode.observation[at.duration] = at.first_duration
        if guess.controls is not None:
            stages = np.arange(memory.model.horizon) % memory.model.period  # of each scenario
            points[:-1, at.u] = np.atleast_2d(guess.controls).take(stages, axis=0, mode="clip")
        if guess.states is not None:
            points[:, at.x] = guess.states
        if guess.previous_control is not None:
            episode.last_point[at.u] = guess.previous_control

    def run(self, command: int, argument: int = 0) -> int:
        return self.checked(self._run(self._address, command, argument))

    def checked(self, outcome: int) -> int:
        """Raise what went wrong while the core came to this outcome."""
        self.program.mailbox.raise_errors()
        if outcome == arena.NO_INVERSE:
            raise ValueError(
                "UDP runs the dynamics backward, but Newton's method finds no inverse of "
                "them: the state cannot be recovered from the next state and the control. "
                'Give the problem backward_dynamics, or use method="spdp" or "ddp".'
            )
        return outcome


def _warn(steady: arena.Equilibrium) -> None:
    warnings.warn(MISSED_SETPOINTS[steady.outcome], stacklevel=7)


def _notify(listeners: dict[int, Callable[[], None]], event: int) -> None:
    if event in listeners:
        listeners[event]()
