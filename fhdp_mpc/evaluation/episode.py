"""What is recorded of one episode."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np

from fhdp_mpc.storage.pickles import Stored


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Episode(Stored):
    """The numbers of a `Rollout`, which describes them.

    Each array has its axes. T counts steps; the other letters must agree wherever they recur.
    """

    observations: Annotated[np.ndarray, "T+1", ...]
    actions: Annotated[np.ndarray, "T", ...]
    rewards: Annotated[np.ndarray, "T"]
    step_times: Annotated[np.ndarray, "T"]
    terminated: bool
    success: bool | None
    policy: str
    seed: int
    env_id: str | None
    env_kwargs: Mapping[str, Any]
    dt: float | None
    states: Annotated[np.ndarray | None, "T+1", "n"] = None
    controls: Annotated[np.ndarray | None, "T", "s"] = None
    goals: Annotated[np.ndarray | None, "T+1", "n"] = None
    state_names: tuple[str, ...] = ()
    control_names: tuple[str, ...] = ()
    angles: tuple[int, ...] = ()
    limits: Annotated[np.ndarray | None, "2", "s"] = None
    plans: Annotated[np.ndarray | None, "T", "N+1", "m"] = None
    plan_deviations: Annotated[np.ndarray | None, "T", "N+1", "m"] = None
    plan_costs: Annotated[np.ndarray | None, "T"] = None
    plan_terms: Annotated[np.ndarray | None, "T", "K"] = None
    term_names: Annotated[np.ndarray | None, "K"] = None
    statuses: Annotated[np.ndarray | None, "T"] = None
    iterations: Annotated[np.ndarray | None, "T"] = None
    constraint_violations: Annotated[np.ndarray | None, "T"] = None
    state_estimates: Annotated[np.ndarray | None, "T", "m"] = None
    state_deviations: Annotated[np.ndarray | None, "T", "m"] = None
    prediction_errors: Annotated[np.ndarray | None, "T", "readings"] = None
    estimates: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def steps(self) -> int:
        return len(self.rewards)

    @property
    def total_reward(self) -> float:
        return float(self.rewards.sum())
