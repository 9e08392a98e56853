"""What an uneven grid saves on the quadcopter, and what it costs to give a cost's terms names.

Times are of the processor, with the sides interleaved.
"""

import time
from typing import Any

import numpy as np

from benchmarks.closed_loop import Array
from benchmarks.tables import markdown
from fhdp_mpc import MPCAgent, Problem, rk4
from fhdp_mpc.models import quadcopter

EVEN = quadcopter.task()
UNEVEN = EVEN.replace(
    dynamics=rk4(quadcopter.dynamics, dt=[0.05] * 5 + [0.15] * 5 + [0.3] * 5), horizon=15
)
GOAL, STEPS, EPISODES = EVEN.parameters["goal"], 100, 20
TERMS = {
    "place": lambda x, u: np.sum((x[:3] - GOAL[:3]) ** 2) / 2,
    "attitude": lambda x, u: np.sum(1 - np.cos(x[6:9] - GOAL[6:9])),
    "calm": lambda x, u: 0.05 * (x[3:6] @ x[3:6] + x[9:] @ x[9:]),
    "effort": lambda x, u: 0.05 * (u[0] - 6.3765) ** 2 + 5 * u[1:] @ u[1:],
}


def fly(agent: MPCAgent, seed: int) -> tuple[float, float]:
    """The cost and the seconds of a flight from a random start, with noise and a push half way."""
    random, cost, seconds = np.random.default_rng(seed), 0.0, 0.0
    state = random.normal(size=12) * np.repeat([0.5, 0.2, 0.1, 0.1], 3)
    agent.reset()
    for step in range(STEPS):
        started = time.process_time()
        control = agent.act(state)
        seconds += time.process_time() - started
        cost += EVEN.stage_cost(state, control)
        state = EVEN.step(state, control) + 0.002 * random.normal(size=12)
        state[3:6] += random.normal(size=3) * (step == STEPS // 2)
    return cost, seconds


def ratios(problem: Problem, reference: Problem, method: str) -> list[str]:
    agents = [MPCAgent(each, method=method) for each in (problem, reference)]
    runs: Array = np.array([[fly(agent, seed) for agent in agents] for seed in range(EPISODES)])
    (costs, seconds), (their_costs, their_seconds) = runs.transpose(1, 2, 0)
    figures = costs.sum() / their_costs.sum(), max(costs / their_costs)
    return [f"{each:.3f}" for each in (*figures, seconds.sum() / their_seconds.sum())]


def main() -> None:
    def total(x: Any, u: Any) -> Any:
        return sum(term(x, u) for term in TERMS.values())

    pairs = {
        "15 uneven stages, over 50 even": (UNEVEN, EVEN),
        "four terms, over their sum": (EVEN.replace(cost=TERMS), EVEN.replace(cost=total)),
    }
    rows = [
        [name, method, *ratios(*pair, method)]
        for name, pair in pairs.items()
        for method in ("spdp", "ddp")
    ]
    print(markdown(["", "method", "mean cost", "worst cost", "time"], rows))


if __name__ == "__main__":
    main()
