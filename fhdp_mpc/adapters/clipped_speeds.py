"""Recovers the speeds that some MuJoCo envs clip in their observations."""

import dataclasses
from typing import Any

import numpy as np

from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.storage.pickles import Stored

_CLIP = 10.0


def with_true_speeds(adapter: Adapter, simulator: Any) -> Adapter:
    """`simulator` takes one step of the env itself from the adapter's state, (qpos, qvel)."""
    memory = _LastStep(adapter.to_state, adapter.to_action, simulator)
    return dataclasses.replace(adapter, to_state=memory.to_state, to_action=memory.to_action)


class _LastStep(Stored):
    """An adapter's maps, which remember the last step and simulate it if a speed is clipped.

    No env is read, so they serve any copy of it. A batch gives all its states and then takes all
    its actions, and an observation belongs to the row whose step ends nearest to it.
    """

    def __init__(self, observed: Any, acted: Any, simulator: Any) -> None:
        self._observed, self._acted, self._simulator = observed, acted, simulator
        self._states: list[Array] = []
        self._actions: list[Array] = []
        self._steps: list[tuple[Array, Array]] = []
        self._ends: Array | None = None

    def to_state(self, observation: Any) -> Array:
        state = self._observed(observation)
        if self._actions:
            self._steps = list(zip(self._states[::-1], self._actions[::-1], strict=False))
            self._states, self._actions, self._ends = [], [], None
        model = self._simulator.model
        speeds = np.arange(model.nq, model.nq + model.nv)
        clipped = speeds[np.abs(state[speeds]) == _CLIP]
        if clipped.size and self._steps:
            if self._ends is None:
                self._ends = self._simulator(*map(np.array, zip(*self._steps, strict=True)))
            misses = np.abs(self._ends[:, speeds].clip(-_CLIP, _CLIP) - state[speeds]).sum(axis=1)
            end = self._ends[np.nan_to_num(misses, nan=np.inf).argmin()]
            signs = np.sign(state[clipped])
            state[clipped] = signs * np.fmax(signs * end[clipped], _CLIP)
        self._states.append(state.copy())
        return state

    def to_action(self, control: Array) -> Any:
        action = self._acted(control)
        self._actions.append(np.array(action, float))
        return action

    def _other_attributes(self) -> dict[str, Any]:
        return self._attributes_but("_observed", "_acted", "_simulator")
