"""What is recorded of one episode."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fhdp_mpc.storage.pickles import Stored


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Episode(Stored):
    """The numbers of a `Rollout`, which describes them."""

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
