"""What has been shown since the reset. A frame depends on nothing else."""

import dataclasses
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fhdp_mpc.problem.validation import Array

REMEMBERED_STEPS = 200
FAR = 1e12  # values are drawn as no larger than this, so that no geometry overflows


class Moment(NamedTuple):
    """A state, with the control and the reward of the step that led to it."""

    step: int
    state: Array
    control: Array | None
    reward: float | None
    total_reward: float


@dataclass(frozen=True, eq=False)
class View:
    """The input of a scene.

    Attributes:
        moments: The latest moments, ending with the present one.
        states: Their states, one in each row.
        plan: The predicted states, with no rows where there is no plan.
        tube: Two of their deviations, with no rows where there are none.
    """

    moments: tuple[Moment, ...]
    states: Array
    plan: Array
    tube: Array
    caption: str

    @property
    def now(self) -> Moment:
        return self.moments[-1]

    def partway(self, fraction: float) -> "View":
        """The view during the last step, for smooth motion in a window."""
        earlier = np.concatenate([self.states[:1], self.states[:-1]])
        return dataclasses.replace(self, states=earlier + fraction * (self.states - earlier))

    def smoothed(self, steps: float) -> Array:
        """A mean of the states that forgets over about `steps`, for a camera to follow."""
        weights = np.exp(-np.arange(len(self.states))[::-1] / steps)
        return (weights[:, np.newaxis] * self.states).sum(axis=0) / weights.sum()


class History:
    def __init__(self) -> None:
        self.moments: deque[Moment] = deque(maxlen=REMEMBERED_STEPS)
        self.plan: Array | None = None
        self.deviations: Array | None = None
        self.caption = ""

    def add(self, step: int, state: Array, control: Array | None, reward: float | None) -> None:
        """Make this the present moment. It replaces any from the same step on."""
        while self.moments and self.moments[-1].step >= step:
            self.moments.pop()
        earlier = self.moments[-1].total_reward if self.moments else 0.0
        self.moments.append(Moment(step, state, control, reward, earlier + (reward or 0.0)))

    def view(self, present: Array | None) -> View:
        """`present` is the state after a push, which no later frame remembers."""
        states = np.array([moment.state for moment in self.moments])
        if present is not None:
            states[-1] = present
        plan = states[:0] if self.plan is None else self.plan
        plan = plan[np.logical_and.accumulate(np.isfinite(plan).all(axis=1))]
        tube = plan[:0] if self.deviations is None else 2 * self.deviations[: len(plan)]
        states, plan, tube = (np.nan_to_num(each).clip(-FAR, FAR) for each in (states, plan, tube))
        return View(tuple(self.moments), states, plan, tube, self.caption)
