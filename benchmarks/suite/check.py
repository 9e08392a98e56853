"""Whether a plan is right, judged from its controls and duration alone, simulated in NumPy.

`reference.json` has the optimum that IPOPT reaches from each case's guess, and the largest size
of each constraint row along it (at least 0.01), in the order of `_excesses`.
"""

import json
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from benchmarks.closed_loop import Array
from benchmarks.suite import CASES, equations
from benchmarks.suite.case import Case, Plan

COST_TOLERANCE = 1e-3
CONSTRAINT_TOLERANCE = 1e-4
REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())


@dataclass(frozen=True)
class Verdict:
    """How a plan compares with the reference.

    Attributes:
        cost_error: The share by which its cost lies above the reference.
        violation: Its worst excess over a constraint, as a share of that row's size.
        other_optimum: It costs more, but is a local optimum of a case that has many.
    """

    cost_error: float
    violation: float
    other_optimum: bool = False

    @property
    def right(self) -> bool:
        is_optimal = self.cost_error <= COST_TOLERANCE or self.other_optimum
        return is_optimal and self.violation <= CONSTRAINT_TOLERANCE


def judge(name: str, plan: Plan) -> Verdict:
    """`plan` is in the case's own units. Only IPOPT can vouch for another optimum."""
    case, reference = CASES[name](), REFERENCE[name]
    with np.errstate(all="ignore"):
        states, cost = simulate(case, plan)
        shares = _excesses(case, states, plan.controls) / reference["constraint_scales"]
    if "duration" in case.arguments:
        low, high = case.arguments["duration"]
        shares = np.append(shares, [1 - plan.duration / low, plan.duration / high - 1])
    size = abs(reference["cost"] - case.cost_offset)
    error, violation = (cost - reference["cost"]) / size, float(np.max(shares, initial=0))
    is_rival = case.many_optima and error > COST_TOLERANCE and violation <= CONSTRAINT_TOLERANCE
    if is_rival and find_spec("casadi"):
        from benchmarks.suite.peers import best_cost_nearby

        gain = cost - best_cost_nearby(case, states, plan)
        return Verdict(error, violation, other_optimum=gain <= COST_TOLERANCE * size)
    return Verdict(error, violation)


def simulate(case: Case, plan: Plan) -> tuple[Array, float]:
    """The states and the cost of a plan."""
    stretch = plan.duration / equations.guessed_duration(case) if plan.duration else 1.0
    states, cost, previous = [np.array(case.start, float)], 0.0, case.previous_control
    for control in plan.controls:
        cost += equations.stage_cost(case, states[-1], control, previous, stretch)
        states.append(equations.next_state(case, states[-1], control, stretch))
        previous = control
    return np.array(states), float(cost + equations.terminal_cost(case, states[-1]))


def _excesses(case: Case, states: Array, controls: Array) -> Array:
    """The worst value of each row over the stages at which it applies."""
    worst = []
    for name, values in (("state_bounds", states[1:]), ("control_bounds", controls)):
        low, high = case.bounds(name)
        worst += [(low - values.min(0))[low > -np.inf], (values.max(0) - high)[high < np.inf]]
    points = zip(states[:-1], controls, strict=True)
    worst.append(np.max([equations.rows(case, "constraints", *each) for each in points], axis=0))
    worst.append(np.abs(equations.rows(case, "terminal_equalities", states[-1])))
    worst.append(equations.rows(case, "terminal_constraints", states[-1]))
    return np.concatenate(worst)
