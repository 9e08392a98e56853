"""The observer that suits an env which shows only some of its states."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.observer import Observer
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.storage.pickles import Stored

_DRAWS = 200
# Observations and actions are float32, so even an env with no noise has this much, by share.
_ROUNDING = 1e-5


@dataclass(frozen=True)
class Selection(Stored):
    """A measurement of some states."""

    indices: tuple[int, ...]

    def __call__(self, x: Any) -> Any:
        return [x[i] for i in self.indices]


def checked_observe(observe: Any, size: int) -> tuple[int, ...]:
    if isinstance(observe, list):  # the command line reads 0,1 as floats
        observe = [int(i) if isinstance(i, float) and i.is_integer() else i for i in observe]
    indices = validation.indices("observe", observe)
    if not indices or max(indices) >= size:
        raise ValueError(f"observe is {list(indices)}. List states from 0 to {size - 1}.")
    return indices


def observer_for(
    observed: tuple[int, ...],
    draw_start: Callable[[np.random.Generator], Array],
    process_noise: Array | None,
    observation_noise: Array | None,
) -> Observer:
    """The starts are drawn by a generator of its own, so that no episode's seed is disturbed."""
    random = np.random.default_rng(0)
    starts = np.array([draw_start(random) for _ in range(_DRAWS)])
    least = _ROUNDING * (np.abs(starts).max(axis=0) + 1)
    process, reading = (
        least if noise is None else np.where(noise > 0, noise, least)
        for noise in (process_noise, observation_noise)
    )
    return Observer(
        measurement=Selection(observed),
        measurement_noise=reading[list(observed)],
        process_noise=process,
        initial_state=starts.mean(axis=0),
        initial_deviation=np.maximum(starts.std(axis=0), process),
    )
