"""The functions through which the core reads the words of a record that it never changes.

The core only declares them. In this process they load the word. An export defines them as
constants instead, which specialises the same core to one problem, and to any size of pointer.
"""

from collections.abc import Iterator
from typing import NamedTuple

from fhdp_mpc.solver import records


class Word(NamedTuple):
    """A `Fixed` field, or one word of a reference: first its address, then its strides."""

    record: type
    field: str
    place: int = 0

    @property
    def symbol(self) -> str:
        return f"read.{self.record.__name__}.{self.field}.{self.place}"

    @property
    def offset(self) -> int:
        return records.offset_of(self.record, self.field) + 8 * self.place

    @property
    def is_address(self) -> bool:
        annotation = records.field_types(self.record)[self.field]
        is_reference = records.axes_of(annotation) or records.is_record(annotation)
        return bool(is_reference) and self.place == 0

    @property
    def type(self) -> str:
        return "ptr" if self.is_address else "i64"

    def load(self, kind: str) -> list[str]:
        """Instructions that put it in %word."""
        return [
            f"%at = getelementptr inbounds i8, ptr %record, i64 {self.offset}",
            f"%word = load {kind}, ptr %at, align 8, !invariant.load !{{}}",
        ]

    def reader(self, *instructions: str) -> str:
        header = f'define {self.type} @"{self.symbol}"(ptr %record) alwaysinline nounwind {{'
        return "\n".join([header, *instructions, "}"])


def words_in(record: type, field: str) -> list[Word]:
    """There are none in a field that the core may write."""
    annotation = records.field_types(record)[field]
    axes = records.axes_of(annotation)
    count = axes.count if axes else annotation not in (int, float)
    return [Word(record, field, place) for place in range(count)]


def words_under(record: type) -> Iterator[Word]:
    """Those of a record and of all that it holds. Some come more than once."""
    for field in records.field_types(record):
        yield from words_in(record, field)
    for part in records.record_fields(record).values():
        yield from words_under(part)


def loading_readers(*roots: type) -> str:
    """The module of readers for records as they lie in this process."""
    words = dict.fromkeys(word for root in roots for word in words_under(root))
    return "\n".join(word.reader(*word.load(word.type), f"ret {word.type} %word") for word in words)
