"""On/off controls beside branch and bound: fishing against BONMIN, a thermostat against do-mpc.

Small random problems are set against the best of every sequence. Times are of the processor.
"""

import argparse
import contextlib
import itertools
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks.closed_loop import Array
from benchmarks.tables import markdown
from fhdp_mpc import MPCAgent, Problem, QuadraticCost, rk4, solve

Act = Callable[[Array], Array]
STOCKS, COLD = np.array([0.5, 0.7]), np.array([18.0, 18.0])
COMFORT, DWELL = 21.0, 3


def fish(x: Any, u: Any) -> list[Any]:
    return [x[0] - x[0] * x[1] - 0.4 * x[0] * u[0], -x[1] + x[0] * x[1] - 0.2 * x[1] * u[0]]


def heat(x: Any, u: Any) -> list[Any]:
    return [(40 * u[0] - (x[0] - x[1])) / 15, (0.5 * (x[0] - x[1]) - 0.4 * (x[1] - 5)) / 60]


def imbalance(x: Any, u: Any) -> Any:
    return 0.2 * ((x[0] - 1) ** 2 + (x[1] - 1) ** 2)


def switched(rates: Any, dt: float, cost: Any, horizon: int, dwell: int) -> Problem:
    return Problem(
        dynamics=rk4(rates, dt=dt),
        cost=cost,
        state_size=2,
        control_size=1,
        horizon=horizon,
        levels={0: [0, 1]},
        dwell={0: dwell},
    )


def fishing(dwell: int) -> Problem:
    return switched(fish, 0.2, imbalance, 60, dwell)


def thermostat() -> Problem:
    return switched(heat, 5, lambda x, u: (x[1] - COMFORT) ** 2, 14, DWELL)


def keep_warm(act: Act) -> tuple[float, float, Array]:
    """The room's rms error once it is warm, the mean seconds of a step, and the controls."""
    plant, state, errors, controls, seconds = thermostat(), COLD, [], [], 0.0
    for _ in range(144):
        errors.append(state[1] - COMFORT)
        started = time.process_time()
        controls.append(act(state))
        seconds += time.process_time() - started
        state = plant.step(state, controls[-1])
    return float(np.sqrt(np.mean(np.square(errors[24:])))), seconds / 144, np.ravel(controls)


def random_problem(seed: int) -> tuple[Problem, Array, float]:
    """One of two or three levels, stable or not; its start; and the least cost of any sequence."""
    rng = np.random.default_rng(seed)
    levels, horizon = ([0, 1], 12) if seed % 2 else ([-1, 0, 1], 8)
    a = rng.normal(size=(2, 2)) + rng.uniform(0, 2) * np.eye(2)
    a *= rng.uniform(0.7, 1.2) / np.abs(np.linalg.eigvals(a)).max()
    b, c, goal, start = (rng.normal(size=2) * size for size in (0.6, 0.2, 0.5, 1))
    dwell = int(rng.integers(1, 4))
    problem = Problem(
        dynamics=lambda x, u, p: p.a @ x + p.b * u[0] + p.c * np.sin(x[::-1]),
        cost=QuadraticCost(goal=goal, control_weight=0.05),
        state_size=2,
        control_size=1,
        horizon=horizon,
        levels={0: levels},
        dwell={0: dwell},
        parameters={"a": a, "b": b, "c": c},
    )
    plans = np.array(list(itertools.product(levels, repeat=horizon)))
    switches = np.diff(plans, prepend=0) != 0
    crowding = np.lib.stride_tricks.sliding_window_view(switches, dwell, axis=1).sum(axis=2)
    plans = plans[crowding.max(axis=1) <= 1]
    x, costs = np.tile(start, (len(plans), 1)), np.zeros(len(plans))
    for u in plans.T:
        costs += (np.sum((x - goal) ** 2, axis=1) + 0.05 * u**2) / 2
        x = x @ a.T + np.outer(u, b) + c * np.sin(x[:, ::-1])
    return problem, start, float(np.min(costs + np.sum((x - goal) ** 2, axis=1) / 2))


def _symbolic_step(problem: Problem, x: Any, u: Any) -> Any:
    import casadi

    step: Any = problem.dynamics

    def slope(at: Any) -> Any:
        return casadi.vertcat(*step.ode(at, u))

    k1 = slope(x)
    k2 = slope(x + step.dt / 2 * k1)
    k3 = slope(x + step.dt / 2 * k2)
    return x + step.dt / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + step.dt * k3))


