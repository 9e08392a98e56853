"""Problems of `benchmarks.random_problems` that are each hard in one way, against PIQP or IPOPT."""

import pytest

from benchmarks.random_problems import judging
from benchmarks.random_problems.drawing import draw

SOFT = {
    "soft": True,
    "state_bounds": True,
    "constraints": True,
    "penalty": (5.0, 1e3),
    "decades": 4,
}
OFFSET = {"origin": 1e3, "equalities": True, "terminal_equalities": True, "room": 0.3}


@pytest.fixture(autouse=True)
def peers():
    pytest.importorskip("piqp")
    pytest.importorskip("casadi")


def outcomes(judge, instance, methods):
    return [verdict.outcome for verdict in judge(instance, methods)]


@pytest.mark.parametrize("family", ["convex", "nonlinear"])
@pytest.mark.parametrize("seed", range(2))
def test_soft_limits_that_must_give_way(seed, family):
    instance = draw(seed, family, states=3, horizon=25, plant="unstable", room=0.1, **SOFT)
    assert outcomes(judging.judge_solves, instance, ["spdp", "ddp"]) == 2 * [judging.RIGHT]


@pytest.mark.parametrize("seed", range(2))
def test_an_offset_does_not_loosen_an_equality(seed):
    instance = draw(seed, "nonlinear", states=3, controls=2, horizon=16, **OFFSET)
    assert outcomes(judging.judge_solves, instance, ["udp"]) == [judging.RIGHT]


def test_the_penalty_of_a_far_off_start_falls_back():
    assert outcomes(judging.judge_solves, draw(176), ["ddp"]) == [judging.RIGHT]


@pytest.mark.parametrize("seed", range(3))
def test_the_agent_plays_the_exact_episode(seed):
    instance = draw(seed, "loops", states=3, horizon=12, control_bounds=True, effort=1e-4)
    assert outcomes(judging.judge_loops, instance, ["spdp"]) == [judging.CLOSE]
