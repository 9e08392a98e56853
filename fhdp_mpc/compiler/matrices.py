"""The loops that multiply vectors by a stored matrix, one vector for each lane.

Vectors lie in memory lane after lane, each padded to whole chunks. A tile of the result stays in
registers while the matrix streams past, so that each weight is read once for all lanes.
"""

from collections.abc import Iterable
from functools import partial

from fhdp_mpc.compiler import machine
from fhdp_mpc.compiler.instructions import Value, Writer, literal
from fhdp_mpc.compiler.storage import Stored

CHUNK = 8
_MOST_CHUNKS_IN_TILE = 8
# Summing across a register at the end of each row pays only for rows this long.
_LEAST_COLUMNS_FOR_DOTS = 16


def padded_length(length: int) -> int:
    return -(-length // CHUNK) * CHUNK


def multiply(
    out: Writer, matrix: Stored, lanes: int, weights: Value, source: Value, target: Value
) -> None:
    """target = matrix · source, in each lane. The arguments are addresses."""
    # How many chunks of sums fit in registers. Any number is right on any processor.
    has_wide_registers = "+avx512f" in machine.host().features
    room = 24 if has_wide_registers else 4
    together = min(lanes, room)
    (rows, columns), (down, across) = matrix.shape, matrix.strides
    by_rows = across == 1 and columns >= _LEAST_COLUMNS_FOR_DOTS
    tile = min(room // together, _MOST_CHUNKS_IN_TILE)
    write = partial(_by_rows if by_rows else _by_columns, matrix, together, tile)
    name = f"product_{rows}_{columns}_{down}_{across}_{together}".replace("-", "m")
    for lane in range(0, lanes, together):
        sources = out.offset(source, lane * padded_length(columns))
        targets = out.offset(target, lane * padded_length(rows))
        out.call_routine(name, write, weights, sources, targets)


def _by_columns(
    matrix: Stored, lanes: int, tile: int, out: Writer, weights: Value, source: Value, target: Value
) -> None:
    """Add up the columns, each scaled by its entry of the source."""
    (rows, columns), (down, across) = matrix.shape, matrix.strides

    def fill_tile(first: Value, height: int) -> list[Value]:
        starts = range(0, height, CHUNK)
        top = out.offset(weights, out.binary("mul", first, down))

        def add_column(column: Value, sums: list[Value]) -> list[Value]:
            at = out.offset(top, out.binary("mul", column, across))
            chunks = [_chunk(out, out.offset(at, row * down), height - row, down) for row in starts]
            factors = [
                out.broadcast(out.load(address, 1), CHUNK)
                for address in _in_lanes(out, out.offset(source, column), columns, lanes)
            ]
            return _accumulated(out, sums, factors, chunks)

        sums = iter(out.repeat(columns, add_column, _zeros(lanes * len(starts))))
        for address in _in_lanes(out, out.offset(target, first), rows, lanes):
            for row in starts:
                out.store(next(sums), out.offset(address, row))
        return []

    out.in_steps(rows, tile * CHUNK, lambda first, height, _: fill_tile(first, height))


def _by_rows(
    matrix: Stored, lanes: int, tile: int, out: Writer, weights: Value, source: Value, target: Value
) -> None:
    """Take the dot product of each row with the source."""
    (rows, columns), (down, _) = matrix.shape, matrix.strides
    clear_padding(out, target, rows, lanes)

    def fill_tile(first: Value, height: int) -> list[Value]:
        top = out.offset(weights, out.binary("mul", first, down))

        def add_chunk(column: Value, size: int, sums: list[Value]) -> list[Value]:
            at = out.offset(top, column)
            chunks = [_chunk(out, out.offset(at, row * down), size) for row in range(height)]
            addresses = _in_lanes(out, out.offset(source, column), columns, lanes)
            return _accumulated(out, sums, [_chunk(out, each, size) for each in addresses], chunks)

        sums = iter(out.in_steps(columns, CHUNK, add_chunk, _zeros(lanes * height)))
        for address in _in_lanes(out, out.offset(target, first), rows, lanes):
            for row in range(height):
                out.store(_total(out, next(sums)), out.offset(address, row))
        return []

    out.in_steps(rows, tile, lambda first, height, _: fill_tile(first, height))


def clear_padding(out: Writer, vector: Value, length: int, lanes: int) -> None:
    """Stale memory often reads as subnormal numbers, which are slow to compute with."""
    if length % CHUNK:
        for address in _in_lanes(out, out.offset(vector, length // CHUNK * CHUNK), length, lanes):
            out.store(literal(0.0, CHUNK), address)


def _in_lanes(out: Writer, address: Value, length: int, lanes: int) -> list[Value]:
    return [out.offset(address, lane * padded_length(length)) for lane in range(lanes)]


def _zeros(count: int) -> list[Value]:
    return [literal(0.0, CHUNK)] * count


def _accumulated(
    out: Writer, sums: list[Value], factors: Iterable[Value], chunks: list[Value]
) -> list[Value]:
    pairs = ((factor, chunk) for factor in factors for chunk in chunks)
    return [out.intrinsic("fmuladd", *pair, total) for pair, total in zip(pairs, sums, strict=True)]


def _chunk(out: Writer, address: Value, size: int, stride: int = 1) -> Value:
    """Up to a chunk of numbers, then zeros. It reads nothing past the last of them."""
    if size >= CHUNK and stride == 1:
        return out.load(address, CHUNK)
    numbers = [out.load(out.offset(address, at * stride), 1) for at in range(min(size, CHUNK))]
    return out.pack(numbers + [literal(0.0, 1)] * (CHUNK - len(numbers)))


def _total(out: Writer, chunk: Value) -> Value:
    while chunk.width > 2:
        half = chunk.width // 2
        low, high = (out.shuffle(chunk, chunk, list(range(at, at + half))) for at in (0, half))
        chunk = out.binary("fadd", low, high)
    return out.binary("fadd", out.lane(chunk, 0), out.lane(chunk, 1))
