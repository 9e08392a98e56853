"""Users' logs, as arrays or data frames, checked and laid end to end."""

from typing import Any, NamedTuple

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.validation import Array


class Logs(NamedTuple):
    """One row for each step. `names` are those of the readings."""

    controls: Array
    readings: Array
    lengths: list[int]
    names: list[str]
    is_list: bool

    @property
    def times(self) -> Any:
        return np.concatenate([np.arange(length) for length in self.lengths])

    def split(self, rows: Array) -> list[Array]:
        return np.split(rows, np.cumsum(self.lengths)[:-1])


def checked_logs(controls: Any, measurements: Any, control_size: int, reading_size: int) -> Logs:
    is_list = _holds_logs(controls, control_size)
    if not is_list:
        controls, measurements = [controls], [measurements]
    elif not _holds_logs(measurements, reading_size) or len(measurements) != len(controls):
        raise ValueError(
            f"controls holds {len(controls)} logs. Give as many in measurements, as a list."
        )
    pairs = []
    for index, (inputs, outputs) in enumerate(zip(controls, measurements, strict=True)):
        which = f"[{index}]" * is_list
        inputs = _table(f"controls{which}", inputs, control_size)
        outputs = _table(f"measurements{which}", outputs, reading_size)
        if len(outputs) - len(inputs) not in (0, 1):
            raise ValueError(
                f"controls{which} has {len(inputs)} rows and measurements{which} has "
                f"{len(outputs)}. Give one reading before each control, NaN where there is none."
            )
        # No reading shows what the last control did, nor what is in a sheet's empty last rows.
        last = max(np.nonzero(~np.isnan(each))[0].max(initial=1) for each in (inputs, outputs))
        outputs = outputs[: last + 1]
        inputs = inputs[: len(outputs) - 1]
        if not (is_known := np.isfinite(inputs).all(axis=1)).all():
            raise ValueError(
                f"controls{which} has NaN or inf in row {is_known.argmin()}. Only readings may be "
                "missing: fill in the control that acted, or cut the log in two there."
            )
        pairs.append((np.vstack([inputs, inputs[-1:]]), outputs))
    inputs, outputs = map(np.vstack, zip(*pairs, strict=True))
    outputs[~np.isfinite(outputs)] = np.nan
    if np.isnan(outputs).all():
        raise ValueError("measurements holds no reading: all are NaN or inf.")
    first = measurements[0]
    labels = getattr(first, "columns", [getattr(first, "name", None)] * reading_size)
    names = [each if isinstance(each, str) else f"reading {i}" for i, each in enumerate(labels)]
    return Logs(inputs, outputs, [len(each) for _, each in pairs], names, is_list)


def _holds_logs(given: Any, width: int) -> bool:
    """Whether its entries are logs, rather than the rows of one."""
    if not isinstance(given, list | tuple):
        return isinstance(given, np.ndarray) and given.ndim == 3
    if not (given and hasattr(given[0], "__len__") and not isinstance(given[0], str)):
        return False
    first = np.asarray(given[0], object)
    return first.ndim > 1 or (width == 1 and first.size > 1)


def _table(name: str, given: Any, width: int) -> Array:
    if isinstance(given, str | bytes) or hasattr(given, "__fspath__"):
        raise TypeError(f"{name} is {given!r}. Read the file first, and give its numbers.")
    try:
        if hasattr(given, "iloc"):  # pandas has a missing value of its own
            given = given.to_numpy(dtype=float, na_value=np.nan)
        elif np.ma.isMaskedArray(given):
            given = np.ma.filled(given.astype(float), np.nan)
        elif isinstance(given, list | tuple):
            given = np.array(given, float)  # None is NaN
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must hold numbers alone, in rows of one length ({str(error)[:150]}). Leave "
            'out titles, rows of units and columns of text. Read decimal commas with decimal=",".'
        ) from None
    table = validation.numbers_in(name, given)
    rows = table[:, np.newaxis] if table.ndim == 1 and width == 1 else table
    if rows.ndim != 2 or rows.shape[1] != width or len(rows) < 2 - name.startswith("controls"):
        raise ValueError(
            f"{name} has shape {table.shape}. Give (T, {width}): a row for each of two or more "
            "steps, with no column for the time."
        )
    return rows
