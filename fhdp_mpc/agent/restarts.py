"""Keeps a local solver from getting stuck: cheap plans compete with the warm start."""

import heapq
import math
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import workspace
from fhdp_mpc.solver.solution import Status
from fhdp_mpc.solver.solver import NoInverseError, Solver
from fhdp_mpc.solver.workspace import FOLLOW, RUNNING

_REFINED = 3
_WAIT_GROWTH = 4
_LONGEST_WAIT = 32
# A plan ends far from the goal if this share of the recent squared distance is left.
_FAR_SHARE = 0.01
_NEAR_ENOUGH = 1e-4
# A surprise raises the cost by more than this share of its recent peak, plus this many times
# its usual rise: noise that is always there is no surprise.
_SURPRISE_SHARE = 0.15
_SURPRISE_RISES = 12
_PEAK_MEMORY = 0.99
_RISE_MEMORY = 0.97
# A rival must be this much cheaper to count as a different optimum.
_CLEAR_WIN = 0.01
# A rival is refined in rounds, and dropped if this many more like its last would not win.
_ROUND_ITERATIONS = 10
_HOPEFUL_ROUNDS = 5
# Against a deadline, a restart needs time for its set-up and for this many iterations, and a
# batch of candidates should take no longer than one.
_SETUP_SECONDS = 2e-4
_LEAST_TIME = 3
_SMALL_BATCH = 8
_WAIT_AFTER_PROBE = 3  # it may have taken the place of an iteration

# The candidates that are not random. The others are numbered from 0.
_REFERENCE, _REGULATOR = -1, -2


@dataclass(slots=True)
class Restarts:
    """Decides when to restart, and does it.

    Attributes:
        count: How many candidates a restart rolls out.
        next_plan: The number of the next random plan: all the state that the generator has.
        wait: Steps that may yet fall short before the next restart.
        interval: The wait that follows a restart. It grows with each that finds nothing.
        is_urgent: A restart is due, however good the plan looks.
        is_starved: One was due, but the time budget left no room for it.
    """

    count: int
    next_plan: int
    has_goal: bool
    wait: int = 0
    interval: int = 1
    is_urgent: bool = True
    is_starved: bool = False
    last_cost: float = math.inf
    peak_cost: float = 0.0
    peak_miss: float = 0.0
    usual_rise: float = 0.0

    def is_due(self, solver: Solver, status: Status) -> bool:
        """Judge this step's plan. While it keeps falling short, restarts come ever more seldom."""
        ws = solver.ws
        cost = ws.plan_cost
        rise, self.last_cost = cost - self.last_cost, cost
        if status is Status.FAILED:
            self.is_urgent = True
            return True
        if rise > 0:
            bar = _SURPRISE_SHARE * self.peak_cost + _SURPRISE_RISES * self.usual_rise
            self.is_urgent |= rise > bar + ws.negligible_cost
            self.usual_rise += (1 - _RISE_MEMORY) * rise
        self.usual_rise *= _RISE_MEMORY
        self.peak_cost *= _PEAK_MEMORY
        self.peak_miss *= _PEAK_MEMORY
        if self.peak_cost < abs(cost):
            self.peak_cost = abs(cost)
        if self.peak_miss < ws.start_miss:
            self.peak_miss = ws.start_miss
        if self.is_urgent:
            return True
        arrives = self.has_goal and ws.end_miss <= _FAR_SHARE * self.peak_miss + _NEAR_ENOUGH
        may_violate = solver.lagrangian is not None and status is not Status.CONVERGED
        if arrives and not (may_violate and _excess(solver)):
            return False
        self.wait -= 1
        return self.wait < 0

    def run(
        self, solver: Solver, status: Status, max_iterations: int, deadline: float | None
    ) -> tuple[Status, int]:
        """Leave the best plan in the solver. Returns its status, and the iterations spent."""
        if deadline and _is_late(
            deadline - _SETUP_SECONDS - _LEAST_TIME * solver.iteration_seconds
        ):
            self.is_starved = True
            return status, 0
        best, incumbent = solver.save(), _score(solver)
        best_score, iterations = incumbent, 0
        try:
            _set_random_range(solver)
            regulator = _regulator(solver, self.has_goal)
            # Constraints count in the ranking as much as they have come to for the warm start.
            ranking = regulator | {"penalty": best["penalty"]}
            halfway = deadline and (perf_counter() + deadline) / 2
            for candidate in self._shortlist(solver, ranking, halfway):
                if _is_late(deadline):
                    break
                solver.restore(regulator)
                if not _begin(solver, candidate):
                    continue
                try:
                    outcome = _refine(solver, best_score, max_iterations, deadline)
                except NoInverseError:  # a wild plan may run into a stop that a good one avoids
                    continue
                iterations += solver.ws.iterations
                if (score := _score(solver)) < best_score:
                    best, best_score, status = solver.save(), score, outcome
        finally:
            solver.restore(best)
        # A better optimum suggests that there are more to be found.
        has_won = best_score + _CLEAR_WIN * _scale(solver, best_score) < incumbent
        self.interval = 1 if self.is_urgent else min(_WAIT_GROWTH * self.interval, _LONGEST_WAIT)
        self.is_urgent, self.wait = has_won, self.interval - 1
        self.last_cost = solver.ws.plan_cost
        return status, iterations

    def probe(self, solver: Solver) -> None:
        """All that fits in a tight time budget: a few plans compete unrefined."""
        ws = solver.ws
        if ws.random_low[0] == ws.random_high[0]:
            _set_random_range(solver)
        self.is_starved = self.is_urgent = False
        self.wait = _WAIT_AFTER_PROBE
        best = int(self._try_random(solver, _SMALL_BATCH).argmin())
        if ws.trial_merits[best] < ws.merit:
            solver.run(workspace.ADOPT, best)
            ws.regularisation = 1.0

    def _shortlist(
        self, solver: Solver, regulator: dict[str, Any], deadline: float | None
    ) -> list[int]:
        """The few candidates whose rollouts cost least."""
        ws = solver.ws
        merits: dict[int, float] = {}
        fixed = [_REGULATOR, _REFERENCE] if self.has_goal else [_REFERENCE]
        for candidate in fixed[: self.count]:
            solver.restore(regulator)
            if not _is_late(deadline) and _begin(solver, candidate):
                merits[candidate] = ws.merit
        solver.restore(regulator)
        batch = workspace.TRIAL_COUNT if deadline is None else _SMALL_BATCH
        left = self.count - len(fixed)
        while left > 0 and not _is_late(deadline):
            size, first = min(left, batch), self.next_plan
            merits.update(enumerate(self._try_random(solver, size).tolist(), first))
            left -= size
        return heapq.nsmallest(_REFINED, merits, key=merits.__getitem__)

    def _try_random(self, solver: Solver, count: int) -> Array:
        """Roll out the next `count` random plans, and return their merits."""
        solver.ws.first_plan = self.next_plan
        solver.run(workspace.TRY_RANDOM, count)
        self.next_plan += count
        return solver.ws.trial_merits[:count]


