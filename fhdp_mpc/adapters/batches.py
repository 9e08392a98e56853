"""Between a vector env's batches and single observations and actions.

A space of None stands for plain vectors, which need no import of Gymnasium.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fhdp_mpc.problem import validation


def rows_of(observation: Any, space: Any, *, has_gaps: bool = False) -> Sequence[Any] | None:
    """The observations in a batch. None if `observation` is a single one.

    With `has_gaps`, it may hold NaN.
    """
    if not _is_batch(observation, space, has_gaps):
        return None
    if not _parts(space):
        return observation
    from gymnasium.vector.utils import batch_space, iterate

    return list(iterate(batch_space(space), observation))


def stacked(actions: Sequence[Any], space: Any) -> Any:
    """A batch of actions, as Gymnasium's vector envs take it."""
    if not actions or (space is None and not isinstance(actions[0], Mapping)):
        return np.array(actions)
    if space is None:
        return {key: stacked([each[key] for each in actions], None) for key in actions[0]}
    from gymnasium.vector.utils import concatenate, create_empty_array

    batch: Any = create_empty_array(space, len(actions))
    return concatenate(space, actions, batch)


def _parts(space: Any) -> Mapping[Any, Any]:
    """Those of a `Dict` or a `Tuple`, by their keys or places."""
    if isinstance(space, Mapping):
        return space
    return dict(enumerate(space)) if isinstance(space, Sequence) else {}


def _is_batch(observation: Any, space: Any, has_gaps: bool) -> bool:
    if parts := _parts(space):
        try:
            values = [observation[key] for key in parts]
        except (LookupError, TypeError):
            raise ValueError(
                f"observation must have the parts {list(parts)}, as the env's do."
            ) from None
        return all(map(_is_batch, values, parts.values(), [has_gaps] * len(parts)))
    if space is not None and space.shape is None:  # such as Text: its batch is a tuple of samples
        return type(observation) is tuple and observation not in space
    if not isinstance(observation, Mapping | str):
        (validation.numbers_in if has_gaps else validation.real_array)("observation", observation)
    return np.ndim(observation) == 1 + (1 if space is None else len(space.shape))
