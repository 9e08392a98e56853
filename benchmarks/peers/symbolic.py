"""A `Problem` restated in CasADi's terms, so that every peer solves exactly what we solve."""

from dataclasses import dataclass
from types import SimpleNamespace

import casadi
import numpy as np

from benchmarks.arithmetic import runge_kutta, weight_matrix
from benchmarks.closed_loop import Array
from fhdp_mpc import Problem

# Keep, without a warning, the NumPy behaviour that do-mpc was written for.
casadi.GlobalOptions.setNumpyMode(-1)


@dataclass(frozen=True, eq=False)
class SymbolicProblem:
    """A limited benchmark, with its parameters folded in as constants.

    Attributes:
        step: The next state, as a function of (x, u).
        constraints: The rows to keep at or below 0, likewise. There may be none.
    """

    step: casadi.Function
    constraints: casadi.Function
    horizon: int
    dt: float
    goal: Array
    control_goal: Array
    state_weight: Array
    control_weight: Array
    terminal_weight: Array
    low: Array
    high: Array
    state_low: Array
    state_high: Array

    @classmethod
    def of(cls, problem: Problem) -> "SymbolicProblem":
        cost, n, s = problem.cost, problem.state_size, problem.control_size
        low, high = problem.control_bounds
        restated = cls(
            step=_traced_step(problem),
            constraints=_traced_constraints(problem),
            horizon=problem.horizon,
            dt=problem.dt,
            goal=np.array(problem.parameters["goal"]),
            control_goal=np.array(problem.parameters["control_goal"]),
            state_weight=weight_matrix(cost.state_weight, n),
            control_weight=weight_matrix(cost.control_weight, s),
            terminal_weight=weight_matrix(cost.terminal_weight, n),
            low=np.array(low),
            high=np.array(high),
            state_low=np.array(problem.state_bounds[0]),
            state_high=np.array(problem.state_bounds[1]),
        )
        restated._check_against(problem)
        return restated

    @property
    def state_size(self) -> int:
        return len(self.goal)

    @property
    def control_size(self) -> int:
        return len(self.control_goal)

    def stage_cost(self, x: casadi.SX, u: casadi.SX) -> casadi.SX:
        effort = _half_square(self.control_weight, u - self.control_goal)
        return _half_square(self.state_weight, x - self.goal) + effort

    def terminal_cost(self, x: casadi.SX) -> casadi.SX:
        return _half_square(self.terminal_weight, x - self.goal)

    def first_guess(self) -> tuple[Array, Array]:
        """States and controls at rest: `control_goal` holds each system at the zero state."""
        states = np.zeros((self.horizon + 1, self.state_size))
        return states, np.tile(self.control_goal, (self.horizon, 1))

    def _check_against(self, problem: Problem) -> None:
        rng = np.random.default_rng(0)
        for _ in range(10):
            x, u = rng.uniform(-1, 1, self.state_size), rng.uniform(self.low, self.high)
            next_state = self.step(x, u).full().ravel()
            np.testing.assert_allclose(next_state, problem.step(x, u), rtol=1e-9, atol=1e-12)
            np.testing.assert_allclose(float(self.stage_cost(x, u)), problem.stage_cost(x, u))


def _half_square(weight: Array, error: casadi.SX) -> casadi.SX:
    return casadi.bilin(casadi.sparsify(casadi.DM(weight)), error, error) / 2


def _traced_step(problem: Problem) -> casadi.Function:
    """Run the problem's own differential equation, and RK4, on symbols."""
    x, u = casadi.SX.sym("x", problem.state_size), casadi.SX.sym("u", problem.control_size)
    integrator = problem.dynamics
    parameters = SimpleNamespace(
        **{name: np.asarray(value).tolist() for name, value in problem.parameters.items()}
    )

    def slope(state: Array) -> Array:
        return integrator.ode(state, entries(u), parameters)

    following = runge_kutta(slope, entries(x), integrator.dt, integrator.substeps)
    return casadi.Function("step", [x, u], [casadi.cse(casadi.vertcat(*following))])


def _traced_constraints(problem: Problem) -> casadi.Function:
    x, u = casadi.SX.sym("x", problem.state_size), casadi.SX.sym("u", problem.control_size)
    rows = problem.constraints(entries(x), entries(u)) if problem.constraints else []
    return casadi.Function("constraints", [x, u], [casadi.vertcat(casadi.SX(0, 1), *rows)])


def entries(vector: casadi.SX) -> np.ndarray:
    """The symbols as a NumPy array, which a model can take for its state or control."""
    return np.fromiter(casadi.vertsplit(vector), dtype=object)
