"""The benchmarks' yardsticks: they must pass what is right, and nothing else."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks import constrained
from benchmarks.closed_loop import Episode
from benchmarks.methods import ZOO
from benchmarks.suite import CASES, equations
from benchmarks.suite.__main__ import main
from benchmarks.suite.case import Plan
from benchmarks.suite.check import judge, simulate
from benchmarks.suite.units import Units


def bryson_denham_in_closed_form():
    """Bryson and Ho's optimum brakes along a ramp, rests at the wall, and leaves likewise."""
    time = (np.arange(60) + 0.5) / 60
    return Plan(-6 * np.maximum(1 - 3 * np.minimum(time, 1 - time), 0)[:, np.newaxis])


def test_the_check_agrees_with_a_closed_form():
    states, cost = simulate(CASES["bryson_denham"](), bryson_denham_in_closed_form())
    assert cost == pytest.approx(4, rel=1e-3)
    assert states[30] == pytest.approx([1 / 9, 0], abs=2e-4)
    assert states[-1] == pytest.approx([0, -1], abs=1e-9)


@pytest.mark.parametrize(
    ("name", "plan", "is_cheap", "is_feasible"),
    [
        ("ball_on_plate", Plan(np.zeros((100, 1))), False, True),
        ("bryson_denham", Plan(np.full((60, 1), -2.0)), True, False),  # through the wall
        ("crane", Plan(np.zeros((40, 1)), 1.0), True, False),  # short of the goal
        ("car_parking", Plan(np.full((500, 2), 0.01)), False, True),  # not another optimum
        ("catalyst_mixing", Plan(np.full((100, 1), np.nan)), False, False),
    ],
)
def test_a_wrong_plan_is_not_right(name, plan, is_cheap, is_feasible):
    verdict = judge(name, plan)
    assert (verdict.cost_error <= 1e-3, verdict.violation <= 1e-4) == (is_cheap, is_feasible)
    assert not verdict.right


@pytest.mark.parametrize("name", CASES)
def test_random_units_pose_the_same_problem(name):
    case = CASES[name]()
    units = Units.random(case, seed=1)
    posed = units.pose(case)
    controls = np.tile(case.control_guess, (3, 1)) + 0.01
    duration = case.arguments.get("duration", [None])[0]
    states, cost = simulate(case, Plan(controls, duration))
    posed_states, posed_cost = simulate(posed, Plan(controls * units.control, duration))
    assert posed_states / units.state == pytest.approx(states)
    assert posed_cost / units.cost == pytest.approx(cost)
    for kind in equations.CONSTRAINTS[1:]:
        rows = equations.rows(posed, kind, posed_states[-1]) / units.rows[kind]
        assert rows == pytest.approx(equations.rows(case, kind, states[-1]))


def test_the_suite_judges_a_solve_in_random_units(capsys):
    main(["--problems", "afti16", "--methods", "ddp", "--random-units", "1"])
    assert "ddp: right and CONVERGED in 1 of 1" in capsys.readouterr().out


def test_the_peers_reach_the_reference(capsys):
    pytest.importorskip("casadi")
    main(["--problems", "klatt_engell_cstr", "crane", "--methods", "--peers", "ipopt", "fatrop"])
    assert capsys.readouterr().out.count("right and CONVERGED in 2 of 2") == 2


@pytest.mark.parametrize(("case", "expected"), [("rail", 1.75), ("box", 1.0), ("speed", 9.75)])
def test_the_excess_counts_the_last_state(case, expected):
    problem = constrained.problem_of(case)
    states = np.zeros((3, problem.state_size))
    episode = Episode(0.0, states, None, None, np.full(problem.state_size, 2.0))
    assert constrained.excess(problem, episode) == pytest.approx(expected)


@pytest.mark.parametrize(("name", "best"), [("Walker2d", 4933), ("Swimmer", 366), ("Ant", 5813)])
def test_the_docs_and_the_benchmark_quote_the_zoos_best_agent(name, best):
    pages = (Path(__file__).parents[1] / "docs").rglob("*.md")
    lines = [line for page in pages for line in page.read_text("utf-8").splitlines()]
    assert ZOO[f"{name}-v5"] == best
    assert any(line.startswith(f"| {name} |") and line.endswith(f"| {best} |") for line in lines)
