"""Agents as plain data and public classes, and the migration of what earlier versions saved.

Compiled code is never saved: it is built again from the problem.
"""

from typing import Any, cast

import numpy as np

from fhdp_mpc.agent.horizon import Horizon, Settings
from fhdp_mpc.lowering.cells import Values
from fhdp_mpc.problem.problem import GOALS
from fhdp_mpc.solver import arena, records
from fhdp_mpc.solver.records import Record

FORMAT = 2
# The records of the arena that one step hands on to the next.
_CARRIED = (
    "plan",
    "curvature",
    "scales",
    "episode",
    "restarts",
    "proposal",
    "filter",
    "equilibrium",
)


def save(attributes: dict[str, Any], values: Values, horizons: list[Horizon]) -> dict[str, Any]:
    return {
        "attributes": attributes,
        "settings": dict(vars(horizons[0].settings)),
        "values": _save_values(horizons[0].settings, values.copy()),
        "horizons": [_save_horizon(horizon) for horizon in horizons],
    }


def restore(version: int, saved: dict[str, Any]) -> tuple[dict[str, Any], Values, list[Horizon]]:
    """What `save` was given."""
    settings = Settings(**saved["settings"])
    if version == 1:
        saved = _from_format_1(saved, settings)
    values = _restore_values(settings, saved["values"])
    horizons = [_restore_horizon(settings, values, each) for each in saved["horizons"]]
    attributes = dict(saved["attributes"])
    if "_spaces" not in attributes:
        attributes["_spaces"] = _space_with(attributes.pop("_observation_axes", 1)), None
    return attributes, values, horizons


def _space_with(axes: Any) -> Any:
    """Formats 1 and 2 kept only how many axes each part of an observation has."""
    from gymnasium import spaces

    if isinstance(axes, dict):
        return spaces.Dict({key: _space_with(part) for key, part in axes.items()})
    if isinstance(axes, tuple):
        return spaces.Tuple(map(_space_with, axes))
    return spaces.Box(-np.inf, np.inf, (1,) * axes)


def _save_values(settings: Settings, values: Values) -> dict[str, Any]:
    """The goals of a `SteadyState` are private functions, which the problem makes again."""
    for name in GOALS if settings.problem._parts.equilibrium else ():
        del values.parameters[name]
    return vars(values)


def _restore_values(settings: Settings, saved: dict[str, Any]) -> Values:
    return Values(**saved | {"parameters": settings.problem._parts.values | saved["parameters"]})


def _save_horizon(horizon: Horizon) -> dict[str, Any]:
    saved = {name: _fields(getattr(horizon.solver.memory, name)) for name in _CARRIED}
    saved["plan"]["history"] = saved["plan"]["history"][: saved["plan"]["iterations"] + 1]
    values = _save_values(horizon.settings, horizon.current_values())
    return saved | {"values": values, "solution": horizon.solution()}


def _fields(record: Record) -> dict[str, Any]:
    fields = {name: getattr(record, name) for name in records.field_types(cast(type, type(record)))}
    return {
        name: each.copy() if isinstance(each, np.ndarray) else each for name, each in fields.items()
    }


def _restore_horizon(settings: Settings, values: Values, saved: dict[str, Any]) -> Horizon:
    """Fields go by name and arrays from their first corner, so no padding or order matters."""
    horizon = Horizon(settings, values)
    horizon.use(_restore_values(settings, saved["values"]))
    horizon.solver.tables.write_all(horizon.values, saved["episode"]["time"])
    for name in _CARRIED:
        record = getattr(horizon.solver.memory, name)
        for field, value in saved.get(name, {}).items():
            if field not in records.array_fields(cast(type, type(record))):
                setattr(record, field, value)
                continue
            target, source = getattr(record, field), np.asarray(value)
            corner = tuple(slice(size) for size in np.minimum(target.shape, source.shape))
            target[corner] = source[corner]
    horizon.solver.memory.episode.rules_are_stale = 1
    horizon.solver.run(arena.UPDATE_TABLES)
    horizon.last_solution = saved["solution"]
    return horizon


def _from_format_1(saved: dict[str, Any], settings: Settings) -> dict[str, Any]:
    def values(parameters: dict[str, Any]) -> dict[str, Any]:
        return vars(Values(parameters, Values.of(settings.problem).settings))

    attributes = dict(saved["attributes"])
    return {
        "values": values(attributes.pop("_values")),
        "attributes": attributes,
        "horizons": [
            _horizon_from_format_1(each, settings) | {"values": values(each["values"])}
            for each in saved["horizons"]
        ],
    }


def _horizon_from_format_1(saved: dict[str, Any], settings: Settings) -> dict[str, Any]:
    """Its multipliers, penalties and regularisation were another method's, and are found anew."""
    old, problem, estimator = saved["solver"], settings.problem, saved["estimator"] or {}
    size, time = problem.state_size + problem.control_size, old["clock"] - settings.delay
    is_under_way = bool(time or saved["has_acted"])
    plan = {"points": old["plan"][:, :size], "gains": old["gains"], "cost": old["plan_cost"]}
    episode = {"time": time, "has_acted": saved["has_acted"], "has_plan": is_under_way}
    if saved["pending"]:
        episode["pending"] = np.array(saved["pending"])
    if saved["last_point"] is not None:
        episode["last_point"] = saved["last_point"]
    restarts = dict(saved["restarts"] or {})
    restarts.pop("peak_miss", None)  # it was a distance, and is now a cost
    if estimator:
        estimator = estimator | {"prior": np.diag(estimator["prior"])}
        estimator["has_transition"] = saved["last_point"] is not None
    return {
        "plan": plan | {"is_constrained": bool(old["multipliers"].any())},
        "scales": {"width": old["sigma_scale"]},
        "episode": episode,
        "restarts": restarts,
        "filter": estimator,
        "equilibrium": {},
        "solution": saved["solution"],
    }
