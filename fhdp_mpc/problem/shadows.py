"""Finds arguments whose defaults hide a parameter, as in `f(x, u, p=DEFAULTS)` or `f(x, u, m=1)`.

A function gets `p` only in an argument with no default, so such a one never sees a change.
"""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np


class Shadow(NamedTuple):
    """`value` is what the function uses instead."""

    function: str
    argument: str
    value: Any

    def check(self, name: str, value: Any) -> None:
        """Refuse any value of the parameter but the one that the function has already."""
        if not np.array_equal(value, self.value):
            raise ValueError(
                f"{self.function} would ignore the parameter {name}, since its argument "
                f"{self.argument} has a default. Give it an argument p with no default, and read "
                f"p.{name}; or rename the parameter, if it is another thing."
            )


def shadows_in(functions: Iterable[Any], declared: Mapping[str, Any]) -> dict[str, Shadow]:
    """By the name of the parameter, for each `UserFunction` that does not get `p`."""
    return {
        name: Shadow(each.name, argument, value)
        for each in functions
        if declared and not each.takes_parameters and each.name != "backward_dynamics"
        for argument, name, value in _defaults(
            getattr(each.function, "ode", each.function), declared
        )
    }


def _defaults(function: Any, declared: Mapping[str, Any]) -> Iterator[tuple[str, str, Any]]:
    try:
        arguments = inspect.signature(function).parameters
    except (TypeError, ValueError):  # built-in functions may hide theirs
        return
    code = getattr(function, "__code__", None)
    mentioned = (*code.co_names, *code.co_consts) if code else ()
    for argument, each in arguments.items():
        if (default := each.default) is each.empty:
            continue
        for name in declared:
            if name == argument:
                yield argument, name, default
            elif isinstance(default, Mapping) and name in default:
                yield argument, name, default[name]
            elif default is None and name in mentioned:
                yield argument, name, np.nan  # unknown, so no value passes
            elif _is_record(default) and hasattr(default, name):
                yield argument, name, getattr(default, name)


def _is_record(value: Any) -> bool:
    """Not an array or a module, whose attributes, such as T or e, are no parameters."""
    return not (isinstance(value, np.ndarray | np.generic | int | float) or inspect.ismodule(value))
