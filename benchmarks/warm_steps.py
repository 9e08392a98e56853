"""Is a warm step that says CONVERGED at the optimum? `python -m benchmarks.warm_steps`.

An agent controls random linear plants with bounded controls, and pushes of every size press the
controls onto their limits and let them go. Each plan is priced against SciPy's bounded least
squares, which is exact. The exit code is 1 if a CONVERGED plan is too dear.
"""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear

from benchmarks.closed_loop import Array
from benchmarks.tables import markdown
from fhdp_mpc import MPCAgent, Problem, QuadraticCost, Status, rk4

METHODS = ("spdp", "ddp", "udp")
KINDS = ("stable", "unstable", "stiff", "integrators")
TOLERANCE = 1e-3  # the agent's default
ALLOWED = 3.0  # tolerances
STEPS_A_PLANT = 100
RUNAWAY = 1e3  # bounded controls cannot hold an unstable plant for ever


@dataclass(frozen=True)
class Plant:
    """x' = Ax + Bu, whose `problem` costs ½‖Sx‖² + ½‖Tu‖² + `constant` a stage."""

    label: str
    problem: Problem
    A: Array
    B: Array
    S: Array
    T: Array
    constant: float

    def residuals(self) -> tuple[Array, Array]:
        """F and G, such that a plan U from x costs ½‖Fx + GU‖² without the constants."""
        (n, s), horizon = self.B.shape, self.problem.horizon
        state, rows = np.eye(n, n + horizon * s), []
        for k in range(horizon + 1):
            rows.append(self.S @ state)
            state = self.A @ state + self.B @ np.eye(s, n + horizon * s, n + k * s)
        rows.append(np.hstack([np.zeros((horizon * s, n)), block_diag(*[self.T] * horizon)]))
        whole = np.vstack(rows)
        return whole[:, :n], whole[:, n:]


class Step(NamedTuple):
    plant: int
    index: int
    status: Status
    iterations: int
    excess: float  # of the plan's cost over the optimum, as a share of it


def draw(seed: int) -> Plant:
    rng = np.random.default_rng([seed, 0])
    kind, is_continuous = KINDS[seed % len(KINDS)], rng.random() < 0.5
    n, s = int(rng.integers(1, 7)), int(rng.integers(1, 4))
    horizon = int(rng.choice([3, 5, 10, 20, 30]))
    rates, gain = _rates(rng, kind, n), rng.normal(size=(n, s)) * 10 ** rng.uniform(-1, 0)
    dynamics: Any
    if is_continuous:
        dt = 10 ** rng.uniform(-2, 0)
        dynamics = rk4(lambda x, u: (rates @ x + gain @ u) / dt, dt=dt)
        series = np.eye(n) + rates @ (np.eye(n) + rates @ (np.eye(n) + rates / 4) / 3) / 2
        A, B = np.eye(n) + series @ rates, series @ gain
    else:
        A, B = np.eye(n) + (rates / 2.7 if kind == "stiff" else rates), gain

        def dynamics(x: Array, u: Array) -> Array:
            return A @ x + B @ u

    S = np.diag(10 ** rng.uniform(-1, 0.5, n)) + 0.3 * rng.normal(size=(n, n)) * rng.integers(2)
    T = np.diag(10 ** rng.uniform(-2, 0, s))
    is_function = rng.random() < 0.5
    constant = float(rng.choice([0, 1, -100, 1e4, 1e6])) * is_function
    costs: dict[str, Any] = {"cost": QuadraticCost(state_weight=S.T @ S, control_weight=T @ T)}
    if is_function:
        costs = {
            "cost": lambda x, u: (np.sum((S @ x) ** 2) + np.sum((T @ u) ** 2)) / 2 + constant,
            "terminal_cost": lambda x: np.sum((S @ x) ** 2) / 2 + constant,
        }
    bounds = -rng.uniform(0.2, 2, s), rng.uniform(0.2, 2, s)
    problem = Problem(
        dynamics=dynamics,
        state_size=n,
        control_size=s,
        horizon=horizon,
        control_bounds=bounds,
        **costs,
    )
    label = f"{kind}, {'rk4' if is_continuous else 'discrete'}, n={n}, s={s}, N={horizon}, "
    label += f"a cost function plus {constant:g}" if is_function else "QuadraticCost"
    return Plant(label, problem, A, B, S, T, constant)


