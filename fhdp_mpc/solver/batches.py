"""Problems that differ only in their starts and values: their optima, and slopes through those."""

import ctypes
import functools
import os
import threading
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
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
from fhdp_mpc.solver.core.learning.layouts import PULL_BACK, Batch, Pullback
from fhdp_mpc.solver.guesses import Guess
from fhdp_mpc.solver.methods import DDP, Method
from fhdp_mpc.solver.solver import Budget, Solver

TABLES = {"parameters": "parameter_slopes", "weights": "weight_slopes", "limits": "limit_slopes"}
PLAN = ("points", "multipliers", "costates", "elastics", "scales")


@dataclass
class Rows:
    """`values` hold for all, but for those that `differ`. `fields` are those of a `Batch`."""

    values: Values
    differ: Mapping[Key, Array]
    smoothing: float = 0.0
    fields: dict[str, Any] = field(default_factory=dict)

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


@functools.cache
def thread_pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="fhdp-mpc")


def check_smooth(method: Method) -> None:
    if method.effort().rollouts:
        raise ValueError(
            f"{method!r} is a sampling method, whose plans are no optima and have no gradient. "
            'Use method="ddp", "ilqr", "spdp" or "udp".'
        )


class _Worker:
    """One thread's arenas."""

    def __init__(self, problem: Problem, method: Method, budget: Budget) -> None:
        self.solver = self.exact = Solver(problem, DDP(), budget)
        if method != DDP():
            self.solver = Solver(problem, method, budget)
        self.solvers, self.values = {self.solver, self.exact}, None
        self.record = batch = Batch()
        batch.arena, batch.exact = self.solver.memory, self.exact.memory
        for name, kind in records.record_fields(Batch).items():
            if kind is Pullback:
                setattr(batch, name, Pullback())
        stages, width = self.exact.memory.subproblem.steps.shape
        batch.adjoint, batch.right_side = np.zeros((2, stages, width))
        batch.adjoint_multipliers = np.zeros_like(self.exact.memory.plan.points)
        batch.own_elastics = np.zeros_like(self.exact.memory.plan.multipliers)
        self._has_pullbacks, self._run = False, library.load(entry=library.RUN_BATCH)

    def use(self, values: Any) -> None:
        if values is not self.values:
            for solver in self.solvers:
                solver.reset(values, Guess())
                solver.run(arena.UPDATE_TABLES)
            self.values = values

    def attach_pullbacks(self) -> None:
        program, batch, most = self.exact.program, self.record, 0
        for name in (
            () if self._has_pullbacks else program.rules.keys() & records.record_fields(Batch)
        ):
            kernels: Any = program.kernels(name)
            found, target = pullback_of(kernels, program.point_size), getattr(batch, name)
            if len(found.columns):
                target.kernel, target.size = found.kernels.values(), kernels.size
                target.columns, target.lefts, target.rights = found[1:]
                target.count = len(found.columns)
                most = max(most, found.kernels.size, 2 * (program.point_size + kernels.size))
        if not self._has_pullbacks:
            batch.inputs, batch.images = np.zeros((2, LANES * padded(most)))
        self._has_pullbacks = True

    def run(self, command: int) -> None:
        """The rows' own tables stand in for the tracks."""
        tables = [getattr(each.memory.model, name) for each in self.solvers for name in TABLES]
        counts = [table.track_count for table in tables]
        try:
            for table in tables:
                table.track_count = 0
            self._run(ctypes.addressof(self.record), command, 0)
        finally:
            for table, count in zip(tables, counts, strict=True):
                table.track_count = count
        self.solver.checked(0)


