"""Keeps a local solver from getting stuck: cheap plans compete with the warm start."""

import heapq
import math
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from fhdp_mpc.solver import workspace
from fhdp_mpc.solver.solution import Status
from fhdp_mpc.solver.solver import Solver
from fhdp_mpc.solver.workspace import FOLLOW, RUNNING

_REFINED = 3
_LONGEST_WAIT = 8
# A plan ends far from the goal if this share of the recent squared distance is left.
_FAR_SHARE = 0.01
_NEAR_ENOUGH = 1e-4
# A surprise multiplies the cost by this, and adds this share of its recent peak.
_SURPRISE_FACTOR = 1.5
_SURPRISE_SHARE = 0.1
_PEAK_MEMORY = 0.99
# A rival must be this much cheaper to count as a different optimum.
_CLEAR_WIN = 0.01

# The candidates that are not random. The others are numbered from 0.
_REFERENCE, _REGULATOR = -1, -2


@dataclass
class Restarts:
    """Decides when to restart, and does it.

    Attributes:
        count: How many candidates a restart rolls out.
        next_plan: The number of the next random plan: all the state that the generator has.
    """

    count: int
    next_plan: int
    has_goal: bool
    wait: int = 0
    interval: int = 1
    is_urgent: bool = True
    last_cost: float = math.inf
    peak_cost: float = 0.0
    peak_miss: float = 0.0

    def is_due(self, solver: Solver, status: Status) -> bool:
        """Judge this step's plan. While it keeps falling short, restarts come ever more seldom."""
        ws = solver.ws
        cost, last = ws.plan_cost, self.last_cost
        if status is Status.FAILED or (
            cost - last > (_SURPRISE_FACTOR - 1) * abs(last) + _SURPRISE_SHARE * self.peak_cost
        ):
            self.is_urgent = True
        self.last_cost = cost
        self.peak_cost *= _PEAK_MEMORY
        self.peak_miss *= _PEAK_MEMORY
        if self.peak_cost < cost < math.inf:
            self.peak_cost = cost
        if self.peak_miss < ws.start_miss:
            self.peak_miss = ws.start_miss
        if self.is_urgent:
            return True
        if self.has_goal and ws.end_miss <= _FAR_SHARE * self.peak_miss + _NEAR_ENOUGH:
            return False
        self.wait -= 1
        return self.wait < 0

    def run(
        self, solver: Solver, status: Status, max_iterations: int, deadline: float | None
    ) -> tuple[Status, int]:
        """Leave the best plan in the solver. Returns its status, and the iterations spent."""
        best, incumbent = solver.save(), _score(solver)
        best_score, iterations = incumbent, 0
        try:
            for candidate in self._shortlist(solver, deadline):
                if _is_late(deadline):
                    break
                if not _begin(solver, candidate):
                    continue
                outcome = solver.improve(max_iterations, deadline)
                iterations += len(solver.history) - 1
                if _score(solver) < best_score:
                    best, best_score, status = solver.save(), _score(solver), outcome
        finally:
            solver.restore(best)
        # A better optimum suggests that there are more to be found.
        has_won = best_score + _CLEAR_WIN * abs(best_score) < incumbent
        self.interval = 1 if self.is_urgent else min(2 * self.interval, _LONGEST_WAIT)
        self.is_urgent, self.wait = has_won, self.interval - 1
        self.last_cost = solver.ws.plan_cost
        return status, iterations

    def _shortlist(self, solver: Solver, deadline: float | None) -> list[int]:
        """The few candidates whose rollouts cost least."""
        ws = solver.ws
        _set_random_range(solver)
        merits: dict[int, float] = {}
        fixed = [_REGULATOR, _REFERENCE] if self.has_goal else [_REFERENCE]
        for candidate in fixed[: self.count]:
            if not _is_late(deadline) and _begin(solver, candidate, penalty=ws.penalty):
                merits[candidate] = ws.merit
        # Against a deadline, a batch should take no longer than an iteration.
        batch = workspace.TRIAL_COUNT if deadline is None else 8
        left = self.count - len(fixed)
        while left > 0 and not _is_late(deadline):
            size, ws.first_plan = min(left, batch), self.next_plan
            solver.run(workspace.TRY_RANDOM, size)
            merits.update(enumerate(ws.trial_merits[:size].tolist(), self.next_plan))
            self.next_plan, left = self.next_plan + size, left - size
        return heapq.nsmallest(_REFINED, merits, key=merits.__getitem__)


def first_plan_number(seed: int) -> int:
    return int(np.random.SeedSequence(seed).generate_state(1)[0]) << 10


def _begin(solver: Solver, candidate: int, penalty: float = 1.0) -> bool:
    """Make a candidate the solver's plan. False if its rollout is not finite."""
    ws = solver.ws
    solver.guess()
    ws.penalty = penalty
    if candidate == _REGULATOR:
        # The guess sits at the goal, so a backward pass along it gives the LQR's gains.
        ws.regularisation = 1e-9
        outcome = solver.run(workspace.BACKWARD)
        ws.regularisation = 1.0
        if outcome != RUNNING:
            return False
    if candidate < 0:
        return solver.run(FOLLOW) == RUNNING
    ws.first_plan = candidate
    solver.run(workspace.TRY_RANDOM, 1)
    solver.run(workspace.ADOPT, 0)
    return ws.merit < math.inf


def _set_random_range(solver: Solver) -> None:
    """The control bounds; where there is none, as far as the present plan goes, or 1."""
    ws = solver.ws
    controls = ws.plan[:-1, ws.state_size : ws.state_size + ws.control_size]
    low, high = ws.control_low, ws.control_high
    ws.random_low[:] = np.where(low > -np.inf, low, controls.min(axis=0) - 1)
    ws.random_high[:] = np.where(high < np.inf, high, controls.max(axis=0) + 1)


def _score(solver: Solver) -> float:
    """The cost, with a price on violations that no saving is likely to outweigh."""
    ws = solver.ws
    if solver.lagrangian is None or ws.plan_cost == math.inf:
        return ws.plan_cost
    excess = np.maximum(solver.lagrangian.excess(), 0).sum()
    return float(ws.plan_cost + 10 * max(abs(ws.plan_cost), ws.negligible_cost) * excess)


def _is_late(deadline: float | None) -> bool:
    return deadline is not None and perf_counter() >= deadline
