"""The functions of the program, each as a formula over the user's functions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fhdp_mpc.lowering.terms import Formula, Piece, applied, integrate
from fhdp_mpc.lowering.variables import Variables
from fhdp_mpc.problem.constraints import Constraint
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.integrators import Integrator
from fhdp_mpc.problem.problem import GOALS, Problem
from fhdp_mpc.problem.quaternions import seen_from


@dataclass(frozen=True, eq=False)
class Rule:
    """`formula` gets a piece for each of `functions`, and gives `extra` entries besides theirs."""

    formula: Formula
    functions: list[UserFunction]
    extra: int = 0
    is_sum: bool = False  # it gives one number instead
    is_plain: bool = True  # of one function, it gives just what that does


def stage_constraints(problem: Problem, *, terminal: bool) -> list[Constraint]:
    """In the order of their outputs."""
    constraints = problem._parts.constraints
    return [each for each in constraints if each.function.takes_control != terminal]


def rules_of(problem: Problem, at: Variables, measurement: UserFunction | None) -> dict[str, Rule]:
    """By the name of the function in `solver.arena.Model`."""
    functions, joined = problem._parts.functions, partial(_joined, at)
    step, is_plain = partial(_step, problem, at), not (at.memory_size or problem.quaternions)
    rules = {"dynamics": Rule(step, [functions["dynamics"]], at.memory_size, is_plain=is_plain)}
    if "backward_dynamics" in functions:
        rules["backward_dynamics"] = Rule(joined, [functions["backward_dynamics"]])
    costs = problem._parts.costs
    for name, terms in (("terminal_cost", costs.terminal), ("cost", costs.stage)):
        if terms:
            total, is_whole = partial(_total, problem, at), not problem._parts.grid.has_factors
            rules[name] = Rule(total, list(terms.values()), is_sum=True, is_plain=is_whole)
    stage, last = (stage_constraints(problem, terminal=each) for each in (False, True))
    if stage or at.memory_size:
        outputs = [each.function for each in stage]
        rules["outputs"] = Rule(partial(_outputs, at), outputs, at.memory_size)
    if last:
        rules["terminal_outputs"] = Rule(joined, [each.function for each in last])
    if measurement:
        rules["measurement"] = Rule(joined, [measurement])
    if "control_guess" in functions:
        rules["guess_rule"] = Rule(joined, [functions["control_guess"]])
    if problem._parts.equilibrium:
        rules["setpoint_rule"] = Rule(joined, [problem._parts.equilibrium.miss])
    elif costs.quadratic:
        for name in GOALS:
            if callable(goal := problem._parts.values[name]):
                size = problem._parts.layout.shapes[name][0]
                function = UserFunction(name, _GoalRule(goal, size), size)
                rules[f"{name}_rule"] = Rule(joined, [function])
    if at.is_timed:
        rules |= _timed_rules(problem, at)
    return rules


def _joined(at: Variables, pieces: list[Piece], z: Any, p: Any) -> list[Any]:
    return [entry for piece in pieces for entry in piece(z[at.x], z[at.u], p)]


def _total(problem: Problem, at: Variables, pieces: list[Piece], z: Any, p: Any) -> list[Any]:
    return [_factor(problem, p) * sum(_joined(at, pieces, z, p))]


def _factor(problem: Problem, p: Any) -> Any:
    """Of the stage's cost: its discount, and its length on an uneven grid."""
    return p[problem._parts.layout.factor_column] if problem._parts.grid.has_factors else 1.0


def _step(problem: Problem, at: Variables, pieces: list[Piece], z: Any, p: Any) -> list[Any]:
    return [*_normalised(problem, _joined(at, pieces, z, p)), *z[at.u][: at.memory_size]]


def _normalised(problem: Problem, state: list[Any]) -> list[Any]:
    """So a quaternion's length neither drifts, nor is a mode that nothing controls or observes."""
    for first in problem.quaternions:
        block = state[first : first + 4]
        square = applied("max", sum(each * each for each in block), 1e-300)  # no pole to guard
        factor = 1 / applied("sqrt", square)
        state[first : first + 4] = [each * factor for each in block]
    return state


def _moves(at: Variables, z: Any) -> Any:
    return z[at.u][: at.memory_size] - z[at.last]


def _outputs(at: Variables, pieces: list[Piece], z: Any, p: Any) -> list[Any]:
    return [*_moves(at, z), *_joined(at, pieces, z, p)]


class _GoalRule:
    """A goal that is a function of `p`, with the signature of a model."""

    def __init__(self, goal: Any, size: int) -> None:
        self.goal, self.size = goal, size

    def __call__(self, x: Any, u: Any, p: Any) -> Any:
        return np.zeros(self.size) + np.ravel(np.array(self.goal(p)))


def _timed_rules(problem: Problem, at: Variables) -> dict[str, Rule]:
    integrator = problem.dynamics
    assert isinstance(integrator, Integrator)
    ode = UserFunction(
        "the dynamics", integrator.ode, problem.state_size, vectorized=problem.vectorized
    )

    def stretched_step(pieces: list[Piece], z: Any, p: Any) -> list[Any]:
        duration = at.duration_at(z)
        dt = duration / problem.horizon
        following = integrate(integrator, pieces[0], z[at.x], z[at.u], p, dt)
        return [*_normalised(problem, following), *z[at.u][: at.memory_size], duration]

    def stretched_cost(pieces: list[Piece], z: Any, p: Any) -> list[Any]:
        total = sum(_joined(at, pieces, z, p), sum(_quadratic_terms(problem, at, z, p)))
        return [at.duration_at(z) / at.guessed_duration * _factor(problem, p) * total]

    costs = list(problem._parts.costs.stage.values())
    return {
        "dynamics": Rule(stretched_step, [ode], at.memory_size + 1),
        "cost": Rule(stretched_cost, costs, is_sum=True),
    }


def _quadratic_terms(problem: Problem, at: Variables, z: Any, p: Any) -> Iterator[Any]:
    """What the table of weights would add to a stage's cost."""
    errors, slices = {"rate_weight": _moves(at, z)}, problem._parts.layout.slices
    if problem._parts.costs.quadratic:
        for weight, goal, where in zip(("state", "control"), GOALS, (at.x, at.u), strict=True):
            first = slices[goal].start
            errors[f"{weight}_weight"] = [each - p[i] for i, each in enumerate(z[where], first)]
        for angle in problem.angles:
            whole = applied("floor", errors["state_weight"][angle] / math.tau + 0.5)
            errors["state_weight"][angle] = errors["state_weight"][angle] - whole * math.tau
        for first in problem.quaternions:
            own, aim = z[first : first + 4], [p[slices["goal"].start + first + i] for i in range(4)]
            sign = 1 - applied("below", seen_from(aim, own)[0], 0) * 2
            change = [each * sign - other for each, other in zip(own, aim, strict=True)]
            errors["state_weight"][first : first + 4] = seen_from(aim, change)
    for name, error in errors.items():
        weight = problem._parts.settings.get(name, np.zeros((0, 0)))
        for i, j in np.argwhere(weight):
            yield error[i] * error[j] * (weight[i, j] / 2)
