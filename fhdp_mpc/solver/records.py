"""C structs declared by annotations, so that Python and the compiled core share their fields."""

import ctypes
import functools
import math
import typing
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from fhdp_mpc.problem.validation import Array

T = TypeVar("T")


@dataclass(frozen=True)
class Axes:
    """Marks an array field. In the struct it is an address, then its outer axes' strides."""

    count: int
    dtype: str = "float64"


Vector = Annotated[Array, Axes(1)]
Matrix = Annotated[Array, Axes(2)]
Cube = Annotated[Array, Axes(3)]
Indices = Annotated[NDArray[np.int64], Axes(1, "int64")]
# An integer that the core only reads, which lets LLVM keep it in a register.
Fixed = Annotated[int, "fixed"]


class Record(ctypes.Structure):
    """Base of the structs. Decorate each with `@record`."""


@functools.cache
def field_types(cls: type) -> dict[str, Any]:
    return typing.get_type_hints(cls, include_extras=True)


def axes_of(annotation: Any) -> Axes | None:
    marks = getattr(annotation, "__metadata__", ())
    return next((mark for mark in marks if isinstance(mark, Axes)), None)


def is_record(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, Record)


def offset_of(cls: type, name: str) -> int:
    """Where a field lies in its struct, in bytes."""
    return int((getattr(cls, f"_{name}", None) or getattr(cls, name)).offset)


def record(cls: type[T]) -> type[T]:
    """Lay out the annotated fields. Arrays and records are held by address, and kept alive."""
    fields: list[tuple[str, Any]] = []
    for name, annotation in field_types(typing.cast(type, cls)).items():
        axes = axes_of(annotation)
        if axes or is_record(annotation):
            fields.append((f"_{name}", ctypes.c_int64 * (axes.count if axes else 1)))
            setattr(cls, name, _Reference(name, axes))
        else:
            fields.append((name, ctypes.c_double if annotation is float else ctypes.c_int64))
    cls._fields_ = fields  # type: ignore[attr-defined]
    return cls


class _Reference:
    """Writes an object's address on assignment. Reading finds it in the instance's dict."""

    def __init__(self, name: str, axes: Axes | None) -> None:
        self.name, self.axes = name, axes

    def __set__(self, instance: Record, value: Any) -> None:
        if self.axes is None:
            words = [ctypes.addressof(value)]
        elif (value.ndim, value.dtype) == (self.axes.count, self.axes.dtype) and (
            value.flags.c_contiguous
        ):
            words = [value.ctypes.data, *(stride // 8 for stride in value.strides[:-1])]
        else:
            raise TypeError(f"{self.name} must be a contiguous array with {self.axes}.")
        getattr(instance, f"_{self.name}")[:] = words
        vars(instance)[self.name] = value


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line, so that no block of lanes straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)


@functools.cache
def array_fields(cls: type) -> dict[str, Axes]:
    return {name: axes for name, each in field_types(cls).items() if (axes := axes_of(each))}


@functools.cache
def record_fields(cls: type) -> dict[str, type]:
    return {name: each for name, each in field_types(cls).items() if is_record(each)}


def with_records(cls: type[T]) -> T:
    """A record, and a new one in each of its fields that holds a record."""
    instance = cls()
    for name, kind in record_fields(typing.cast(type, cls)).items():
        setattr(instance, name, with_records(kind))
    return instance
