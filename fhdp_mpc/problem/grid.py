"""When each stage of a plan starts, and by how much its cost counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fhdp_mpc.problem import validation

Steps = float | tuple[float, ...]

MAX_ARENA_BYTES = 2**32
_LEAST_STAGE_BYTES = 1000


class Grid:
    """The arrays have an entry for each stage, and one for the last state.

    Attributes:
        dt: The first stage's seconds, by which an agent moves on. 1 for a problem with no `dt`.
        steps: Each stage's seconds.
        starts: When it starts, in steps of `dt`.
        factors: What its cost is multiplied by: its length in steps of `dt`, and the discount.
    """

    def __init__(self, dt: Steps | None, horizon: int, discount: Any) -> None:
        if horizon * _LEAST_STAGE_BYTES > MAX_ARENA_BYTES:  # before any array is that long
            raise ValueError(
                f"{horizon:,} stages need a workspace of over {horizon * _LEAST_STAGE_BYTES:,} "
                f"bytes, and the limit is {MAX_ARENA_BYTES:,}. Shorten the horizon."
            )
        self.has_steps = isinstance(dt, tuple)
        if isinstance(dt, tuple) and len(dt) != horizon:
            raise ValueError(
                f"dt has {len(dt)} steps, and the horizon is {horizon}. Give one for each stage."
            )
        self.discount = validation.positive_number("discount", discount)
        if self.discount > 1:
            raise ValueError(f"discount is {discount}. Give a number above 0 and at most 1.")
        steps = np.broadcast_to(dt or 1.0, horizon)
        self.dt = float(steps[0])
        self.steps = np.r_[steps, self.dt]
        lengths = self.steps / self.dt
        # Rounding must not put a stage just before the step that it starts on.
        self.starts = np.round(np.cumsum(lengths) - lengths, 9)
        self.factors = lengths * self.discount**self.starts
        self.is_even = bool((lengths == 1).all())
        self.has_factors = bool((self.factors != 1).any())

    def short_stages(self, most: int) -> int:
        """How many stages at the plan's start, up to `most`, are no longer than a step."""
        return int(np.argmax(np.r_[self.steps[:most] > self.dt, True]))


def checked_grid(dt: Any) -> Steps:
    """The seconds of every stage, or of each."""
    if isinstance(dt, str) or not np.iterable(dt):
        return validation.positive_number("dt", dt)
    steps = validation.real_array("dt", dt)
    if steps.ndim != 1 or not steps.size or steps.min() <= 0:
        raise ValueError(f"dt is {dt!r}. Give a number above 0, or one for each stage.")
    return tuple(steps.tolist())


def checked_delays(delay: Any, control_size: int, most: int) -> int | tuple[int, ...]:
    """One number if every control has the same."""
    is_list = np.iterable(delay) and not isinstance(delay, str | set | Mapping)
    delays = tuple(
        validation.whole_number("delay", each, minimum=0, maximum=most)
        for each in (delay if is_list else [delay])
    )
    if is_list and len(delays) != control_size:
        raise ValueError(
            f"delay has {len(delays)} entries, and control_size is {control_size}. "
            "Give one number, or one for each control."
        )
    return delays if len(set(delays)) > 1 else delays[0]
