"""From what formats 1 and 2 gave `__setstate__` to today's data, and the other attributes.

These read the stored names alone, and nothing of the present solver. A class that is not listed
was stored as its attributes, which still are its arguments.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fhdp_mpc.storage.code import load_former

Data = dict[str, Any]
Migration = Callable[[Any], tuple[Data, Data]]


def for_class(lineage: Iterable[str | None]) -> Migration | None:
    return next((_MIGRATIONS[name] for name in lineage if name in _MIGRATIONS), None)


def _taken(state: Data, *names: str) -> Data:
    """Moves them out of `state`, less their underscores."""
    return {name.lstrip("_"): state.pop(name) for name in names if name in state}


def _integrator(state: Data) -> tuple[Data, Data]:
    return _taken(state, "ode", "dt", "substeps"), {}


def _observer(state: tuple[int, bytes]) -> tuple[Data, Data]:
    return load_former(state[1]), {}


def _adapter(state: tuple[Any, bytes]) -> tuple[Data, Data]:
    to_state, to_action = load_former(state[1])
    return {"problem": state[0], "to_state": to_state, "to_action": to_action}, {}


def Unclipped(observed: Any, live: list[Any]) -> Any:
    """Walker2d's map, which could be pickled only where it added nothing to `observed`."""
    return observed


def _solution(state: Data) -> tuple[Data, Data]:
    state.pop("format", None)
    limits = {name: each._asdict() for name, each in state.pop("_limits", {}).items()}
    message = state.pop("_reason", "")
    return state | {"status": state["status"].name, "message": message, "limits": limits}, {}


def _comparison(state: Data) -> tuple[Data, Data]:
    _taken(state, "best", "summaries")  # they follow from the rest
    return state, {}


def _observation_encoding(state: Data) -> tuple[Data, Data]:
    angles = state["_angles"]
    return {"state_size": state["_shape"][0] - len(angles), "angles": angles}, {}


def _action_encoding(state: Data) -> tuple[Data, Data]:
    low, high = state["_limits"]
    is_unit = bool((low == -1).all() and (high == 1).all())
    return {"bounds": state["_bounds"], "normalize": is_unit}, {}


def _env(saved: tuple[int, Data]) -> tuple[Data, Data]:
    _, state = saved
    arguments = _taken(state, "problem", "delay", "render_mode", "_termination_cost")
    arguments["initial_state"] = load_former(state.pop("_initial_state"))
    for name in ("terminate", "success"):
        test = load_former(state.pop(f"_{name}"))
        arguments[name] = test and test._function
    for name, noise in _taken(state, "_process_noise", "_observation_noise").items():
        arguments[name] = 0.0 if noise is None else noise
    arguments["observe"] = state.pop("_observed", None)
    arguments["normalize_actions"] = state.pop("_actions").normalize
    del state["_observations"]
    viewer = vars(state.pop("_viewer"))
    history = vars(viewer["history"])
    shown = {"moments": list(map(tuple, history["moments"])), "plan": history["plan"]}
    shown |= {"caption": history.get("caption", ""), "pushed_state": viewer.get("pushed_state")}
    data = _taken(state, "adapter", "observer", "_state", "_time", "_pending_controls")
    data |= _taken(state, "_states_at_goal", "_ended_early")
    return {"observer": None} | data | {"arguments": arguments, "shown": shown}, state


def _safety_filter(state: Data) -> tuple[Data, Data]:
    old = _taken(state, "_adapter", "_observation", "_backup", "_controls", "_agent")
    adapter, observation = old["adapter"], old["observation"]
    if observation is not None:
        observation = np.ravel((adapter.to_state or np.asarray)(observation)).astype(float)
    data: Data = _taken(state, "_time", "_last_control") | {"state": observation, "sizes": {}}
    data["set_up"] = adapter, adapter, state["env"].action_space
    data["backup"] = old["backup"] and ((True, False), *old["backup"])
    return data, state | {"_knows_truth": False}


def _agent(state: tuple[int, bytes]) -> tuple[Data, Data]:
    version, saved = state[0], load_former(state[1])
    attributes, arguments = saved["attributes"], saved["settings"]
    arguments["estimate"] = arguments.pop("priors")
    if version == 1:
        values = {"parameters": attributes.pop("_values")}
        episodes = [_episode_of_format_1(each, arguments) for each in saved["horizons"]]
    else:
        values = saved["values"]
        episodes = [_episode_of_format_2(each, arguments) for each in saved["horizons"]]
    data = {"arguments": arguments, "values": values, "episodes": episodes}
    data["spaces"] = _space_with(attributes.pop("_observation_axes", 1)), None
    return data | _taken(attributes, "_adapter", "_observation_shape"), attributes


