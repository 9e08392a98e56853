"""Where the values that may change at run time go in the program's three tables."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fhdp_mpc.compiler.seam import padded
from fhdp_mpc.lowering.lqr import goal_regulator
from fhdp_mpc.lowering.program import Program
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.constraints import Soft, widest
from fhdp_mpc.problem.cost_terms import COST_ARGUMENTS
from fhdp_mpc.problem.parameters import Preview, Schedule, Stages, is_derived, numbers_of, rows_from
from fhdp_mpc.problem.problem import GOALS, Problem
from fhdp_mpc.problem.quaternions import check_goal
from fhdp_mpc.problem.settings import BOUNDS, WEIGHTS, checked_setting
from fhdp_mpc.problem.steady_state import refuse_steady_goal
from fhdp_mpc.problem.validation import Array


class Cell(NamedTuple):
    """Columns of a table, from `column` on. Row r of `rows` holds at step `origin` + r.

    With no origin, it holds at stage r of every plan.
    """

    table: str
    column: int
    rows: Array
    origin: int | None = 0


@dataclass
class Values:
    """A problem's parameters, and its weights and bounds, as they have been set.

    Attributes:
        origins: For each name that was last given a `Preview`, the step of its row 0.
    """

    parameters: dict[str, Any]
    settings: dict[str, Any]
    origins: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem) -> "Values":
        return cls(dict(problem._parts.values), dict(problem._parts.settings))

    def copy(self) -> "Values":
        return Values(dict(self.parameters), dict(self.settings), dict(self.origins))

    def update(self, changes: Mapping[str, Any], time: int) -> None:
        for name, value in changes.items():
            (self.parameters if name in self.parameters else self.settings)[name] = value
            self.origins[name] = time

    @property
    def has_lqr(self) -> bool:
        """Whether the terminal weight follows from all the rest."""
        return isinstance(self.settings.get("terminal_weight"), str)

    @property
    def weight_names(self) -> list[str]:
        return [name for name in self.settings if name not in BOUNDS]

    def origin(self, name: str, value: Any) -> int | None:
        if isinstance(value, Stages):
            return None
        return self.origins.get(name, 0) if isinstance(value, Preview) else 0


def checked_change(problem: Problem, name: str, value: Any) -> Any:
    """A new value for a parameter, or else for a weight or a bound."""
    parts = problem._parts
    if name in parts.values and not (parts.equilibrium and name in GOALS):
        return parts.checked_parameter(name, value)
    check_changeable(problem, name)
    if isinstance(value, Soft):
        raise TypeError(f"Penalties are fixed by the Problem. Give {name} as a pair (low, high).")
    return checked_setting(name, value, problem.state_size, problem.control_size, problem.levels)


def checked_changes(problem: Problem, changes: Any) -> dict[str, Any]:
    given = validation.mapping("parameters", changes).items()
    return {name: checked_change(problem, name, value) for name, value in given}


def given_weights(problem: Problem) -> dict[str, Any]:
    """As they were written: scalars, diagonals or matrices."""
    cost, rate = problem._parts.costs.quadratic, problem.rate_weight
    weights = {name: getattr(cost, name) for name in WEIGHTS} if cost else {}
    return weights | {"rate_weight": 0.0 if rate is None else rate}


def check_changeable(problem: Problem, name: str) -> None:
    parts = problem._parts
    if parts.equilibrium and name in GOALS:
        refuse_steady_goal(name)
    if problem.duration and name in parts.settings and name not in (*BOUNDS, *parts.values):
        raise ValueError(f"With a free duration, {name} is compiled in. Use problem.replace.")
    if name in parts.values or name in parts.settings:
        return
    if name in WEIGHTS:
        raise ValueError(
            f"{name} belongs to a QuadraticCost, and this problem has a cost function. "
            "Have that read its weights from parameters."
        )
    if name in ("rate_weight", "rate_bounds"):
        raise ValueError(
            f"{name} needs the last control, which this problem does not keep. "
            "Give the Problem a rate_weight, if only 0."
        )
    raise ValueError(validation.unknown_name("parameter", name, [*parts.values, *parts.settings]))


class Cells:
    """Lowers `Values` for one program."""

    def __init__(self, problem: Problem, program: Program) -> None:
        self._problem, self._program, self._at = problem, program, program.variables
        self.weight_width = padded(program.point_size)
        self._bounded = {
            each.name: (each.slots.start, program.slot_stride + each.slots.start)
            for each in program.blocks
            if each.name in BOUNDS
        }
        self._weighed = [name for name in problem._parts.settings if name not in BOUNDS]

    def fixed(self) -> Iterator[Cell]:
        """What no value sets. All other limits start infinite."""
        high, layout, grid = self._program.slot_stride, self._program.layout, self._program.grid
        yield Cell("parameters", layout.time_column, np.array([[-1.0]]))  # a clock overwrites it
        by_stage = np.column_stack([grid.steps, grid.factors])
        varies = not grid.is_even or (
            grid.has_factors and bool(self._program.rules.keys() & COST_ARGUMENTS)
        )
        yield Cell("parameters", layout.step_column, by_stage if varies else by_stage[:1], None)
        for block in self._program.blocks:
            zeros = np.zeros((1, block.row_count))
            if block.argument == "duration":
                for side, limit in zip((0, high), self._problem.duration, strict=True):
                    change = np.array([[limit - self._at.first_duration], [0.0]])
                    yield Cell("limits", side + block.slots.start, change)
            elif block.argument not in BOUNDS:
                yield Cell("limits", high + block.slots.start, zeros)
                if block.is_equality:
                    yield Cell("limits", block.slots.start, zeros)

    def parameter(self, name: str, values: Values) -> Cell:
        value = values.parameters[name]
        column = self._program.layout.slices[name].start
        return Cell("parameters", column, _rows(value), values.origin(name, value))

    def bounds(self, name: str, values: Values) -> tuple[Cell, Cell]:
        (low, high), (low_column, high_column) = values.settings[name], self._bounded[name]
        return (
            Cell("limits", low_column, _rows(low), values.origin(name, low)),
            Cell("limits", high_column, _rows(high), values.origin(name, high)),
        )

    def domain(self, values: Values) -> tuple[Array, Array]:
        """Where the user's functions must have values: within the bounds on x and u."""
        low, high = np.full(self._at.size, -np.inf), np.full(self._at.size, np.inf)
        for name, where in (("state_bounds", self._at.x), ("control_bounds", self._at.u)):
            low[where], high[where] = widest(values.settings[name])
        return low, high

    def weights(self, values: Values, time: int) -> Cell:
        """All of them: by step from `time` on, which the core multiplies by the stages' factors,
        or else by stage."""
        rows, grid = self.plain_weights(values, time), self._program.grid
        if self._program.has_goal and not is_derived(goal := values.parameters["goal"]):
            check_goal(goal, values.settings, self._program.quaternions)
        if self._at.is_timed:  # the stage's cost is a function instead
            rows[:, 0] = 0
        rows = rows.reshape(len(rows), -1)
        if len(rows) > 1 and not self._are_staged(values):
            return Cell("weights", 0, rows, time)
        if grid.has_factors and rows.any():
            rows = rows_from(rows, 0, len(grid.factors)) * grid.factors[:, np.newaxis]
        return Cell("weights", 0, rows, None)

    def plain_weights(self, values: Values, time: int) -> Array:
        """For each step or stage, a stage's matrix over z and the last state's."""
        at, width = self._at, self.weight_width
        matrices, count = self._matrices(values, time)
        rows = np.zeros((count, 2, width, width))
        if "state_weight" in matrices:
            rows[:, 0, at.x, at.x] = on_state = matrices["state_weight"]
            rows[:, 0, at.u, at.u] = matrices["control_weight"]
            last = matrices["terminal_weight"]
            if isinstance(last, str):
                last = goal_regulator(self._problem, values.parameters, values.settings).cost_to_go
            rows[:, 1, at.x, at.x] = on_state if last is None else last
        if at.memory_size:  # both have the goal `control_goal`, so their errors differ by the move
            rows[:, 0, at.last, at.last] = rate = matrices["rate_weight"]
            rows[:, 0, at.u, at.u] += rate
            rows[:, 0, at.u, at.last] = rows[:, 0, at.last, at.u] = -rate
        return rows

    def own_weights(self) -> Array:
        """The problem's own, of its first stage."""
        return np.asarray(self.plain_weights(Values.of(self._problem), 0)[0, 0])

    def _are_staged(self, values: Values) -> bool:
        weights = (values.settings[name] for name in self._weighed)
        varying = [each for each in weights if isinstance(each, Schedule) and len(each.rows) > 1]
        kinds = {isinstance(each, Stages) for each in varying}
        if len(kinds) > 1:
            raise ValueError(
                "One weight is Stages and another a Schedule or a Preview. Give them the same "
                "kind, or write one as a term of the cost that reads a parameter."
            )
        return True in kinds

    def _matrices(self, values: Values, time: int) -> tuple[dict[str, Any], int]:
        """Each weight from step `time` until none changes any more, and how many steps that is."""
        matrices, firsts, count = {}, {}, 1
        for name in self._weighed:
            matrices[name] = weight = values.settings[name]
            if isinstance(weight, Schedule):
                origin = values.origin(name, weight)
                firsts[name] = 0 if origin is None else time - origin
                count = max(count, len(weight.rows) - firsts[name])
        for name, first in firsts.items():
            matrices[name] = rows_from(matrices[name].rows, first, count)
        return matrices, count


def _rows(value: Any) -> Array:
    if type(value) is np.ndarray:
        return value.reshape(1, -1)
    if isinstance(value, Schedule):
        return value.rows.reshape(len(value.rows), -1)
    return numbers_of(value).reshape(1, -1)
