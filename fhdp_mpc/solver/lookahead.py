"""Tells a vectorised black box where the rest of a pass will sample it."""

import numpy as np

from fhdp_mpc.problem.parameters import rows_from
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.arena import Model, Plan, Stage


def centres_ahead(model: Model, plan: Plan, stage: Stage) -> tuple[Array, list[Array]]:
    """Each stage's centre, as `choose_centre` will set it, and its row of parameters.

    A centre that turns out otherwise costs one more call, and changes no result.
    """
    size = model.point_size
    limits, rows = (
        table.chain[:-1]
        if model.has_scenarios
        else rows_from(table.rows, model.delay, model.horizon)
        for table in (model.limits, model.parameters)
    )
    lows, highs = limits[:, :size], limits[:, model.slot_stride :][:, :size]
    points = plan.points[: model.horizon, :size]
    margin = np.maximum(stage.reach[:size], np.minimum(stage.margin[:size], (highs - lows) / 4))
    inside = np.clip(points, lows + margin, highs - margin)
    return np.clip(inside, points - 2 * margin, points + 2 * margin), list(rows)
