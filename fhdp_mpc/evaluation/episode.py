"""What is recorded of one episode."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fhdp_mpc.storage.pickles import Stored


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Episode(Stored):
    """One episode of T steps. What the env or the policy does not offer is None.

    Attributes:
        observations: (T+1, ...). Dict and tuple observations are flattened, and so are actions.
        actions: (T, ...), as the policy gave them.
        rewards: (T,).
        step_times: (T,), the seconds that the policy took for each action.
        terminated: Whether the env ended the episode, rather than a time limit.
        success: The last step's `info["is_success"]`.
        policy: The policy's name.
        seed: What the env was reset with.
        env_id: With `env_kwargs`, what makes the env again; None if no id does.
        dt: Seconds per step.
        states: (T+1, n), the physical states of a `ProblemEnv`.
        controls: (T, s), the physical controls that it applied.
        goals: (T+1, n), its goal at each step.
        state_names: What the env calls its states; likewise `control_names`.
        angles: Which of its states are periodic.
        limits: (2, s), the lowest and highest controls; for other envs, actions.
        plans: (T, N+1, n), the states that an `MPCAgent` predicted at each step.
        plan_deviations: (T, N+1, n), their predicted spread, for an agent with `risk`.
        plan_costs: (T,), each plan's cost.
        plan_terms: (T, K), its terms, if the cost has names. Those are `term_names`, (K,).
        statuses: (T,), the name of each plan's `Status`.
        iterations: (T,), the iterations spent on each plan.
        constraint_violations: (T,), each plan's largest excess over a constraint.
        state_estimates: (T, n), what the agent's observer took the state to be at each step.
        state_deviations: (T, n), their standard deviations.
        prediction_errors: (T, m), the agent's `prediction_error` at each step.
        estimates: Each parameter of the agent that changed in the episode, one row per step.
    """

    observations: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    step_times: np.ndarray
    terminated: bool
    success: bool | None
    policy: str
    seed: int
    env_id: str | None
    env_kwargs: Mapping[str, Any]
    dt: float | None
    states: np.ndarray | None = None
    controls: np.ndarray | None = None
    goals: np.ndarray | None = None
    state_names: tuple[str, ...] = ()
    control_names: tuple[str, ...] = ()
    angles: tuple[int, ...] = ()
    limits: np.ndarray | None = None
    plans: np.ndarray | None = None
    plan_deviations: np.ndarray | None = None
    plan_costs: np.ndarray | None = None
    plan_terms: np.ndarray | None = None
    term_names: np.ndarray | None = None
    statuses: np.ndarray | None = None
    iterations: np.ndarray | None = None
    constraint_violations: np.ndarray | None = None
    state_estimates: np.ndarray | None = None
    state_deviations: np.ndarray | None = None
    prediction_errors: np.ndarray | None = None
    estimates: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def steps(self) -> int:
        return len(self.rewards)

    @property
    def total_reward(self) -> float:
        return float(self.rewards.sum())