def _rates(rng: np.random.Generator, kind: str, n: int) -> Array:
    """The matrix of dx/dt, with the step as the unit of time."""
    if kind == "integrators":
        return rng.uniform(0.05, 0.5) * np.diag((np.arange(n - 1) % 3 < 2) * 1.0, 1)
    if kind == "stiff":  # the fastest mode is near the edge of RK4's stability
        modes = np.eye(n) + 0.3 * rng.normal(size=(n, n))
        return modes @ np.diag(-np.geomspace(2.6, 0.002, n)) @ np.linalg.inv(modes)
    rates = 0.3 * rng.normal(size=(n, n)) / np.sqrt(n)
    growth = rng.uniform(0.01, 0.15) * (1 if kind == "unstable" else -1)
    return rates + (growth - np.linalg.eigvals(rates).real.max()) * np.eye(n)


def play(seed: int, method: str, steps: int = STEPS_A_PLANT) -> Iterator[Step]:
    """The warm steps of one episode on the plant of this seed."""
    plant, rng = draw(seed), np.random.default_rng([seed, 1])
    problem, (F, G) = plant.problem, plant.residuals()
    low, high = (np.tile(side, problem.horizon) for side in problem.control_bounds)
    # No solver can see a difference that the rounding of the cost's constant hides.
    hidden = 1e-14 + 100 * np.finfo(float).eps * problem.horizon * abs(plant.constant)
    agent = MPCAgent(problem, method=method, tolerance=TOLERANCE)
    state = rng.normal(size=problem.state_size)
    control = agent.act(state)
    for index in range(steps):
        state = plant.A @ state + plant.B @ control
        if np.abs(state).max() > RUNAWAY or rng.random() < 0.1:
            state = np.zeros_like(state)
        state = state + 10 ** rng.uniform(-4, 1) * rng.normal(size=len(state))
        control, plan = agent.act(state), agent.plan
        assert plan is not None
        best = lsq_linear(G, -F @ state, (low, high), method="bvls", tol=1e-14, max_iter=2000).cost
        cost = np.sum((F @ state + G @ plan.controls.ravel()) ** 2) / 2
        yield Step(seed, index, plan.status, plan.iterations, (cost - best - hidden) / best)


def measure(method: str, *, steps: int = 5000, first: int = 0) -> list[Step]:
    """`steps` warm steps, on the plants from the seed `first` on."""
    return [
        step
        for offset, done in enumerate(range(0, steps, STEPS_A_PLANT))
        for step in play(first + offset, method, min(STEPS_A_PLANT, steps - done))
    ]


def too_dear(steps: Sequence[Step]) -> list[Step]:
    """Those that say CONVERGED and are not."""
    converged = [step for step in steps if step.status is Status.CONVERGED]
    return [step for step in converged if not step.excess <= ALLOWED * TOLERANCE]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=5000, help="for each method")
    parser.add_argument("--first", type=int, default=0, help="the first plant's seed")
    parser.add_argument("--methods", nargs="+", default=METHODS)
    options = parser.parse_args(arguments)
    rows, failures = [], 0
    for method in options.methods:
        steps = measure(method, steps=options.steps, first=options.first)
        converged, wrong = [s for s in steps if s.status is Status.CONVERGED], too_dear(steps)
        for seed in sorted({step.plant for step in wrong}):
            own = [step for step in wrong if step.plant == seed]
            worst = max(own, key=lambda step: step.excess)
            print(
                f"{method}, plant {seed} ({draw(seed).label}): {len(own)} too dear, "
                f"step {worst.index} by {worst.excess:.2%}"
            )
        excess = max((step.excess for step in converged), default=np.nan) / TOLERANCE
        iterations = np.mean([step.iterations for step in steps])
        counts = map(str, (len(steps), len(converged), len(wrong)))
        rows.append([method, *counts, f"{excess:.3g}", f"{iterations:.2f}"])
        failures += len(wrong)
    headings = ["", "steps", "CONVERGED", "too dear", "worst, in tolerances", "mean iterations"]
    print(markdown(headings, rows))
    return int(failures > 0)


if __name__ == "__main__":
    raise SystemExit(main())