def first_plan_number(seed: int) -> int:
    return int(np.random.SeedSequence(seed).generate_state(1)[0]) << 10


def _regulator(solver: Solver, has_goal: bool) -> dict[str, Any]:
    """The default guess, saved with the gains of the goal's LQR if there is one."""
    ws = solver.ws
    solver.guess()
    if has_goal:
        # The guess sits at the goal, so a backward pass along it gives those gains.
        ws.regularisation = 1e-9
        if solver.run(workspace.BACKWARD) != RUNNING:
            ws.gains[:] = 0
        ws.regularisation = 1.0
    return solver.save()


def _begin(solver: Solver, candidate: int) -> bool:
    """Turn the regulator in the solver into a candidate. False if its rollout is not finite."""
    ws = solver.ws
    if candidate == _REFERENCE:
        ws.gains[:] = 0
    if candidate < 0:
        return solver.run(FOLLOW) == RUNNING
    ws.first_plan = candidate
    solver.run(workspace.TRY_RANDOM, 1)
    solver.run(workspace.ADOPT, 0)
    return ws.merit < math.inf


def _refine(solver: Solver, best: float, max_iterations: int, deadline: float | None) -> Status:
    """Improve the solver's plan for as long as it leads, or may yet beat the score `best`."""
    history, score = [solver.ws.plan_cost], _score(solver)
    while True:
        left = max_iterations + 1 - len(history)
        status = solver.improve(min(left, _ROUND_ITERATIONS), deadline)
        history += solver.history[1:]
        before, score = score, _score(solver)
        hope = score - _HOPEFUL_ROUNDS * abs(before - score)
        is_hopeless = score >= best and hope + _CLEAR_WIN * _scale(solver, best) > best
        if status is not Status.ITERATION_LIMIT or len(history) > max_iterations or is_hopeless:
            solver.history = history
            return status


def _scale(solver: Solver, cost: float) -> float:
    return max(abs(cost), solver.ws.negligible_cost)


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
    # The first penalty is the cost of a typical stage, even for a plan that costs nothing.
    price = 10 * max(abs(ws.plan_cost), ws.first_penalty * ws.horizon)
    return ws.plan_cost + price * _excess(solver)


def _excess(solver: Solver) -> float:
    """The plan's violations, beyond the tolerance."""
    assert solver.lagrangian
    return float(np.maximum(solver.lagrangian.excess() - solver.ws.constraint_tolerance, 0).sum())


def _is_late(deadline: float | None) -> bool:
    return deadline is not None and perf_counter() >= deadline
