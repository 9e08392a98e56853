"""Values that a model reads at run time, and that can change with no recompiling."""

import keyword
import math
import reprlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.errors import TimeUnknownError
from fhdp_mpc.problem.grid import Grid
from fhdp_mpc.problem.network import Architecture, Network, as_networks, with_weights
from fhdp_mpc.problem.shadows import Shadow
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.storage.pickles import Stored


@dataclass(frozen=True, eq=False)
class Schedule(Stored):
    """A parameter, a weight or one side of a bound, step by step.

    Row t holds at step t since the last `reset`, and the last row is held from then on. For a
    forecast that is given afresh as the episode goes on, use a `Preview`.
    """

    rows: Any

    def __post_init__(self) -> None:
        kind = type(self).__name__
        rows = validation.real_array(f"{kind}'s rows", self.rows, allow_infinite=True)
        if rows.ndim == 0 or rows.size == 0:
            raise ValueError(f"A {kind} needs at least one row: give one value for each step.")
        object.__setattr__(self, "rows", validation.read_only(rows))

    @property
    def by_step(self) -> Array:
        """The rows that the plant meets, step by step."""
        return np.asarray(self.rows)


@dataclass(frozen=True, eq=False)
class Preview(Schedule):
    """A forecast: like a `Schedule`, but row 0 holds at the next `act`, whenever it is given."""


@dataclass(frozen=True, eq=False)
class Stages(Schedule):
    """Like a `Schedule`, but row k holds at stage k of every plan, so the pattern never slides."""

    @property
    def by_step(self) -> Array:
        return np.asarray(self.rows[:1])


def value_at(value: Any, time: int) -> Any:
    """`value`, or if it is a `Schedule` its row at that step."""
    return rows_from(value.by_step, time, 1)[0] if isinstance(value, Schedule) else value


def final_value(value: Any) -> Any:
    """`value`, or if it is a `Schedule` its last row."""
    return value.rows[-1] if isinstance(value, Schedule) else value


def rows_in(value: Any) -> Array:
    """Those of a `Schedule`. Any other value is one row."""
    return value.rows if isinstance(value, Schedule) else np.asarray(value)[np.newaxis]


def by_row(value: Any, function: Callable[[Any], Any]) -> Any:
    """`function` of the value, or of each row of a `Schedule`, which keeps its kind."""
    if isinstance(value, Schedule):
        return type(value)([function(row) for row in value.rows])
    return function(value)


def in_shape(name: str, value: Any, shape: tuple[int, ...], *, allow_infinite: bool = False) -> Any:
    """Numbers, or a `Schedule` of them. A column will do, and so will one number for all."""
    is_scheduled = isinstance(value, Schedule)
    given = value.rows if is_scheduled else value
    numbers = validation.real_array(name, given, allow_infinite=allow_infinite)
    own = numbers.shape[is_scheduled:]
    if own == shape:
        return value if is_scheduled else validation.read_only(numbers)
    if own not in ((), (*shape, 1)):
        subject = f"Each row of {name}'s {type(value).__name__}" if is_scheduled else name
        wanted = f"shape {shape}, or one number" if shape else "one number"
        raise ValueError(f"{subject} has shape {own}. Give {wanted}.")
    numbers = numbers[..., 0] if own else np.multiply.outer(numbers, np.ones(shape))
    return type(value)(numbers) if is_scheduled else validation.read_only(numbers)


def rows_from(rows: Array, first: int, count: int) -> Array:
    """`count` rows from row `first` on. The last row is held."""
    return rows.take(np.arange(first, first + count), axis=0, mode="clip")


class Parameters(SimpleNamespace):
    """The `p` that users' functions receive: `p.mass` or `p["mass"]`.

    `_clock` is `p.time`, unless a parameter has that name. On an uneven grid `_step` is the
    stage's length.
    """

    def __getattr__(self, name: str) -> Any:
        if name == "time" and "_clock" in vars(self):
            if self._clock is None:
                raise TimeUnknownError
            return self._clock
        known = [each for each in vars(self) if each not in ("_clock", "_step")]
        message = validation.unknown_name("parameter", name, known)
        raise AttributeError(f"{message} Declare it with Problem(parameters={{{name!r}: ...}}).")

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise TypeError(
                f"p[{name!r}] is no parameter: read them by name, as in p.mass. Of a terminal "
                "function or a measurement, the second argument is p, not the control."
            )
        return getattr(self, name)


def at_time(p: Parameters, time: Any) -> Parameters:
    return type(p)(**vars(p) | {"_clock": time})


class NetworkShape(tuple[int]):
    """The shape of all the weights of a network or an ensemble, which also knows their meaning."""

    architectures: tuple[Architecture, ...]
    is_ensemble: bool

    @classmethod
    def of(cls, networks: Network | tuple[Network, ...]) -> "NetworkShape":
        members = _members(networks)
        shape = cls((sum(each.weights.size for each in members),))
        shape.architectures = tuple(each.architecture for each in members)
        shape.is_ensemble = isinstance(networks, tuple)
        return shape

    def members(self, start: int) -> Iterator[tuple[Architecture, slice]]:
        for architecture in self.architectures:
            yield architecture, slice(start, start + architecture.size)
            start += architecture.size

    def checked(self, name: str, value: Any) -> Network | tuple[Network, ...]:
        networks = as_networks(value)
        if networks is None:
            raise TypeError(f"{name} is {self}, so it cannot be {reprlib.repr(value)}.")
        given = NetworkShape.of(networks)
        if vars(given) != vars(self):
            raise ValueError(
                f"{name} is {self}, and the new value is {given}. "
                "Only the weights can change: for other sizes or activations, make a new Problem."
            )
        return networks

    def __str__(self) -> str:
        text = ", ".join(f"Network({each})" for each in self.architectures)
        return f"the ensemble [{text}]" if self.is_ensemble else f"a {text}"


