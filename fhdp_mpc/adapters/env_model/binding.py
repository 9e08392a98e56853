"""Chooses the model of an env, and the method that suits it."""

import reprlib
import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from fhdp_mpc.adapters import budgets, wrappers
from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.adapters.env_model.actions import Mixture
from fhdp_mpc.adapters.env_model.isolation import isolated
from fhdp_mpc.adapters.env_model.noise import MeanNoise
from fhdp_mpc.adapters.env_model.probe import probe
from fhdp_mpc.adapters.env_model.reader import LiveReader
from fhdp_mpc.adapters.env_model.snapshots import Snapshots
from fhdp_mpc.adapters.env_model.traced import TracedModel
from fhdp_mpc.adapters.env_model.trials import Trials, UnfaithfulError
from fhdp_mpc.adapters.pacing import Pace, hold_for, paced
from fhdp_mpc.compiler.tracing import UntraceableError
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.errors import BlackBoxWarning
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.solver.methods import DDP, SPDP, checked_method
from fhdp_mpc.solver.samplers import Sampling

COMPILED_HORIZON = 80
_COMPILED_STAGE = 0.02  # seconds
_LARGEST_POINT_FOR_SPDP = 10
_SLOWEST_STEP_TO_COMPILE = 0.005  # seconds. The trials alone would keep the user waiting.


def own_model(
    env: Any,
    horizon: int | None,
    budget: int | None,
    options: Mapping[str, Any],
    hooks: Mapping[str, Any],
    may_compile: bool,
) -> tuple[LiveReader, Adapter, dict[str, Any]]:
    """The reader of the live env, the adapter, and the options for the agent."""
    if not isinstance(env, gym.Env):
        raise TypeError(
            f'model="env" takes one Gymnasium env, not {reprlib.repr(env)}. '
            "For a vector env, make an agent for each of its envs."
        )
    chosen = {name: each for name, each in options.items() if each is not None}
    if "hold" in chosen:
        validation.whole_number("hold", chosen["hold"], minimum=1)
    is_smooth = not isinstance(checked_method(chosen.get("method", "cem")), Sampling)
    layers = wrappers.acting_layers(env, keeps_views="terminal_cost" in hooks)
    snapshots = Snapshots(layers, hooks)
    found = _probed(snapshots)
    model: Snapshots | TracedModel | str = "In this episode, what its code depends on has changed"
    if may_compile:
        model = _traced(snapshots, found, hooks, "method" in chosen)
    if isinstance(model, TracedModel):
        hold = chosen.setdefault("hold", hold_for(found.dt, _COMPILED_STAGE))
        problem = model.problem(horizon or COMPILED_HORIZON, hold)
        is_small = problem.state_size + problem.control_size <= _LARGEST_POINT_FOR_SPDP
        method = chosen.setdefault("method", SPDP() if is_small else DDP())
        if budget is not None:
            steps = hold * (len(model.actions.choices) or 1)
            chosen |= budgets.spending(budget, problem, method, steps)
    else:
        name = type(layers[0]).__name__
        if is_smooth:
            raise ValueError(
                f"This method needs slopes, and {name} is planned on snapshots, which have none. "
                f'{model}. Leave out the method, or give "cem", "mppi" or "ensemble".'
            )
        if str(model).startswith(("At ", "In ")):
            if isinstance(getattr(layers[0], "adapter", None), Adapter):
                model = 'It has an adapter of its own: to plan with that, leave out model="env"'
            warnings.warn(
                f"{name}.step runs as a black box, on copies of the env, which is much slower "
                f"than compiled code. {model}.",
                BlackBoxWarning,
                stacklevel=5,
            )
        model = snapshots
        horizon, budget, chosen = paced(model, found, horizon, budget, chosen)
        problem = Problem(
            dynamics=model,
            cost=model,
            state_size=model.size,
            control_size=len(model.is_choice),
            control_bounds=model.actions.bounds,
            horizon=horizon,
            parameters=model.defaults,
        )
    shown = {"hold": chosen["hold"], "budget": budget, "model": model.kind}
    text = "".join(f", {name}={value!r}" for name, value in shown.items() if value is not None)
    reader = LiveReader(env, model, text, found.is_flat)
    return reader, Adapter(problem, to_state=reader, to_action=model.actions.to_action), chosen


def _probed(snapshots: Snapshots) -> Pace:
    lost: set[str] = set()
    try:
        return probe(snapshots, lost)
    except UnfaithfulError as error:
        name = type(snapshots.live[0]).__name__
        if snapshots.get_state:
            raise ValueError(
                f"After set_state, {name} does not go on as it did after get_state: {error}. "
                "Have them cover all that a step reads and changes."
            ) from error
        uncopied = f" Its {', '.join(sorted(lost))} could not be copied." if lost else ""
        raise ValueError(
            f"{name} cannot be copied faithfully, so it cannot be its own model: {error}."
            f"{uncopied} Give get_state= and set_state=, as in docs/env-as-model.md. "
            "Or describe it in a Problem and pass adapter=, as in docs/gymnasium.md."
        ) from error


def _traced(model: Snapshots, found: Pace, hooks: Any, has_method: bool) -> TracedModel | str:
    """The compiled model, or why there is none."""
    layers = model.live
    for is_barred, reason in (
        (hooks, f"That comes with {' and '.join(hooks)}"),
        (model.is_simulated, "It holds a MuJoCo simulation"),
        (found.is_flat and not has_method, "Its reward is flat, which only sampling gets past"),
        (found.step_time > _SLOWEST_STEP_TO_COMPILE, "Its step is too long to compile"),
        (
            not Mixture.suits(model.actions),
            "Its actions are neither a Box of floats nor a few choices",
        ),
    ):
        if is_barred:
            return reason
    try:
        with isolated(layers):
            trials = Trials(layers, Mixture(model.actions))
        if trials.actions.choices and not any(leaf.is_real for leaf in trials.varying):
            return "Its states are whole numbers"
        with isolated(layers, is_tracing=True):
            try:
                return TracedModel(layers, trials, follows_settings=True)
            except (UntraceableError, UnfaithfulError):  # a setting may count a loop's turns
                return TracedModel(layers, trials, follows_settings=False)
    except UntraceableError as error:
        place, _, reason = str(error).rstrip(".").partition(": ")
        return f"In its attributes, {reason}" if "env_model" in place else f"At {place}: {reason}"
    except UnfaithfulError as error:
        return f"In a trial, {error}"
    except Exception as error:
        if isinstance(getattr(error, "obj", None), MeanNoise):
            return f"In a trial it draws by {error.name}, for which no mean can stand"  # type: ignore[attr-defined]
        return f"In a trial with its noise at the mean, it raises {error!r}"