def _dwell_rows(now: Any, before: Sequence[Any]) -> list[Any]:
    """Each is at most 0 if no switch among `before`, the latest first, is undone `now`."""
    undone = [later - earlier - now for later, earlier in itertools.pairwise(before)]
    return [*undone, *(-each - 1 for each in undone)]


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """BONMIN writes its log whatever its options say."""
    with open(os.devnull, "w") as nowhere, contextlib.redirect_stdout(nowhere):
        yield


def bonmin(dwell: int) -> tuple[float, float]:
    """The cost and the seconds of fishing, by multiple shooting."""
    import casadi

    problem = fishing(dwell)
    x, u = casadi.SX.sym("x", 2, problem.horizon), casadi.SX.sym("u", problem.horizon)
    states, past, gaps, rows, cost = [STOCKS, *casadi.horzsplit(x)], [0] * dwell, [], [], 0
    guess = [STOCKS]
    for k in range(problem.horizon):
        cost += imbalance(states[k], None)
        gaps.append(states[k + 1] - _symbolic_step(problem, casadi.SX(states[k]), [u[k]]))
        rows += _dwell_rows(u[k], past)
        past = [u[k], *past[:-1]]
        guess.append(problem.step(guess[-1], [0]))
    free, whole = x.numel(), u.numel()
    nlp = {"x": casadi.vertcat(casadi.vec(x), u), "f": cost, "g": casadi.vertcat(*gaps, *rows)}
    options = {"discrete": [False] * free + [True] * whole, "print_time": False}
    solver = casadi.nlpsol("fishing", "bonmin", nlp, options)
    started = time.process_time()
    with _silenced():
        result = solver(
            x0=np.r_[np.ravel(guess[1:]), np.zeros(whole)],
            lbx=[-np.inf] * free + [0] * whole,
            ubx=[np.inf] * free + [1] * whole,
            lbg=[0] * free + [-np.inf] * len(rows),
            ubg=0,
        )
    return float(result["f"]), time.process_time() - started


def do_mpc_thermostat() -> Act:
    """The last controls are states, so that the dwell holds across steps."""
    import casadi

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # it lists its optional parts that are missing
        import do_mpc

    problem, model = thermostat(), do_mpc.model.Model("discrete")
    x, past = model.set_variable("_x", "x", (2, 1)), model.set_variable("_x", "past", (DWELL, 1))
    u = model.set_variable("_u", "u", input_type_integer=True)
    model.set_rhs("x", _symbolic_step(problem, x, [u]))
    model.set_rhs("past", casadi.vertcat(u, past[:-1]))
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = problem.horizon, problem.dt
    mpc.settings.store_lagr_multiplier, mpc.settings.store_solver_stats = False, []
    mpc.settings.nlpsol_opts = {"print_time": False}
    mpc.set_objective(lterm=(model.x["x"][1] - COMFORT) ** 2, mterm=casadi.DM(0))
    mpc.set_rterm(u=0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = 0, 1
    rows = _dwell_rows(model.u["u"], casadi.vertsplit(model.x["past"]))
    mpc.set_nl_cons("dwell", casadi.vertcat(*rows), ub=0)
    mpc.setup()
    last = np.zeros(DWELL)
    mpc.x0 = np.r_[COLD, last]
    mpc.set_initial_guess()

    def act(state: Array) -> Array:
        with _silenced():
            control = np.rint(np.ravel(mpc.make_step(np.r_[state, last])))
        last[:] = np.r_[control, last[:-1]]
        return control

    return act


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.switching", description=__doc__)
    parser.add_argument("--method", default="spdp", help="default: spdp")
    method = parser.parse_args(argv).method
    rows = []

    def add(name: str, ours: Sequence[float], theirs: Sequence[float]) -> None:
        figures = [f"{each[0]:.4f}" for each in (ours, theirs)]
        figures += [f"{1000 * each[1]:.3f}" for each in (ours, theirs)]
        rows.append([name, *figures, f"{theirs[1] / ours[1]:.0f}"])

    for dwell in (1, 4):
        problem = fishing(dwell)
        solve(problem, STOCKS, method=method)  # it compiles
        started = time.process_time()
        cost = solve(problem, STOCKS, method=method).cost
        add(f"fishing's cost, dwell {dwell}", (cost, time.process_time() - started), bonmin(dwell))
    ours = keep_warm(MPCAgent(thermostat(), method=method).act)
    add("thermostat, rms K", ours[:2], keep_warm(do_mpc_thermostat())[:2])
    print(markdown(["", "ours", "peer", "ours, ms", "peer, ms", "times as fast"], rows))

    cases = map(random_problem, range(100))
    gaps = [solve(problem, start, method=method).cost / best - 1 for problem, start, best in cases]
    print(f"\n100 random problems, over the best: mean {np.mean(gaps):.3%}, worst {max(gaps):.3%}")


if __name__ == "__main__":
    main()
