"""The names under which pickles hold our classes and functions, and where each of those lives.

A name never changes. What `fhdp_mpc` exports goes by its own name, and needs no row.
"""

import functools
import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_PACKAGE = "fhdp_mpc"
# After the present place come those that pickles of formats 1 and 2 know it by.
_PLACES: dict[str, list[str]] = {
    "rk4 step": ["fhdp_mpc.problem.integrators:RungeKutta"],
    "implicit step": ["fhdp_mpc.problem.integrators:Radau"],
    "pendulum dynamics": ["fhdp_mpc.models.pendulum:dynamics"],
    "cart-pole dynamics": ["fhdp_mpc.models.cartpole:dynamics"],
    "quadcopter dynamics": ["fhdp_mpc.models.quadcopter:dynamics"],
    "quadcopter hover": ["fhdp_mpc.models.quadcopter:_hover"],
    "MPCLayer": ["fhdp_mpc.learning:MPCLayer"],
    "Robot": ["fhdp_mpc.robots.robot:Robot"],
    "robot motion": ["fhdp_mpc.robots.robot:Motion"],
    "built-in model": ["fhdp_mpc.adapters.registry:_Recipe"],
    "time taken": ["fhdp_mpc.adapters.classic:_time_taken"],
    "Pendulum state": ["fhdp_mpc.adapters.classic:_pendulum_state"],
    "MountainCar state": ["fhdp_mpc.adapters.classic:_car_state"],
    "Acrobot state": ["fhdp_mpc.adapters.classic:_acrobot_state"],
    "LunarLander state": ["fhdp_mpc.adapters.lander:_lander_state"],
    "LunarLander throttles": ["fhdp_mpc.adapters.lander:_lander_throttles"],
    "LunarLander engine": ["fhdp_mpc.adapters.lander:_lander_engine"],
    "LunarLander one engine": ["fhdp_mpc.adapters.lander:_one_at_a_time"],
    "InvertedDoublePendulum state": ["fhdp_mpc.adapters.simulated:_double_pendulum_state"],
    "Reacher state": ["fhdp_mpc.adapters.simulated:_reacher_state"],
    "Pusher state": ["fhdp_mpc.adapters.contact:_pusher_state"],
    "walker state": ["fhdp_mpc.adapters.contact:_walker_state"],
    "true speeds": ["fhdp_mpc.adapters.clipped_speeds:_LastStep"],
    "shown speeds": [
        "fhdp_mpc.storage.migrations:Unclipped",
        "fhdp_mpc.adapters.contact:_Unclipped",
    ],
    "simulator": ["fhdp_mpc.adapters.simulator:Simulator"],
    "treadmill": ["fhdp_mpc.adapters.simulator:Treadmill"],
    "whole state": ["fhdp_mpc.adapters.maps:whole_state"],
    "clipped action": ["fhdp_mpc.adapters.maps:_clipped"],
    "nearest action": ["fhdp_mpc.adapters.maps:nearest_action"],
    "checked action": ["fhdp_mpc.adapters.registry:_checked_action"],
    "rescaled state": ["fhdp_mpc.adapters.wrappers:_state_through"],
    "rescaled action": ["fhdp_mpc.adapters.wrappers:_action_through"],
    "two maps": ["fhdp_mpc.adapters.wrappers:_then"],
    "Comparisons": ["fhdp_mpc.evaluation.comparison:Comparisons"],
    "Failure": [
        "fhdp_mpc.evaluation.tables.standings:Failure",
        "fhdp_mpc.evaluation.players:Failure",
    ],
    "Summary": [
        "fhdp_mpc.evaluation.tables.statistics:Summary",
        "fhdp_mpc.evaluation.statistics:Summary",
    ],
    "ProblemEnv": ["fhdp_envs.problem_env:ProblemEnv"],
    "SafetyFilter": ["fhdp_envs.safety:SafetyFilter"],
    "observation encoding": ["fhdp_envs.encodings:ObservationEncoding"],
    "action encoding": ["fhdp_envs.encodings:ActionEncoding"],
    "selected states": ["fhdp_envs.sensors:Selection"],
    "pendulum env": ["fhdp_envs.tasks:PendulumEnv"],
    "cart-pole env": ["fhdp_envs.tasks:CartPoleEnv"],
    "quadcopter env": ["fhdp_envs.tasks:QuadcopterEnv"],
    "uniform start": ["fhdp_envs.tasks:_uniform"],
    "pendulum at goal": ["fhdp_envs.tasks:_pendulum_at_goal"],
    "cart-pole at goal": ["fhdp_envs.tasks:_cartpole_at_goal"],
    "cart-pole off the rail": ["fhdp_envs.tasks:_off_the_rail"],
    "quadcopter at goal": ["fhdp_envs.tasks:_quadcopter_at_goal"],
    "quadcopter tipped or lost": ["fhdp_envs.tasks:_tipped_or_lost"],
}
_NAMES = {place: name for name, places in _PLACES.items() for place in places}


def name_of(thing: Any) -> str | None:
    """The name of a class or a function, if it is ours and has one."""
    module, own = str(getattr(thing, "__module__", "")), getattr(thing, "__qualname__", "")
    package = sys.modules[_PACKAGE]
    if module.startswith(f"{_PACKAGE}.") and own in package.__all__:
        return own
    return _NAMES.get(f"{module}:{own}")


def named(name: str) -> Any:
    if name not in [*_PLACES, *sys.modules[_PACKAGE].__all__]:
        raise ValueError(
            f"This pickle holds a {name}, which is from a later release. Upgrade fhdp-mpc."
        )
    module, own = _PLACES.get(name, [f"{_PACKAGE}:{name}"])[0].split(":")
    return getattr(import_module(module), own)


def once_at(module: str, path: str) -> Any:
    """What a pickle of format 1 or 2 means by that place. None if no row has it."""
    first, *rest = path.split(".")
    name = _NAMES.get(f"{module}:{first}")
    return name and functools.reduce(getattr, rest, named(name))


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if found := once_at(self.__name__, name):
            return found
        raise AttributeError(name)


def stand_in_for(*modules: str) -> None:
    """For modules that are gone, but that `pickle.load` itself imports to read an old file."""
    sys.modules.update({module: _FormerModule(module) for module in modules})
