"""Notices when a function no longer gives the code that was compiled from it."""

import warnings
from collections.abc import Callable

from fhdp_mpc.compiler.graph import Expression
from fhdp_mpc.compiler.tracing import UntraceableError
from fhdp_mpc.compiler.tracing.errors import definition
from fhdp_mpc.problem.errors import ShapeError
from fhdp_mpc.problem.functions import UserFunction


def warn_if_stale(
    function: UserFunction, compiled: Expression, retrace: Callable[[], Expression], newcomer: str
) -> None:
    """`newcomer` names what is about to use the function as it is now."""
    try:
        present = retrace()
        if present.digest() == compiled.digest():
            return
    except (UntraceableError, ShapeError):
        pass
    warnings.warn_explicit(
        f"Something that {function.name} reads, such as a global, has changed since it was "
        f"compiled. The compiled code keeps the old value, but {newcomer} gets the new one. "
        "Put the value in parameters, or make a new problem with problem.replace().",
        UserWarning,
        *definition(function.function),
    )
