"""Finds the adapter for an env."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.problem.problem import Problem


@dataclass(frozen=True)
class Binding:
    """What an agent needs to play an env. `options` are defaults for `MPCAgent`."""

    adapter: Adapter
    options: dict[str, Any]
    observation_axes: int


def adapter_for(env: Any) -> Adapter:
    return bind(env).adapter


def bind(env: Any, *, adapter: Adapter | None = None, problem: Problem | None = None) -> Binding:
    adapter = adapter or getattr(env.unwrapped, "adapter", None)
    if adapter is None:
        raise ValueError(f"No adapter is known for {env}. Pass adapter=Adapter(problem, ...).")
    if problem is not None:
        adapter = dataclasses.replace(adapter, problem=problem)
    options = {"delay": getattr(env.unwrapped, "delay", 0)}
    return Binding(adapter, options, len(env.observation_space.shape))
