"""One receding horizon on a `Simulation`. It offers the agent what a `Horizon` does."""

import math
import time
from typing import Any, cast

import numpy as np

from fhdp_mpc.adapters.inverse import middle_and_half
from fhdp_mpc.agent.flatness import FLAT
from fhdp_mpc.agent.horizon import Settings
from fhdp_mpc.lowering.cells import Values
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.guesses import Guess
from fhdp_mpc.solver.shooting import Sample, Shooting, Simulation
from fhdp_mpc.solver.solution import Details, Solution, Status


class ShootingHorizon:
    """A plan's states are the numbers of the observations along it."""

    def __init__(self, settings: Settings, values: Values) -> None:
        if settings.delay or settings.priors:
            raise ValueError(
                "An env that is planned on snapshots has its delays and its parameters in them. "
                "Leave out delay= and estimate=."
            )
        if settings.risk or settings.scenarios:
            raise ValueError(
                "An env that is planned on snapshots draws its own noise, and has no limits on "
                "states. Leave out risk= and scenarios=."
            )
        self.settings, self.estimator = settings, self
        self._model = cast(Simulation, settings.problem.dynamics)
        self.reset(values, Guess())

    def reset(self, values: Values, guess: Guess) -> None:
        problem, self.values = self.settings.problem, values.copy()
        low, high = problem.control_bounds
        # With no guess, no force if that is allowed; else the middle of the range.
        is_idle = np.isinf(high - low) | ((low < 0) & (high > 0))
        middle = np.where(is_idle, 0, middle_and_half(low, high)[0])
        controls = middle if guess.controls is None else guess.controls
        controls = controls + np.zeros((problem.horizon, problem.control_size))
        self._search = Shooting(self.settings.method, self._model, controls, self.settings.seed)
        self._plan: Solution | None = None
        self._state: Array | None = None
        self._calls = 0

    def set_values(self, changes: dict[str, Any]) -> None:
        for name, value in changes.items():
            parts = value if name == "control_bounds" else [value]
            is_fixed = all(isinstance(each, np.ndarray | float) for each in parts)
            if not is_fixed or name not in (*self.values.parameters, "control_bounds"):
                raise ValueError(
                    f"On snapshots, set_parameters takes fixed numbers for the env's settings and "
                    f"for control_bounds, and so not this {name}."
                )
        self.values.update(changes, 0)

    def parameters(self) -> dict[str, Any]:
        return dict(self.values.parameters)

    def state(self) -> Array | None:
        return self._state

    def state_covariance(self) -> None:
        return None

    def override(self, applied: Array) -> None:
        """The next snapshot shows what became of it."""

    def note_elapsed(self, seconds: Any) -> None:
        """Likewise."""

    def prediction_error(self) -> None:
        return None

    def parameter_deviations(self) -> dict[str, Any]:
        return {}

    def solution(self) -> Solution | None:
        return self._plan

    def step(self, state: Array) -> Array:
        self._state = state
        if self._plan is None or self._calls % self.settings.hold == 0:
            self._plan = self._planned(state)
        self._calls += 1
        return self._plan.controls[0].copy()

    def _planned(self, state: Array) -> Solution:
        settings, search, is_first = self.settings, self._search, self._plan is None
        count = (is_first and settings.first_iterations) or settings.max_iterations
        budget = settings.budget()
        seconds = (budget.first_seconds if is_first else budget.seconds) or math.inf
        deadline, status, costs = time.perf_counter() + seconds, Status.ITERATION_LIMIT, []
        reason = "The budget was spent. No number of samples shows a plan to be an optimum."
        bounds = self.values.settings["control_bounds"]
        with self._model.from_here(self.values.parameters, settings.hold) as play:
            for best in search.improve(play, state, bounds, count):
                costs.append(_cost(best))
                if time.perf_counter() > deadline and len(costs) < count:
                    status, reason = Status.TIME_LIMIT, "The time was spent. Raise time_budget."
                    break
        search.advance(best)
        if costs[-1] == math.inf:
            fault = best.outcome.error or "a reward that is not finite"
            status, reason = Status.FAILED, f"Every plan that was tried met {fault!r}."
        elif search.is_flat:
            status, reason = Status.STALLED, FLAT
        return Solution(
            states=np.vstack([state, best.outcome.features]),
            controls=best.controls.copy(),
            gains=np.zeros((*best.controls.shape, len(state))),
            cost=costs[-1],
            status=status,
            iterations=len(costs),
            cost_history=np.array(costs),
            constraint_violation=0.0,
            goal_distance=None,
            _details=Details(reason, None, {}),
        )


def _cost(sample: Sample) -> float:
    outcome = sample.outcome
    is_finite = math.isfinite(sample.rank[0])
    return outcome.terminal_cost - float(outcome.rewards.sum()) if is_finite else math.inf
