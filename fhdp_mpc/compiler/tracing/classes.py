"""Which classes a sandbox can copy, and what their instances hold."""

import abc
import contextlib
import types
import typing
from typing import Any

from fhdp_mpc.compiler.tracing.standins import is_library
from fhdp_mpc.problem.parameters import Parameters

# A copied class inherits from these as they are, and does without the markers.
PLAIN_BASES = (object, tuple, types.SimpleNamespace, Parameters)
MARKER_BASES = (abc.ABC, typing.Generic, typing.Protocol)
_IMMUTABLE_TYPE = 1 << 8


def is_plain_class(kind: type) -> bool:
    """Whether a class is the user's all the way up, so that its state is in its attributes."""
    own = [base for base in kind.__mro__ if base not in PLAIN_BASES + MARKER_BASES]
    return (
        kind is not object
        and type(kind).__module__ in ("builtins", "abc", "typing")
        and all(_is_written_in_python(base) and not is_library(base.__module__) for base in own)
    )


def attributes_of(instance: Any) -> dict[str, Any]:
    """What an instance holds, in its dictionary or in slots."""
    attributes: dict[str, Any] = {}
    with contextlib.suppress(AttributeError):
        attributes |= object.__getattribute__(instance, "__dict__")
    for base in type(instance).__mro__:
        for name, slot in vars(base).items():
            if isinstance(slot, types.MemberDescriptorType) and name != "__dict__":
                with contextlib.suppress(AttributeError):  # a slot may be empty
                    attributes[name] = slot.__get__(instance)
    return attributes


def _is_written_in_python(kind: type) -> bool:
    """An extension type, whose state is hidden, gives itself away by its constructor."""
    if kind.__flags__ & _IMMUTABLE_TYPE:  # such as Cython's type of functions, which has none
        return False
    constructors = (vars(kind).get("__new__"), vars(kind).get("__init__"))
    return not any(
        isinstance(each, types.BuiltinFunctionType | types.WrapperDescriptorType)
        for each in constructors
    )
