"""State bounds and constraints, by an augmented Lagrangian around the solver's iterations.

The core minimises the merit J + Σ (max(0, λ + ρg)² − λ²) / 2ρ. This module moves λ and ρ.
"""

import math

import numpy as np

from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.workspace import CONVERGED, RUNNING, STALLED, Workspace

# Penalties, as multiples of the first one.
_MOST_PENALTY = 1e8
_CARRIED_PENALTY = 1e3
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
        beyond = ws.bound_signs * (ws.plan[:, ws.bound_states] - ws.bounds)
        excess = np.hstack([ws.excess, beyond])
        excess[-1, :size] = excess[0, size:] = -np.inf
        return excess

    def violation(self) -> float:
        return float(self.excess().max(initial=0.0))

    def begin(self) -> None:
        """Prepare to solve from the present plan, with the multipliers that it has."""
        ws = self._ws
        if not ws.first_penalty:
            ws.first_penalty = ws.penalty = max(abs(ws.plan_cost), ws.negligible_cost) / ws.horizon
        elif ws.penalty > _CARRIED_PENALTY * ws.first_penalty:
            # What an impossible constraint drove up would outlast it by far.
            ws.penalty = _CARRIED_PENALTY * ws.first_penalty
            np.minimum(ws.multipliers, ws.penalty, out=ws.multipliers)
        self._last_error = math.inf
        self._refresh_merit(self.excess())

    def after_iteration(self, outcome: int, *, is_last: bool) -> int:
        """Move the multipliers if it is time. Returns the outcome for the constrained problem."""
        ws = self._ws
        finished = outcome in (CONVERGED, STALLED)
        slowed = ws.predicted_gain < _INNER_TOLERANCE * abs(ws.plan_cost) and not ws.is_damped
        if not (finished or (outcome == RUNNING and (slowed or is_last))):
            return outcome
        excess = self.excess()
        if not self._reads_control:
            excess[0] = -np.inf  # nothing can change it
        multipliers = np.maximum(ws.multipliers + ws.penalty * excess, 0)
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
        self._refresh_merit(self.excess())
        return STALLED if is_stuck else RUNNING

    def _refresh_merit(self, excess: Array) -> None:
        ws = self._ws
        forces = np.maximum(ws.multipliers + ws.penalty * excess, 0)
        terms = (forces**2 - ws.multipliers**2)[excess > -np.inf]
        ws.merit = ws.plan_cost + terms.sum() / (2 * ws.penalty)
