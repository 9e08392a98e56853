"""Where a function is sampled, and the sparse sums that turn the samples into derivatives.

With covariance ΛΛᵀ, η = Λ⁻ᵀξ and scores q taken relative to the centre, SPDP's fit is

    a = Σ w q      gradient = Σ w q η      Hessian = Σ w q ηηᵀ − a (ΛΛᵀ)⁻¹

Each is linear in q. So the sums are laid out once, in compressed rows: first a, then the
gradient, then the Hessian's entries. A term of a row is a whole block of lanes. The centre is
the last point, and a is stored in the block after it.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fhdp_mpc.compiler.seam import LANES, padded
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import rules

Integers = NDArray[np.int64]
MAX_TERMS = 5_000_000


def _compressed(rows: Iterable[Array]) -> tuple[Integers, Integers, Array]:
    """Where each row's terms start, and each term's block and weights."""
    starts, blocks, weights = [0], [np.zeros(0, np.int64)], [np.zeros(0)]
    for row in rows:
        blocks.append(np.flatnonzero(row.reshape(-1, LANES).any(axis=1)))
        weights.append(row.reshape(-1, LANES)[blocks[-1]].ravel())
        starts.append(starts[-1] + len(blocks[-1]))
        if starts[-1] > MAX_TERMS:
            raise ValueError(
                f"The fit of this rule needs more than the limit of {MAX_TERMS:,} terms. "
                'Use rule="ut5" with a diagonal covariance.'
            )
    return np.array(starts, np.int64), np.concatenate(blocks), np.concatenate(weights)


_NO_ROWS = _compressed([])


@dataclass(frozen=True, eq=False)
class Stencil:
    """`offsets` has one row per point. Where `linear` is set, some pairs of axes are skipped."""

    offsets: Array
    first_axis_block: int | None  # from there on, a pair of points lies along each axis
    rows: tuple[Integers, Integers, Array] = _NO_ROWS
    entries: Sequence[tuple[int, int]] = ()  # of the Hessian
    linear: NDArray[np.bool_] | None = None

    @functools.cached_property
    def blocked_offsets(self) -> Array:
        """As [block][entry and lane], with room for a kernel that takes two blocks at a time."""
        count, size = self.offsets.shape
        whole = np.zeros((padded(count) + LANES, size))
        whole[:count] = self.offsets
        return whole.reshape(-1, LANES, size).transpose(0, 2, 1).reshape(-1, LANES * size)


def _either_way(steps: Array) -> Array:
    return np.stack([steps, -steps], axis=1).reshape(-1, steps.shape[1])


def axis_stencil(covariance: Array) -> Stencil:
    """One standard deviation either way along each axis: enough for a Jacobian."""
    return Stencil(_either_way(np.diag(np.sqrt(np.diag(covariance)))), 0)


@functools.lru_cache(maxsize=16)
def difference_stencil(size: int, used: frozenset[int], step: float) -> Stencil:
    """Central differences for a gradient and a Hessian: ± each axis, then ± each sum of two."""
    entries = [*((i, i) for i in sorted(used)), *itertools.combinations(sorted(used), 2)]
    directions, numbers = np.zeros((len(entries), size)), {}
    for number, entry in enumerate(entries):
        directions[number, entry], numbers[entry] = step, number

    def along(i: int, j: int, ahead: float, behind: float) -> Array:
        row = np.zeros(padded(2 * len(entries)))
        if (i, j) in numbers:
            row[2 * numbers[i, j] :][:2] = ahead, behind
        return row

    def bend(i: int, j: int) -> Array:
        row = along(i, j, step**-2, step**-2)
        return row if i == j else (row - bend(i, i) - bend(j, j)) / 2

    slopes = (along(i, i, 0.5 / step, -0.5 / step) for i in range(size))
    rows = _compressed(itertools.chain([np.zeros(LANES)], slopes, itertools.starmap(bend, entries)))
    offsets = np.vstack([_either_way(directions), np.zeros(size)])
    return Stencil(offsets, 0 if len(used) == size else None, rows, entries)


def rule_stencil(
    rule: str, covariance: Array, used: frozenset[int], linear: frozenset[int] = frozenset()
) -> Stencil:
    """The rule over the coordinates in `used`.

    UT5 with a diagonal covariance needs no points that pair a `linear` axis with another. For a
    cost or a constraint, that is any axis which has terms of its own.
    """
    diagonal = np.count_nonzero(covariance) == len(covariance)
    linear = linear if rule == "ut5" and diagonal else frozenset()
    return _rule_stencil(rule, len(covariance), covariance.tobytes(), used, linear)


@functools.lru_cache(maxsize=16)
def _rule_stencil(
    rule: str, size: int, covariance: bytes, used: frozenset[int], linear: frozenset[int]
) -> Stencil:
    axes = sorted(used)
    unit, weights = rules.points_and_weights(rule, len(axes))
    # UT5's points come in fours for each pair of axes. Put first, each four fills one block.
    order = np.argsort(-np.count_nonzero(unit, axis=1), kind="stable")
    unit, weights = unit[order], weights[order]
    root = np.linalg.cholesky(np.frombuffer(covariance).reshape(size, size)[np.ix_(axes, axes)])
    inverse_root = np.tril(np.linalg.inv(root))
    precision = np.zeros((size, size))
    precision[np.ix_(axes, axes)] = inverse_root.T @ inverse_root
    is_linear = np.isin(np.arange(size), list(linear))
    kept, homes = _homes(unit, is_linear[axes])
    count = kept.sum() + 1
    offsets, duals = np.zeros((count, size)), np.zeros((size, len(unit)))
    offsets[:-1, axes] = unit[kept] @ root.T
    duals[axes] = (unit @ inverse_root).T

    def row(per_point: Array, of_mean: float = 0.0) -> Array:
        sums: Any = np.bincount(homes.ravel(), np.tile(per_point, 2), padded(count) + LANES)
        sums[np.abs(sums) < 1e-12 * np.abs(per_point).max()] = 0
        sums[count - 1], sums[padded(count)] = 0, of_mean
        return sums

    pairs = itertools.combinations_with_replacement(axes, 2)
    entries = [(i, j) for i, j in pairs if i == j or not (is_linear[i] or is_linear[j])]
    slopes = (row(weights * dual) for dual in duals)
    bends = (row(weights * duals[i] * duals[j], -precision[i, j]) for i, j in entries)
    rows = _compressed(itertools.chain([row(weights)], slopes, bends))
    has_axes = rule == "ut5" and len(axes) == size and np.count_nonzero(root) == size
    first_axis_block = (count - 1 - 2 * size) // LANES if has_axes else None
    return Stencil(offsets, first_axis_block, rows, entries, is_linear if linear else None)


def _homes(unit: Array, is_linear: NDArray[np.bool_]) -> tuple[NDArray[np.bool_], Integers]:
    """Which points are sampled, and for each point the two samples whose scores add up to its.

    The centre, whose score is zero, stands in where there are fewer than two.
    """
    moved = unit != 0
    skipped = (moved.sum(axis=1) == 2) & (moved & is_linear).any(axis=1)
    kept = moved.any(axis=1) & ~skipped
    homes = np.full((2, len(unit)), kept.sum())
    homes[0, kept] = np.arange(kept.sum())
    pairs, axes = np.nonzero(moved & skipped[:, np.newaxis])
    first_axis = kept.sum() - 2 * len(is_linear)
    homes[:, skipped] = (first_axis + 2 * axes + (unit[pairs, axes] < 0)).reshape(-1, 2).T
    return kept, homes