class BatchSolver:
    """Each row's result is the same on any number of threads."""

    def __init__(self, problem: Problem, method: Method, budget: Budget) -> None:
        check_smooth(method)
        slopes.check_differentiable(problem, Program(problem))
        self.problem, self._lock = problem, threading.Lock()
        self._new_worker = functools.partial(_Worker, problem, method, budget)
        self._workers = [self._new_worker()]
        self.program = self._workers[0].exact.program

    def pose(self, rows: Rows, starts: Array, previous_controls: Any) -> Rows:
        """Fill the `fields`, with empty plans. A row with a value that cannot be is left out."""
        count, knows = (
            len(starts),
            previous_controls is not None and self.program.variables.memory_size,
        )
        starts = np.hstack([starts, previous_controls]) if knows else starts.copy()
        is_good = np.isfinite(starts).all(axis=1)
        self._settle_values(rows, is_good)
        with self._lock:
            tables = self._tables(rows, is_good)
        plan = self._workers[0].exact.memory.plan
        shapes = (
            plan.points.shape,
            plan.multipliers.shape,
            plan.costates.shape,
            plan.multipliers.shape,
            (self.program.slot_stride + 1,),
        )
        rows.fields = {
            name: np.zeros((count, *shape)) for name, shape in zip(PLAN, shapes, strict=True)
        }
        rows.fields |= {name: each.reshape(len(each), -1) for name, each in tables.items()}
        rows.fields |= {
            "last_tables": np.array([len(each) - 1 for each in tables.values()], np.int64),
            "count": count,
            "starts": starts,
            "knows_last_control": bool(knows),
            "has_guesses": False,
            "costs": np.zeros(count),
            "converged": is_good.astype(np.int64) - 1,
        }
        return rows

    def _settle_values(self, rows: Rows, is_good: Any) -> None:
        """Make `values` those of one row, with every limit that is finite in any."""
        for key, each in rows.differ.items():
            if isinstance(key, str):
                is_good &= np.isfinite(each).reshape(len(each), -1).all(axis=1)
            else:
                pair, free = list(rows.values.settings[key[0]]), (-np.inf, np.inf)[key[1]]
                pair[key[1]] = like(
                    pair[key[1]], (np.fmax, np.fmin)[key[1]].reduce(each, initial=free)
                )
                rows.values.settings[key[0]] = tuple(pair)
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
        model, count = self._workers[0].exact.memory.model, len(is_good)
        tables = {name: getattr(model, name).rows[np.newaxis].copy() for name in TABLES}
        places = {key: slopes.place_of(self.program, key) for key in rows.differ}
        differing = {table for table, _ in places.values()}
        for name in differing - {"weights"}:
            tables[name] = tables[name].repeat(count, axis=0)
        for key, (name, columns) in places.items():
            if name != "weights":
                part = tables[name][..., columns]
                part[:] = self._by_stage(rows, key, part.shape[1]).reshape(part.shape)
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
                matrices[name] = each = np.nan_to_num(
                    self._by_stage(rows, name, stages), posinf=0, neginf=0
                )
                spectra = np.linalg.eigvalsh(each)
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
        table = self._workers[0].exact.tables.cells.plain_weights(values, 0)
        return np.asarray(
            table.reshape(count, stages, -1) * self.program.grid.factors[:stages, None]
        )

    def run(self, command: int, rows: Rows, threads: int, **fields: Any) -> None:
        """One native call for each thread. `fields` take the place of the rows' own."""
        threads = max(min(threads, rows.fields["count"]), 1)
        fields = (
            rows.fields | fields | {"next_row": np.zeros(1, np.int64), "smoothing": rows.smoothing}
        )
        with self._lock:
            self._workers += [self._new_worker() for _ in range(threads - len(self._workers))]
            for worker in self._workers[:threads]:
                worker.use(rows.values)
                if command == PULL_BACK:
                    worker.attach_pullbacks()
                for solver in worker.solvers if len(fields["weights"]) > 1 else ():
                    solver.memory.model.weight_is_diagonal, solver.memory.model.has_weights = 0, 1
                for name, value in fields.items():
                    setattr(worker.record, name, value)
            pool = thread_pool(os.getpid())
            helpers = [pool.submit(each.run, command) for each in self._workers[1:threads]]
            try:
                self._workers[0].run(command)
            finally:
                fields["next_row"][0] = fields["count"]  # after Ctrl-C, no further row starts
                begun = [each for each in helpers if not each.cancel()]
                wait(begun)
            for helper in begun:
                helper.result()

    def pull_back(
        self, rows: Rows, keys: Collection[Key], loss: tuple[Any, Any, Any], threads: int
    ) -> tuple[dict[Key, Array], Any]:
        """From a loss's slopes by the states, controls and costs, those by the starts and `keys`.

        All have a row for each problem. Also returns which rows have them; the others have zeros.
        """
        program, at, values, count = (
            self.program,
            self.program.variables,
            rows.values,
            rows.fields["count"],
        )
        by_point = np.zeros((count, program.horizon + 1, padded(program.point_size)))
        by_point[..., at.x], by_point[:, :-1, at.u] = loss[:2]
        wants_weights = values.has_lqr or any(
            slopes.place_of(program, key)[0] == "weights" for key in keys
        )
        with self._lock:
            self._workers[0].use(values)
            model = self._workers[0].exact.memory.model
            tables = {
                name: np.zeros(
                    (count * (wants_weights or name != "weights"), *getattr(model, name).rows.shape)
                )
                for name in TABLES
            }
        by_start, done = (
            np.zeros((count, padded(program.state_size))),
            rows.fields["converged"].copy(),
        )
        self.run(
            PULL_BACK,
            rows,
            threads,
            converged=done,
            point_slopes=by_point,
            cost_slopes=np.zeros(count) + loss[2],
            start_slopes=by_start,
            wants_weights=wants_weights,
            **{TABLES[name]: each for name, each in tables.items()},
        )
        found = {key: slopes.slope_by(program, values, key, tables) for key in keys}
        if values.has_lqr:
            by_weight = slopes.slope_by(program, values, "terminal_weight", tables)
            for row in np.flatnonzero(done > 0):
                own = rows.values_at(self.problem, row)
                more = slopes.lqr_slopes(self.problem, program, own, by_weight[row])
                for key in found.keys() & more.keys():
                    is_schedule = isinstance(slopes.value_of(values, key), Schedule)
                    found[key][(row, -1) if is_schedule else row] += more[key]
        found |= {("start", 0): by_start[:, at.x], ("start", 1): by_start[:, at.last]}
        is_good = done > 0
        for each in found.values():
            is_good &= np.isfinite(each).all(axis=tuple(range(1, each.ndim)))
        for each in found.values():
            each[~is_good] = 0
        return found, is_good
