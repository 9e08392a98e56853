"""Chooses the model of an env, and the method that suits it."""

import reprlib
import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from fhdp_mpc.adapters import wrappers
from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.adapters.budgets import least_budget, spending
from fhdp_mpc.adapters.env_model import anatomy
from fhdp_mpc.adapters.env_model.actions import WholeChoices, actions_in
from fhdp_mpc.adapters.env_model.anatomy import Layers, Physics
from fhdp_mpc.adapters.env_model.angles import angles_in
from fhdp_mpc.adapters.env_model.copies import CopiedModel
from fhdp_mpc.adapters.env_model.reader import LiveReader
from fhdp_mpc.adapters.env_model.traced import TracedModel
from fhdp_mpc.adapters.env_model.trials import Trials, UnfaithfulError, same, unheard
from fhdp_mpc.compiler.tracing import UntraceableError
from fhdp_mpc.problem.errors import BlackBoxWarning
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.solver.methods import DDP, SPDP, Method
from fhdp_mpc.solver.samplers import EnsembleDP

COMPILED_HORIZON, COPIED_HORIZON = 80, 20
SIMULATOR_BUDGET, COPIED_BUDGET = 6000, 25_000
CONTACT_BUDGET = 2700
_CONTACT_NOISE = 0.2  # of a control's range
_LARGEST_POINT_FOR_SPDP = 10


def own_model(
    env: Any, horizon: int | None, budget: int | None, options: Mapping[str, Any]
) -> tuple[LiveReader, Adapter, dict[str, Any]]:
    """The reader of the live env, the adapter, and the options for the agent."""
    if not isinstance(env, gym.Env):
        raise TypeError(
            f'model="env" takes one Gymnasium env, not {reprlib.repr(env)}. '
            "For a vector env, make an agent for each of its envs."
        )
    layers = wrappers.acting_layers(anatomy.stack_of(env))
    model = _model_of(layers)
    default = COMPILED_HORIZON if isinstance(model, TracedModel) else COPIED_HORIZON
    reader = LiveReader(env, layers, model)
    problem = model.problem(default if horizon is None else horizon)
    problem = problem.replace(angles=angles_in(problem, model.examples()))
    method = options.get("method", _method_for(model, problem, layers))
    if method == "spdp" and isinstance(model, CopiedModel):
        method = SPDP(gauss_newton=True)
    chosen: dict[str, Any] = {}
    calls = model.actions.steps_per_call
    if budget is None and isinstance(model, CopiedModel):
        usual = SIMULATOR_BUDGET if model.simulators else COPIED_BUDGET
        usual = CONTACT_BUDGET if _has_contact(model, layers) else usual
        budget = max(usual, least_budget(problem, method, calls))
    if budget is not None:
        chosen |= spending(budget, problem, method, calls)
    adapter = Adapter(problem, to_state=reader, to_action=model.actions.to_action)
    return reader, adapter, chosen | dict(options) | {"method": chosen.get("method", method)}


def _method_for(model: TracedModel | CopiedModel, problem: Problem, layers: Layers) -> Method | str:
    if isinstance(model.actions, WholeChoices):  # nothing has a slope
        return "cem"
    if _has_contact(model, layers):
        low, high = model.actions.bounds
        noise = _CONTACT_NOISE * (high - low) if np.isfinite(high - low).all() else None
        return EnsembleDP(noise=noise, colour=0.7, impatience=0)
    if isinstance(model, CopiedModel):
        return SPDP(gauss_newton=True)  # each point costs a step, and this needs the fewest
    is_small = problem.state_size + problem.control_size <= _LARGEST_POINT_FOR_SPDP
    return SPDP() if is_small else DDP()


def _has_contact(model: TracedModel | CopiedModel, layers: Layers) -> bool:
    """Whether it is simulated, with shapes that can collide."""
    simulators = model.simulators if isinstance(model, CopiedModel) else []
    models = [anatomy.at(layers, each.path[:-1]).model for each in simulators]
    return any((each.geom_contype[:, np.newaxis] & each.geom_conaffinity).any() for each in models)


def _model_of(layers: Layers) -> TracedModel | CopiedModel:
    lost: set[str] = set()
    try:
        with unheard():
            trials = _trials_on_copies(layers, lost)
            traced = _traced(trials)
            if isinstance(traced, TracedModel):
                return traced
            model = CopiedModel(trials)
    except UnfaithfulError as error:
        uncopied = f" Its {', '.join(sorted(lost))} could not be copied." if lost else ""
        raise ValueError(
            f"{type(layers[0]).__name__} cannot be copied faithfully, so it cannot be its own "
            f"model: {error}.{uncopied} Keep its state in attributes that copy.deepcopy can copy, "
            "or describe it in a Problem and pass adapter=, as in docs/gymnasium.md."
        ) from error
    if traced:
        if isinstance(getattr(layers[0], "adapter", None), Adapter):
            traced = 'It has an adapter of its own: to plan with that, leave out model="env"'
        warnings.warn(
            f"{type(layers[0]).__name__}.step runs as a black box, on copies of the env, which is "
            f"much slower than compiled code. {traced}.",
            BlackBoxWarning,
            stacklevel=5,
        )
    return model


def _trials_on_copies(layers: Layers, lost: set[str]) -> Trials:
    before = {leaf: anatomy.reading(leaf, layers) for leaf in anatomy.leaves_of(layers)}
    trials = Trials(layers, actions_in(layers[-1].action_space), lost)
    if trials.actions.choices and not any(leaf.is_real for leaf in trials.moving):
        trials = Trials(layers, WholeChoices(list(trials.actions.choices)), lost)
    for leaf, numbers in before.items():
        if not same(anatomy.reading(leaf, layers), numbers):
            raise UnfaithfulError(f"stepping a copy has changed the env's own {leaf.name}")
    return trials


def _traced(trials: Trials) -> TracedModel | str:
    """The compiled model, or why there is none. A simulator needs no excuse."""
    if any(isinstance(leaf, Physics) for leaf in trials.leaves):
        return ""
    # A setting may count a loop's turns, and then has to be a constant.
    for follows_settings in (True, False):
        try:
            return TracedModel(trials, follows_settings=follows_settings)
        except UntraceableError as error:
            reason = f"At {error}"
        except UnfaithfulError as error:
            reason = f"In a trial, {error}"
    return reason.rstrip(".")
