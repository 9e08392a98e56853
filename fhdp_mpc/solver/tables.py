"""Keeps the arena's tables and its list of rows true to the values that are set."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from fhdp_mpc.compiler.seam import FLAG_COUNT, padded
from fhdp_mpc.lowering.cells import Cell, Cells, Values
from fhdp_mpc.lowering.program import Program
from fhdp_mpc.problem.parameters import is_derived
from fhdp_mpc.problem.problem import GOALS
from fhdp_mpc.problem.settings import BOUNDS
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.arena import ORIGIN, TRACK_SIZE, Arena, Table
from fhdp_mpc.solver.records import Indices, aligned_zeros


class _Columns:
    """Writes cells to one table, which has a whole window of rows while any of them varies."""

    def __init__(self, table: Table, first_row: Array, stages: Indices) -> None:
        """`stages` has the stage of each row of the window."""
        self.table, self._stages = table, stages
        self._wide: set[int | None] = set()  # the columns that vary by stage, and None for good
        self._tracks: dict[int, tuple[Array, int]] = {}  # by column: its samples, and its place
        table.rows = first_row.reshape(1, -1)
        table.tracks, table.samples = np.zeros(0, np.int64), np.zeros(0)
        table.chain = np.zeros((0, 0))

    def write(self, cell: Cell) -> None:
        table, (_, column, rows, origin) = self.table, cell
        samples, place = self._tracks.get(column, (None, 0))
        if samples is not None and samples.shape == rows.shape and origin is not None:
            samples[:], table.tracks[place + ORIGIN] = rows, origin
            return
        is_staged = origin is None and len(rows) > 1
        if column in self._wide or samples is not None or len(rows) > 1:
            self._wide = self._wide | {column} if is_staged else self._wide - {column}
            self._lay_out(cell)
        spread = rows.take(self._stages, axis=0, mode="clip") if is_staged else rows[0]
        table.rows[:, column : column + rows.shape[1]] = spread

    def widen(self) -> None:
        """For good, since the core writes to each row."""
        self._wide.add(None)
        self._resize()

    def ever(self, test: Any) -> Any:
        """For each column, whether it passes the test at some step."""
        passed = test(self.table.rows).any(axis=0)
        for column, (samples, _) in self._tracks.items():
            passed[column : column + samples.shape[1]] = test(samples).any(axis=0)
        return passed

    def _lay_out(self, changed: Cell) -> None:
        table = self.table
        cells = [
            Cell(changed.table, column, samples, table.tracks[place + ORIGIN])
            for column, (samples, place) in self._tracks.items()
            if column != changed.column
        ]
        cells += [changed] if len(changed.rows) > 1 and changed.origin is not None else []
        table.samples = np.concatenate([np.zeros(0), *(cell.rows.ravel() for cell in cells)])
        words: list[Any] = []
        self._tracks, start = {}, 0
        for _, column, rows, origin in cells:
            samples = table.samples[start : start + rows.size].reshape(rows.shape)
            self._tracks[column] = samples, len(words)
            words += [column, rows.shape[1], start, len(rows), origin]
            start += rows.size
        table.tracks, table.track_count = np.array(words, np.int64), len(words) // TRACK_SIZE
        self._resize()

    def _resize(self) -> None:
        table = self.table
        count = len(self._stages) if self._tracks or self._wide else 1
        if count != len(table.rows):
            table.rows, table.last_row = np.repeat(table.rows[:1], count, axis=0), count - 1


class Tables:
    def __init__(self, memory: Arena, program: Program, cells: Cells) -> None:
        self._memory, self._program, self.cells = memory, program, cells
        model = memory.model
        window = np.maximum(np.arange(-model.delay, program.horizon + 1), 0)
        model.starts = np.r_[np.arange(model.delay), model.delay + program.grid.starts]
        model.factors, model.has_factors = program.grid.factors[window], program.grid.has_factors
        model.has_clock, model.dt = program.has_clock, program.grid.dt
        model.time_column = program.layout.time_column
        limits = np.repeat([-np.inf, np.inf], program.slot_stride)
        self._columns = {
            "parameters": _Columns(
                model.parameters, np.zeros(padded(program.parameter_size)), window
            ),
            "weights": _Columns(model.weights, np.zeros(2 * cells.weight_width**2), window),
            "limits": _Columns(model.limits, limits, window),
        }
        self._rules = {
            name: (function, function.values)
            for name in GOALS
            if (function := getattr(model, f"{name}_rule")).values
        }
        self._model, self._episode = model, memory.episode
        self._goals = {name: program.layout.slices[name] for name in GOALS if program.has_goal}
        self._finite, self._has_black_box = b"", not program.is_compiled
        self._off_diagonal = np.flatnonzero(1 - np.eye(cells.weight_width))
        model.weight_is_diagonal = True
        model.constraints.linear, model.constraints.quadratic = program.penalties()
        for cell in cells.fixed():
            self._columns[cell.table].write(cell)
        if model.has_clock:
            self._columns["parameters"].widen()
        if model.has_factors:  # even a weight of 0 has a slope by stage
            self._columns["weights"].widen()
        if model.has_pins:
            self._columns["limits"].widen()
        if len(program.scenarios):
            self._chain_scenarios()

    def _chain_scenarios(self) -> None:
        model, scenarios, program = self._model, self._memory.scenarios, self._program
        model.has_scenarios, scenarios.count = 1, len(program.scenarios)
        scenarios.values, scenarios.unlimited = program.scenarios, program.unlimited * 1.0
        scenarios.first_flag = program.parameter_size - FLAG_COUNT
        model.constraints.linear /= scenarios.count
        model.constraints.quadratic /= scenarios.count
        self._columns["parameters"].widen()  # no two stages may share a call
        terminal = self._off_diagonal + self.cells.weight_width**2  # a joint is a stage too
        self._off_diagonal = np.r_[self._off_diagonal, terminal]
        for table in (model.parameters, model.weights, model.limits):
            table.chain = aligned_zeros(model.horizon + 1, table.rows.shape[1])

    def write_goals(self, changes: Mapping[str, Any], values: Values) -> bool:
        """`write` for the usual change, a fixed goal for a fixed goal. False if it is another."""
        for name, goal in changes.items():
            is_fixed = name in self._goals and type(values.parameters[name]) is np.ndarray
            if not is_fixed or type(goal) is not np.ndarray or values.has_lqr:
                return False
        for name, goal in changes.items():
            self._model.parameters.rows[:, self._goals[name]] = goal
        self._episode.rules_are_stale = 1
        return True

    def write_all(self, values: Values, time: int) -> None:
        self._write(values, values.parameters, values.settings, time)

    def write(self, values: Values, names: Collection[str], time: int) -> None:
        """Lower the values of these names. If that raises, nothing has changed."""
        parameters = [name for name in names if name in values.parameters]
        self._write(values, parameters, [name for name in names if name not in parameters], time)

    def _write(
        self, values: Values, parameters: Collection[str], settings: Collection[str], time: int
    ) -> None:
        cells: list[Cell] = []
        for name in parameters:
            if not is_derived(values.parameters[name]):
                cells.append(self.cells.parameter(name, values))
        bounds = [name for name in settings if name in BOUNDS]
        for name in bounds:
            cells += self.cells.bounds(name, values)
        if len(bounds) < len(settings) or (parameters and values.has_lqr):
            cells.append(self.cells.weights(values, time))
            self._describe_weights(cells[-1].rows)
        for cell in cells:
            self._columns[cell.table].write(cell)
        for name, (function, address) in self._rules.items():
            function.values = address if is_derived(values.parameters[name]) else 0
        self._episode.rules_are_stale = 1
        if bounds:
            self._list_rows()
            if self._has_black_box:
                self._program.mailbox.domain = self.cells.domain(values)

    def _describe_weights(self, rows: Array) -> None:
        self._model.weight_is_diagonal = not np.count_nonzero(rows.take(self._off_diagonal, axis=1))
        self._model.has_weights = self._program.has_goal or bool(rows.any())

    def _list_rows(self) -> None:
        finite = self._columns["limits"].ever(np.isfinite)
        if finite.tobytes() == self._finite:
            return
        self._finite = finite.tobytes()
        program, rows = self._program, self._memory.model.constraints
        linear, quadratic, found = rows.linear, rows.quadratic, []
        for column in np.flatnonzero(finite).tolist():
            side, slot = divmod(column, program.slot_stride)
            stages = program.block_of(slot).stages
            is_control = program.state_size <= slot < program.point_size
            if linear[slot] or quadratic[slot]:
                last = program.stage_count - 1 if len(program.scenarios) else stages[-1]
                found.append((is_control, slot, column, 2 * side - 1, stages[0], last))
        listed = np.array(sorted(found), np.int64).reshape(-1, 6).T.copy()
        controls, rows.slots, rows.columns, signs, rows.first_stages, rows.last_stages = listed
        rows.signs = signs.astype(float)
        rows.count, rows.watched = len(found), len(found) - int(controls.sum())
        rows.reads_outputs = bool((rows.slots >= program.point_size).any())
        self._memory.plan.multipliers[:, ~finite] = 0
