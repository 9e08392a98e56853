"""What branches, substeps and rows cost to compile and to step: python -m benchmarks.compiling

Each build starts with an empty cache of models. Times are the processor's.
"""

import gc
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.tables import markdown
from fhdp_mpc import MPCAgent, Problem, QuadraticCost, rk4
from fhdp_mpc.compiler import cache

ROUNDS = 3
MIXING = np.random.default_rng(0).normal(size=(40, 4))


def by_if(value: Any) -> Any:
    if value > 1:
        value = 1
    elif value < -1:
        value = -1
    return value


def problem_of(dynamics: Any, **changes: Any) -> Problem:
    sizes = {"state_size": 2, "control_size": 2, "horizon": 20}
    return Problem(dynamics=dynamics, cost=QuadraticCost(), **sizes | changes)


def saturations(limit: Callable[[Any], Any]) -> Problem:
    def rates(x: Any, u: Any) -> Any:
        forces = [limit(a * x[0] + b * x[1] + c * u[0] + d * u[1]) for a, b, c, d in MIXING]
        return [x[1] + u[1], u[0] - np.sin(x[0]) + sum(forces) / 40]

    return problem_of(lambda x, u: x + 0.1 * np.array(rates(x, u)))


def swing(x: Any, u: Any) -> Any:
    return [x[1] + u[1], u[0] - 0.1 * x[1] - 4 * np.sin(x[0])]


def polygon(count: int) -> Problem:
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    normals = np.c_[np.cos(angles), np.sin(angles)]
    return problem_of(rk4(swing, dt=0.1), constraints=lambda x, u: normals @ x - 1.5)


CASES: dict[str, Callable[[], Problem]] = {
    "40 saturations by np.clip": lambda: saturations(lambda value: np.clip(value, -1, 1)),
    "40 saturations by if": lambda: saturations(by_if),
    "1 substep": lambda: problem_of(rk4(swing, dt=0.1)),
    "1000 substeps": lambda: problem_of(rk4(swing, dt=0.1, substeps=1000)),
    "250 rows": lambda: polygon(250),
    "1000 rows": lambda: polygon(1000),
    "4000 rows": lambda: polygon(4000),
}


def measure(make: Callable[[], Problem]) -> tuple[float, float]:
    """Seconds to build an agent, and µs for a warm step."""
    gc.collect()
    start = time.process_time()
    with mock.patch.object(cache, "read", return_value=None):
        agent = MPCAgent(make())
    built, steps, state = time.process_time() - start, [], np.array([1.0, 0.0])
    for _ in range(30):
        start = time.process_time()
        agent.act(state)
        steps.append(time.process_time() - start)
        state = agent.plan.states[1]
    return built, 1e6 * float(np.mean(steps[1:]))


def main() -> None:
    MPCAgent(problem_of(lambda x, u: x + u)).act([0, 0])  # loads the core
    rounds = [[measure(make) for make in CASES.values()] for _ in range(ROUNDS)]
    medians = zip(CASES, np.median(rounds, axis=0), strict=True)
    rows = [[name, f"{built:.2f}", f"{step:,.0f}"] for name, (built, step) in medians]
    print(markdown(["model", "build, s", "step, µs"], rows))


if __name__ == "__main__":
    main()
