"""The cost curves of the paper's figures, and how they compare with the published ones."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.paper.loop import cost_curve
from fhdp_mpc import DDP, SPDP, UDP, models
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.methods import Method

ITERATIONS = {"pendulum": 50, "cartpole": 100}
UDP_SPREADS = {"pendulum": 2.8, "cartpole": 0.01, "quadcopter": 0.01}
MATCH_TOLERANCE = 1e-3


def constant_spdp(rule: str, covariance: float = 1e-6) -> SPDP:
    with warnings.catch_warnings():  # UT3 is here to show why it is warned against
        warnings.filterwarnings("ignore", "The rule .* cannot see curvature")
        return SPDP(rule=rule, covariance=covariance, covariance_decay=1, reuse_curvature=False)


def compared_methods(system: str) -> dict[str, Method]:
    """The methods of Figures 1a and 2a."""
    baselines: dict[str, Method] = {"DDP": DDP(), "UDP": UDP(spread=UDP_SPREADS[system])}
    variances = ("1e-6", "1e-3", "1e-1")
    return baselines | {f"SPDP-GH ({c} I)": constant_spdp("gh3", float(c)) for c in variances}


def compared_rules() -> dict[str, Method]:
    return {rule.upper(): constant_spdp(rule) for rule in ("gh3", "ut3", "ut5", "ut7")}


def curves_of(system: str, methods: Mapping[str, Method]) -> dict[str, Array]:
    problem = getattr(models, system).benchmark()
    return {name: cost_curve(problem, each, ITERATIONS[system]) for name, each in methods.items()}


@dataclass(frozen=True)
class Agreement:
    """Relative errors against a published curve.

    Attributes:
        matched: How many iterations pass before an error exceeds MATCH_TOLERANCE.
        worst_matched: The worst error among those.
        worst: The worst error of all.
    """

    matched: int
    worst_matched: float
    worst: float


def agreement(curve: Array, published: Sequence[float | None]) -> Agreement:
    """None in `published` stands for a cost above the top of the figure."""
    errors = np.array(
        [
            0.0 if theirs is None else abs(ours / theirs - 1)
            for ours, theirs in zip(curve, published, strict=True)
        ]
    )
    matched = int(np.logical_and.accumulate(errors <= MATCH_TOLERANCE).sum())
    return Agreement(matched, errors[:matched].max(initial=0), errors.max())
