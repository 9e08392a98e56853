"""Time a control step with a look-up table in the model, against the formula that it samples."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate

from benchmarks.step_time import closed_loop
from fhdp_mpc import MPCAgent, Problem, models, rk4

KNOTS = 1000


def pendulum_with(gravity: Callable[[Any], Any]) -> Problem:
    """The limited benchmark, with `gravity(x)` in place of sin θ."""

    def swing(x: Any, u: Any) -> Any:
        return [x[1], (u[0] - 0.1 * x[1] - 4.905 * gravity(x)) / 0.25]

    return models.pendulum.benchmark(limited=True).replace(dynamics=rk4(swing, dt=0.1))


def problems() -> dict[str, Problem]:
    even = np.linspace(-10, 10, KNOTS)
    uneven = np.sort(np.random.default_rng(0).uniform(-10, 10, KNOTS))
    rates = np.linspace(-50, 50, 20)
    splines = [interpolate.CubicSpline(knots, np.sin(knots)) for knots in (even, uneven)]
    heights = np.outer(np.sin(even), np.ones_like(rates))
    grid = interpolate.RegularGridInterpolator((even, rates), heights, "linear", False, None)
    return {
        "np.sin": pendulum_with(lambda x: np.sin(x[0])),
        "CubicSpline, even knots": pendulum_with(lambda x: splines[0](x[0])),
        "CubicSpline, random knots": pendulum_with(lambda x: splines[1](x[0])),
        "np.interp": pendulum_with(lambda x: np.interp(x[0], even, np.sin(even))),
        "RegularGridInterpolator": pendulum_with(lambda x: grid(x)[0]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.lookup_tables", description=__doc__)
    parser.add_argument("--rounds", type=int, default=7, help="timed episodes (default: 7)")
    rounds, cases = max(parser.parse_args().rounds, 1), problems()
    print(f"| {KNOTS} knots | method | median µs | cost | times the formula's step |")
    print("|---|---|--:|--:|--:|")
    for method in ("spdp", "ddp"):
        agents = {name: MPCAgent(problem, method=method) for name, problem in cases.items()}
        rows = closed_loop(cases["np.sin"], agents, rounds)
        for name, row in rows.items():
            ratio = row.median / rows["np.sin"].median
            print(f"| {name} | {method} | {1e6 * row.median:.1f} | {row.cost:.2f} | {ratio:.2f} |")


if __name__ == "__main__":
    main()
