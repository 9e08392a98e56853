"""An instance as a user might write it: each quantity with a unit and a zero of its own."""

from typing import Any

import numpy as np

from benchmarks.closed_loop import Array
from benchmarks.random_problems.drawing import Instance, Limit
from fhdp_mpc import Problem, QuadraticCost, Soft


class Posed:
    """The maps between the user's units and the instance's, and the problem in the former."""

    def __init__(self, instance: Instance) -> None:
        self._instance, self._rng = instance, np.random.default_rng([instance.seed, 1])
        n, s = instance.sizes
        self.x, self.u = slice(n), slice(n, n + s)
        self._unit, self._cost_unit = self._units(n + s), self._units(1)[0]
        self._zero = instance.traits["origin"] * self._unit * self._rng.normal(size=n + s)
        self._constant = 0.0

    def problem(self) -> Problem:
        instance, (n, s) = self._instance, self._instance.sizes
        arguments = self._costs()
        arguments |= {name: self._limit(name, each) for name, each in instance.limits.items()}
        if instance.rate_weight:
            arguments["rate_weight"] = (
                instance.rate_weight * self._cost_unit / self._unit[self.u] ** 2
            )
        return Problem(
            dynamics=lambda x, u: self.to_user(instance.step(self._point(x, u)), self.x),
            state_size=n,
            control_size=s,
            horizon=instance.horizon,
            **arguments,
        )

    def to_user(self, values: Any, part: slice) -> Array:
        return self._zero[part] + self._unit[part] * values

    def from_user(self, values: Array, part: slice) -> Array:
        return (values - self._zero[part]) / self._unit[part]

    def cost_from_user(self, cost: float) -> float:
        return cost / self._cost_unit - self._constant * (self._instance.horizon + 1)

    def _units(self, count: int) -> Array:
        decades = self._instance.traits["decades"]
        return 10 ** self._rng.uniform(-decades, decades, count)

    def _point(self, *parts: Array) -> Array:
        """(x, u) or x alone, in the instance's units."""
        joined = np.concatenate(parts)
        return self.from_user(joined, slice(len(joined)))

    def _costs(self) -> dict[str, Any]:
        instance, x, u = self._instance, self.x, self.u
        if instance.traits["cost"] in ("definite", "outputs"):
            weight = self._cost_unit * instance.weight / np.outer(self._unit, self._unit)
            goal = self.to_user(instance.goal, slice(None))
            return {
                "cost": QuadraticCost(
                    goal=goal[x],
                    control_goal=goal[u],
                    state_weight=weight[x, x],
                    control_weight=weight[u, u],
                )
            }
        self._constant = instance.traits["constant"]

        def cost(z: Array) -> Any:
            part = slice(len(z))
            error = z - instance.goal[part]
            value = error @ instance.weight[part, part] @ error / 2 + instance.slope[part] @ z
            return self._cost_unit * (value + self._constant)

        return {
            "cost": lambda x, u: cost(self._point(x, u)),
            "terminal_cost": lambda x: cost(self._point(x)),
        }

    def _limit(self, name: str, limit: Limit) -> Any:
        if name == "rate_bounds":
            return self._unit[self.u] * limit.low, self._unit[self.u] * limit.high
        if name.endswith("bounds"):
            part = self.x if name == "state_bounds" else self.u
            pair = self.to_user(limit.low, part), self.to_user(limit.high, part)
            return self._softened(pair, self._unit[part]) if limit.is_soft else pair
        unit = self._units(len(limit.high))

        def of_stage(x: Array, u: Array) -> Array:
            return unit * (limit.matrix @ self._point(x, u) - limit.high)

        def of_end(x: Array) -> Array:
            return unit * (limit.matrix @ self._point(x) - limit.high)

        rows = of_end if name.startswith("terminal") else of_stage
        if limit.is_soft:
            return self._softened(rows, unit)
        return [rows, rows] if self._instance.traits["repeated"] else rows

    def _softened(self, what: Any, unit: Array) -> Soft:
        linear, quadratic = self._cost_unit * np.array(self._instance.traits["penalty"])
        return Soft(what, linear=linear / unit, quadratic=quadratic / unit**2)
