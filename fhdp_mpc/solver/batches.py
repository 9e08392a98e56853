"""Problems that differ only in their starts and values: their optima, and slopes through those."""

import ctypes
import functools
import threading
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fhdp_mpc.compiler.pullback import pullback_of
from fhdp_mpc.compiler.seam import LANES, padded
from fhdp_mpc.lowering import slopes
from fhdp_mpc.lowering.cells import Values, checked_change
from fhdp_mpc.lowering.lqr import goal_regulator
from fhdp_mpc.lowering.program import Program
from fhdp_mpc.lowering.slopes import Key
from fhdp_mpc.problem.network import with_weights
from fhdp_mpc.problem.parameters import NetworkShape, Schedule, holds_networks
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import arena, library, records
from fhdp_mpc.solver.core.learning.layouts import PULL_BACK, Batch
from fhdp_mpc.solver.guesses import Guess
from fhdp_mpc.solver.methods import DDP, Method
from fhdp_mpc.solver.solver import Budget, Solver
from fhdp_mpc.solver.threads import work_together

TABLES = {"parameters": "parameter_slopes", "weights": "weight_slopes", "limits": "limit_slopes"}
PLAN = ("points", "multipliers", "costates", "elastics", "scales")
START, LAST_CONTROL = ("start", 0), ("start", 1)  # keys, beside those of the values


@dataclass
class Rows:
    """`values` hold for all, but for those that `differ`. `fields` are those of a `Batch`."""

    values: Values
    differ: Mapping[Key, Array]
    fields: dict[str, Any] = field(default_factory=dict)
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)  # of one problem's tables

    def values_at(self, problem: Problem, row: Any) -> Values:
        """Checked, but for the bounds, which stay as they are."""
        values = self.values.copy()
        for key, each in self.differ.items():
            if isinstance(key, str):
                given = like(slopes.value_of(values, key), each[row])
                values.update({key: checked_change(problem, key, given)}, 0)
        return values


def like(value: Any, numbers: Array) -> Any:
    """A value of the same kind, with other numbers."""
    if holds_networks(value):
        members = NetworkShape.of(value).members(0)
        networks = tuple(with_weights(kind, numbers[places]) for kind, places in members)
        return networks if isinstance(value, tuple) else networks[0]
    return type(value)(numbers) if isinstance(value, Schedule) else numbers


def check_smooth(method: Method) -> None:
    if method.effort().rollouts:
        raise ValueError(
            f"{method!r} is a sampling method, whose plans are no optima and have no gradient. "
            'Use method="ddp", "ilqr", "spdp" or "udp".'
        )


def _are_finite(rows: Array) -> Any:
    return np.isfinite(rows).all(axis=tuple(range(1, rows.ndim)))


class _Worker:
    """One thread's arenas."""

    def __init__(self, problem: Problem, method: Method, budget: Budget) -> None:
        self.exact, self._values = Solver(problem, DDP(), budget), None
        self._solver = self.exact if method == DDP() else Solver(problem, method, budget)
        self._batch = batch = records.with_records(Batch)
        batch.arena, batch.exact = self._solver.memory, self.exact.memory
        batch.adjoint, batch.right_side = np.zeros((2, *batch.exact.subproblem.steps.shape))
        batch.adjoint_multipliers = np.zeros_like(batch.exact.plan.points)
        batch.own_elastics = np.zeros_like(batch.exact.plan.multipliers)
        self._run = library.load(entry=library.RUN_BATCH)

    def use(self, values: Any) -> None:
        """The tables are filled once, and then the rows' own stand in for their tracks."""
        for solver in () if values is self._values else {self._solver, self.exact}:
            tables = [getattr(solver.memory.model, name) for name in TABLES]
            solver.reset(values, Guess())
            for table in tables:
                table.track_count = len(table.tracks) // arena.TRACK_SIZE
            solver.run(arena.UPDATE_TABLES)
            for table in tables:
                table.track_count = 0
        self._values = values

    def prepare(self, command: int, values: Values, fields: dict[str, Any]) -> None:
        self.use(values)
        if command == PULL_BACK and "images" not in vars(self._batch):
            self._attach_pullbacks()
        for memory in (self._batch.arena, self._batch.exact) if len(fields["weights"]) > 1 else ():
            memory.model.weight_is_diagonal, memory.model.has_weights = 0, 1
        for name, value in fields.items():
            setattr(self._batch, name, value)

    def _attach_pullbacks(self) -> None:
        program, batch, most = self.exact.program, self._batch, 0
        for name in program.rules.keys() & records.record_fields(Batch):
            kernels: Any = program.kernels(name)
            found, target = pullback_of(kernels, program.point_size), getattr(batch, name)
            if len(found.columns):
                target.kernel, target.size = found.kernels.values(), kernels.size
                target.columns, target.lefts, target.rights = found[1:]
                target.count = len(found.columns)
                most = max(most, found.kernels.size, 2 * (program.point_size + kernels.size))
        batch.inputs, batch.images = np.zeros((2, LANES * padded(most)))

    def run(self, command: int) -> None:
        self._solver.checked(self._run(ctypes.addressof(self._batch), command, 0))


