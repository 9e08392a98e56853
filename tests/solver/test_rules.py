"""Sigma-point rules: the paper's point counts, and exactness up to each rule's degree."""

import itertools
import math

import numpy as np
import pytest

from fhdp_mpc.solver import rules

# Hassan and Särkkä's tables, by dimension.
PUBLISHED_COUNTS = {
    "gh3": {2: 9, 3: 27, 4: 81, 5: 243},
    "ut5": {2: 9, 3: 19, 4: 33, 5: 51, 12: 289, 16: 513},
    "ut7": {2: 17, 3: 45, 4: 97, 5: 181, 12: 2337, 16: 5505},
}
DEGREES = {"ut3": 3, "ut5": 5, "ut7": 7, "gh2": 3, "gh3": 5, "gh4": 7, "gh5": 9}


@pytest.mark.parametrize("rule", PUBLISHED_COUNTS)
def test_point_counts_are_the_papers(rule):
    for size, count in PUBLISHED_COUNTS[rule].items():
        points, weights = rules.points_and_weights(rule, size)
        assert len(np.unique(points, axis=0)) == len(weights) == count


def gaussian_moment(power):
    return 0 if power % 2 else math.prod(range(1, power, 2))


def errors_of_degree(points, weights, degree, axes):
    """The error on each monomial of that degree in those coordinates."""
    return [
        weights @ np.prod(points[:, list(factors)], axis=1)
        - math.prod(gaussian_moment(factors.count(axis)) for axis in set(factors))
        for factors in itertools.combinations_with_replacement(axes, degree)
    ]


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5])
@pytest.mark.parametrize(("rule", "degree"), DEGREES.items())
def test_every_monomial_is_exact_up_to_the_degree_and_no_further(rule, degree, size):
    points, weights = rules.points_and_weights(rule, size)
    assert (rules.degree(rule), rules.point_count(rule, size)) == (degree, len(points))
    for each in range(degree + 1):
        assert np.abs(errors_of_degree(points, weights, each, range(size))).max() < 1e-11
    assert np.abs(errors_of_degree(points, weights, degree + 1, [0])).max() > 0.1


@pytest.mark.parametrize("rule", ["ut3", "ut5", "ut7"])
def test_unscented_rules_stay_exact_in_the_quadcopters_sixteen_dimensions(rule):
    points, weights = rules.points_and_weights(rule, 16)
    for degree in range(DEGREES[rule] + 1):
        assert np.abs(errors_of_degree(points, weights, degree, [0, 6, 7, 15])).max() < 1e-10
