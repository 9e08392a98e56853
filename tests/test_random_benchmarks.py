"""The yardsticks of the benchmarks that draw their own problems."""

from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks import warm_steps
from benchmarks.random_problems import judging
from benchmarks.random_problems.__main__ import main
from benchmarks.random_problems.drawing import draw
from fhdp_mpc import Status


@pytest.mark.parametrize("seed", range(8))
def test_a_plants_residuals_price_a_plan_as_its_problem_does(seed):
    plant, rng = warm_steps.draw(seed), np.random.default_rng(seed)
    problem, (F, G) = plant.problem, plant.residuals()
    state = start = rng.normal(size=problem.state_size)
    controls, cost = rng.normal(size=(problem.horizon, problem.control_size)), 0.0
    for control in controls:
        cost += problem.stage_cost(state, control) - plant.constant
        state = problem.step(state, control)
    cost += np.sum((plant.S @ state) ** 2) / 2
    assert np.sum((F @ start + G @ controls.ravel()) ** 2) / 2 == pytest.approx(cost)


def test_only_a_dear_plan_that_claims_the_optimum_is_too_dear():
    cases = [(Status.CONVERGED, 2e-3), (Status.STALLED, 1.0)]
    cases += [(Status.CONVERGED, 4e-3), (Status.CONVERGED, np.nan)]
    steps = [warm_steps.Step(0, 0, status, 1, excess) for status, excess in cases]
    assert warm_steps.too_dear(steps) == steps[2:]


@pytest.mark.parametrize(
    "fault", [{"least": 0.999}, {"violation": 1e-3}, {"stated": 0.9}, {"cost": np.nan}]
)
def test_each_fault_makes_a_converged_plan_wrong(fault):
    plan = SimpleNamespace(status=Status.CONVERGED)
    right = {"cost": 1.0, "stated": 1.0, "least": 1.0, "violation": 0.0}
    assert judging.outcome_of(plan, **right) == judging.RIGHT
    assert judging.outcome_of(plan, **right | fault) == judging.WRONG


def test_an_episode_that_chatters_or_settles_elsewhere_is_caught():
    instance = draw(0, "loops", states=1, controls=1, state_bounds=False)
    ideal = np.outer(0.8 ** np.arange(judging.EPISODE), [1, -1])
    shaking = np.outer((-1) ** np.arange(judging.EPISODE), [0, 0.005])
    outcomes = [
        judging.compare_episodes(instance, ideal + fault, ideal)[0] for fault in (0, shaking, 0.03)
    ]
    assert outcomes == [judging.CLOSE, "chatters", "ends over 2% off"]


@pytest.mark.parametrize("family", ["convex", "nonlinear"])
def test_a_problem_with_every_limit_agrees_with_the_outside_solver(family, capsys):
    pytest.importorskip("piqp")
    pytest.importorskip("casadi")
    limits = ["control_bounds", "rate_bounds", "state_bounds", "constraints", "soft"]
    traits = dict.fromkeys([*limits, "terminal_constraints", "rate_weight"], True)
    traits |= {"states": 2, "horizon": 6, "room": 0.1, "decades": 2}
    main(["--families", family, "--seeds", "1", "--methods", "ddp", "--set", repr(traits)])
    assert f"{family} 1 ddp: {judging.RIGHT}" in capsys.readouterr().out
