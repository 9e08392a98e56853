"""The arguments of a problem that is made from another, with some of them changed."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from fhdp_mpc.problem.cost_terms import COST_ARGUMENTS, quadratic_in
from fhdp_mpc.problem.costs import GOALS, QuadraticCost
from fhdp_mpc.problem.integrators import Integrator
from fhdp_mpc.problem.parameters import is_derived
from fhdp_mpc.problem.steady_state import SteadyState


class Origin(NamedTuple):
    """A problem's arguments as they were `given`, and as its attributes have `shown` them.

    The attributes also hold what follows from other arguments, which a change may outdate.
    `values` are the parameters, with the goals that follow the others as functions.
    """

    given: dict[str, Any]
    shown: dict[str, Any]
    values: dict[str, Any]

    def replaced(self, changes: dict[str, Any]) -> dict[str, Any]:
        """For `Problem.replace`, which merges parameters."""
        arguments = self._kept(changes)
        added = changes.get("parameters", {})
        if isinstance(added, Mapping):
            added = arguments["parameters"] | self._without_followers(added)
        return arguments | changes | {"parameters": added}

    def handed_back(self, attributes: dict[str, Any]) -> dict[str, Any]:
        """For `dataclasses.replace`, which passes every attribute that it does not change."""
        changes = {name: each for name, each in attributes.items() if each is not self.shown[name]}
        if not quadratic_in(*map(attributes.get, COST_ARGUMENTS)):  # it may read the former goals
            changes["parameters"] = attributes["parameters"]
        elif isinstance(changes.get("parameters"), Mapping):
            changes["parameters"] = self._without_followers(changes["parameters"])
        return self._kept(changes) | changes

    def _kept(self, changes: dict[str, Any]) -> dict[str, Any]:
        """The arguments, less those that belong to the dynamics or to the cost that goes."""
        kept = dict(self.given)
        if "dynamics" in changes:
            kept["backward_dynamics"] = None
            if isinstance(changes["dynamics"], Integrator):
                kept["dt"] = None
        if isinstance(changes.get("cost"), QuadraticCost) and not quadratic_in(kept["cost"]):
            kept["terminal_cost"] = None  # its terminal_weight takes over
        if cost := quadratic_in(*map(changes.get, COST_ARGUMENTS)):
            dropped = (*GOALS, "setpoint") if isinstance(cost.goal, SteadyState) else GOALS
            kept["parameters"] = {
                name: value for name, value in kept["parameters"].items() if name not in dropped
            }
        return kept

    def _without_followers(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """A goal that follows other parameters goes on doing so when it is handed back as is."""
        shown = self.shown["parameters"]
        return {
            name: value
            for name, value in parameters.items()
            if not (is_derived(self.values.get(name)) and value is shown[name])
        }
