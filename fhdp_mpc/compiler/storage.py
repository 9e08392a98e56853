"""Arrays that a kernel reads from memory, however large, with no node for each entry."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from fhdp_mpc.problem.validation import Array


class Digested:
    """Its `name` holds a hash of its contents, and stands for them in any process."""

    name: str

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Digested) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        return self.name


class Constants(Digested):
    """Numbers that become part of a kernel."""

    def __init__(self, values: Any) -> None:
        self.values: Array = np.array(values, np.float64).ravel()
        self.name = "constants_" + hashlib.sha256(self.values.data).hexdigest()[:32]

    def definition(self) -> str:
        """The LLVM global. As a string of bytes it is quick to write and to parse."""
        raw = self.values.astype("<f8").tobytes()
        text = "\\" + raw.hex("\\")
        return f'@{self.name} = private constant [{len(raw)} x i8] c"{text}", align 64'


class Stored(NamedTuple):
    """A strided array within some `constants`, or else within the row of parameters."""

    constants: Constants | None
    start: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @classmethod
    def of(cls, values: Any) -> "Stored":
        """A constant vector."""
        return cls(Constants(values), 0, (np.size(values),), (1,))

    def transposed(self) -> "Stored":
        return self._replace(shape=self.shape[::-1], strides=self.strides[::-1])

    def indices(self) -> np.ndarray:
        """Where each entry lies."""
        steps = zip(np.indices(self.shape, sparse=True), self.strides, strict=True)
        return np.asarray(self.start + sum(index * stride for index, stride in steps))

    def read(self, parameters: Any = None) -> Array:
        source = np.asarray(parameters) if self.constants is None else self.constants.values
        return source[self.indices()]

    def place(self, index: float) -> int:
        """The entry of a vector that a look-up reads: always one within it."""
        return int(min(index, self.shape[0] - 1)) if index > 0 else 0
