"""Tells a vectorised black box where the rest of a pass will sample it."""

import numpy as np

from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.arena import Model, Plan, Stage, Table


def centres_ahead(model: Model, plan: Plan, stage: Stage) -> tuple[Array, list[Array]]:
    """Each stage's centre, as `choose_centre` will set it, and its row of parameters.

    A centre that turns out otherwise costs one more call, and changes no result.
    """
    size = model.point_size
    limits, rows = np.array(_by_stage(model, model.limits)), _by_stage(model, model.parameters)
    lows, highs = limits[:, :size], limits[:, model.slot_stride :][:, :size]
    points = plan.points[: model.horizon, :size]
    margin = np.maximum(stage.reach[:size], np.minimum(stage.margin[:size], (highs - lows) / 4))
    inside = np.clip(points, lows + margin, highs - margin)
    return np.clip(inside, points - 2 * margin, points + 2 * margin), rows


def _by_stage(model: Model, table: Table) -> list[Array]:
    """Views, since a black box knows a stage's parameters by their address."""
    if model.has_scenarios:
        return list(table.chain[:-1])
    steps = np.minimum(model.delay + np.arange(model.horizon), table.last_row)
    return [table.rows[step] for step in steps]