def _space_with(axes: Any) -> Any:
    """They kept only how many axes each part of an observation has."""
    from gymnasium import spaces

    if isinstance(axes, dict):
        return spaces.Dict({key: _space_with(part) for key, part in axes.items()})
    if isinstance(axes, tuple):
        return spaces.Tuple(map(_space_with, axes))
    return spaces.Box(-np.inf, np.inf, (1,) * axes)


def _episode_of_format_1(saved: Data, arguments: Data) -> Data:
    """Its multipliers were another method's, and are found anew."""
    n, s = arguments["problem"].state_size, arguments["problem"].control_size
    solver, last, estimator = saved["solver"], saved["last_point"], saved["estimator"]
    time, points = solver["clock"] - arguments["delay"], solver["plan"]
    episode = {"values": {"parameters": saved["values"]}, "solution": saved["solution"]}
    episode |= {"time": time, "has_acted": saved["has_acted"]}
    if time or saved["has_acted"]:
        episode["plan"] = {
            "states": points[:, :n],
            "controls": points[:-1, n : n + s],
            "gains": solver["gains"][:, :s, :n],
            "width": solver["sigma_scale"],
        }
    if saved["pending"]:
        episode["pending"] = np.array(saved["pending"])[:, :s]
    if last is not None:
        episode |= {"last_state": last[:n], "last_control": last[n : n + s]}
    if saved["restarts"] and "next_plan" in saved["restarts"]:
        episode["generator"] = saved["restarts"]["next_plan"]
    if estimator:
        estimator |= {"prior": np.diag(estimator["prior"]), "has_transition": last is not None}
        episode["estimate"] = _estimate(estimator, n, 0)
    return episode


def _episode_of_format_2(saved: Data, arguments: Data) -> Data:
    problem, old, points = arguments["problem"], saved["episode"], saved["plan"]["points"]
    n, s = problem.state_size, problem.control_size
    has_moves = problem.rate_weight is not None or problem.rate_bounds is not None
    u = slice(n + s * has_moves, n + s * has_moves + s)  # the last control lay before it
    episode = _taken(old, "time", "has_acted", "repeats_left") | _taken(saved, "values", "solution")
    episode |= {"control": old["control"][:s], "pending": old["pending"][: arguments["delay"], :s]}
    episode["last_state"] = old["last_point"][:n]
    if old["knows_last_control"] or episode["time"] or episode["has_acted"]:
        episode["last_control"] = old["last_point"][u]
    if old["has_plan"]:
        episode["plan"] = {
            "states": points[:, :n],
            "controls": points[:-1, u],
            "gains": saved["plan"]["gains"][:, :s, :n],
            "width": saved["scales"]["width"],
        }
    elif old["guesses_controls"]:
        episode["guess"] = points[:-1, u]
    episode["generator"] = saved["restarts"]["next_plan"]
    if (anchor := saved["equilibrium"]["anchor"]).any():
        episode["steady_state"] = {"state": anchor[:n], "control": anchor[u]}
    if arguments["estimate"] or arguments["observer"]:
        episode["estimate"] = _estimate(saved["filter"], n, n if arguments["observer"] else 0)
    return episode


def _estimate(old: Data, states: int, estimated_states: int) -> Data:
    count = len(old["prior"])
    size = count + estimated_states
    return {
        "mean": old["mean"][:size],
        "covariance": old["covariance"][:size, :size],
        "is_logarithm": np.array(old["is_positive"], bool),
        "prior_variance": old["prior"],
        "process_variance": old["noise"][:states],
        "updates": old["updates"],
        "awaits_prediction": bool(old["has_transition"]),
        "awaits_reading": bool(old.get("awaits_reading")),
        "last_parameters": old.get("held_values", [])[: old.get("held_count", 0)],
    }


_MIGRATIONS: dict[str | None, Migration] = {
    "rk4 step": _integrator,
    "implicit step": _integrator,
    "Observer": _observer,
    "Adapter": _adapter,
    "Solution": _solution,
    "Comparison": _comparison,
    "MPCAgent": _agent,
    "ProblemEnv": _env,
    "SafetyFilter": _safety_filter,
    "observation encoding": _observation_encoding,
    "action encoding": _action_encoding,
}
