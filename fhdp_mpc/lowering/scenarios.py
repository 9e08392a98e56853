"""Lowers scenarios to one chain of stages, so that the cost of a step is linear in their number.

Each scenario has N stages, and a *joint* for its last state. The very first stage copies its state
and its control into further states. A joint takes the terminal cost and constraints, and then goes
back to that state. The next scenario's first stage applies that control in place of its own.

`solver.core.mpc.scenarios` gives each stage its parameters, and among them the flags that say which
of these it is. With no flag set, the dynamics are the problem's own.
"""

import reprlib
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from fhdp_mpc.compiler.seam import GOES_BACK, IS_FIRST, IS_JOINT, IS_SHARED, SHARE
from fhdp_mpc.lowering.rules import Rule
from fhdp_mpc.lowering.terms import Piece, applied
from fhdp_mpc.lowering.variables import Variables
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.parameters import Schedule, is_derived, numbers_of
from fhdp_mpc.problem.problem import GOALS, Problem
from fhdp_mpc.problem.validation import Array

MAX_SCENARIOS = 1000

Scenarios = tuple[dict[str, Any], ...]


def checked_scenarios(
    problem: Problem, given: Any, estimated: Collection[str], delay: Any
) -> Scenarios:
    if given is None:
        return ()
    if problem.levels or isinstance(delay, tuple):
        raise ValueError(
            "scenarios share just the first control, so each control needs the same delay, and "
            "none can have levels. Leave out one or the other."
        )
    is_list = isinstance(given, Sequence | np.ndarray) and len(given)
    if not (is_list and all(isinstance(each, Mapping) for each in given)):
        raise TypeError(
            "scenarios must list values of parameters, as in [{'mass': 0.9}, {'mass': 1.1}], "
            f"not {reprlib.repr(given)}."
        )
    validation.whole_number("The number of scenarios", len(given), minimum=1, maximum=MAX_SCENARIOS)
    parts = problem._parts

    def checked(name: str, value: Any) -> Any:
        if name in estimated:
            raise ValueError(f"{name} is both estimated and set by a scenario. Choose one.")
        if parts.equilibrium and name in (*GOALS, "setpoint"):
            raise ValueError(
                f"A SteadyState is found once for all scenarios, so they cannot set {name}. "
                "Give the goal as numbers, or as a function of p."
            )
        if isinstance(value, Schedule) or is_derived(value):
            raise ValueError(f"A scenario holds fixed values. Give {name} as numbers.")
        return parts.checked_parameter(name, value)

    return tuple({name: checked(name, value) for name, value in each.items()} for each in given)


def scenario_rows(problem: Problem, scenarios: Scenarios) -> Array:
    """A row of parameters for each, with NaN for those that it leaves as they are set."""
    layout = problem._parts.layout
    rows = np.full((len(scenarios), layout.size), np.nan)
    for row, scenario in zip(rows, scenarios, strict=True):
        for name, value in scenario.items():
            row[layout.slices[name]] = numbers_of(value)
    return rows


def chained(rules: dict[str, Rule], at: Variables, flags: int) -> dict[str, Rule]:
    """`flags` is the column of the first. The chain's own last state has no cost and no limits."""
    rules, step, nothing = dict(rules), rules["dynamics"], Rule(lambda pieces, z, p: [], [])

    def acting(z: Any, p: Any) -> Any:
        """z, with the control that acts."""
        point = z.copy()
        point[at.u] = _either(p[flags + IS_SHARED], z[at.shared], z[at.u])
        return point

    def following(pieces: list[Piece], z: Any, p: Any) -> list[Any]:
        state, is_first = z[: at.copied.start], p[flags + IS_FIRST]
        after_joint = _either(p[flags + GOES_BACK], z[at.copied], state)
        return [
            *_either(p[flags + IS_JOINT], after_joint, step.formula(pieces, acting(z, p), p)),
            *_either(is_first, state, z[at.copied]),
            *_either(is_first, z[at.u], z[at.shared]),
        ]

    def joined(stage: Rule, last: Rule, pieces: list[Piece], z: Any, p: Any) -> list[Any]:
        count, is_joint = len(stage.functions), p[flags + IS_JOINT]
        own = list(stage.formula(pieces[:count], acting(z, p), p))
        final = list(last.formula(pieces[count:], z, p))
        if stage.is_sum or last.is_sum:
            return [applied("select", is_joint, sum(final), sum(own)) * p[flags + SHARE]]
        return _either(is_joint, [0.0] * len(own) + final, own + [0.0] * len(final))

    rules["dynamics"] = Rule(following, step.functions, at.state_size - at.x.stop)
    for name in ("cost", "outputs"):
        stage, last = rules.pop(name, nothing), rules.pop(f"terminal_{name}", nothing)
        if stage is not last:
            functions = stage.functions + last.functions
            rules[name] = Rule(partial(joined, stage, last), functions, stage.extra, name == "cost")
    return rules


def _either(flag: Any, chosen: Any, otherwise: Any) -> list[Any]:
    return [applied("select", flag, *pair) for pair in zip(chosen, otherwise, strict=True)]
