"""The quadratic cost: its weights, and the error that it weighs."""

import functools
import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.parameters import Schedule, by_row
from fhdp_mpc.problem.quaternions import goal_axes
from fhdp_mpc.problem.steady_state import SteadyState
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.storage.pickles import Stored

GOALS = ("goal", "control_goal")


@dataclass(frozen=True, kw_only=True, eq=False)
class QuadraticCost(Stored):
    """Σ [½ eᵀ W e + ½ cᵀ R c] + ½ e_Nᵀ W_T e_N, with e = x − goal and c = u − control_goal.

    Errors in the problem's `angles` wrap to [−π, π]. That of a quaternion q is ±goal* ⊗ q − 1,
    whichever is smaller: a small turn θ about the goal's x axis is an error of (0, θ / 2, 0, 0).

    Args:
        goal: The state to reach, or a `SteadyState`. It becomes the parameter `goal`.
        state_weight: W, as a scalar, a diagonal or a matrix.
        control_weight: R, likewise.
        terminal_weight: W_T, likewise; `state_weight` by default. "lqr" takes the solution of
            the Riccati equation at the goal.
        control_goal: The control that costs nothing. It becomes the parameter `control_goal`.
            A `SteadyState` takes it as a first guess, and sets its own.

    Goals and weights may be a `Schedule` or a `Preview`. A goal may also be a function of `p`,
    which follows the other parameters. Of two such, only `control_goal` may read the other.
    """

    goal: Any = 0.0
    state_weight: Any = 1.0
    control_weight: Any = 1.0
    terminal_weight: Any = None
    control_goal: Any = 0.0

    def __post_init__(self) -> None:
        for name in ("state_weight", "control_weight", "terminal_weight"):
            object.__setattr__(self, name, checked_weight(name, getattr(self, name)))
        for name in GOALS:
            object.__setattr__(self, name, _checked_goal(name, getattr(self, name)))


def _checked_goal(name: str, goal: Any) -> Any:
    """Numbers are copied, to be deaf to later edits of the user's arrays."""
    if isinstance(goal, SteadyState) and name != "goal":
        raise TypeError(f"A SteadyState sets {name} by itself. Give it as the goal.")
    if isinstance(goal, SteadyState | Schedule):
        return goal
    if not callable(goal):
        return validation.read_only(validation.real_array(name, goal))
    try:
        inspect.signature(goal).bind("p")
    except ValueError:  # built-in functions may hide theirs
        pass
    except TypeError:
        raise TypeError(
            f"{name} has the signature {inspect.signature(goal)}. Write it as f(p), of the "
            "parameters. For a goal that moves with time, give a Schedule."
        ) from None
    return goal


def checked_weight(name: str, weight: Any) -> Any:
    """A scalar, a diagonal or a matrix that is positive semidefinite, or a `Schedule` of them."""
    if name == "terminal_weight" and isinstance(weight, str | None):
        if weight not in ("lqr", None):
            raise ValueError(f'terminal_weight is {weight!r}. Give numbers, or "lqr".')
        return weight
    return by_row(weight, functools.partial(validation.semidefinite, name))


def state_difference(
    state: Array, other: Array, angles: Sequence[int], quaternions: Sequence[int] = ()
) -> Array:
    """`state − other` along the last axis, the short way round.

    Angles wrap to [−π, π], and each quaternion of `state` takes the sign that is nearer.
    """
    difference = np.asarray(state, np.float64) - other
    for first in quaternions:
        own, others = (np.asarray(each)[..., first : first + 4] for each in (state, other))
        difference[..., first : first + 4] -= 2 * own * ((own * others).sum(-1, keepdims=True) < 0)
    for index in angles:
        difference[..., index] -= 2 * np.pi * np.rint(difference[..., index] / (2 * np.pi))
    return difference


def goal_error(
    state: Array, goal: Array, angles: Sequence[int], quaternions: Sequence[int]
) -> Array:
    """What a `QuadraticCost` weighs."""
    error = state_difference(state, goal, angles, quaternions)
    return goal_axes(goal, quaternions) @ error if quaternions else error


def quadratic_stage(
    on_state: Array, on_control: Array, angles: Any, quaternions: Any, x: Any, u: Any, p: Any
) -> Any:
    """A `QuadraticCost` as a function, with full matrices for its weights."""
    error, effort = goal_error(x, p.goal, angles, quaternions), u - p.control_goal
    return (error @ on_state @ error + effort @ on_control @ effort) / 2
