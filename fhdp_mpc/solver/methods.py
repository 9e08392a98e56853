"""The settings of each method. Their state lives in the solver."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.solver import rules


@dataclass(frozen=True, kw_only=True)
class SPDP:
    """Sigma-point dynamic programming (Hassan and Särkkä). It only evaluates the model.

    Args:
        rule: "ut3", "ut5", "ut7", or Gauss–Hermite of any order: "gh3", "gh5" and so on.
        covariance: Of the points about each (x, u): a scalar, n + s diagonal entries or a matrix.
        terminal_covariance: The same for the last state. By default the state's part of
            `covariance`.
        covariance_decay: Multiplies both after each iteration; 1 holds them constant.
        min_covariance: They stop shrinking when the largest variance is down to this.
        gauss_newton: Leave out the dynamics' curvature, for 2(n + s) model calls a stage.
    """

    rule: str = "ut5"
    covariance: Any = 1e-6
    terminal_covariance: Any = None
    covariance_decay: float = 0.5
    min_covariance: float = 1e-8
    gauss_newton: bool = False

    def __post_init__(self) -> None:
        store = vars(self).update
        store(
            rule=rules.checked_name(self.rule),
            covariance=_checked_covariance("covariance", self.covariance),
            covariance_decay=validation.positive_number("covariance_decay", self.covariance_decay),
            min_covariance=validation.positive_number("min_covariance", self.min_covariance),
            gauss_newton=validation.flag("gauss_newton", self.gauss_newton),
        )
        if self.terminal_covariance is not None:
            name = "terminal_covariance"
            store({name: _checked_covariance(name, self.terminal_covariance)})
        if self.covariance_decay > 1:
            raise ValueError(f"covariance_decay must be at most 1, not {self.covariance_decay}.")
        if rules.degree(self.rule) < 5:
            warnings.warn(
                f'The rule "{self.rule}" cannot see curvature, so SPDP will hardly improve its '
                'first guess. Use rule="ut5", with gauss_newton=True if you need fewer points.',
                stacklevel=3,
            )


@dataclass(frozen=True, kw_only=True)
class DDP:
    """Differential dynamic programming, with exact derivatives where the model compiles.

    Args:
        gauss_newton: Leave out the dynamics' second derivatives, which gives iLQR.
    """

    gauss_newton: bool = False

    def __post_init__(self) -> None:
        vars(self).update(gauss_newton=validation.flag("gauss_newton", self.gauss_newton))


@dataclass(frozen=True, kw_only=True)
class UDP:
    """Unscented dynamic programming (Manchester and Kuindersma), on the backward dynamics.

    Args:
        spread: How far out the points lie, in units of the value function's ellipsoid.
    """

    spread: float = 0.01

    def __post_init__(self) -> None:
        vars(self).update(spread=validation.positive_number("spread", self.spread))


Method = SPDP | DDP | UDP


def checked_method(method: Any) -> Method:
    """The settings that `method` is or names."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f'method must be a name such as "spdp", or SPDP(...), not {method!r}.')
    if method.lower() not in _NAMED:
        raise ValueError(validation.unknown_name("method", method, _NAMED))
    return _NAMED[method.lower()]


def _checked_covariance(name: str, value: Any) -> Any:
    """As a float or as tuples, so that settings compare and hash."""
    array = validation.semidefinite(name, value)
    try:
        np.linalg.cholesky(validation.square_matrix(name, array, len(np.atleast_1d(array))))
    except np.linalg.LinAlgError:
        raise ValueError(f"{name} is singular. Give every direction a variance above 0.") from None
    if array.ndim == 2:
        return tuple(map(tuple, array.tolist()))
    return tuple(array.tolist()) if array.ndim else float(array)


_NAMED: dict[str, Method] = {
    "spdp": SPDP(),
    "ddp": DDP(),
    "ilqr": DDP(gauss_newton=True),
    "udp": UDP(),
}
