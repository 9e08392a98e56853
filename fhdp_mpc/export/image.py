"""An arena as one block of memory, in which all that the core never changes is a constant.

It follows the records' declarations, and knows no field by name.
"""

import ctypes
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver import records
from fhdp_mpc.solver.core.readers import Word, words_under
from fhdp_mpc.solver.records import Record

_BLOCK_BYTES = 8 * LANES
# Fewer zeros than this take less room than a new run would.
_SHORTEST_GAP = 3
# Rows this long are stored once, however often a table repeats them.
_LONG_ROW = 32


def parts_of(record: Record) -> Iterator[Any]:
    """The record, then each array and record under it."""
    yield record
    kind: type = type(record)
    for name in records.field_types(kind):
        part = vars(record).get(name)
        if isinstance(part, Record):
            yield from parts_of(part)
        elif part is not None:
            yield part


def _extent(part: Any) -> tuple[int, int]:
    if isinstance(part, Record):
        return ctypes.addressof(part), ctypes.addressof(part) + ctypes.sizeof(part)
    return part.ctypes.data, part.ctypes.data + part.nbytes


class Image:
    """A reference in it holds the distance from its record, so the block can be copied or moved.

    Attributes:
        size: In bytes.
        kernels: The text of each kernel that the arena calls, by its symbol.
    """

    def __init__(self, root: Record, kernel_texts: Mapping[int, str]) -> None:
        parts = list(parts_of(root))
        self._lay_out([_extent(part) for part in parts])
        self._words = np.zeros(self.size // 8, np.int64)
        self._row_starts: set[int] = set()
        self._instances: dict[type, list[Record]] = defaultdict(list)
        for part in parts:
            self._copy(part)
        self._values: dict[Word, set[int]] = {}
        self._calls: dict[int, str] = {}  # the kernel whose address belongs at each place
        self._symbols: dict[int, str] = {}
        for word in dict.fromkeys(words_under(type(root))):
            self._values[word] = self._settle(word, kernel_texts)
        self.kernels = {symbol: kernel_texts[at] for at, symbol in self._symbols.items()}

    def place_of(self, part: Any) -> int:
        """Where a record, an array or a contiguous part of one lies, in bytes."""
        start, end = _extent(part)
        if start == end:
            return 0
        (place,) = (at + start - low for (low, high), at in self._places if low <= start < high)
        return place

    def readers(self) -> str:
        return "\n".join(_reader(word, values) for word, values in self._values.items())

    def initialiser(self, header: str) -> str:
        """A function of `ptr %memory` that makes it this arena."""
        pool: dict[bytes, int] = {}
        runs, pool_size = [], 0
        for start, end in self._runs():
            content = self._words[start:end].astype("<i8").tobytes()
            if content not in pool:
                pool[content], pool_size = pool_size, pool_size + len(content)
            runs.append(f"[3 x i32] [i32 {8 * start}, i32 {pool[content]}, i32 {len(content)}]")
        calls = [
            f"store i64 ptrtoint (ptr @{symbol} to i64), ptr %call{place}, align 8"
            for place, symbol in self._calls.items()
        ]
        places = [f"%call{at} = getelementptr i8, ptr %memory, i64 {at}" for at in self._calls]
        return _INITIALISER.format(
            header=header,
            size=self.size,
            pool_size=pool_size,
            pool="\\" + b"".join(pool).hex("\\"),
            run_count=len(runs),
            runs=", ".join(runs),
            calls="\n".join([*places, *calls]),
        )

    def _lay_out(self, extents: list[tuple[int, int]]) -> None:
        """Parts that overlap go on doing so."""
        spans: list[tuple[int, int]] = []
        for start, end in sorted(each for each in extents if each[0] < each[1]):
            if spans and start < spans[-1][1]:
                spans[-1] = spans[-1][0], max(end, spans[-1][1])
            else:
                spans.append((start, end))
        # In the order of the declarations, so that records of one kind and size are laid out alike.
        order = {start: index for index, (start, end) in enumerate(extents) if start < end}
        self._places, self.size = [], 0
        for start, end in sorted(spans, key=lambda span: order[span[0]]):
            self._places.append(((start, end), self.size))
            self.size += -((start - end) // _BLOCK_BYTES) * _BLOCK_BYTES

    def _copy(self, part: Any) -> None:
        first = self.place_of(part) // 8
        if isinstance(part, Record):
            self._instances[type(part)].append(part)
            words = np.frombuffer(bytes(part), np.int64)
        else:
            words = part.reshape(-1).view(np.int64)
            if part.ndim == 2 and part.shape[1] >= _LONG_ROW:
                self._row_starts.update(range(first, first + part.size + 1, part.shape[1]))
        self._words[first : first + len(words)] = words

    def _settle(self, word: Word, kernel_texts: Mapping[int, str]) -> set[int]:
        """Put the word's value in each record. Returns those values, or none for kernels."""
        found, calls = set(), False
        for record in self._instances[word.record]:
            place = self.place_of(record) + word.offset
            value, part = int(self._words[place // 8]), vars(record).get(word.field)
            if word.is_address or word.place:
                if part is None or not len(range(*_extent(part))):
                    self._words[place // 8] = 0  # nothing is there to read
                    continue
                if word.is_address:
                    value = self.place_of(part) - self.place_of(record)
            elif value in kernel_texts:
                symbol = self._symbols.setdefault(value, f"kernel.{len(self._symbols)}")
                self._calls[place], value, calls = symbol, 0, True
            self._words[place // 8] = value
            found.add(value)
        return set() if calls else found or {0}

    def _runs(self) -> Iterator[tuple[int, int]]:
        """Stretches of words that hold all that is not zero."""
        filled = np.flatnonzero(self._words)
        rows = np.searchsorted(sorted(self._row_starts), filled, side="right")
        breaks = np.flatnonzero((np.diff(filled) > _SHORTEST_GAP) | (np.diff(rows) != 0)) + 1
        for run in np.split(filled, breaks):
            yield int(run[0]), int(run[-1]) + 1


def _reader(word: Word, values: set[int]) -> str:
    if len(values) == 1:
        lines = [f"%word = add i64 0, {min(values)}"]
    else:
        lines = word.load("i64")
        if values:  # this drops, say, the code for samples where no function is sampled
            lines[-1] += f", !range !{{i64 {min(values)}, i64 {max(values) + 1}}}"
    if not word.is_address:
        return word.reader(*lines, "ret i64 %word")
    part = "%part = getelementptr inbounds i8, ptr %record, i64 %word"
    return word.reader(*lines, part, "ret ptr %part")


_INITIALISER = """
@pool = private constant [{pool_size} x i8] c"{pool}", align 8
@runs = private constant [{run_count} x [3 x i32]] [{runs}]

{header} {{
entry:
  call void @llvm.memset.p0.i64(ptr align 8 %memory, i8 0, i64 {size}, i1 false)
  br label %copy
copy:
  %index = phi i32 [0, %entry], [%next, %copy]
  %at = getelementptr [3 x i32], ptr @runs, i32 %index
  %run = load [3 x i32], ptr %at
  %place = extractvalue [3 x i32] %run, 0
  %origin = extractvalue [3 x i32] %run, 1
  %length = extractvalue [3 x i32] %run, 2
  %target = getelementptr i8, ptr %memory, i32 %place
  %source = getelementptr i8, ptr @pool, i32 %origin
  call void @llvm.memcpy.p0.p0.i32(ptr %target, ptr %source, i32 %length, i1 false)
  %next = add i32 %index, 1
  %is_done = icmp eq i32 %next, {run_count}
  br i1 %is_done, label %done, label %copy
done:
{calls}
  ret void
}}
"""
