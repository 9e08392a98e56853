"""Finds the adapter for an env, or checks the one that a user gives."""

import dataclasses
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from fhdp_mpc.adapters import classic, contact, lander, simulated
from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.adapters.budgets import SET_BY_A_BUDGET, spending
from fhdp_mpc.adapters.constants import Constants
from fhdp_mpc.adapters.maps import box_action
from fhdp_mpc.adapters.survey import Survey
from fhdp_mpc.adapters.wrappers import rescaled, rescalings
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.observer import Observer
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.methods import SPDP
from fhdp_mpc.storage.names import name_of
from fhdp_mpc.storage.pickles import Stored, store_as_part


@dataclass(frozen=True)
class Binding:
    """What an agent needs to play an env.

    Attributes:
        options: For `MPCAgent`.
        spaces: Of one observation and of one action, by which `predict` batches them.
        reader: The adapter's `to_state`, where that reads the live env.
    """

    adapter: Adapter
    options: dict[str, Any]
    spaces: tuple[Any, Any]
    reader: Any = None
    observation_shape: tuple[int, ...] | None = None


class _BuiltIn(NamedTuple):
    module: str  # in gymnasium.envs. It decides: an id can be registered again, with other physics.
    build: Callable[[Any], Adapter]


_BUILT_IN = {
    "Pendulum-v1": _BuiltIn("classic_control.pendulum", classic.pendulum),
    "CartPole-v1": _BuiltIn("classic_control.cartpole", classic.cartpole),
    "MountainCar-v0": _BuiltIn("classic_control.mountain_car", classic.mountain_car),
    "MountainCarContinuous-v0": _BuiltIn(
        "classic_control.continuous_mountain_car", classic.continuous_mountain_car
    ),
    "Acrobot-v1": _BuiltIn("classic_control.acrobot", classic.acrobot),
    "LunarLander-v3": _BuiltIn("box2d.lunar_lander", lander.lunar_lander),
    "InvertedPendulum-v5": _BuiltIn("mujoco.inverted_pendulum_v5", simulated.inverted_pendulum),
    "InvertedDoublePendulum-v5": _BuiltIn(
        "mujoco.inverted_double_pendulum_v5", simulated.inverted_double_pendulum
    ),
    "Reacher-v5": _BuiltIn("mujoco.reacher_v5", simulated.reacher),
    "HalfCheetah-v5": _BuiltIn("mujoco.half_cheetah_v5", contact.half_cheetah),
    "Hopper-v5": _BuiltIn("mujoco.hopper_v5", contact.hopper),
    "Walker2d-v5": _BuiltIn("mujoco.walker2d_v5", contact.walker),
    "Swimmer-v5": _BuiltIn("mujoco.swimmer_v5", contact.swimmer),
    "Ant-v5": _BuiltIn("mujoco.ant_v5", contact.ant),
    "Pusher-v5": _BuiltIn("mujoco.pusher_v5", contact.pusher),
}
_IDS = {f"gymnasium.envs.{each.module}": env_id for env_id, each in _BUILT_IN.items()}
_WRITE_ONE = (
    "MPCAgent.from_env(env, adapter=Adapter(problem, to_state=..., to_action=...)), "
    "as in docs/gymnasium.md"
)


@dataclass(eq=False)
class _Recipe(Stored):
    """Stands in a pickle for the functions of a built-in model."""

    env_id: str
    constants: dict[str, Any]

    @cached_property
    def _problem(self) -> Problem:
        return _built(self.env_id, self.constants, None).problem

    def __getitem__(self, name: str) -> Any:
        return getattr(self._problem, name)


def _built(env_id: str, constants: dict[str, Any], survey: Survey | None) -> Adapter:
    adapter, recipe = (
        _BUILT_IN[env_id].build(Constants(constants, survey)),
        _Recipe(env_id, constants),
    )
    for name in ("dynamics", "backward_dynamics", "cost", "terminal_cost"):
        function = getattr(adapter.problem, name)
        if callable(function) and not name_of(function):
            store_as_part(function, recipe, name)
    return adapter