class BatchSolver:
    """Each row's result is the same on any number of threads."""

    def __init__(self, problem: Problem, method: Method, budget: Budget) -> None:
        check_smooth(method)
        slopes.check_differentiable(problem, Program(problem))
        self.problem, self._lock = problem, threading.Lock()
        self._new_worker = functools.partial(_Worker, problem, method, budget)
        self._workers = [self._new_worker()]
        self._exact, self.program = self._workers[0].exact, self._workers[0].exact.program

    def pose(self, rows: Rows, starts: Array, previous_controls: Any) -> Rows:
        """Fill the `fields`, with empty plans. A row with a value that cannot be is left out."""
        knows = previous_controls is not None and self.program.variables.memory_size > 0
        starts = np.hstack([starts, previous_controls]) if knows else starts.copy()
        count, is_good, plan = len(starts), _are_finite(starts), self._exact.memory.plan
        self._settle_values(rows, is_good)
        with self._lock:
            tables = self._tables(rows, is_good)
        rows.fields |= {name: np.zeros((count, *getattr(plan, name).shape)) for name in PLAN[:3]}
        rows.fields |= {name: each.reshape(len(each), -1) for name, each in tables.items()}
        rows.fields |= {
            "elastics": np.zeros((count, *plan.multipliers.shape)),
            "scales": np.zeros((count, self.program.slot_stride + 1)),
            "last_tables": np.array([len(each) - 1 for each in tables.values()], np.int64),
            "count": count,
            "starts": starts,
            "knows_last_control": knows,
            "has_guesses": False,
            "costs": np.zeros(count),
            "converged": is_good.astype(np.int64) - 1,
        }
        rows.shapes = {name: each.shape[1:] for name, each in tables.items()}
        return rows

    def _settle_values(self, rows: Rows, is_good: Any) -> None:
        """Make `values` those of one row, with every limit that is finite in any."""
        for key, each in rows.differ.items():
            if isinstance(key, str):
                is_good &= _are_finite(each)
            else:
                (name, side), pair = key, list(rows.values.settings[key[0]])
                tightest = (np.fmax, np.fmin)[side].reduce(each, initial=(-np.inf, np.inf)[side])
                pair[side] = like(pair[side], tightest)
                rows.values.settings[name] = tuple(pair)
        for row in np.flatnonzero(is_good):
            try:
                rows.values = rows.values_at(self.problem, row)
                return
            except ValueError:
                is_good[row] = False
                if not is_good.any():
                    raise

    def _by_stage(self, rows: Rows, key: Key, stages: int) -> Array:
        """A value for each problem, or one for all, at each row of a table."""
        value = slopes.value_of(rows.values, key)
        numbers = rows.differ[key] if key in rows.differ else getattr(value, "rows", value)[None]
        steps = numbers if isinstance(value, Schedule) else numbers[:, np.newaxis]
        return np.asarray(steps[:, slopes.rows_met(self.program, value)[:stages]])

    def _tables(self, rows: Rows, is_good: Any) -> dict[str, Array]:
        self._workers[0].use(rows.values)
        model, differing = self._exact.memory.model, set()
        tables = {name: getattr(model, name).rows[np.newaxis].copy() for name in TABLES}
        for key in rows.differ:
            name, columns = slopes.place_of(self.program, key)
            if name != "weights":
                tables[name] = tables[name].repeat(len(is_good) // len(tables[name]), axis=0)
                part = tables[name][..., columns]
                part[:] = self._by_stage(rows, key, part.shape[1]).reshape(part.shape)
            differing.add(name)
        with np.errstate(invalid="ignore"):
            low, high = np.split(tables["limits"], 2, axis=2)
            is_good &= (high - low >= 0).all(axis=(1, 2))
        if "weights" in differing or (rows.values.has_lqr and "parameters" in differing):
            tables["weights"] = self._weights(rows, len(model.weights.rows), is_good)
        return tables

    def _weights(self, rows: Rows, stages: int, is_good: Any) -> Array:
        """All the problems' stages are lowered as the steps of one long schedule."""
        count, n, values, matrices = len(is_good), self.problem.state_size, rows.values.copy(), {}
        for name in values.weight_names:
            if not isinstance(values.settings[name], str | None):
                each = self._by_stage(rows, name, stages)
                matrices[name] = np.where(np.isfinite(each), each, 0)
                spectra = np.linalg.eigvalsh(matrices[name])
                is_good &= (spectra[..., 0] >= -1e-10 * spectra[..., -1]).all(axis=1)
        if values.has_lqr:
            matrices["terminal_weight"] = lqr = np.zeros((count, 1, n, n))
            for row in np.flatnonzero(is_good):
                try:
                    own = rows.values_at(self.problem, row)
                    lqr[row] = goal_regulator(self.problem, own.parameters, own.settings).cost_to_go
                except ValueError:
                    is_good[row] = False
        for name, each in matrices.items():
            steps = np.broadcast_to(each, (count, stages, *each.shape[2:]))
            values.settings[name] = Schedule(steps.reshape(-1, *each.shape[2:]))
        table = self._exact.tables.cells.plain_weights(values, 0).reshape(count, stages, -1)
        return np.asarray(table * self.program.grid.factors[:stages, None])

    def run(self, command: int, rows: Rows, threads: int, **fields: Any) -> None:
        """One native call for each thread. `fields` take the place of the rows' own."""
        count, next_row = rows.fields["count"], np.zeros(1, np.int64)
        threads = max(min(threads, count), 1)
        with self._lock:
            self._workers += [self._new_worker() for _ in range(threads - len(self._workers))]
            for worker in self._workers[:threads]:
                worker.prepare(command, rows.values, rows.fields | fields | {"next_row": next_row})
            runs = [functools.partial(each.run, command) for each in self._workers[:threads]]
            work_together(runs, stop=lambda: next_row.fill(count))

    def pull_back(
        self, rows: Rows, keys: Collection[Key], loss: tuple[Any, Any, Any], threads: int
    ) -> tuple[dict[Key, Array], Any]:
        """From a loss's slopes by the states, controls and costs, those by the starts and `keys`.

        All have a row for each problem. Also returns which rows have them; the others have zeros.
        """
        program, at, values = self.program, self.program.variables, rows.values
        count, done = rows.fields["count"], rows.fields["converged"].copy()
        by_point = np.zeros((count, program.horizon + 1, padded(program.point_size)))
        by_point[..., at.x], by_point[:, :-1, at.u] = loss[:2]
        by_start = np.zeros((count, padded(program.state_size)))
        wants_weights = values.has_lqr or any(key in values.weight_names for key in keys)
        tables = {
            name: np.zeros((count if wants_weights or name != "weights" else 0, *shape))
            for name, shape in rows.shapes.items()
        }
        fields: dict[str, Any] = {TABLES[name]: each for name, each in tables.items()}
        fields |= {"point_slopes": by_point, "cost_slopes": np.zeros(count) + loss[2]}
        fields |= {"start_slopes": by_start, "wants_weights": wants_weights, "converged": done}
        self.run(PULL_BACK, rows, threads, **fields)
        found: dict[Key, Array] = {START: by_start[:, at.x], LAST_CONTROL: by_start[:, at.last]}
        found |= {key: slopes.slope_by(program, values, key, tables) for key in keys - found.keys()}
        if values.has_lqr:
            by_weight = slopes.slope_by(program, values, "terminal_weight", tables)
            for row in np.flatnonzero(done > 0):
                own = rows.values_at(self.problem, row)
                more = slopes.lqr_slopes(self.problem, program, own, by_weight[row])
                for key in found.keys() & more.keys():
                    is_schedule = isinstance(slopes.value_of(values, key), Schedule)
                    found[key][(row, -1) if is_schedule else row] += more[key]
        is_good = np.all([done > 0, *map(_are_finite, found.values())], axis=0)
        for each in found.values():
            each[~is_good] = 0
        return found, is_good
