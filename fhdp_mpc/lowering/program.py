"""The canonical program, which is all that the solver reads.

    minimise    Σ [½ eₖᵀ Wₖ eₖ + ℓ(zₖ, pₖ)] + ½ e_Nᵀ W_N e_N + ℓ_N(x_N, p_N),    e = z − goal
    subject to  xₖ₊₁ = f(zₖ, pₖ),    lowₖ ≤ (zₖ, g(zₖ, pₖ)) ≤ highₖ

Each bounded *slot* is hard or has a penalty. p, W and the limits are rows of three tables.
"""

import functools
import itertools
import weakref
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fhdp_mpc.compiler.black_box import BlackBoxKernels, Mailbox
from fhdp_mpc.compiler.build import compile_once
from fhdp_mpc.compiler.evaluator import Evaluator
from fhdp_mpc.compiler.kernels import CompiledKernels
from fhdp_mpc.compiler.seam import FLAG_COUNT, Kernels, padded
from fhdp_mpc.lowering.clock import reads_time
from fhdp_mpc.lowering.rules import Rule, rules_of
from fhdp_mpc.lowering.scenarios import Scenarios, chained, scenario_rows
from fhdp_mpc.lowering.terms import Piece, run_formula, trace_formula
from fhdp_mpc.lowering.variables import Variables
from fhdp_mpc.problem.constraints import Soft
from fhdp_mpc.problem.errors import TimeUnknownError
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.integrators import Integrator
from fhdp_mpc.problem.observer import Observer
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array

# A problem keeps its own compiled functions, but may be paired with many observers.
_MEASUREMENTS: weakref.WeakKeyDictionary[Observer, dict[Problem, dict[str, Any]]]
_MEASUREMENTS = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Block:
    """Slots that one argument of the problem, or one function in its list, puts limits on."""

    argument: str
    name: str
    slots: slice
    stages: range
    soft: Soft | None = None

    @property
    def is_equality(self) -> bool:
        return self.argument.endswith("equalities")

    @property
    def row_count(self) -> int:
        return self.slots.stop - self.slots.start


class Place(NamedTuple):
    """Where all of an argument's rows lie, by stage and slot. A terminal one has one stage."""

    where: tuple[slice, slice]
    is_soft: tuple[bool, ...]
    is_equality: bool


