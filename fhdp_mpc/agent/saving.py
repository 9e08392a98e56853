"""An episode as plain data in the user's terms, out of the arena and back into it.

The solver's private state goes beside that. The same core takes it up, and so takes the same next
action. Any other goes on from the plan.
"""

from typing import Any, cast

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
    memory, at = horizon.solver.memory, horizon.solver.program.variables
    episode, points, s = memory.episode, memory.plan.points.copy(), at.u.stop - at.u.start
    last = episode.last_point.copy()
    saved: Data = {
        "values": saved_values(horizon.settings.problem, horizon.current_values()),
        "solution": horizon.solution(),  # it has the multipliers
        "time": episode.time,
        "has_acted": episode.has_acted,
        "repeats_left": episode.repeats_left,
        "control": episode.control[:s].copy(),
        "pending": episode.pending[:-1, :s].copy(),
        "last_state": last[at.x],
        "generator": memory.multistart.next_plan,
        "private": {"core": _core(), "records": _private_state(horizon)},
    }
    if episode.knows_last_control or episode.time or episode.has_acted:
        saved["last_control"] = last[at.u]
    if episode.has_plan:
        saved["plan"] = {
            "states": points[:, at.x],
            "controls": points[:-1, at.u],
            "gains": memory.plan.gains[:, :s, at.x].copy(),
            "width": memory.scales.width,  # of SPDP's points, as a share of the first
        }
    elif episode.guesses_controls:
        saved["guess"] = points[:-1, at.u]
    if memory.levels.count:
        saved["dwell"] = memory.levels.held.copy(), memory.levels.waits.copy()
    if memory.model.setpoint_rule.values:
        anchor = memory.equilibrium.anchor.copy()
        saved["steady_state"] = anchor[at.x], anchor[at.u]
    if horizon.settings.priors or horizon.settings.observer:
        saved["estimate"] = horizon.estimator.saved()
    return saved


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


def _go_on_from(horizon: Horizon, saved: Data) -> None:
    memory, program = horizon.solver.memory, horizon.solver.program
    episode, at, s = memory.episode, program.variables, program.acting_size
    horizon.solver.start_episode(Guess(saved.get("guess"), None, saved.get("last_control")))
    episode.time, episode.has_acted = saved["time"], saved["has_acted"]
    episode.repeats_left = saved.get("repeats_left", 0)
    episode.control[:s] = saved.get("control", 0)
    episode.pending[:-1, :s] = saved.get("pending", 0)
    episode.last_point[at.x] = saved.get("last_state", 0)
    memory.multistart.next_plan = saved.get("generator", memory.multistart.next_plan)
    if "dwell" in saved:
        memory.levels.held[:], memory.levels.waits[:] = saved["dwell"]
    if "steady_state" in saved:
        memory.equilibrium.anchor[at.x], memory.equilibrium.anchor[at.u] = saved["steady_state"]
    if "estimate" in saved:
        horizon.estimator.restore(saved["estimate"])
    if "plan" not in saved:
        return
    plan, given = memory.plan, saved["plan"]
    plan.points[:, at.x], plan.points[:-1, at.u] = given["states"], given["controls"]
    plan.points[:, at.last] = np.vstack([given["controls"][0], given["controls"]])[
        :, : at.memory_size
    ]
    plan.gains[:, :s, at.x], memory.scales.width = given["gains"], given["width"]
    low, high = np.hsplit(plan.multipliers, 2)
    for name, limit in (saved["solution"]._limits if saved["solution"] else {}).items():
        where = program.places[name].where
        low[where], high[where] = limit.low_multipliers, limit.high_multipliers
        plan.is_constrained |= name != "control_bounds" and bool(limit.multipliers().any())
    episode.has_plan = 1


def _core() -> str:
    return library.name()


def _private_state(horizon: Horizon) -> dict[Any, Any]:
    state = {}
    for name in _CARRIED:
        record = getattr(horizon.solver.memory, name)
        for field in records.field_types(cast(type, type(record))):
            value = getattr(record, field)
            state[name, field] = value.copy() if isinstance(value, np.ndarray) else value
    return state | {("model", "margins"): horizon.solver.memory.model.margins.copy()}


def _take_up(horizon: Horizon, state: dict[Any, Any]) -> bool:
    """False, with nothing changed, if this release lays the same core's memory out otherwise."""
    own = _private_state(horizon)
    if own.keys() != state.keys() or any(np.shape(own[k]) != np.shape(state[k]) for k in own):
        return False
    for (name, field), value in state.items():
        record = getattr(horizon.solver.memory, name)
        if isinstance(value, np.ndarray):
            getattr(record, field)[...] = value
        else:
            setattr(record, field, value)
    return True
