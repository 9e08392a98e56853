"""Notices a forecast that is given again and again as a `Schedule`, where a `Preview` is meant."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fhdp_mpc.agent.horizon import Horizon
from fhdp_mpc.problem.parameters import Schedule
from fhdp_mpc.problem.validation import Array


def check_counts_from_reset(changes: Mapping[str, Any], horizon: Horizon) -> None:
    """The first that is set in an episode passes: it may be meant for the next one."""
    for name, value in changes.items():
        if type(value) not in (Schedule, tuple) or not horizon.values.origins.get(name):
            continue
        values, episode = horizon.values, horizon.solver.memory.episode
        then, now = values.origins[name], episode.time + episode.has_acted
        before: Any = values.parameters.get(name, values.settings.get(name))
        for old, new in (
            zip(before, value, strict=True) if type(value) is tuple else [(before, value)]
        ):
            if type(old) is type(new) is Schedule and _counts_from_now(
                old.rows, new.rows, then, now
            ):
                raise ValueError(
                    f"{name} is given a new Schedule at step {now}, whose rows seem to count from "
                    "now. A Schedule's count from the last reset. Give Preview(rows) instead."
                )


def _counts_from_now(old: Array, new: Array, then: int, now: int) -> bool:
    """Whether it is the last one moved up by the steps since, or like that one is over already."""

    def begin_alike(first: Array, second: Array) -> bool:
        count = min(len(first), len(second))
        return count > 1 and np.allclose(first[:count], second[:count], rtol=1e-9, atol=0)

    if then == now or (new == new[0]).all() or begin_alike(old, new):
        return False
    return begin_alike(old[now - then :], new) or len(new) == len(old) <= then
