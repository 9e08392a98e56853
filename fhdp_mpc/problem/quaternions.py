"""States that are unit quaternions, scalar first. Each is named by the index of its scalar."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.parameters import rows_in
from fhdp_mpc.problem.validation import Array

_LENGTH_SLACK = 0.01  # lets [0.71, 0, 0, 0.71] pass


def checked_quaternions(name: str, given: Any, angles: Sequence[int], size: int) -> tuple[int, ...]:
    firsts, taken = sorted(validation.indices(name, given)), set(angles)
    for first in firsts:
        if first + 4 > size or not taken.isdisjoint(range(first, first + 4)):
            raise ValueError(
                f"quaternions holds {first}, which stands for states {first} to {first + 3}. Give "
                f"the first index of each, so that they lie within the {size} states and "
                "overlap no other quaternion or angle."
            )
        taken.update(range(first, first + 4))
    return tuple(firsts)


def normalised(state: Array, quaternions: Sequence[int]) -> Array:
    """The nearest state whose quaternions have length 1."""
    state = state.copy()
    for first in quaternions:
        block = state[..., first : first + 4]
        block /= np.linalg.norm(block, axis=-1, keepdims=True)
    return state


def upright(state: Array, quaternions: Sequence[int]) -> Array:
    """`normalised`, where a quaternion of zeros stands for no rotation."""
    state = state.copy()
    for first in quaternions:
        state[first] += not state[first : first + 4].any()
    return normalised(state, quaternions)


def goal_axes(goal: Array, quaternions: Sequence[int]) -> Array:
    """The matrix that turns each quaternion q into goal* ⊗ q, and so into the goal's axes."""
    axes = np.eye(len(goal))
    for block in (slice(first, first + 4) for first in quaternions):
        w, x, y, z = goal[block]
        axes[block, block] = [[w, x, y, z], [-x, w, z, -y], [-y, -z, w, x], [-z, y, -x, w]]
    return axes


def check_state(name: str, state: Array, quaternions: Sequence[int]) -> None:
    for first in quaternions:
        if not state[first : first + 4].any():
            raise ValueError(
                f"{name} has only zeros in its quaternion, states {first} to {first + 3}. "
                "With no rotation they are 1, 0, 0, 0."
            )


def check_goal(goals: Any, settings: Mapping[str, Any], quaternions: Sequence[int]) -> None:
    """A goal must hold a rotation wherever a quaternion is weighed."""
    for first in quaternions:
        block = slice(first, first + 4)
        weights = settings["state_weight"], settings["terminal_weight"]
        is_weighed = any(
            rows_in(each)[..., block].any() for each in weights if not isinstance(each, str | None)
        )
        lengths = np.ravel(np.linalg.norm(rows_in(goals)[..., block], axis=-1))
        worst = lengths[np.abs(lengths - 1).argmax()]
        if is_weighed and abs(worst - 1) > _LENGTH_SLACK:
            raise ValueError(
                f"goal's quaternion, states {first} to {first + 3}, has length {worst:.3g}. Give "
                "one of length 1, scalar first: with no rotation it is 1, 0, 0, 0."
            )
