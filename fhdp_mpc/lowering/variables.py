"""The program's states and controls: the user's, and those that features add.

    state   = (x, the last control if moves matter, the duration if it is free)
            and with scenarios, copies of the first state and of the first control
    control = (u, the change of the duration if it is free)

The duration starts at its guess, and its limits let only the first stage change it.
"""

from typing import Any

import numpy as np

from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array


class Variables:
    """Where each lies in a point z. A slice is empty where the problem has no use for it."""

    def __init__(self, problem: Problem, has_scenarios: bool = False) -> None:
        n, s = problem.state_size, problem.control_size
        self.memory_size = s if "rate_weight" in problem._parts.settings else 0
        self.is_timed = problem.duration is not None
        own = n + self.memory_size + self.is_timed
        self.state_size = own + has_scenarios * (own + s)
        self.copied = slice(own, own + has_scenarios * own)
        self.shared = slice(self.copied.stop, self.state_size)
        self.control_size = s + self.is_timed
        self.size = self.state_size + self.control_size
        self.x, self.last = slice(0, n), slice(n, n + self.memory_size)
        self.u = slice(self.state_size, self.state_size + s)
        self.duration, self.stretch = self.state_size - 1, self.size - 1
        self.guessed_duration = float(problem._parts.grid.starts[-1]) * (problem.dt or 0.0)
        shortest, longest = problem.duration or (0, np.inf)
        self.first_duration = min(max(self.guessed_duration, shortest), longest)

    def moves(self, z: Any) -> Any:
        return z[self.u][: self.memory_size] - z[self.last]

    def duration_at(self, z: Any) -> Any:
        return z[self.duration] + z[self.stretch]

    def extended_covariance(self, covariance: Array) -> Array:
        """Over z, from one over (x, u). A last control varies as a control does."""
        everything = np.arange(self.size)
        users = np.r_[everything[self.x], everything[self.u]]
        variances = np.diag(covariance)
        extended = np.diag(np.full(self.size, variances[variances > 0].min()))
        extended[np.ix_(users, users)] = covariance
        for kept in (everything[self.last], everything[self.shared]):
            extended[kept, kept] = variances[self.x.stop :][: len(kept)].clip(extended[kept, kept])
        return extended
