"""Checks `risk` and its noise, and hands them to the core: see `solver.core.mpc.margins`."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.observer import Observer, checked_deviations
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.arena import Arena

# The share of the risk that margins allow the next step's noise. The rest is for what they leave
# out: curvature, and earlier noise that the controls have not taken back.
_ALLOWED = 0.6
_LEAST_RISK = 1e-12


def checked_risk(
    problem: Problem, risk: Any, process_noise: Any, observer: Observer | None
) -> dict[str, Any]:
    """Both, by name."""
    if risk is None:
        if process_noise is not None:
            raise ValueError(
                "process_noise sets the margins of risk=, and there is no risk. Give one, such as "
                "risk=0.01. An Observer has a process_noise of its own."
            )
        return {}
    if not _LEAST_RISK <= validation.positive_number("risk", risk) <= 0.5:
        raise ValueError(
            f"risk is {risk}. Give the chance of breaking a limit at a step, from "
            f"{_LEAST_RISK} to 0.5: for 1%, that is 0.01."
        )
    if process_noise is not None:
        process_noise = checked_deviations("process_noise", process_noise)
        process_noise = validation.vector(
            "process_noise", process_noise, problem.state_size, broadcast=True
        )
    elif observer is None:
        raise ValueError(
            "risk needs to know the noise. Give process_noise, the standard deviation that a "
            "step adds to each state, or an observer."
        )
    return {"risk": float(risk), "process_noise": process_noise}


def set_risk(memory: Arena, risk: float, process_noise: Array | None) -> None:
    """With no `process_noise`, the observer's."""
    n = memory.model.observed_size
    memory.model.has_margins, memory.risk.quantile = 1, -NormalDist().inv_cdf(_ALLOWED * risk)
    memory.risk.widening = math.sqrt(-2 * math.log(_ALLOWED * risk)) / memory.risk.quantile - 1
    if process_noise is None:
        memory.risk.noise[:n, :n] = memory.sensors.process_covariance[:n, :n]
    else:
        memory.risk.noise[:n, :n] = np.diag(process_noise**2)
