"""An episode as plain data in the user's terms, out of the arena and back into it.

The solver's private state goes beside that. The same core takes it up, and so takes the same next
action. Any other goes on from the plan.
"""

from typing import Any

import numpy as np

from fhdp_mpc.agent.horizon import Horizon, Settings
from fhdp_mpc.lowering.cells import Values
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.solver import arena, library, records
from fhdp_mpc.solver.guesses import Guess

Data = dict[str, Any]

# The records of the arena that one step hands on to the next.
_CARRIED = (
    *("plan", "curvature", "scales", "episode"),
    *("multistart", "proposal", "filter", "equilibrium", "monitor", "relaxed", "levels"),
)


def saved_values(problem: Problem, values: Values) -> Data:
    """Those that are not the problem's own."""
    own = vars(Values.of(problem))
    return {
        part: {name: each for name, each in found.items() if each is not own[part].get(name)}
        for part, found in vars(values).items()
    }


def restored_values(problem: Problem, saved: Data) -> Values:
    own = vars(Values.of(problem))
    return Values(**{part: own[part] | saved.get(part, {}) for part in own})


def saved_episode(horizon: Horizon) -> Data:
    """What the episode has no use for is left out."""
    episode, places = horizon.solver.memory.episode, _places(horizon)
    is_of_use = {
        "last_control": episode.knows_last_control or episode.time or episode.has_acted,
        "plan": episode.has_plan,
        "guess": episode.guesses_controls and not episode.has_plan,
    }
    return _copied({name: each for name, each in places.items() if is_of_use.get(name, True)}) | {
        "values": saved_values(horizon.settings.problem, horizon.current_values()),
        "solution": horizon.solution(),  # it has the multipliers
        "private": {"core": _core(), "records": _copied(_private_places(horizon))},
    }


def restored_episode(settings: Settings, values: Values, saved: Data) -> Horizon:
    horizon = Horizon(settings, values)
    solver, private = horizon.solver, saved.get("private", {})
    horizon.use(restored_values(settings.problem, saved["values"]))
    solver.tables.write_all(horizon.values, saved["time"])
    if not (private.get("core") == _core() and _take_up(horizon, private["records"])):
        _go_on_from(horizon, saved)
    solver.memory.episode.rules_are_stale = 1
    solver.run(arena.UPDATE_TABLES)
    horizon.last_solution = saved["solution"]
    return horizon


def _places(horizon: Horizon) -> Data:
    """Views of the arena, under the names that they are stored by."""
    memory, at = horizon.solver.memory, horizon.solver.program.variables
    episode, estimates, points = memory.episode, memory.filter, memory.plan.points
    n, s = at.x.stop, at.u.stop - at.u.start
    places: Data = {name: _view(episode, name) for name in ("time", "has_acted", "repeats_left")}
    places |= {
        "control": episode.control[:s],
        "pending": episode.pending[:-1, :s],
        "last_state": episode.last_point[at.x],
        "last_control": episode.last_point[at.u],
        "generator": _view(memory.multistart, "next_plan"),
        "guess": points[:-1, at.u],
        "plan": {
            "states": points[:, at.x],
            "controls": points[:-1, at.u],
            "gains": memory.plan.gains[:, :s, at.x],
            "width": _view(memory.scales, "width"),  # of SPDP's points, as a share of the first
        },
    }
    if memory.levels.count:
        places["dwell"] = {"levels": memory.levels.held, "waits": memory.levels.waits}
    if memory.model.has_setpoint:
        anchor = memory.equilibrium.anchor
        places["steady_state"] = {"state": anchor[at.x], "control": anchor[at.u]}
    # The estimate is of the parameters, and with an observer of the state after them.
    if size := estimates.size + (n if horizon.settings.observer else 0):
        places["estimate"] = {
            "mean": estimates.mean[:size],
            "covariance": estimates.covariance[:size, :size],
            "is_logarithm": estimates.is_positive,
            "prior_variance": estimates.prior,
            "process_variance": estimates.noise[:n],
            "updates": _view(estimates, "updates"),
            "awaits_prediction": _view(estimates, "has_transition"),
            "awaits_reading": _view(estimates, "awaits_reading"),
            "last_parameters": estimates.held_values[: estimates.held_count],
        }
    return places


def _go_on_from(horizon: Horizon, saved: Data) -> None:
    memory, program = horizon.solver.memory, horizon.solver.program
    horizon.solver.start_episode(Guess(saved.get("guess"), None, saved.get("last_control")))
    memory.filter.held_count = len(saved.get("estimate", {}).get("last_parameters", ()))
    _fill(_places(horizon), saved)
    if "plan" not in saved:
        return
    plan, at, controls = memory.plan, program.variables, saved["plan"]["controls"]
    plan.points[:, at.last] = np.vstack([controls[0], controls])[:, : at.memory_size]
    low, high = np.hsplit(plan.multipliers, 2)
    for name, limit in (saved["solution"]._limits if saved["solution"] else {}).items():
        where = program.places[name].where
        low[where], high[where] = limit.low_multipliers, limit.high_multipliers
        plan.is_constrained |= name != "control_bounds" and bool(limit.multipliers().any())
    memory.episode.has_plan = 1


def _core() -> str:
    return library.name()


def _private_places(horizon: Horizon) -> dict[Any, Any]:
    carried: Data = {name: getattr(horizon.solver.memory, name) for name in _CARRIED}
    return {("model", "margins"): horizon.solver.memory.model.margins} | {
        (name, field): _view(record, field)
        for name, record in carried.items()
        for field in records.field_types(record.__class__)
    }


def _take_up(horizon: Horizon, state: dict[Any, Any]) -> bool:
    """False, with nothing changed, if this release lays the same core's memory out otherwise."""
    own = _private_places(horizon)
    fits = own.keys() == state.keys() and all(own[k].shape == np.shape(state[k]) for k in own)
    _fill(own, state if fits else {})
    return fits


def _view(record: Any, field: str) -> Any:
    """An array that shares its memory with the field, even if that is one number."""
    if isinstance(value := getattr(record, field), np.ndarray):
        return value
    kind = np.float64 if isinstance(value, float) else np.int64
    return np.ndarray((), kind, record, getattr(type(record), field).offset)


def _copied(places: Any) -> Any:
    if isinstance(places, dict):
        return {name: _copied(each) for name, each in places.items()}
    return places.copy() if places.ndim else places.item()


def _fill(places: Any, saved: Any) -> None:
    if isinstance(places, dict):
        for name in places.keys() & saved.keys():
            _fill(places[name], saved[name])
    else:
        places[...] = saved