def _members(networks: Network | tuple[Network, ...]) -> tuple[Network, ...]:
    return networks if isinstance(networks, tuple) else (networks,)


def holds_networks(value: Any) -> bool:
    """Whether a checked value is a network or an ensemble."""
    return isinstance(value, Network | tuple)


def numbers_of(value: Any) -> Array:
    """A checked value that is constant in time, as it lies in the row."""
    if holds_networks(value):
        return np.concatenate([each.weights for each in _members(value)])
    return np.ravel(value)


def is_derived(value: Any) -> bool:
    """Whether a checked value is a function of the other parameters."""
    return callable(value) and not isinstance(value, Network)


class ParameterLayout:
    """Where each parameter lies in the flat row of numbers that kernels read.

    With a grid, three more numbers follow them: the stage's time, which is negative where no clock
    runs, its length, and the factor of its cost.
    """

    def __init__(self, shapes: Mapping[str, tuple[int, ...]], grid: Grid | None = None) -> None:
        self.shapes, self._grid = dict(shapes), grid
        self.shadows: dict[str, Shadow] = {}
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, shape in shapes.items():
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)
        self.time_column, self.step_column, self.factor_column = range(self.size, self.size + 3)
        self.size += 3 if grid else 0

    def unpack(self, row: Array) -> Parameters:
        """Name the entries of a row. Arrays are copies, so a model cannot change the row."""
        p = self.build(row.copy().__getitem__, lambda kind, places: with_weights(kind, row[places]))
        if self._grid and p._clock < 0:
            p._clock = None
        return p

    def build(
        self, numbers_in: Callable[[slice], Any], network_in: Callable[[Architecture, slice], Any]
    ) -> Parameters:
        """Each parameter, made from its places in the row."""
        values = {}
        for name, places in self.slices.items():
            shape = self.shapes[name]
            if isinstance(shape, NetworkShape):
                members = tuple(network_in(*member) for member in shape.members(places.start))
                values[name] = members if shape.is_ensemble else members[0]
            else:
                values[name] = numbers_in(places).reshape(shape) if shape else numbers_in(places)[0]
        if self._grid:
            values["_clock"], step = numbers_in(slice(self.time_column, self.factor_column))
            values |= {"_step": step} if self._grid.has_steps else {}
        return Parameters(**values)

    def checked(self, name: str, value: Any) -> Any:
        """Validate a new value for a parameter: numbers, a `Schedule` or networks."""
        if name not in self.shapes:
            raise ValueError(validation.unknown_name("parameter", name, self.shapes))
        if name in self.shadows:
            self.shadows[name].check(name, value)
        shape = self.shapes[name]
        if isinstance(shape, NetworkShape):
            return shape.checked(name, value)
        value = in_shape(name, value, shape)
        return value if shape or isinstance(value, Schedule) else float(value)

    def table(self, values: Mapping[str, Any]) -> Array:
        """One row per step, up to the end of the longest schedule."""
        schedules = [value for value in values.values() if isinstance(value, Schedule)]
        table = np.zeros((max((len(each.by_step) for each in schedules), default=1), self.size))
        if self._grid:
            table[:, self.time_column] = self._grid.dt * np.arange(len(table))
            table[:, self.step_column], table[:, self.factor_column] = self._grid.dt, 1
        for name, value in values.items():
            if isinstance(value, Schedule):
                rows = rows_from(value.by_step, 0, len(table))
                table[:, self.slices[name]] = rows.reshape(len(table), -1)
            elif not is_derived(value):
                table[:, self.slices[name]] = numbers_of(value)
        for row in table if any(map(is_derived, values.values())) else ():
            self.work_out(values, row)
        return table

    def work_out(self, values: Mapping[str, Any], row: Array) -> None:
        """Fill in the goals that are functions of `p`. One that reads the other comes second."""
        p, waiting = self.unpack(row), [name for name in values if is_derived(values[name])]
        for name in waiting:
            del vars(p)[name]
        for name in [*waiting, *waiting[:-1]]:
            try:
                if name in waiting:
                    row[self.slices[name]] = vars(p)[name] = self.checked(name, values[name](p))
                    waiting.remove(name)
            except AttributeError as error:
                if error.name not in waiting:
                    raise
        for name in waiting:
            raise ValueError(
                f"{name} is a function that reads p.{name}, if only through another. "
                "Work it out from the other parameters alone."
            )

    def reads_time(self, values: Mapping[str, Any], table: Array) -> bool:
        """Whether a goal goes on changing past the end of the table."""
        row = table[-1].copy()
        row[self.time_column] = -1
        try:
            self.work_out(values, row)
        except TimeUnknownError:
            return True
        return False

    def shown(self, values: Mapping[str, Any], table: Array) -> dict[str, Any]:
        """`values` as users see them: functions of `p` are replaced by their results."""
        shown = dict(values)
        for name, value in values.items():
            if is_derived(value):
                rows = validation.read_only(table[:, self.slices[name]].copy())
                shown[name] = Schedule(rows) if (rows != rows[0]).any() else rows[0]
        return shown


def declared_shape(name: Any, value: Any) -> tuple[int, ...]:
    """The shape that a parameter's first value gives it."""
    if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
        raise ValueError(
            f"parameters has the key {name!r}. Use a Python name, so that p.name can read it."
        )
    if isinstance(value, Schedule):
        return tuple(value.rows.shape[1:])
    if (networks := as_networks(value)) is not None:
        return NetworkShape.of(networks)
    return validation.real_array(f"parameters[{name!r}]", value).shape
