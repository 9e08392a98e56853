"""Look-up tables on symbols: a search for the cell, then that cell's formula."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fhdp_mpc.compiler.storage import Stored
from fhdp_mpc.compiler.tracing.arrays import as_array, elementwise, lowered, stored, unboxed, varies
from fhdp_mpc.compiler.tracing.symbols import below, node_of, number_at, select
from fhdp_mpc.compiler.tracing.tape import op, refuse
from fhdp_mpc.problem.validation import Array

# Up to this many knots, comparing with each is quicker than searching.
_MOST_KNOTS_TO_COMPARE = 6
_MOST_KNOTS_IN_BUCKET = 3
_MOST_BUCKETS = 2**15


def entry(table: Stored | Array, index: Any) -> Any:
    """table[index], held within the table. It may have further axes."""
    if isinstance(table, np.ndarray) and table.ndim > 1:
        columns = table.reshape(len(table), -1).T
        return as_array([entry(column, index) for column in columns]).reshape(table.shape[1:])
    vector = table if isinstance(table, Stored) else Stored.of(table)
    return number_at(op("lookup", node_of(index), payload=vector), np.float64)


def rank(knots: Stored | Array, x: Any, *, jumps: bool) -> Any:
    """How many of the rising `knots` are at or below x. For NaN or ∞ it may be more than all.

    Unless the table `jumps` at a knot, either of the cells that meet there will do.
    """
    table = knots if isinstance(knots, Stored) else Stored.of(knots)
    (size,) = table.shape

    def passed(count: Any, knot: Any, step: float) -> Any:
        return select(x < knot if jumps else below(x, knot), count, count + step)

    count, doubt = np.float64(0), size
    if table.constants is not None and (buckets := _Buckets.of(table.read())):
        bucket = (x - buckets.start) * buckets.scale
        count, doubt = entry(buckets.before, bucket), buckets.fullest
        if doubt <= _MOST_KNOTS_IN_BUCKET:  # these reads need not wait for each other
            endless = np.r_[table.read(), np.full(doubt, np.inf)]
            for later in range(doubt):
                count = passed(count, entry(endless[buckets.before + later], bucket), 1.0)
            return count
    for step in (2.0**power for power in reversed(range(doubt.bit_length()))):
        count = passed(count, entry(table, count + (step - 1)), step)
    return np.minimum(count, size)


def searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    """`np.searchsorted`."""
    knots = as_array(a, float)
    known = None if varies(knots) else lowered(knots)
    if known is not None and not (np.diff(known) >= 0).all():
        refuse("it searches a table that does not rise")

    def place(x: Any) -> Any:
        if known is None or len(knots) <= _MOST_KNOTS_TO_COMPARE:
            count = sum(1.0 * (knot < x if side == "left" else knot <= x) for knot in knots)
        elif side == "left":
            count = len(knots) - rank(-known[::-1], -x, jumps=True)
        else:
            count = rank(known, x, jumps=True)
        return number_at(node_of(select(np.isnan(x), len(knots), count)), np.int64)

    return unboxed(elementwise(place, as_array(v, float)))


class _Buckets(NamedTuple):
    """Equal parts of a table's range: the knots `before` each, and how many the fullest holds."""

    start: float
    scale: float
    before: np.ndarray
    fullest: int

    @classmethod
    def of(cls, knots: Array) -> "_Buckets | None":
        if not 0 < len(knots) / np.ptp(knots) < 1e300:
            return None
        sizes = [each * len(knots) for each in (2, 4, 8, 16)]
        choices = (cls._cut(knots, size) for size in sizes if size <= max(_MOST_BUCKETS, sizes[0]))
        return min(choices, key=lambda buckets: buckets.fullest)

    @classmethod
    def _cut(cls, knots: Array, size: int) -> "_Buckets":
        # The same arithmetic places the knots and x, so rounding cannot put them out of order.
        scale = size / np.ptp(knots)
        homes = np.minimum(((knots - knots[0]) * scale).astype(int), size - 1)
        before = np.searchsorted(homes, np.arange(size))
        return cls(knots[0], scale, before, int(np.bincount(homes).max()))


def piecewise(
    breaks: Sequence[Array], coefficients: Array, point: Sequence[Any], *, jumps: bool
) -> Any:
    """A polynomial in each cell of a grid, about the cell's lowest corner. End cells reach on.

    The axes of `coefficients` are the powers of each coordinate, rising; then the cells along
    each coordinate; then those of a value.
    """
    axes = len(breaks)
    cell, offsets = _cell_of(breaks, point, jumps=jumps)
    orders = coefficients.shape[:axes]
    by_cell = coefficients.reshape(*orders, -1, *coefficients.shape[2 * axes :])

    def polynomial(terms: Array, offsets: Sequence[Any]) -> Any:
        if not offsets:
            return entry(terms, cell)
        total, power = polynomial(terms[0], offsets[1:]), 1.0
        for term in terms[1:]:
            power = power * offsets[0]
            total = total + polynomial(term, offsets[1:]) * power
        return total

    return polynomial(by_cell, offsets)


