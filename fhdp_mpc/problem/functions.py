"""One way to call the functions that users write, whatever their signature and style."""

import copy
import inspect
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from fhdp_mpc.problem.errors import ShapeError
from fhdp_mpc.problem.parameters import Parameters
from fhdp_mpc.problem.validation import Array


def takes_parameters(name: str, function: Any, arguments: tuple[str, ...]) -> bool:
    """Whether `function` wants `p` after `arguments`: only where that one has no default."""
    usage = f"f({', '.join(arguments)}) or f({', '.join(arguments)}, p)"
    if not callable(function):
        raise TypeError(f"{name} must be a function {usage}, not {reprlib.repr(function)}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # built-in functions may hide theirs
        return False
    for extra in ((), ("p",)):
        try:
            signature.bind(*arguments, *extra)
        except TypeError:
            continue
        return bool(extra)
    raise TypeError(f"{name} has the signature {signature}. Write it as {usage}.")


def numbers_from(name: str, result: Any) -> Array:
    """What a user's function returned, as floats. Entries may be one-element arrays."""
    try:
        try:
            array = np.asarray(result)
        except ValueError:  # such as [x[1], u], with u of shape (1,)
            array = np.concatenate([np.ravel(entry) for entry in result])
        if array.dtype == object and all(entry is not None for entry in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiub":
        raise ShapeError(f"{name} returned {reprlib.repr(result)}. Return real numbers.")
    return array.astype(np.float64)


class UserFunction:
    """A dynamics, cost or constraint function, with the checks around a call to it.

    Attributes:
        name: The `Problem` argument that it came from.
        size: How many numbers it returns. None leaves that to the function.
        takes_control: False for a terminal cost, which gets the state alone.
        vectorized: Whether it takes (batch, n) and (batch, s) instead of one point.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        size: int | None,
        *,
        takes_control: bool = True,
        vectorized: bool = False,
    ) -> None:
        self.name = name
        self.function = function
        self.size = size
        self.takes_control = takes_control
        self.vectorized = vectorized
        self.takes_parameters = takes_parameters(
            name, function, ("x", "u") if takes_control else ("x",)
        )

    def with_size(self, size: int) -> "UserFunction":
        """A copy that insists on `size` numbers."""
        sized = copy.copy(self)
        sized.size = size
        return sized

    def arguments(self, state: Any, control: Any, parameters: Any) -> tuple[Any, ...]:
        """Those of (x, u, p) that the function takes."""
        point = (state, control) if self.takes_control else (state,)
        return (*point, parameters) if self.takes_parameters else point

    def __call__(self, state: Array, control: Array, parameters: Parameters) -> Array:
        """Evaluate at one point. The function gets copies, which it may change."""
        if self.vectorized:
            return self.batch(state[np.newaxis], control[np.newaxis], parameters)[0]
        result = self.function(*self.arguments(state.copy(), control.copy(), parameters))
        return self.flatten(self.numbers(result))

    def numbers(self, result: Any) -> Array:
        return numbers_from(self.name, result)

    def batch(self, states: Array, controls: Array, parameters: Parameters) -> Array:
        """Evaluate at each row of `states` and `controls`."""
        if not self.vectorized:
            points = zip(states, controls, strict=True)
            return np.array([self(state, control, parameters) for state, control in points])
        result = self.function(*self.arguments(states.copy(), controls.copy(), parameters))
        values = self.numbers(result)
        wanted = (len(states), self.size)
        if values.shape != wanted and (self.size, values.shape) != (1, wanted[:1]):
            raise ShapeError(
                f"{self.name} returned shape {values.shape} for a batch of {len(states)}. "
                f"With vectorized=True it must return shape {wanted}."
            )
        return values.reshape(len(states), -1)

    def flatten(self, values: np.ndarray) -> np.ndarray:
        """Check the shape of one result; a row, a column or a lone number will do."""
        if self.size is not None and (values.size != self.size or values.squeeze().ndim > 1):
            wanted = "one number" if self.size == 1 else f"{self.size} numbers"
            raise ShapeError(f"{self.name} returned shape {values.shape}. Return {wanted}.")
        return values.reshape(-1)
