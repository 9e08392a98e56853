"""The functions of the program, each as a formula over the user's functions."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fhdp_mpc.lowering.terms import Formula, Piece, applied, integrate
from fhdp_mpc.lowering.variables import Variables
from fhdp_mpc.problem.costs import GOALS, quadratic_stage
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.integrators import Integrator
from fhdp_mpc.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Rule:
    """`formula` gets a piece for each of `functions`, and gives `extra` entries besides theirs."""

    formula: Formula
    functions: list[UserFunction]
    extra: int = 0
    is_sum: bool = False  # it gives one number instead
    is_plain: bool = True  # with one function and no added states, it gives just what that does


def rules_of(problem: Problem, at: Variables, measurement: UserFunction | None) -> dict[str, Rule]:
    """By the name of the function in `solver.arena.Model`."""
    parts, formulas = problem._parts, _Formulas(problem, at)
    step, costs = parts.functions["dynamics"], list(parts.costs.stage.values())
    if at.is_timed:
        assert isinstance(problem.dynamics, Integrator)
        ode = problem.dynamics.ode
        step = UserFunction("the dynamics", ode, step.size, vectorized=step.vectorized)
        if parts.costs.quadratic:  # the table of weights cannot stretch
            weights = parts.settings["state_weight"], parts.settings["control_weight"]
            cost = partial(quadratic_stage, *weights, problem.angles, problem.quaternions)
            costs.append(UserFunction("QuadraticCost", cost, 1))
    limited = [each.function for each in parts.constraints]
    stage, last = ([f for f in limited if f.takes_control is each] for each in (True, False))
    added, is_whole = at.memory_size + at.is_timed, not parts.grid.has_factors
    rules = {"dynamics": Rule(formulas.step, [step], added, is_plain=not problem.quaternions)}
    if terms := list(parts.costs.terminal.values()):
        rules["terminal_cost"] = Rule(formulas.total, terms, is_sum=True, is_plain=is_whole)
    if costs or at.is_timed:
        total = formulas.stretched_total if at.is_timed else formulas.total
        rules["cost"] = Rule(total, costs, is_sum=True, is_plain=is_whole)
    if stage or at.memory_size:
        rules["outputs"] = Rule(formulas.outputs, stage, at.memory_size)
    if last:
        rules["terminal_outputs"] = Rule(formulas.joined, last)
    lone = {
        "backward_dynamics": parts.functions.get("backward_dynamics"),
        "measurement": measurement,
        "guess_rule": parts.functions.get("control_guess"),
        "setpoint_rule": parts.equilibrium and parts.equilibrium.miss,
    }
    for name in GOALS if parts.costs.quadratic and not parts.equilibrium else ():
        if callable(goal := parts.values[name]):
            (size,) = parts.layout.shapes[name]
            lone[f"{name}_rule"] = UserFunction(name, _goal_rule(goal, size), size)
    return rules | {name: Rule(formulas.joined, [each]) for name, each in lone.items() if each}


def _goal_rule(goal: Any, size: int) -> Any:
    """A goal that is a function of `p`, with the signature of a model."""
    return lambda x, u, p: np.zeros(size) + np.ravel(np.array(goal(p)))


class _Formulas:
    def __init__(self, problem: Problem, at: Variables) -> None:
        self._problem, self._at = problem, at

    def joined(self, pieces: list[Piece], z: Any, p: Any) -> list[Any]:
        return [entry for piece in pieces for entry in piece(z[self._at.x], z[self._at.u], p)]

    def outputs(self, pieces: list[Piece], z: Any, p: Any) -> list[Any]:
        return [*self._at.moves(z), *self.joined(pieces, z, p)]

    def step(self, pieces: list[Piece], z: Any, p: Any) -> list[Any]:
        problem, at = self._problem, self._at
        added = list(z[at.u][: at.memory_size])
        if at.is_timed:
            added.append(at.duration_at(z))
            dt = added[-1] / problem.horizon
            state = integrate(problem.dynamics, pieces[0], z[at.x], z[at.u], p, dt)
        else:
            state = self.joined(pieces, z, p)
        # So a quaternion's length neither drifts, nor is a mode that nothing controls or observes.
        for first in problem.quaternions:
            block = state[first : first + 4]
            square = applied("max", sum(each * each for each in block), 1e-300)  # no pole to guard
            factor = 1 / applied("sqrt", square)
            state[first : first + 4] = [each * factor for each in block]
        return state + added

    def total(self, pieces: list[Piece], z: Any, p: Any, others: Any = 0) -> list[Any]:
        """Times the stage's discount, and its length on an uneven grid."""
        parts = self._problem._parts
        factor = p[parts.layout.factor_column] if parts.grid.has_factors else 1.0
        return [factor * sum(self.joined(pieces, z, p), others)]

    def stretched_total(self, pieces: list[Piece], z: Any, p: Any) -> list[Any]:
        at, weight = self._at, self._problem._parts.settings.get("rate_weight", np.zeros((0, 0)))
        moves = at.moves(z)
        of_moves = sum(moves[i] * moves[j] * (weight[i, j] / 2) for i, j in np.argwhere(weight))
        return [at.duration_at(z) / at.guessed_duration * self.total(pieces, z, p, of_moves)[0]]
