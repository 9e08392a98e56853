"""Between graph nodes and what a traced function takes and returns."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fhdp_mpc.compiler.tracing.arrays import (
    ArrayHolder,
    SymbolicArray,
    as_array,
    entries,
    mapped,
    varies,
)
from fhdp_mpc.compiler.tracing.symbols import Symbol, node_of, number_at, parameter_at
from fhdp_mpc.compiler.tracing.tape import current
from fhdp_mpc.problem.functions import numbers_from


def symbols_at(nodes: Iterable[int]) -> Any:
    return as_array([number_at(node, np.float64) for node in nodes])


def inputs(buffer: str, size: int) -> Any:
    return symbols_at(current().graph.input(buffer, index) for index in range(size))


def parameters_in(places: slice) -> Any:
    symbols = map(parameter_at, range(places.start, places.stop))
    return np.fromiter(symbols, object, places.stop - places.start).view(SymbolicArray)


def nodes_of(array: np.ndarray) -> list[int]:
    return [node_of(number) for number in entries(array).flat]


def numbers_from_symbols(name: str, result: Any) -> Any:
    """`numbers_from` for a result with symbols, which it judges with zeros in their place."""
    numbers: list[Any] = []

    def blanked(value: Any) -> Any:
        value = value.array if isinstance(value, ArrayHolder) else value
        if isinstance(value, np.ndarray):
            numbers.extend(entries(value).flat)
            return np.zeros(value.shape) if varies(value) else entries(value)
        numbers.append(value)
        return 0.0 if type(value) is Symbol else value

    blank = numbers_from(name, mapped(blanked, result))
    return as_array(numbers if varies(numbers) else blank, np.float64).reshape(blank.shape)