def adapter_for(env: Any) -> Adapter:
    return bind(env).adapter


def bind(
    env: Any,
    options: Mapping[str, Any] = {},
    *,
    adapter: Adapter | None = None,
    problem: Problem | None = None,
    model: str | None = None,
    horizon: int | None = None,
    budget: int | None = None,
    hooks: Mapping[str, Any] = {},
    may_compile: bool = True,
    member: int | None = None,
) -> Binding:
    """The arguments are those of `MPCAgent.from_env`. `hooks` holds its functions, by name."""
    if horizon is not None:
        horizon = validation.whole_number("horizon", horizon, minimum=1)
    if budget is not None:
        budget = validation.whole_number("budget", budget, minimum=1)
        for name in options.keys() & SET_BY_A_BUDGET:
            raise ValueError(f"A budget sets {name}. Give one or the other.")
    for name, hook in hooks.items():
        if not callable(hook):
            raise TypeError(f"{name} must be a function, not {reprlib.repr(hook)}.")
        if model is None:
            raise ValueError(f'{name} goes with model="env". Give that too, or leave it out.')
    if ("get_state" in hooks) != ("set_state" in hooks):
        raise ValueError("get_state and set_state go together. Give both, or neither.")
    if model is not None:
        if model != "env":
            raise ValueError(
                f'model is {reprlib.repr(model)}. Give "env", or leave it out. '
                "A model of your own goes in problem=."
            )
        if adapter is not None or problem is not None:
            raise ValueError(
                'model="env" makes its own problem and adapter. Give one or the other.'
            )
        if options.get("observer") is not None:
            raise ValueError('model="env" reads the env\'s own state. Leave out the observer.')
        from fhdp_mpc.adapters.env_model.binding import own_model  # it loads LLVM

        reader, adapter, chosen = own_model(env, horizon, budget, options, hooks, may_compile)
        return Binding(adapter, chosen, (env.observation_space, env.action_space), reader)

    survey, is_given = Survey(env, member), adapter is not None or problem is not None
    adapter, defaults, env_id = _adapter_and_defaults(survey, adapter, options)
    if problem is not None:
        adapter = _with_problem(adapter, problem)
    if horizon is not None:
        adapter = dataclasses.replace(adapter, problem=adapter.problem.replace(horizon=horizon))
    chosen = defaults | dict(options)
    if chosen.get("risk") is not None and chosen.get("observer") is None:
        noise = survey.shared("noise_options") or {}
        chosen |= {name: each for name, each in noise.items() if chosen.get(name) is None}
    planning = contact.PLANNING.get(env_id)
    method = chosen.get("method", "ensemble" if planning else "spdp")
    # A point of MuJoCo's dynamics is dear, so this name gets the rule with the fewest.
    if env_id.endswith("-v5") and str(method).lower() == "spdp":
        method = chosen["method"] = SPDP(gauss_newton=True)
    if planning:
        usual = planning.options(adapter.problem, method)
        chosen = usual | chosen | {"method": usual["method"]}
    elif not is_given:
        _refuse_hold(options)
    if budget is not None:
        chosen |= spending(budget, adapter.problem, chosen.get("method", "spdp"))
    space = survey.observation_space
    # Stable-Baselines3's vector envs take a row for each env, whatever the space.
    actions = None if hasattr(env, "env_method") else survey.action_space
    return Binding(adapter, chosen, (space, actions), observation_shape=space.shape)


def _refuse_hold(options: Mapping[str, Any]) -> None:
    hold = validation.whole_number("hold", options.get("hold", 1), minimum=1)
    if hold > 1:
        raise ValueError(
            f"hold is {hold}, but a step of this env's model is one step of the env. "
            f"Give a problem= whose step spans {hold} of them, or leave out hold."
        )


