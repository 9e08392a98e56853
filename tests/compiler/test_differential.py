"""A short comparison with NumPy. The long one is `python -m tests.compiler.differential`."""

import collections

import pytest

from fhdp_mpc.compiler import nodes, rewrites
from fhdp_mpc.compiler.sensitivity import Care
from fhdp_mpc.compiler.tracing import rolling
from tests.compiler.differential import programs
from tests.compiler.differential.comparison import BATCH, compare
from tests.compiler.differential.expressions import POINTS


@pytest.mark.parametrize("seed", range(12))
def test_random_expressions_equal_numpy(seed):
    findings, counts = compare(seed)
    assert findings == []
    assert min(counts.values()) > 0.6 * BATCH * POINTS


@pytest.mark.parametrize("most_unrolled", [0, 2000])
def test_random_programs_equal_their_plain_calls(most_unrolled, monkeypatch):
    monkeypatch.setattr(rolling, "MOST_UNROLLED", most_unrolled)
    findings, compiled = zip(*map(programs.compare, range(6, 12)), strict=True)
    assert not any(findings)
    assert sum(compiled) >= 5


def test_the_comparison_notices_careless_rounding(monkeypatch, own_cache):
    for module in (nodes, rewrites):
        monkeypatch.setattr(
            module, "care_of", lambda *_: collections.defaultdict(lambda: Care.NONE)
        )
    assert any(compare(seed)[0] for seed in range(3, 15))
