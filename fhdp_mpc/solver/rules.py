"""Sigma-point rules: points ξ and weights w with Σ w g(ξ) ≈ E g(ξ) for a unit Gaussian."""

import itertools
import math
import re

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from fhdp_mpc.problem.validation import Array

MAX_POINTS = 20_000
_MAX_ORDER = 100  # NumPy's nodes are tested that far


def checked_name(setting: str, rule: object) -> str:
    name = rule.lower() if isinstance(rule, str) else ""
    match = re.fullmatch(r"gh([1-9][0-9]{0,2})", name)
    if name in ("ut3", "ut5", "ut7") or (match and 2 <= int(match[1]) <= _MAX_ORDER):
        return name
    raise ValueError(
        f'Unknown {setting} {rule!r}. Choose "ut3", "ut5", "ut7", or Gauss–Hermite of an order '
        f'from 2 to {_MAX_ORDER}: "gh3", "gh5" and so on.'
    )


def degree(rule: str) -> int:
    """The rule is exact for polynomials up to this degree."""
    order = int(rule[2:])
    return order if rule.startswith("ut") else 2 * order - 1


def point_count(rule: str, size: int) -> int:
    counts = {"ut3": 2 * size + 1, "ut5": 2 * size**2 + 1, "ut7": (4 * size**3 + 8 * size + 3) // 3}
    return counts.get(rule) or int(int(rule[2:]) ** size)


def check_size(rule: str, size: int) -> None:
    count = point_count(rule, size)
    if count > MAX_POINTS:
        cure = (
            f'Use rule="ut5", which needs {point_count("ut5", size):,}'
            if point_count("ut5", size) <= MAX_POINTS
            else "Use DDP, or SPDP(gauss_newton=True) with a QuadraticCost"
        )
        shown = f"{count:,}" if count < 10**18 else f"over 10^{int(math.log10(count))}"
        raise ValueError(
            f'The rule "{rule}" needs {shown} sigma points a stage in {size} dimensions, and '
            f"the limit is {MAX_POINTS:,}. {cure}."
        )


def points_and_weights(rule: str, size: int) -> tuple[Array, Array]:
    """The points as rows. UT5's start with the origin, then +e₀, −e₀, +e₁, −e₁ and so on."""
    check_size(rule, size)
    if rule.startswith("gh"):
        nodes, masses = hermegauss(int(rule[2:]))
        nodes[np.abs(nodes) < 1e-12] = 0
        grid = np.array(list(itertools.product(range(len(nodes)), repeat=size)))
        return nodes[grid], np.prod(masses[grid] / masses.sum(), axis=1)
    if rule == "ut7":
        return _seventh_degree(size)
    root = math.sqrt(3)
    if rule == "ut3":
        sets = [_orbit(size, 0, 0), _orbit(size, 1, 1)]
        return _joined(sets, [1 - size, 1 / 2])
    sets = [_orbit(size, 0, 0), _orbit(size, root, 1), _orbit(size, root, 2)]
    return _joined(sets, [1 + (size**2 - 7 * size) / 18, (4 - size) / 18, 1 / 36])


def _orbit(size: int, radius: float, count: int) -> Array:
    """All points with `count` entries of ±radius, and zeros elsewhere."""
    places = itertools.combinations(range(size), count)
    choices = list(itertools.product(places, itertools.product((1, -1), repeat=count)))
    points = np.zeros((len(choices), size))
    for point, (where, signs) in zip(points, choices, strict=True):
        point[list(where)] = signs
    return radius * points


def _joined(sets: list[Array], weights: list[float]) -> tuple[Array, Array]:
    return np.vstack(sets), np.repeat(np.array(weights, float), [len(each) for each in sets])


def _seventh_degree(size: int) -> tuple[Array, Array]:
    """One weight for each symmetric set, chosen to match as many Gaussian moments."""
    outer, inner = math.sqrt(3 + math.sqrt(6)), math.sqrt(3 - math.sqrt(6))
    generators = [(0.0, 0), (outer, 1), (inner, 1), (outer, 2), (inner, 2), (outer, 3)]
    sets = [_orbit(size, radius, count) for radius, count in generators if count <= size]
    moments = [each for each in [(), (2,), (4,), (2, 2), (4, 2), (2, 2, 2)] if len(each) <= size]
    sums = [
        [np.prod(points[:, : len(powers)] ** np.array(powers), axis=1).sum() for points in sets]
        for powers in moments
    ]
    weights = np.linalg.solve(sums, [3.0 ** powers.count(4) for powers in moments])
    return _joined(sets, weights.tolist())