def _adapter_and_defaults(
    survey: Survey, adapter: Adapter | None, options: Mapping[str, Any]
) -> tuple[Adapter, dict[str, Any], str]:
    """And the id of a built-in one. Whoever gives an `adapter` answers for the env's wrappers."""
    if not isinstance(adapter, Adapter | None):
        raise TypeError(
            f"adapter must be an Adapter, not {reprlib.repr(adapter)}. "
            "Give Adapter(problem, to_state=..., to_action=...)."
        )
    # In an env that offers no adapter, `delay` could mean anything.
    offers_one = all(isinstance(each, Adapter) for each in survey.read("adapter"))
    defaults: dict[str, Any] = {"delay": survey.shared("delay") or 0} if offers_one else {}
    if adapter is None and not offers_one:
        env_id = _look_up(survey)
        return _through_wrappers(_built(env_id, {}, survey), survey), defaults, env_id
    if adapter is None:
        adapter = _through_wrappers(survey.shared("adapter"), survey)
        if isinstance(observer := survey.shared("observer"), Observer):
            defaults["observer"] = observer
    return _fitted(adapter, survey, options.get("observer") is not None), defaults, ""


def _look_up(survey: Survey) -> str:
    found = set()
    for member in survey.members:
        if not (known := [_IDS[kind] for kind in member.kinds if kind in _IDS]):
            raise ValueError(
                f"No adapter is known for {member.name}. The built-in ones are for "
                f"{', '.join(_BUILT_IN)}, but not for a subclass that overrides their methods. For "
                'any other env, let it be its own model, with from_env(env, model="env") or '
                f"--model env. Or describe its physics and goal in a Problem: {_WRITE_ONE}."
            )
        found.add(known[0])
    if len(found) > 1:
        raise survey.disagreement("class")
    return found.pop()


def _through_wrappers(adapter: Adapter, survey: Survey) -> Adapter:
    first, *others = (rescalings(member.wrappers) for member in survey.members)
    if any(other != first for other in others):
        raise survey.disagreement("wrappers")
    return rescaled(adapter, first, survey.action_space) if first else adapter


def _with_problem(adapter: Adapter, problem: Problem) -> Adapter:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {reprlib.repr(problem)}.")
    given, wanted = ((each.state_size, each.control_size) for each in (problem, adapter.problem))
    if given != wanted:
        raise ValueError(
            f"problem has (state_size, control_size) = {given}, but the adapter's maps are for "
            f"{wanted}. Match those, or give the problem maps of its own: {_WRITE_ONE}."
        )
    return dataclasses.replace(adapter, problem=problem)


def _fitted(adapter: Adapter, survey: Survey, has_observer: bool) -> Adapter:
    """Check an adapter against the env's spaces. Its maps may keep state, so none is called."""
    problem, observations, actions = adapter.problem, survey.observation_space, survey.action_space
    if not (adapter.to_state or has_observer) and observations.shape != (problem.state_size,):
        raise ValueError(
            f"The adapter's problem has state_size={problem.state_size}, but the env observes "
            f"{observations}. Give the Adapter a to_state that maps one to the other."
        )
    if adapter.to_action is not None:
        checked = partial(_checked_action, adapter.to_action, actions.shape)
        return adapter if actions.shape is None else dataclasses.replace(adapter, to_action=checked)
    if not isinstance(actions, spaces.Box) or actions.shape != (problem.control_size,):
        raise ValueError(
            f"The adapter's problem has control_size={problem.control_size}, but the env's "
            f"actions are {actions}. Give the Adapter a to_action that maps one to the other."
        )
    to_action = box_action(actions.low, actions.high, actions.dtype)
    return dataclasses.replace(adapter, to_action=to_action)


def _checked_action(to_action: Any, shape: tuple[int, ...], control: Array) -> Any:
    action = to_action(control)
    if getattr(action, "shape", None) != shape and np.shape(action) != shape:
        raise ValueError(
            f"to_action returned shape {np.shape(action)}, but the env's actions have shape "
            f"{shape}. Return that shape, for one env."
        )
    return action
