"""The arguments of a problem that is made from another, with some of them changed."""

from collections.abc import Mapping
from typing import Any

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.cost_terms import COST_ARGUMENTS
from fhdp_mpc.problem.costs import GOALS, QuadraticCost
from fhdp_mpc.problem.integrators import Integrator
from fhdp_mpc.problem.parameters import is_derived
from fhdp_mpc.problem.parts import Parts
from fhdp_mpc.problem.steady_state import SteadyState


def replaced(origin: Parts, changes: dict[str, Any]) -> dict[str, Any]:
    """For `Problem.replace`, which merges parameters."""
    for name in changes.keys() - origin.arguments.keys():
        raise TypeError(validation.unknown_name("argument of Problem", name, origin.arguments))
    kept, added = _kept(origin, changes), changes.get("parameters", {})
    if isinstance(added, Mapping):
        added = kept["parameters"] | _without_followers(origin, added)
    return kept | changes | {"parameters": added}


def handed_back(origin: Parts, attributes: dict[str, Any]) -> dict[str, Any]:
    """For `dataclasses.replace`, which passes every attribute that it does not change."""
    changes = {name: each for name, each in attributes.items() if each is not origin.shown[name]}
    if not _quadratic_in(attributes):  # it may read the former goals
        changes["parameters"] = attributes["parameters"]
    elif isinstance(changes.get("parameters"), Mapping):
        changes["parameters"] = _without_followers(origin, changes["parameters"])
    return _kept(origin, changes) | changes


def _kept(origin: Parts, changes: dict[str, Any]) -> dict[str, Any]:
    """The arguments, less those that belong to the dynamics or to the cost that goes."""
    kept = dict(origin.arguments)
    if "dynamics" in changes:
        kept["backward_dynamics"] = None
        if isinstance(changes["dynamics"], Integrator):
            kept["dt"] = None
    if isinstance(changes.get("cost"), QuadraticCost) and not _quadratic_in({"cost": kept["cost"]}):
        kept["terminal_cost"] = None  # its terminal_weight takes over
    if cost := _quadratic_in(changes):
        dropped = (*GOALS, "setpoint") if isinstance(cost.goal, SteadyState) else GOALS
        kept["parameters"] = {
            name: value for name, value in kept["parameters"].items() if name not in dropped
        }
    return kept


def _without_followers(origin: Parts, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """A goal that follows other parameters goes on doing so when it is handed back as is."""
    return {
        name: value
        for name, value in parameters.items()
        if not (is_derived(origin.values.get(name)) and value is origin.shown["parameters"][name])
    }


def _quadratic_in(arguments: Mapping[str, Any]) -> QuadraticCost | None:
    """They have not been checked yet."""
    costs = map(arguments.get, COST_ARGUMENTS)
    terms = (each.values() if isinstance(each, Mapping) else [each] for each in costs)
    return next((term for each in terms for term in each if isinstance(term, QuadraticCost)), None)
