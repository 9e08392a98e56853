"""What a solution prints and draws, and that `solve` leaves nothing behind for its next call."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
from matplotlib.figure import Figure

from fhdp_mpc import SPDP, Problem, QuadraticCost, Status, models, solve
from fhdp_mpc.solver import reuse
from tests.posing.cart import CART, METHODS, posed


def test_it_prints_three_lines():
    headline, shape, message = str(solve(CART, [0, 0])).splitlines()
    assert headline.startswith("CONVERGED") and "cost 6.38761" in headline
    assert shape.startswith("20 stages, 2 states, 1 control;")
    assert "optimum" in message


def test_the_log_has_a_line_for_each_iteration(capsys):
    problem = models.pendulum.benchmark(limited=True)
    solution = solve(problem, [0, 0], verbose=True)
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:-3]]
    assert [int(row[0]) for row in rows] == list(range(1, solution.iterations + 1))
    assert [float(row[1]) for row in rows] == pytest.approx(solution.cost_history[1:])
    solve(problem, [0, 0])
    assert capsys.readouterr().out == ""


def test_a_previous_control_that_is_out_of_reach_is_named():
    solution = solve(posed("limit on moves").replace(control_bounds=(2, 3)), [0, 0])
    assert (solution.status, solution.controls[0, 0]) == (Status.STALLED, 2)
    assert solution.constraint_violation == pytest.approx(1.6)
    assert "previous_control" in solution.message


@pytest.fixture
def panels(tmp_path, monkeypatch):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda *a, **k: (figures.append(a[0]), save(*a, **k)))

    def draw(solution):
        solution.save_plot(tmp_path / "plan.png")
        assert matplotlib.image.imread(tmp_path / "plan.png").std() > 0.05
        return {axes.get_title("left"): axes for axes in figures[-1].axes}

    return draw


def levels(axes, kind):
    return {y for line in axes.lines if line.get_gid() == kind for y in line.get_ydata() if y == y}


def test_the_plot_shows_each_limit_and_where_it_is_broken(panels):
    solution = pickle.loads(pickle.dumps(solve(posed("all at once"), [0, 0])))
    drawn = panels(solution)
    assert list(drawn) == [
        *("x[0]", "x[1]", "u[0]", "Δu[0]"),
        *("constraints", "terminal_constraints", "terminal_equalities"),
        "cost of each stage",
    ]
    speeds = solution.states[:, 1]
    assert drawn["x[1]"].lines[0].get_ydata() == pytest.approx(speeds)
    assert levels(drawn["x[1]"], "soft limit") == {0.45}
    assert levels(drawn["x[1]"], "beyond a limit") == set(speeds[speeds > 0.4501]) != set()
    assert levels(drawn["u[0]"], "limit") == {-0.8, 1.2}
    assert levels(drawn["Δu[0]"], "limit") == {-0.5, 0.5}


def test_a_failed_plan_and_one_of_format_1_are_drawn_too(panels, tmp_path):
    failed = solve(CART.replace(dynamics=lambda x, u: np.log(x - 1 - u**2)), [0, 0], method="ddp")
    assert failed.status is Status.FAILED
    assert len(panels(failed)) == 3
    sample = Path(__file__).parents[1] / "formats" / "format_1" / "solution.pickle"
    assert "u[0]" in panels(pickle.loads(sample.read_bytes()))
    with pytest.raises(ValueError, match=r"\.png"):
        failed.save_plot(tmp_path / "plan.txt")


def everything(solution):
    arrays = [solution.states, solution.controls, solution.gains, solution.cost_history]
    arrays += [*solution.multipliers.values(), *solution.violations.values()]
    return [each.tobytes() for each in arrays], solution.iterations, solution.message


@pytest.mark.parametrize("method", [*METHODS, "cem", SPDP(covariance=1e-2)])
def test_a_solve_is_bit_for_bit_the_same_whatever_came_before(method):
    changes = {"state_bounds": (-4, 4), "rate_weight": 0.1, "horizon": 20}
    problem = models.pendulum.benchmark(limited=True).replace(**changes)
    first = solve(problem, [0, 0], method=method)
    assert len(reuse._idle[problem]) == 1
    solve(problem, [1e200, 9], method=method)
    solve(problem, [2, 9], method=method, initial_states=np.ones((21, 2)), previous_control=2)
    assert everything(solve(problem, [0, 0], method=method)) == everything(first)
    assert everything(solve(problem.replace(), [0, 0], method=method)) == everything(first)


def test_threads_do_not_share_a_solver():
    def cost(start):
        return solve(posed("all at once"), [start, 0]).cost

    starts = np.linspace(0, 0.5, 24)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(cost, starts)) == list(map(cost, starts))


def test_a_kept_solver_goes_with_its_problem_at_once():
    sizes = {"state_size": 1, "control_size": 1, "horizon": 5}
    gc.disable()
    try:
        problem = Problem(dynamics=lambda x, u: x + u, cost=QuadraticCost(), **sizes)
        solution = solve(problem, [1])
        (solver,) = reuse._idle[problem].values()
        points = weakref.ref(solver.memory.plan.points)
        del problem, solver, solution  # for its gradient, a solution holds its problem
        assert points() is None
    finally:
        gc.enable()
