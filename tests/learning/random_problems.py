"""Seeded nonlinear problems with limits of every kind, and gradients by differences of solves."""

import functools

import numpy as np

from fhdp_mpc import DDP, Network, Problem, QuadraticCost, Schedule, Soft, solve
from fhdp_mpc.lowering.cells import Values, checked_changes
from fhdp_mpc.problem.network import with_weights
from fhdp_mpc.solver.batches import BatchSolver, Rows
from fhdp_mpc.solver.core.learning.layouts import SOLVE
from fhdp_mpc.solver.solver import Budget

N, STATES, CONTROLS = 8, 3, 2


def dynamics(x, u, p):
    return p.A @ x + p.B @ u + 0.1 * np.sin(p.rate * x[::-1] + u[0]) + p.load


LIMITS = {
    "none": {},
    "control_bounds": {"control_bounds": (-0.3, 0.3)},
    "state_bounds": {"state_bounds": (-0.45, 0.45)},
    "rate_bounds": {"rate_bounds": (-0.15, 0.15), "rate_weight": [0.2, 0.1]},
    "constraints": {"constraints": lambda x, u, p: [u @ u - p.radius**2, x[0] * u[1] - p.radius]},
    "equalities": {"equalities": lambda x, u, p: u[0] - p.radius * np.sin(x[1]) * u[1]},
    "terminal_constraints": {"terminal_constraints": lambda x, p: x @ x - p.radius**2},
    "terminal_equalities": {"terminal_equalities": lambda x, p: x[0] + x[1] ** 2 - p.radius},
    "soft": {
        "state_bounds": Soft((-0.3, 0.3), linear=[0.8, 0, 0.5], quadratic=[0, 3, 2]),
        "constraints": Soft(lambda x, u, p: u @ u - p.radius**2, linear=0.3, quadratic=1),
        "terminal_equalities": Soft(lambda x, p: x[2] - p.radius, linear=0.5),
    },
}
LIMITS["all"] = LIMITS["soft"] | LIMITS["rate_bounds"] | LIMITS["terminal_constraints"]
LIMITS["all"] |= {"control_bounds": (-0.3, 0.3), "discount": 0.9}


def random_values(seed):
    """A start, and what `solve(parameters=)` takes."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(STATES, STATES))
    return 0.3 * rng.uniform(-1, 1, STATES), {
        "A": 0.8 * np.eye(STATES) + 0.1 * rng.normal(size=(STATES, STATES)),
        "B": 0.6 * rng.normal(size=(STATES, CONTROLS)),
        "rate": rng.uniform(0.5, 1.5),
        "radius": rng.uniform(0.3, 0.4),
        "load": Schedule(0.05 * rng.normal(size=(5, STATES))),
        "goal": rng.choice([-1, 1], STATES) * rng.uniform(0.7, 1.5, STATES),
        "control_goal": 0.05 * rng.normal(size=CONTROLS),
        "state_weight": root @ root.T / 3 + 0.3 * np.eye(STATES),
        "control_weight": rng.uniform(0.2, 0.5, CONTROLS),
        "terminal_weight": rng.uniform(1, 3),
    }


@functools.cache
def problem_with(kind):
    values = random_values(0)[1]
    weights = {name: values.pop(name) for name in list(values) if "weight" in name}
    cost = {
        "track": QuadraticCost(**weights),
        "bend": lambda x, u, p: 0.1 * np.cos(p.rate * x[0]) * u[1],
    }
    sizes = {"state_size": STATES, "control_size": CONTROLS, "horizon": N}
    return Problem(dynamics=dynamics, cost=cost, parameters=values, **sizes, **LIMITS[kind])


def random_loss(problem, seed):
    rng, stages = np.random.default_rng(seed), problem.horizon
    return {
        "states": rng.normal(size=(stages + 1, problem.state_size)),
        "controls": rng.normal(size=(stages, problem.control_size)),
        "cost": rng.normal(),
    }


def moved(value, step):
    if isinstance(value, tuple):
        return tuple(map(moved, value, step))
    if isinstance(value, Network):
        return with_weights(value.architecture, value.weights + step)
    return type(value)(value.rows + step) if isinstance(value, Schedule) else value + step


def polished(problem, start, values, near):
    """The optimum to the last digits, which differences need. It is checked against `near`."""
    solver, given = _batch_solver(problem), Values.of(problem)
    given.update(checked_changes(problem, values), 0)
    rows = solver.pose(Rows(given, {}), np.array([start], float), None)
    rows.fields |= {"guesses": near.controls[None].copy(), "has_guesses": True}
    solver.run(SOLVE, rows, 1)
    at, points = solver.program.variables, rows.fields["points"][0]
    assert rows.fields["converged"][0] == 1
    assert np.abs(points[:-1, at.u] - near.controls).max() < 2e-3
    return {
        "states": points[:, at.x],
        "controls": points[:-1, at.u],
        "cost": rows.fields["costs"][0],
    }


@functools.cache
def _batch_solver(problem):
    return BatchSolver(problem, DDP(), Budget.alike(1000, 1e-9))


def errors_by_name(problem, start, values, seed=0, width=1e-6, **options):
    """How far each gradient is from central differences, along a random direction."""
    rng, loss = np.random.default_rng(seed), random_loss(problem, seed)
    solution = solve(problem, start, parameters=values, **options)
    gradient, errors = solution.gradient(**loss), {}

    def loss_at(name, step):
        given = values | {"initial_state": np.array(start, float)}
        given[name] = moved(given[name], step)
        plan = polished(problem, given.pop("initial_state"), given, solution)
        return sum(np.sum(plan[part] * slope) for part, slope in loss.items())

    for name in (*values, "initial_state"):
        slope = np.array(gradient[name])
        step = rng.normal(size=slope.shape)
        if "weight" in name and slope.ndim - isinstance(values[name], Schedule) == 2:
            step = step + step.swapaxes(-1, -2)
        step /= np.linalg.norm(step)
        expected = (loss_at(name, width * step) - loss_at(name, -width * step)) / (2 * width)
        errors[name] = abs(np.sum(slope * step) - expected) / max(np.linalg.norm(slope), 1)
    return errors, solution


def bounds_of(problem):
    names = ("control_bounds", "state_bounds", "rate_bounds")
    pairs = {name: getattr(problem, name) for name in names}
    return {name: tuple(pair) for name, pair in pairs.items() if pair and np.isfinite(pair).all()}
