"""Where a function is sampled, and the sparse sums that turn the samples into derivatives.

With covariance ΛΛᵀ, η = Λ⁻ᵀξ and scores q taken relative to the centre, SPDP's fit is

    a = Σ w q      gradient = Σ w q η      Hessian = Σ w q ηηᵀ − a (ΛΛᵀ)⁻¹

Each is linear in q. So the sums are laid out once, in compressed rows: first a, then the
gradient, then the Hessian's entries. A term of a row is a whole block of lanes. The centre is
the last point, and a is stored in the block after it.
"""

import functools
import itertools
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fhdp_mpc.compiler.seam import LANES, padded
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import rules

Integers = NDArray[np.int64]
MAX_TERMS = 5_000_000


@dataclass(frozen=True, eq=False)
class Stencil:
    """`offsets` has one row per point. Where `linear` is set, some pairs of axes are skipped."""

    offsets: Array
    row_starts: Integers = field(default_factory=lambda: np.zeros(1, np.int64))
    row_blocks: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    row_weights: Array = field(default_factory=lambda: np.zeros(0))
    first_axis_block: int | None = None  # from there on, a pair of points lies along each axis
    entries: Integers = field(default_factory=lambda: np.zeros((2, 0), np.int64))
    linear: NDArray[np.bool_] | None = None

    @functools.cached_property
    def blocked_offsets(self) -> Array:
        """As [block][entry and lane], with room for a kernel that takes two blocks at a time."""
        count, size = self.offsets.shape
        whole = np.zeros((padded(count) + LANES, size))
        whole[:count] = self.offsets
        return whole.reshape(-1, LANES, size).transpose(0, 2, 1).reshape(-1, LANES * size)


def axis_stencil(covariance: Array) -> Stencil:
    """One standard deviation either way along each axis: enough for a Jacobian."""
    steps = np.diag(np.sqrt(np.diag(covariance)))
    return Stencil(np.stack([steps, -steps], axis=1).reshape(-1, len(steps)), first_axis_block=0)


@functools.lru_cache(maxsize=16)
def difference_stencil(size: int, used: frozenset[int], step: float) -> Stencil:
    """Central differences for a gradient and a Hessian: ± each axis, then ± each sum of two."""
    axes = sorted(used)
    pairs = list(itertools.combinations(range(len(axes)), 2))
    directions = np.zeros((len(axes) + len(pairs), size))
    for direction, chosen in zip(directions, [*zip(range(len(axes))), *pairs], strict=True):
        direction[[axes[each] for each in chosen]] = step
    offsets = np.stack([directions, -directions], axis=1).reshape(-1, size)

    # Each row as (direction, weight ahead, weight behind).
    slope, bend = 0.5 / step, 1 / step**2
    rows: list[list[tuple[int, float, float]]] = [[]]
    rows += [[(axes.index(i), slope, -slope)] if i in used else [] for i in range(size)]
    rows += [[(i, bend, bend)] for i in range(len(axes))]
    for number, (i, j) in enumerate(pairs, len(axes)):
        rows.append(
            [(number, bend / 2, bend / 2), *((each, -bend / 2, -bend / 2) for each in (i, j))]
        )
    terms = [term for row in rows for term in row]
    weights = np.zeros((len(terms), LANES))
    for lanes, (number, *sides) in zip(weights, terms, strict=True):
        lanes[2 * number % LANES :][:2] = sides
    return Stencil(
        np.vstack([offsets, np.zeros(size)]),
        np.cumsum([0, *map(len, rows)], dtype=np.int64),
        np.array([2 * term[0] // LANES for term in terms], np.int64),
        weights.ravel(),
        0 if len(axes) == size else None,
        np.array(
            [*zip(axes, axes, strict=True), *((axes[i], axes[j]) for i, j in pairs)], np.int64
        ).T.copy(),
    )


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
    precision = inverse_root.T @ inverse_root
    is_linear = np.isin(np.arange(size), list(linear))
    kept, homes = _homes(unit, is_linear[axes])
    count = kept.sum() + 1
    offsets, duals = np.zeros((count, size)), np.zeros((size, len(unit)))
    offsets[:-1, axes] = unit[kept] @ root.T
    duals[axes] = (unit @ inverse_root).T

    blocks: list[Integers] = []
    factors: list[Array] = []
    starts = [0]

    def add_row(per_point: Array, of_mean: float = 0.0) -> None:
        row = np.sum(
            [np.bincount(home, per_point, padded(count) + LANES) for home in homes], axis=0
        )
        row[np.abs(row) < 1e-12 * np.abs(per_point).max()] = 0
        row[count - 1], row[padded(count)] = 0, of_mean
        blocks.append(np.flatnonzero(row.reshape(-1, LANES).any(axis=1)))
        factors.append(row.reshape(-1, LANES)[blocks[-1]].ravel())
        starts.append(starts[-1] + len(blocks[-1]))
        if starts[-1] > MAX_TERMS:
            raise ValueError(
                f'The fit of rule "{rule}" needs more than the limit of {MAX_TERMS:,} terms. '
                'Use rule="ut5" with a diagonal covariance.'
            )

    add_row(weights)
    for dual in duals:
        add_row(weights * dual)
    entries = []
    for row, column in zip(*np.triu_indices(len(axes)), strict=True):
        i, j = axes[row], axes[column]
        if i == j or not (is_linear[i] or is_linear[j]):
            add_row(weights * duals[i] * duals[j], -precision[row, column])
            entries.append((i, j))
    has_axes = rule == "ut5" and len(axes) == size and np.count_nonzero(root) == size
    return Stencil(
        offsets,
        np.array(starts, np.int64),
        np.concatenate(blocks),
        np.concatenate(factors),
        (count - 1 - 2 * size) // LANES if has_axes else None,
        np.array(entries, np.int64).T.copy(),
        is_linear if linear else None,
    )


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
