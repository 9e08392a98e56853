"""The hold, horizon, budget and method that suit an env which is planned on snapshots."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from fhdp_mpc.solver.methods import checked_method
from fhdp_mpc.solver.samplers import LEAST_SAMPLES
from fhdp_mpc.solver.shooting import MOST_REFUND

_STAGE = 0.04  # seconds: mechanical systems seldom gain from quicker changes of control
_LONGEST_HOLD = 5
_SHORTEST_DT = 1e-3  # a shorter step is that of a quick plant, such as a motor's currents
_HORIZON, _FLAT_HORIZON, _LEAST_HORIZON = 30, 90, 6
_SECONDS = 0.8  # of work for an action
_DRAWING = 3e-4  # seconds, to draw and rank a plan
_MOST_ROLLOUTS = 400
# Few values, so that the budget seldom moves with the machine's load.
_BUDGETS = [int(digit * 10**power) for power in (1, 2, 3) for digit in (1, 1.5, 2, 3, 4, 5, 7)]
_BUDGETS += [10_000, 15_000, 20_000]
_IMPATIENCE = 0.3


class Pace(NamedTuple):
    """What a trial of an env has shown.

    Attributes:
        dt: Seconds a step, if the env tells.
        step_time, rewind_time: Seconds of work.
        is_flat: Whether every step had the same reward, and that was no gain.
        has_ended: Whether an episode did.
    """

    dt: float | None
    step_time: float
    rewind_time: float
    is_flat: bool
    has_ended: bool = False


def hold_for(dt: float | None, stage: float = _STAGE) -> int:
    return min(max(round(stage / dt), 1), _LONGEST_HOLD) if dt and dt >= _SHORTEST_DT else 1


def paced(
    model: Any, pace: Pace, horizon: int | None, budget: int | None, options: dict[str, Any]
) -> tuple[int, int | None, dict[str, Any]]:
    """The horizon, the budget and the agent's options. Only the default budget follows a clock."""
    hold = options.get("hold", hold_for(pace.dt))
    given = options.get("method", "cem" if model.is_choice.all() else "ensemble")
    method: Any = checked_method(given)
    least = LEAST_SAMPLES if isinstance(given, str) else method.samples

    def horizon_for(steps: int) -> int:
        # More controls need more rollouts, which only a shorter horizon can pay for.
        wanted = max(20 + 12 * len(model.is_choice), least)
        longest = _FLAT_HORIZON if pace.is_flat else _HORIZON
        fitting = min(_LEAST_HORIZON, max(steps // (hold * least), 1))
        return horizon or min(max(steps // (hold * wanted), fitting), longest)

    def is_affordable(steps: int) -> bool:
        rollouts = steps // (hold * horizon_for(steps))
        rewinds = rollouts * (MOST_REFUND if pace.has_ended else 1)
        seconds = steps * pace.step_time + rewinds * (pace.rewind_time + _DRAWING)
        return seconds <= _SECONDS and rollouts <= _MOST_ROLLOUTS

    if budget is None:
        budget = max(filter(is_affordable, _BUDGETS), default=1)
        budget = max(budget, least * hold * horizon_for(budget))
    horizon = horizon_for(budget)
    if (rollouts := budget // (hold * horizon)) < least:
        raise ValueError(
            f"budget is {budget:,}, but at horizon {horizon} this method needs "
            f"{least * hold * horizon:,} simulated steps. Raise it, or shorten the horizon."
        )
    if isinstance(given, str):
        iterations = min(round(math.sqrt(rollouts) / 2), rollouts // least)
        # A terminal cost stands for the rest of the episode, so the stages count in full.
        impatience = 0.0 if model.terminal_cost else _IMPATIENCE
        method = replace(method, samples=rollouts // iterations, impatience=impatience)
    iterations = options.get("max_iterations") or rollouts // method.samples
    if isinstance(given, str) and hasattr(method, "iterations"):
        method = replace(method, iterations=iterations)
    usual = {"hold": hold, "max_iterations": iterations, "first_iterations": iterations}
    is_spent = options.keys().isdisjoint(("max_iterations", "first_iterations"))
    return horizon, budget if is_spent else None, usual | options | {"method": method}
