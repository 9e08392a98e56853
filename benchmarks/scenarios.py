"""The robust reactor: nine scenarios of its kinetics, beside do-mpc's tree with `n_robust=1`.

As in do-mpc's example, α multiplies the activation energy of A's pairing, and β the rate of A to B.
Each controller plays 30 steps on each of the nine plants. Times leave out the first step.
"""

import argparse
import importlib.util
import itertools
import time
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from benchmarks.closed_loop import Array
from benchmarks.reactor import Act, cost_of, theirs
from benchmarks.tables import markdown
from examples import reactor
from fhdp_mpc import MPCAgent, implicit, rk4

STEPS = 30
VALUES = {"alpha": [1.0, 1.05, 0.95], "beta": [1.0, 1.1, 0.9]}
SCENARIOS = [dict(zip(VALUES, each, strict=True)) for each in itertools.product(*VALUES.values())]


def react(x: Any, u: Any, p: Any) -> list[Any]:
    a, b, inside, jacket = x
    speed = 1.287e12 * np.exp(-9758.3 / (inside + 273.15))
    a_to_b, b_to_c = p.beta * speed * a, speed * b
    a_to_d = 9.043e9 * np.exp(-p.alpha * 8560 / (inside + 273.15)) * a**2
    released, to_jacket = 11 * b_to_c + 41.85 * a_to_d - 4.2 * a_to_b, 866.88 * (inside - jacket)
    return [
        u[0] * (5.1 - a) - a_to_b - a_to_d,
        a_to_b - b_to_c - u[0] * b,
        u[0] * (130 - inside) + (released - to_jacket / 10.01) / (0.9342 * 3.01),
        (u[1] + to_jacket) / 10,
    ]


PROBLEM = reactor.problem.replace(dynamics=implicit(react, dt=reactor.DT), parameters=SCENARIOS[0])


def ours(**options: Any) -> Act:
    agent = MPCAgent(PROBLEM, **options)
    agent.reset(previous_control=reactor.RESTING)
    return agent.act


def play(act: Act, values: dict[str, float]) -> tuple[float, float, Array]:
    """The cost, the peak in °C, and the seconds of each step."""
    plant = PROBLEM.replace(dynamics=rk4(react, dt=reactor.DT, substeps=5), parameters=values)
    states, controls, seconds = [np.array(reactor.START)], [], []
    for _ in range(STEPS):
        began = time.perf_counter()
        controls.append(act(states[-1]))
        seconds.append(time.perf_counter() - began)
        states.append(plant.step(states[-1], controls[-1]))
    path = np.array(states)
    return cost_of(path, np.array(controls)), path[:, 2].max(), np.array(seconds[1:])


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scenarios", description=__doc__)
    parser.add_argument("--no-peer", action="store_true", help="leave out do-mpc")
    has_peer = not parser.parse_args(argv).no_peer and importlib.util.find_spec("do_mpc")
    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")  # about np.exp
    makers = {
        "nominal": ours,
        "SPDP": partial(ours, scenarios=SCENARIOS),
        "SPDP, 1e-6": partial(ours, scenarios=SCENARIOS, tolerance=reactor.TOLERANCE),
        "DDP, 1e-6": partial(ours, scenarios=SCENARIOS, tolerance=reactor.TOLERANCE, method="ddp"),
    } | ({"do-mpc": partial(theirs, react, VALUES)} if has_peer else {})
    rows, seconds = [], []
    for values in SCENARIOS:
        played = [play(make(), values) for make in makers.values()]
        label = "α {alpha:g}, β {beta:g}".format(**values)
        rows.append([label, *(f"{cost:.5f}, {peak:.2f}" for cost, peak, _ in played)])
        seconds.append([each[2] for each in played])
    for label, summary in (("median ms", np.median), ("mean ms", np.mean)):
        rows.append([label, *(f"{1e3 * each:.2f}" for each in summary(seconds, axis=(0, 2)))])
    print(markdown(["cost, peak in °C", *makers], rows))

    rows = []
    for copies in (1, 3, 9):
        act = ours(scenarios=copies * SCENARIOS, method="ddp", tolerance=reactor.TOLERANCE)
        rows.append([str(9 * copies), f"{1e3 * np.median(play(act, SCENARIOS[-2])[2]):.2f}"])
    print(f"\n{markdown(['scenarios', 'median ms'], rows)}")


if __name__ == "__main__":
    main()