class Program:
    """Nothing is compiled until `kernels` or `blocks` is asked for.

    Attributes:
        observed_size, acting_size: How many of the states and of the controls are the user's.
        stage_count: The horizon, or the length of the chain of scenarios.
        scenarios: For each, a row of parameters.
        rules: The functions that the program has.
    """

    def __init__(
        self, problem: Problem, observer: Observer | None = None, scenarios: Scenarios = ()
    ) -> None:
        self._problem, self._observer, self.mailbox = problem, observer, Mailbox()
        self.variables = at = Variables(problem, bool(scenarios))
        self.state_size, self.control_size = at.state_size, at.control_size
        self.point_size, self.horizon, self.angles = at.size, problem.horizon, problem.angles
        self.quaternions = problem.quaternions
        self.observed_size, self.acting_size = problem.state_size, problem.control_size
        self.layout, self.grid = problem._parts.layout, problem._parts.grid
        self.costs, self.levels, self.dwell = problem._parts.costs, problem.levels, problem.dwell
        self.rules = rules_of(problem, at, observer.function() if observer else None)
        self.parameter_size = self.layout.size + 1  # a zero, for what has no goal
        self.scenarios, self.stage_count = scenario_rows(problem, scenarios), self.horizon
        if scenarios:
            self.rules = chained(self.rules, at, self.parameter_size)
            self.parameter_size += FLAG_COUNT
            self.stage_count = len(scenarios) * (self.horizon + 1)
        self.has_goal = problem._parts.costs.quadratic is not None
        self.is_invertible = self.state_size == self.observed_size and not self.quaternions
        self.takes_batches, self.has_dt = problem.vectorized, problem.dt is not None
        self.integrator = problem.dynamics if isinstance(problem.dynamics, Integrator) else None
        self.extended_covariance = at.extended_covariance
        self._kernels: dict[str, Kernels] = {}

    def kernels(self, name: str) -> Kernels:
        if name not in self._kernels:
            self._kernels[name] = self._build(name, self.rules[name])
        return self._kernels[name]

    @property
    def is_compiled(self) -> bool:
        """Whether no function that a rollout calls is a black box."""
        names = (name for name in self._kernels if not name.endswith(("rule", "measurement")))
        return all(isinstance(self._kernels[name], CompiledKernels) for name in names)

    @property
    def is_all_compiled(self) -> bool:
        """Whether the rules for goals are compiled too."""
        return all(isinstance(each, CompiledKernels) for each in self._kernels.values())

    @property
    def black_boxes(self) -> list[str]:
        """The problem's functions that have been found not to compile."""
        compiled = self._problem._parts.compiled
        return [name for name, each in compiled.items() if not isinstance(each, CompiledKernels)]

    @property
    def reading_size(self) -> int:
        """How many numbers a step is given."""
        is_whole = "measurement" not in self.rules
        return self.observed_size if is_whole else self.kernels("measurement").size

    @functools.cached_property
    def has_clock(self) -> bool:
        rules = (rule for name, rule in self.rules.items() if name != "backward_dynamics")
        pieces = (self._piece(function) for rule in rules for function in rule.functions)
        is_read = any(reads_time(self._problem, piece) for piece in pieces)
        if is_read and self.variables.is_timed:
            raise TimeUnknownError
        return is_read

    def values_of(self, function: UserFunction, points: Array, rows: Array) -> Array:
        """One of the user's functions at each point z, with its row of parameters."""
        at, piece, rows = self.variables, self._piece(function), rows[:, : self.layout.size]
        states, controls = points[:, at.x], points[:, at.u]
        if piece.kernels is None:
            return np.array(
                list(map(piece.function, states, controls, map(self.layout.unpack, rows)))
            )
        evaluate = Evaluator(piece.kernels, self.observed_size + self.acting_size, self.layout.size)
        return np.array(list(map(evaluate, np.hstack([states, controls]), rows)))

    def first_equilibrium(self) -> tuple[Array, Array]:
        """The z of a `SteadyState` under the problem's own parameters, and its rough sizes."""
        parts, at = self._problem._parts, self.variables
        point, sizes = np.zeros((2, at.size))
        if parts.equilibrium:
            users = np.r_[at.x, at.u]
            point[users] = parts.table[0, self.goal_columns()[users]]
            sizes[users] = parts.equilibrium.sizes(point[users])
        return point, sizes

    def source_of(self, name: str, entry: int) -> tuple[str, int]:
        """The user's name for an entry of a function of the program, and its index there."""
        if name.endswith("outputs"):
            slot = entry + self.point_size + (self.output_size if name != "outputs" else 0)
            block = self.block_of(slot)
            return block.name, slot - block.slots.start
        return name, entry

    def block_of(self, slot: int) -> Block:
        return next(each for each in self.blocks if each.slots.start <= slot < each.slots.stop)

    @functools.cached_property
    def blocks(self) -> list[Block]:
        at, every = self.variables, range(self.horizon)
        bounds = self._problem._parts.arguments["state_bounds"]
        soft = bounds if isinstance(bounds, Soft) else None
        blocks = [
            Block("state_bounds", "state_bounds", at.x, range(1, self.horizon + 1), soft),
            Block("control_bounds", "control_bounds", at.u, every),
        ]
        if at.is_timed:
            blocks.append(Block("duration", "duration", slice(at.stretch, at.size), every))
        first = at.size + at.memory_size
        if at.memory_size:
            blocks.append(Block("rate_bounds", "rate_bounds", slice(at.size, first), every))
        for argument, function, soft in self._problem._parts.constraints:  # the terminal ones last
            stages = every if function.takes_control else range(self.horizon, self.horizon + 1)
            slots = slice(first, first + self._piece(function).size)
            blocks.append(Block(argument, function.name, slots, stages, soft))
            first = slots.stop
        return blocks

    @functools.cached_property
    def places(self) -> dict[str, Place]:
        """By argument."""
        places: dict[str, Place] = {}
        for argument, group in itertools.groupby(self.blocks, lambda block: block.argument):
            first, *_ = blocks = list(group)
            start = first.stages.start if argument.startswith("terminal") else 0
            stages = slice(start, 1 if argument == "duration" else first.stages.stop)
            slots = slice(first.slots.start, blocks[-1].slots.stop)
            is_soft = tuple(bool(each.soft) for each in blocks for _ in range(each.row_count))
            places[argument] = Place((stages, slots), is_soft, first.is_equality)
        return places

    @functools.cached_property
    def unlimited(self) -> Any:
        """By stage and slot, whether no limit can hold there."""
        mask = np.ones((self.horizon + 1, self.slot_stride), bool)
        for block in self.blocks:
            mask[block.stages.start : block.stages.stop, block.slots] = False
        return mask

    @functools.cached_property
    def slot_count(self) -> int:
        return max(self.point_size, *(block.slots.stop for block in self.blocks))

    @property
    def slot_stride(self) -> int:
        return padded(self.slot_count)

    @property
    def output_size(self) -> int:
        return self.kernels("outputs").size if "outputs" in self.rules else 0

    def penalties(self) -> tuple[Array, Array]:
        """The linear and the quadratic penalty of each slot. The first is inf where it is hard."""
        linear, quadratic = np.full(self.slot_stride, np.inf), np.zeros(self.slot_stride)
        for block in self.blocks:
            if block.soft:
                penalties = block.soft.penalties(block.name, block.row_count)
                linear[block.slots], quadratic[block.slots] = penalties
        return linear, quadratic

    def goal_columns(self) -> Any:
        columns, at = np.full(self.point_size, self.layout.size, np.int64), self.variables
        if self.has_goal:
            everything = np.arange(self.layout.size)
            columns[at.x] = everything[self.layout.slices["goal"]]
            columns[at.u] = everything[self.layout.slices["control_goal"]]
            if len(self.scenarios):
                columns[at.shared] = columns[at.u]
            columns[at.last] = columns[at.u][: at.memory_size]
        return columns

    def _piece(self, function: UserFunction) -> Piece:
        kept = None
        if self._observer and function.name == "measurement":
            kept = _MEASUREMENTS.setdefault(self._observer, {}).setdefault(self._problem, {})
        compiled = compile_once(self._problem, function, kept)
        if isinstance(compiled, int):
            return Piece(function.with_size(compiled), None, self.layout)
        return Piece(function.with_size(compiled.size), compiled, self.layout)

    def _build(self, name: str, rule: Rule) -> Kernels:
        pieces, at = [self._piece(function) for function in rule.functions], self.variables
        boxed = [piece.function for piece in pieces if piece.kernels is None]
        if boxed:
            size = 1 if rule.is_sum else rule.extra + sum(piece.size for piece in pieces)
            takes_control = any(each.takes_control for each in rule.functions)
            used = range(self.point_size if takes_control else self.observed_size)
            evaluate = functools.partial(run_formula, rule.formula, pieces)
            sizes = (self.point_size, self.parameter_size, size)
            return BlackBoxKernels(boxed[0], evaluate, sizes, used, self.mailbox)
        # A measurement reads x alone, which comes first in any z.
        is_users = rule.is_plain and len(pieces) == 1 and at.state_size == self.observed_size
        if name == "measurement" or is_users:
            assert pieces[0].kernels is not None
            return pieces[0].kernels
        built, key = self._problem._parts.compiled, f"lowered {name} of {self.point_size}"
        if key not in built:
            expression = trace_formula(rule.formula, pieces, self.point_size)
            built.setdefault(key, CompiledKernels(expression, self.point_size))
        return built[key]