def _cell_of(breaks: Sequence[Array], point: Sequence[Any], *, jumps: bool) -> tuple[Any, Any]:
    cell, offsets = np.float64(0), []
    for along, x in zip(breaks, point, strict=True):
        index = interval(along, x, jumps=jumps)
        cell = cell * (len(along) - 1) + index
        offsets.append(x - entry(along, index))
    return cell, offsets


def interval(breaks: Array, x: Any, *, jumps: bool) -> Any:
    """Which of the intervals between `breaks` holds x, or is nearest to it."""
    return rank(breaks[1:-1], x, jumps=jumps) if len(breaks) > 2 else np.float64(0)


def on_grid(grid: Sequence[Array], values: Array, point: Sequence[Any], *, nearest: bool) -> Any:
    """The multilinear blend of the corners of a point's cell, or else the nearest of them."""
    flat = values.reshape(-1, *values.shape[len(grid) :])
    strides = [math.prod(values.shape[axis + 1 : len(grid)]) for axis in range(len(grid))]
    corner, shares = np.float64(0), []
    for along, x, stride in zip(grid, point, strides, strict=True):
        index = interval(along, x, jumps=nearest or not np.isfinite(values).all())
        widths = np.diff(along) if len(along) > 1 else np.array([np.inf])
        share = (x - entry(along, index)) / entry(widths, index)
        corner = corner + stride * (index + (share > 0.5) if nearest else index)
        shares.append((1 - share, share))
    if nearest:
        return entry(flat, corner)
    return sum(
        math.prod(
            (pair[side] for pair, side in zip(shares, sides, strict=True)),
            start=entry(flat, corner + np.dot(strides, sides)),
        )
        for sides in itertools.product((0, 1), repeat=len(grid))
    )


def interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """`np.interp`."""
    at, knots, values = (as_array(each, float) for each in (x, xp, fp))
    if knots.ndim != 1 or knots.shape != values.shape:
        refuse("it gives np.interp knots that do not match the values")
    if period is not None:
        if varies([knots, period]):
            refuse("it gives np.interp a period, and that or the knots vary")
        at, (knots, values) = at % abs(period), _unrolled(lowered(knots), values, abs(period))
        left = right = None
    jumps = has_holes = not (varies(values) or np.isfinite(lowered(values)).all())
    if not varies(knots):
        gaps = np.diff(lowered(knots))
        if not (gaps >= 0).all():
            refuse("it gives np.interp knots that do not rise")
        jumps |= not gaps.all()
    tables = stored(knots), stored(values)
    if len(knots) > _MOST_KNOTS_TO_COMPARE and None not in tables:
        segment_of = partial(_searched_segment, *tables)
    else:
        segment_of = partial(_compared_segment, as_array(knots), as_array(values))

    def interpolate(point: Any) -> Any:
        start, value, slope = segment_of(point, jumps=jumps or varies(knots))
        along = np.minimum(np.maximum(point, knots[0]), knots[-1]) - start
        result = slope * along + value
        if has_holes:  # NumPy is exact at a knot, and tries from the segment's other end too
            ahead = entry(lowered(values), searchsorted(knots, point, "right"))
            result = select(np.isnan(result) & np.isinf(value) & np.isfinite(ahead), value, result)
            result = select(np.isinf(value) & (value == ahead), value, result)
            result = select(along == 0, value, select(np.isnan(point), np.nan, result))
        result = result if left is None else select(point < knots[0], left, result)
        return result if right is None else select(point > knots[-1], right, result)

    return unboxed(elementwise(interpolate, at))


def _unrolled(knots: Array, values: Any, period: float) -> tuple[Array, Any]:
    """One period of a table, with a knot from each neighbouring period."""
    order = np.argsort(knots % period)
    order = np.r_[order[-1], order, order[0]]
    return (knots % period)[order] + np.r_[-period, np.zeros(len(knots)), period], values[order]


def _searched_segment(knots: Any, values: Any, x: Any, *, jumps: bool) -> tuple[Any, Any, Any]:
    """The start, first value and slope of x's segment. Past either end the table is flat."""
    count = rank(knots, x, jumps=jumps)
    start, value = entry(knots, count - 1), entry(values, count - 1)
    if knots.constants is not None and values.constants is not None:
        slopes = np.r_[0, np.diff(values.read()) / np.diff(knots.read()), 0]
        return start, value, entry(slopes, count)
    width = entry(knots, count) - start
    return start, value, select(below(0, width), (entry(values, count) - value) / width, 0.0)


def _compared_segment(knots: Any, values: Any, x: Any, *, jumps: bool) -> tuple[Any, ...]:
    """As above. The segment's numbers are picked first, so that no unused one can overflow."""
    chosen = knots[0], values[0], 0.0
    for segment in zip(knots, values, [*np.diff(values) / np.diff(knots), 0.0], strict=True):
        is_before = x < segment[0] if jumps else below(x, segment[0])
        chosen = tuple(map(partial(select, is_before), chosen, segment))
    return chosen
