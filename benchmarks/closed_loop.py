"""The closed-loop benchmark: one noisy episode, the same for every controller."""

import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from fhdp_mpc import Problem

Array = NDArray[np.float64]

STEPS = 100
NOISE = 0.02


class Controller(Protocol):
    """What an episode needs. `MPCAgent` is one as it stands."""

    def reset(self) -> None: ...

    def act(self, state: Array, /) -> Array: ...


@dataclass(frozen=True, eq=False)
class Episode:
    """The sum of the stage costs, and the state, control and seconds of each `act`."""

    cost: float
    states: Array
    controls: Array
    seconds: Array
    last_state: Array

    @property
    def warm_seconds(self) -> Array:
        """The times without the first step, which is a cold solve for every controller."""
        return self.seconds[1:]


def play(problem: Problem, controller: Controller, *, seed: int = 0) -> Episode:
    """Control `problem`'s own dynamics from the zero state, with noise added to each step."""
    rng = np.random.default_rng(seed)
    states = np.zeros((STEPS + 1, problem.state_size))
    controls = np.zeros((STEPS, problem.control_size))
    seconds = np.zeros(STEPS)
    controller.reset()
    with collector_paused():
        for step in range(STEPS):
            state = states[step].copy()
            start = time.perf_counter()
            control = controller.act(state)
            seconds[step] = time.perf_counter() - start
            controls[step] = control
            noise = NOISE * rng.standard_normal(problem.state_size)
            states[step + 1] = problem.step(states[step], controls[step]) + noise
    cost = sum(map(problem.stage_cost, states[:-1], controls))
    return Episode(cost, states[:-1], controls, seconds, states[-1])


@contextmanager
def collector_paused() -> Iterator[None]:
    """As in `timeit`: one controller should not be charged for collecting another's garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
