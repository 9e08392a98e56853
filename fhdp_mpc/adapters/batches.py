"""Between a vector env's batches and single observations and actions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fhdp_mpc.problem import validation

# How many axes one observation has; for a `Dict` or a `Tuple`, each of its parts.
Axes = int | dict[Any, Any] | tuple[Any, ...]


def axes_of(space: Any) -> Axes:
    parts = getattr(space, "spaces", None) if space.shape is None else None
    if isinstance(parts, Mapping):
        return {key: axes_of(part) for key, part in parts.items()}
    return tuple(map(axes_of, parts)) if parts else len(space.shape or ())


def rows_of(observation: Any, axes: Axes, *, has_gaps: bool = False) -> Sequence[Any] | None:
    """The observations in a batch. None if `observation` is a single one.

    With `has_gaps`, it may hold NaN.
    """
    if isinstance(axes, int):
        if not isinstance(observation, Mapping | str):
            (validation.numbers_in if has_gaps else validation.real_array)(
                "observation", observation
            )
        return observation if np.ndim(observation) == axes + 1 else None
    keys = list(axes) if isinstance(axes, dict) else list(range(len(axes)))
    try:
        columns: list[Any] = [
            rows_of(observation[key], axes[key], has_gaps=has_gaps) for key in keys
        ]
    except (LookupError, TypeError):
        raise ValueError(f"observation must have the parts {keys}, as the env's do.") from None
    if any(column is None for column in columns):
        return None
    rows = zip(*columns, strict=True)
    return [dict(zip(keys, row, strict=True)) if isinstance(axes, dict) else row for row in rows]


def stacked(actions: Sequence[Any]) -> Any:
    if actions and isinstance(actions[0], Mapping):
        return {key: stacked([each[key] for each in actions]) for key in actions[0]}
    return np.array(actions)
