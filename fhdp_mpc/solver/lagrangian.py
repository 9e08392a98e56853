"""State bounds and constraints, by an augmented Lagrangian around the solver's iterations.

The core minimises the merit J + Σ (max(0, λ + ρg)² − λ²) / 2ρ. This module moves λ and ρ.
"""

import math

import numpy as np

from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.workspace import CONVERGED, RUNNING, STALLED, Workspace

# Penalties, as multiples of `first_penalty`, the cost of an average stage. A cold solve starts
# at 1. A warm one has few iterations in which to find that too soft, so it starts stiff.
_WARM_PENALTIES = (1e2, 1e3)
_MOST_PENALTY = 1e8
# The share of `first_penalty` that outlasts each solve, as the cost falls on the way to a goal.
_SCALE_MEMORY = 0.98
# In negligible costs: about an error of one unit. A plan at its goal shows no scale of its own.
_LEAST_STAGE_COST = 1e3
# The multipliers move once an iteration gains less than this share of the cost.
_INNER_TOLERANCE = 1e-4


class Lagrangian:
    def __init__(self, ws: Workspace, *, reads_control: bool) -> None:
        self._ws = ws
        self._reads_control = reads_control
        self._last_error = math.inf

    def excess(self) -> Array:
        """g, then the excess over each state bound, stage by stage; −inf where none applies."""
        ws, size = self._ws, self._ws.constraints.size
        excess = np.empty_like(ws.multipliers)
        excess[:, :size] = ws.excess
        excess[:, size:] = ws.bound_signs * (ws.plan[:, ws.bound_states] - ws.bounds)
        excess[-1, :size] = excess[0, size:] = -np.inf
        return excess

    def violation(self) -> float:
        return float(self.excess().max(initial=0.0))

    def begin(self) -> None:
        """Prepare to solve from the present plan, with the multipliers that it has."""
        ws, excess = self._ws, self.excess()
        stage_cost = max(abs(ws.plan_cost) / ws.horizon, _LEAST_STAGE_COST * ws.negligible_cost)
        if ws.first_penalty:
            ws.first_penalty = max(stage_cost, _SCALE_MEMORY * ws.first_penalty)
            least, most = (each * ws.first_penalty for each in _WARM_PENALTIES)
            ws.penalty = min(max(ws.penalty, least), most)
        else:
            ws.first_penalty = ws.penalty = stage_cost
        self._limit_forces(np.maximum(self._avoidable(excess), 0))
        self._last_error = math.inf
        self._refresh_merit(excess)

    def after_iteration(self, outcome: int, *, is_last: bool) -> int:
        """Move the multipliers if it is time. Returns the outcome for the constrained problem."""
        ws = self._ws
        finished = outcome in (CONVERGED, STALLED)
        slowed = ws.predicted_gain < _INNER_TOLERANCE * abs(ws.plan_cost) and not ws.is_damped
        # After a shortened step, the excess says little about the multipliers.
        hands_on = is_last and ws.step_length == 1 and not ws.rejections
        if not (finished or (outcome == RUNNING and (slowed or hands_on))):
            return outcome
        excess = self.excess()
        multipliers = np.maximum(ws.multipliers + ws.penalty * self._avoidable(excess), 0)
        error = np.abs(multipliers - ws.multipliers).max() / ws.penalty
        if error <= ws.constraint_tolerance:
            return outcome
        ws.multipliers[:] = multipliers
        is_stuck = False
        if error > self._last_error / 4:
            is_stuck = finished and ws.penalty >= _MOST_PENALTY * ws.first_penalty
            ws.penalty = min(10 * ws.penalty, _MOST_PENALTY * ws.first_penalty)
        self._last_error = error
        ws.rejections = 0
        self._refresh_merit(excess)
        return STALLED if is_stuck else RUNNING

    def _avoidable(self, excess: Array) -> Array:
        """Leave out the first stage where no control can change it."""
        if self._reads_control:
            return excess
        avoidable = excess.copy()
        avoidable[0] = -np.inf
        return avoidable

    def _limit_forces(self, violations: Array) -> None:
        """Let the violations of a new solve weigh no more than the cost, to begin with.

        Otherwise a push, or a constraint that cannot be met, wrecks the rest of the plan and
        leaves multipliers that outlast it by far.
        """
        ws, squares = self._ws, np.vdot(violations, violations)
        if 0 < squares < math.inf:
            cost = ws.first_penalty * ws.horizon
            ws.penalty = min(ws.penalty, cost / squares)
            np.minimum(ws.multipliers, cost / violations.sum(), out=ws.multipliers)

    def _refresh_merit(self, excess: Array) -> None:
        ws = self._ws
        forces = np.maximum(ws.multipliers + ws.penalty * excess, 0)
        terms = (forces**2 - ws.multipliers**2)[excess > -np.inf]
        ws.merit = ws.plan_cost + terms.sum() / (2 * ws.penalty)
