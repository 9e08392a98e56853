"""A problem's hard limits, and the margins by which plans stay clear of them.

A solver meets a limit to a tolerance, and observations and actions are rounded to float32. A margin
of a few millionths takes up both, so that the plant itself never crosses the limit.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fhdp_envs.filtering.controls import Controls
from fhdp_mpc.lowering.steps import parameters_at
from fhdp_mpc.problem.constraints import (
    CONSTRAINT_ARGUMENTS,
    Soft,
    checked_bounds,
    constraints_of,
    given_bounds,
)
from fhdp_mpc.problem.functions import takes_parameters
from fhdp_mpc.problem.parameters import Preview, Schedule, rows_from
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.solution import Solution, Status

MARGIN = 2e-6  # of the size of what is limited
# A plan ends so slowly that it would take this many more horizons to meet a limit.
_HORIZONS_TO_SPARE = 10

Function = Callable[..., Any]


class Limits:
    """Those of `problem`, with its controls kept to what the env can apply.

    Attributes:
        is_empty: Whether they limit nothing that the env does not.
        sizes: The largest value so far of each state, and of each row of a hard function.
    """

    def __init__(self, problem: Problem, controls: Controls) -> None:
        self.problem, self.sizes = problem, dict[str, Array]()
        self._hard, self._soft = {}, {}
        for name in CONSTRAINT_ARGUMENTS:
            found = constraints_of(name, getattr(problem, name))
            self._soft[name] = [replace(f.soft, what=f.function.function) for f in found if f.soft]
            if hard := [each.function for each in found if not each.soft]:
                self._hard[name] = hard
        self._is_state_hard = not isinstance(given_bounds(problem.state_bounds), Soft)
        self._states = _tables("state_bounds", problem.state_bounds, problem.state_size)
        self._moves = _tables("rate_bounds", problem.rate_bounds, problem.control_size)
        given = _tables("control_bounds", problem.control_bounds, problem.control_size)
        self._controls = [side.clip(*controls.reach) for side in given]
        self._rounding, self._is_envs_limit = controls.rounding, controls.is_envs_limit
        self._has_moves = problem.rate_bounds is not None
        self.is_empty = not (
            self._hard
            or any(self._soft.values())
            or any(np.isfinite(side).any() for side in (*self._states, *self._moves))
            or any(np.ptp(side, axis=0).any() for side in self._controls if len(side) > 1)
            or not controls.is_envs_limit.all()
        )

    def allow(self, control: Array, last: Array, time: int) -> bool:
        """Whether a control is within its bounds, and within a move of the last one."""
        below, above = self._rounding * np.where(self._is_envs_limit, 1.0, 1e-6)
        low, high, down, up = (_row(side, time) for side in (*self._controls, *self._moves))
        is_within = (low - below <= control) & (control <= high + above)
        return bool((is_within & (down <= control - last) & (control - last <= up)).all())

    def are_kept(self, step: tuple[Array, Array, Array], time: int, *, share: float = 0.0) -> bool:
        """Whether a state, a control and the next state keep them by a share of the margin."""
        values = self._values(*step, time)
        low, high = self._state_bounds(time + 1, 1, share)
        return bool(
            (not self._is_state_hard or ((low <= step[2]) & (step[2] <= high)).all())
            and np.all(values.get("constraints", 0) + share * self._margin("constraints") <= 0)
            and np.all(np.abs(values.get("equalities", 0)) <= self._margin("equalities"))
        )

    def measure(self, step: tuple[Array, Array, Array], time: int) -> None:
        values = self._values(*step, time) | {"states": np.maximum(abs(step[0]), abs(step[2]))}
        for name, value in values.items():
            size = np.nan_to_num(np.abs(value), posinf=0.0)
            self.sizes[name] = np.maximum(self.sizes.get(name, 0.0), size)

    def judge(self, plan: Solution, time: int) -> tuple[bool, bool]:
        """Whether a plan keeps the limits, and whether it also ends slowly enough."""
        if plan.status is Status.FAILED:
            return False, False
        low, high = self._state_bounds(time + 1, self.problem.horizon, 0.5)
        states, excess = plan.states[1:], plan.violations
        keeps = not self._is_state_hard or ((low <= states) & (states <= high)).all()
        for name in self._hard:  # the first of the list that `arguments` gives
            margin = self._margin(name)
            keeps &= (np.atleast_2d(excess[name])[:, : len(margin)] <= margin / 2).all()
        count = len(margin := self._ending_margins())
        ends = not count or (excess["constraints"][-1, -count:] <= margin).all()
        return bool(keeps), bool(keeps and ends)

    def arguments(self) -> dict[str, Any]:
        """For a `Problem` that keeps the margins. It takes `values_at`, and needs `sizes`."""
        lists = {name: list[Any](self._soft[name]) for name in CONSTRAINT_ARGUMENTS}
        for name, functions in self._hard.items():
            lists[name].insert(0, _with_margin(name, [each.function for each in functions]))
        if count := len(self._ending_margins()):
            rows = lists["constraints"][0] if "constraints" in self._hard else None
            lists["constraints"].append(_ending(self.problem, rows, self._bounded(), count))
        values = self.values_at(0, must_end_slowly=True)
        parameters = {name: each for name, each in values.items() if name.startswith("filter_")}
        return lists | {"parameters": parameters}

    def values_at(self, time: int, *, must_end_slowly: bool) -> dict[str, Any]:
        """For `set_parameters`, with each `Schedule` from that step on."""
        horizon = self.problem.horizon

        def ahead(rows: Array) -> Any:
            return rows[0] if len(rows) == 1 else Preview(rows_from(rows, time, horizon + 1))

        def inside(sides: list[Array], insets: Array) -> tuple[Any, Any]:
            count = horizon + 1 if any(len(side) > 1 for side in sides) else 1
            low, high = (rows_from(side, time, count) for side in sides)
            below, above = (np.minimum(inset, (high - low) / 2) for inset in insets)
            return _preview(low + below), _preview(high - above)

        states = self._state_bounds(time, horizon + 1, float(self._is_state_hard))
        values = {
            "state_bounds": tuple(map(_preview, states)),
            "control_bounds": inside(self._controls, self._rounding * ~self._is_envs_limit),
            "filter_last_bounds": np.nan_to_num([side[-1] for side in states], posinf=0, neginf=0),
            "filter_is_last": Preview(must_end_slowly * (np.arange(horizon + 1) == horizon - 1)),
        }
        if self._has_moves:
            down, up = (np.minimum(abs(side), self._rounding) for side in self._moves)
            values["rate_bounds"] = ahead(self._moves[0] + down), ahead(self._moves[1] - up)
        values |= {f"filter_{name}": self._margin(name) for name in self._hard}
        timed = self.problem.parameters.items()
        return values | {name: ahead(v.rows) for name, v in timed if isinstance(v, Schedule)}

    def _values(self, state: Array, control: Array, following: Array, time: int) -> dict[str, Any]:
        if not self._hard:
            return {}
        p = parameters_at(self.problem, time)
        return {
            name: np.hstack([f(state if f.takes_control else following, control, p) for f in hard])
            for name, hard in self._hard.items()
        }

    def _margin(self, name: str) -> Any:
        return MARGIN * self.sizes.get(name, 0.0)

    def _state_bounds(self, first: int, count: int, share: float) -> tuple[Array, Array]:
        """By step, with a share of the margin; one row where they never change."""
        count = count if any(len(side) > 1 for side in self._states) else 1
        low, high = (rows_from(side, first, count) for side in self._states)
        room = (high - low) / 2
        below, above = (
            share * np.minimum(MARGIN * np.maximum(abs(side), self.sizes["states"]), room)
            if share
            else 0.0
            for side in (np.where(np.isinf(each), 0.0, each) for each in (low, high))
        )
        return low + below, high - above

    def _bounded(self) -> list[list[int]]:
        """The states that always have a hard lower limit, and those with an upper one."""
        return [
            np.flatnonzero(np.isfinite(side).all(axis=0) & self._is_state_hard).tolist()
            for side in self._states
        ]

    def _ending_margins(self) -> Array:
        """One for each row of `_ending`. Whoever limits the last state has said what is safe."""
        if self._hard.keys() & {"terminal_constraints", "terminal_equalities"}:
            return np.zeros(0)
        (lower, upper), bounds = self._bounded(), np.abs([side[-1] for side in self._states])
        sizes = np.maximum(bounds, self.sizes["states"])
        rows = self.sizes.get("constraints", np.zeros(0))
        return MARGIN * np.hstack([sizes[0, lower], sizes[1, upper], rows])


def _tables(name: str, bounds: Any, size: int) -> list[Array]:
    sides = checked_bounds(name, given_bounds(bounds), size)
    return [side.rows if isinstance(side, Schedule) else side[np.newaxis] for side in sides]


def _preview(rows: Array) -> Any:
    return rows[0] if len(rows) == 1 else Preview(rows)


def _row(table: Array, time: int) -> Array:
    return table[min(time, len(table) - 1)]


def _flat(result: Any) -> Any:
    entries = result if isinstance(result, list | tuple) else [result]
    return np.concatenate([np.ravel(each) for each in entries])


def _with_margin(name: str, functions: list[Function]) -> Function:
    """The functions as one. An equality has no side to keep clear of."""
    point = ("x",) if name.startswith("terminal") else ("x", "u")
    counts = [len(point) + takes_parameters(name, each, point) for each in functions]
    key, share = f"filter_{name}", float("constraints" in name)

    def rows(*arguments: Any) -> Any:
        values = [_flat(each(*arguments[:n])) for each, n in zip(functions, counts, strict=True)]
        return np.concatenate(values) + share * arguments[-1][key]

    return (lambda x, p: rows(x, p)) if len(point) == 1 else (lambda x, u, p: rows(x, u, p))


def _ending(problem: Problem, rows: Function | None, bounded: list[list[int]], n: int) -> Function:
    """A discrete-time control barrier condition on the last stage: h(x⁺) ≤ γ h(x), for h ≤ 0.

    Without it a plan may end at full speed just short of a limit, where the next can do nothing.
    """
    dynamics, is_batched, (lower, upper) = problem.dynamics, problem.vectorized, bounded
    count = 2 + takes_parameters("dynamics", dynamics, ("x", "u"))
    decay = 1 - 1 / (_HORIZONS_TO_SPARE * problem.horizon)

    def excess(x: Any, u: Any, p: Any) -> Any:
        low, high = p.filter_last_bounds
        values = [low[i] - x[i] for i in lower] + [x[i] - high[i] for i in upper]
        return np.array(values if rows is None else [*values, *rows(x.copy(), u.copy(), p)])

    def ending(x: Any, u: Any, p: Any) -> Any:
        if not p.filter_is_last:
            return -np.ones(n)
        point = (x[np.newaxis], u[np.newaxis]) if is_batched else (x, u)
        following = _flat(dynamics(*(point[0].copy(), point[1].copy(), p)[:count]))
        return excess(following, u, p) - decay * excess(x, u, p)

    return ending
