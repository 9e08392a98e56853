"""A cost as a sum of terms with names."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

from fhdp_mpc.problem.costs import QuadraticCost
from fhdp_mpc.problem.functions import UserFunction

COST_ARGUMENTS = ("cost", "terminal_cost")


class CostTerms(NamedTuple):
    """By name. A cost that is given with no name has that of its argument.

    Attributes:
        names: Of all the terms, in the order given.
        quadratic: The one term that has the problem's goals and weights, if there is one.
    """

    names: tuple[str, ...]
    stage: dict[str, UserFunction]
    terminal: dict[str, UserFunction]
    quadratic: QuadraticCost | None
    quadratic_name: str

    @classmethod
    def of(cls, cost: Any, terminal_cost: Any) -> "CostTerms":
        stage = _named("cost", cost)
        last = {} if terminal_cost is None else _named("terminal_cost", terminal_cost)
        if not (stage or last):
            raise ValueError("cost has no terms. Give at least one, as in {'effort': function}.")
        names, quadratic, quadratic_name = tuple(stage | last), None, ""
        for argument, terms in zip(COST_ARGUMENTS, (stage, last), strict=True):
            for name, term in list(terms.items()):
                label = argument if name == argument else f"{argument}[{name!r}]"
                if not isinstance(term, QuadraticCost):
                    terms[name] = UserFunction(label, term, 1, takes_control=terms is stage)
                elif quadratic:
                    raise ValueError(
                        f"{label} is a second QuadraticCost, and a problem has one goal and one "
                        "set of weights. Put all the weights in one, with its terminal_weight, "
                        "or write this term as a function."
                    )
                else:
                    quadratic, quadratic_name = term if terms is stage else _at_the_end(term), name
                    del terms[name]
        return cls(names, stage, last, quadratic, quadratic_name)


def _named(argument: str, given: Any) -> dict[str, Any]:
    if isinstance(given, list | tuple):
        raise TypeError(f"{argument} is a list. Name its terms, as in {{'effort': function}}.")
    terms = dict(given) if isinstance(given, Mapping) else {argument: given}
    for name in terms:
        if not (isinstance(name, str) and name):
            raise TypeError(f"{argument} has the key {name!r}. Name each term by a string.")
    return terms


def _at_the_end(cost: QuadraticCost) -> QuadraticCost:
    """As a terminal cost, it weighs the last state alone."""
    if isinstance(cost.terminal_weight, str):
        raise ValueError(
            'terminal_weight="lqr" follows from the weights of the stages. Give this '
            "QuadraticCost as a term of cost, not of terminal_cost."
        )
    weight = cost.state_weight if cost.terminal_weight is None else cost.terminal_weight
    return dataclasses.replace(cost, state_weight=0, control_weight=0, terminal_weight=weight)
