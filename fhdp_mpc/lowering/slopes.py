"""Lowering in reverse: from a loss's slopes by the three tables to those by the user's values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fhdp_mpc.compiler.evaluator import Evaluator
from fhdp_mpc.compiler.kernels import CompiledKernels
from fhdp_mpc.compiler.pullback import pullback_of
from fhdp_mpc.compiler.seam import padded
from fhdp_mpc.lowering.cells import Values
from fhdp_mpc.lowering.lqr import goal_regulator, regulator_slopes
from fhdp_mpc.lowering.program import Program
from fhdp_mpc.problem.parameters import Schedule, Stages, final_value, is_derived
from fhdp_mpc.problem.problem import GOALS, Problem
from fhdp_mpc.problem.settings import BOUNDS
from fhdp_mpc.problem.validation import Array

# A parameter's or a weight's name, or a bound's with 0 for its low side and 1 for its high one.
Key = str | tuple[str, int]


def check_differentiable(problem: Problem, program: Program) -> None:
    for name, rule in program.rules.items():
        if name not in ("backward_dynamics", "guess_rule") and not isinstance(
            program.kernels(name), CompiledKernels
        ):
            raise ValueError(
                f"Gradients need exact second derivatives, and {rule.functions[0].name} is a black "
                "box. Write it with NumPy or math alone, as its BlackBoxWarning says."
            )
    if problem.levels:
        raise ValueError("A control with levels has no gradient. Give it bounds instead.")
    if "setpoint_rule" in program.rules:
        raise ValueError(
            "There is no gradient through a SteadyState. Give the goal as numbers, or as a "
            "function of the parameters."
        )
    if problem.quaternions and Values.of(problem).has_lqr:
        raise ValueError('With quaternions, give terminal_weight as numbers instead of "lqr".')


def keys_of(values: Values) -> list[Key]:
    bounds = [(name, side) for name in values.settings if name in BOUNDS for side in (0, 1)]
    return [*values.parameters, *values.weight_names, *bounds]


def value_of(values: Values, key: Key) -> Any:
    if isinstance(key, tuple):
        return values.settings[key[0]][key[1]]
    return values.parameters[key] if key in values.parameters else values.settings[key]


def place_of(program: Program, key: Key) -> tuple[str, slice]:
    """The table and its columns. Weights have no columns of their own."""
    if isinstance(key, tuple):
        slots = next(block.slots for block in program.blocks if block.name == key[0])
        first = key[1] * program.slot_stride
        return "limits", slice(first + slots.start, first + slots.stop)
    slices = program.layout.slices
    return ("parameters", slices[key]) if key in slices else ("weights", slice(0))


def rows_met(program: Program, value: Any) -> Any:
    """For each stage of a first plan, the row of a value that holds there."""
    steps = np.arange(program.horizon + 1) if isinstance(value, Stages) else program.grid.starts
    return np.minimum(steps.astype(int), len(value.rows) - 1 if isinstance(value, Schedule) else 0)


def slope_by(program: Program, values: Values, key: Key, tables: Mapping[str, Array]) -> Array:
    """By problem, and for a `Schedule` by its row. A weight's is by its whole symmetric matrix."""
    table, columns = place_of(program, key)
    rows = tables[table][..., columns]
    if table == "parameters":
        rows = rows.reshape(*rows.shape[:2], *program.layout.shapes[str(key)])
    elif table == "weights":
        rows = _weight_slopes(program, values, str(key), tables[table])
    if not isinstance(value := value_of(values, key), Schedule):
        return np.asarray(rows.sum(axis=1))
    slopes = np.zeros((len(rows), len(value.rows), *rows.shape[2:]))
    for stage, met in enumerate(rows_met(program, value)[: rows.shape[1]]):
        slopes[:, met] += rows[:, stage]
    return slopes


def _weight_slopes(program: Program, values: Values, name: str, table: Array) -> Array:
    at, width = program.variables, padded(program.point_size)
    stage, terminal = np.moveaxis(table.reshape(*table.shape[:2], 2, width, width), 2, 0)
    if name == "state_weight":
        follows = values.settings["terminal_weight"] is None
        slopes = stage[..., at.x, at.x] + follows * terminal[..., at.x, at.x]
    elif name == "terminal_weight":
        slopes = terminal[..., at.x, at.x]
    elif name == "control_weight":
        slopes = stage[..., at.u, at.u]
    else:
        moves = stage[..., at.u, :] - stage[..., at.last, :]
        slopes = moves[..., at.u] - moves[..., at.last]
    factors = program.grid.factors[: table.shape[1], np.newaxis, np.newaxis]
    return np.asarray(factors * (slopes + slopes.swapaxes(-1, -2)) / 2)


def lqr_slopes(
    problem: Problem, program: Program, values: Values, slope: Array
) -> dict[Key, Array]:
    """From that by an "lqr" terminal weight, those by the last row of all that it follows from."""
    layout, at, m = program.layout, program.variables, program.point_size
    row = layout.table({name: final_value(each) for name, each in values.parameters.items()})[0]
    regulator = goal_regulator(problem, values.parameters, values.settings)
    by_jacobian, by_state, by_control = regulator_slopes(regulator, problem.discount, slope)
    total, goals = np.zeros(layout.size + 1 + m), program.goal_columns()
    goal, still = np.append(row, 0)[goals], np.zeros(m)

    def add(name: str, direction: Array, weights: Array, changes: Array) -> None:
        kernels: Any = program.kernels(name)
        pullback, given = pullback_of(kernels, m, by_point=True), np.zeros((2, kernels.size))
        given[0, : len(weights)], given[1, : len(changes)] = weights, changes
        point = np.concatenate([goal, direction, *given])
        outputs = Evaluator(pullback.kernels, len(point), len(row))(point, row)
        np.add.at(total, pullback.columns, outputs[pullback.lefts] * outputs[pullback.rights])

    for axis, weights in zip(np.r_[at.x, at.u], by_jacobian.T, strict=True):
        add("dynamics", np.eye(m)[axis], weights, still[:0])
    np.add.at(total, goals, total[-m:].copy())
    for name in reversed(GOALS):
        if is_derived(values.parameters[name]):
            add(f"{name}_rule", still, still[:0], total[layout.slices[name]])
    slopes: dict[Key, Array] = {"state_weight": by_state, "control_weight": by_control}
    return slopes | {
        name: total[at].reshape(layout.shapes[name]) for name, at in layout.slices.items()
    }
