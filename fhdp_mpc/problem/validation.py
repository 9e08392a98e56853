"""Checks that turn users' arguments into arrays, or say what is wrong and how to fix it."""

import difflib
import math
import numbers
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
_FEW = 32


def numbers_in(name: str, value: Any) -> Array:
    """Return a fresh float64 copy of `value`, whose numbers need not be finite."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiub":
        raise TypeError(
            f"{name} must be a number or a rectangular array of real numbers, "
            f"not {reprlib.repr(value)}."
        )
    return array.astype(np.float64, order="C")


def real_array(name: str, value: Any, *, allow_infinite: bool = False) -> Array:
    """Return a fresh float64 copy of `value`, which must hold real numbers."""
    array = numbers_in(name, value)
    if not is_finite(array) and (not allow_infinite or np.count_nonzero(np.isnan(array))):
        found, cure = ("NaN", "numbers or ±inf") if allow_infinite else ("NaN or inf", "finite")
        raise ValueError(f"{name} contains {found}: {array}. Its entries must be {cure}.")
    return array


def none_as(number: float, value: Any) -> Any:
    """`value`, with `number` where it or one of its entries is None."""
    if isinstance(value, list | tuple):
        return [number if each is None else each for each in value]
    return number if value is None else value


def is_finite(array: Array) -> bool:
    # For a few numbers, Python's own sum is quicker than any of NumPy's reductions.
    if array.ndim == 1 and len(array) <= _FEW and math.isfinite(sum(array.tolist())):
        return True
    return bool(np.count_nonzero(np.isfinite(array)) == array.size)


def vector(
    name: str, value: Any, size: int, *, broadcast: bool = False, allow_infinite: bool = False
) -> Array:
    """Return `size` numbers. A column will do, and with `broadcast` so will one number."""
    # The usual case comes up in every control step, and costs a fraction of the full check.
    if (
        type(value) is np.ndarray
        and value.shape == (size,)
        and value.dtype.char in "fd"
        and math.isfinite(sum(value.tolist()))
    ):
        return value.astype(np.float64)
    array = real_array(name, value, allow_infinite=allow_infinite)
    if array.ndim == 0 and (broadcast or size == 1):
        return np.full(size, array)
    if array.shape not in ((size,), (size, 1)):
        wanted = f"one number or {size} of them" if broadcast else f"shape ({size},)"
        raise ValueError(f"{name} has shape {array.shape}. Give {wanted}.")
    return array.reshape(size)


def rows(name: str, value: Any, size: int) -> Array:
    """A `vector`, or rows of that size."""
    array = numbers_in(name, value)
    return real_array(name, array) if array.shape[1:] == (size,) else vector(name, array, size)


def mapping(name: str, value: Any) -> Mapping[Any, Any]:
    if type(value) is not dict and not isinstance(value, Mapping):  # the second test is slow
        raise TypeError(
            f"{name} must map names to values, as in {{'mass': 1.0}}, not {reprlib.repr(value)}."
        )
    return value


def whole_number(name: str, value: Any, *, minimum: int, maximum: int | None = None) -> int:
    value = value[()] if isinstance(value, np.ndarray) else value  # np.load gives such numbers
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    if maximum is not None and int(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, not {value}.")
    return int(value)


def indices(name: str, value: Any) -> tuple[int, ...]:
    """Distinct indices, in the order given."""
    try:
        listed = tuple(whole_number(name, index, minimum=0) for index in value)
    except TypeError:
        raise TypeError(
            f"{name} must list indices, as in [0], not {reprlib.repr(value)}."
        ) from None
    if len(set(listed)) < len(listed):
        raise ValueError(f"{name} is {list(listed)}. List each index once.")
    return listed


def readings(name: str, value: Any, size: int) -> Array:
    """Like `vector`, but NaN stands for a sensor with no reading."""
    array = numbers_in(name, value)
    if array.shape not in ((size,), (size, 1)) and (array.ndim, size) != (0, 1):
        raise ValueError(
            f"{name} has shape {array.shape}, and the observer's measurement has {size} "
            f"entries. Give shape ({size},), with NaN for a sensor that has no reading."
        )
    return array.reshape(size)


def positive_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    value = value[()] if isinstance(value, np.ndarray) else value
    wanted = "a finite number " + ("of at least 0" if allow_zero else "above 0")
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {wanted}, not {value!r}.")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
        raise ValueError(f"{name} must be {wanted}, not {value}.")
    return number


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def semidefinite(name: str, value: Any) -> Array:
    """Check a scalar, a diagonal or a matrix for being positive semidefinite."""
    array = real_array(name, value)
    if array.size == 0 or array.ndim > 2 or len(set(array.shape)) > 1:
        raise ValueError(
            f"{name} has shape {array.shape}. Give a scalar, a diagonal or a square matrix."
        )
    if array.ndim == 2:
        slack = 1e-10 * np.abs(array).max()
        if np.abs(array - array.T).max() > slack:
            raise ValueError(f"{name} is not symmetric. Use (W + W.T) / 2.")
        array = (array + array.T) / 2
        is_diagonal = np.count_nonzero(array) == np.count_nonzero(array.diagonal())
        lowest = (array.diagonal() if is_diagonal else np.linalg.eigvalsh(array)).min()
    else:
        slack, lowest = 0.0, min(array.ravel().tolist())
    if lowest < -slack:
        raise ValueError(
            f"{name} is not positive semidefinite: it has the eigenvalue {lowest:.3g}. "
            "Make every eigenvalue (or diagonal entry) at least 0."
        )
    return read_only(array)


def square_matrix(name: str, value: Any, size: int) -> Array:
    """Expand a scalar, a diagonal or a matrix to `size` by `size`."""
    array = np.asarray(value, dtype=np.float64)
    if array.ndim and len(array) != size:
        raise ValueError(
            f"{name} has shape {array.shape}. Give a scalar, {size} diagonal entries "
            f"or a {size} by {size} matrix."
        )
    if array.ndim == 2:
        return array.copy()
    matrix = np.zeros(size * size)
    matrix[:: size + 1] = array
    return matrix.reshape(size, size)


def unknown_name(kind: str, name: Any, known: Iterable[str]) -> str:
    """The message for a name that is not among `known`."""
    choices = list(known)
    close = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    listing = f"Choose from: {', '.join(choices)}." if choices else "None is declared."
    return f"Unknown {kind} {name!r}.{hint} {listing}"


def read_only(array: Array) -> Array:
    array.setflags(write=False)
    return array
