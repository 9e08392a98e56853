"""All that a MuJoCo simulation evolves, as one smooth vector. This module needs `mujoco`."""

from typing import Any

import mujoco
import numpy as np

from fhdp_mpc.problem.validation import Array

_FULL = int(mujoco.mjtState.mjSTATE_FULLPHYSICS)
# MuJoCo answers a simulation that blows up by printing, and by writing a log file.
_LARGEST_SPEED = 100.0
_RING_HEADER = 2  # a slot that is MuJoCo's own, and the index of the newest sample


class PhysicsState:
    """qpos, qvel, act and what plugins hold; then the samples that delays hold, oldest first.

    MuJoCo keeps those samples in rings, with a cursor and time stamps that a solver must not
    perturb. They are taken out here, and put back as a simulation at rest has them.

    Args:
        sensors: Whether the delays of sensors count, which never move a body.
    """

    def __init__(self, model: Any, *, sensors: bool = False) -> None:
        self._model = model
        self._rest = self._full(mujoco.MjData(model))
        start = 1 + model.nq + model.nv + model.na  # the time comes first
        stop = start + getattr(model, "nhistory", 0)
        self._plain = np.r_[1:start, stop : len(self._rest)]
        self._rings: list[tuple[int, Any]] = []  # where each has its cursor, and its samples
        self._stamps = [0]
        rings = _rings(model)
        for index, (address, count, kind) in enumerate(rings):
            end = start + rings[index + 1][0] if index + 1 < len(rings) else stop
            first = start + address + _RING_HEADER
            self._stamps += range(first, first + count)
            if sensors or kind == "actuator":
                self._rings.append((first - 1, np.arange(first + count, end).reshape(count, -1)))
        self._columns = np.concatenate([self._plain, *(ring.ravel() for _, ring in self._rings)])
        self.size = len(self._columns)

    def to_full(self, states: Array, time: float = 0.0) -> Array:
        """Rows of MuJoCo's own FULLPHYSICS state."""
        full = np.tile(self._rest, (len(states), 1))
        full[:, self._columns] = states
        full[:, self._stamps] += time
        return full

    def from_full(self, full: Array) -> Array:
        parts = [full[:, self._plain]]
        for cursor, samples in self._rings:
            order = (full[:, [cursor]].astype(int) + 1 + np.arange(len(samples))) % len(samples)
            parts.append(np.take_along_axis(full, samples[order].reshape(len(full), -1), axis=1))
        return np.hstack(parts)

    def read(self, data: Any) -> Array:
        return self.from_full(self._full(data)[np.newaxis])[0]

    def write(self, data: Any, state: Array, time: float) -> None:
        mujoco.mj_setState(self._model, data, self.to_full(state[np.newaxis], time)[0], _FULL)

    def is_tame(self, rows: Array) -> Any:
        """Which rows, each starting with qpos and qvel, are safe to simulate."""
        speeds = rows[:, self._model.nq :][:, : self._model.nv]
        is_slow = np.abs(speeds).max(axis=1, initial=0) < _LARGEST_SPEED
        return is_slow & (np.abs(rows).max(axis=1) < _LARGEST_SPEED**2)

    def _full(self, data: Any) -> Array:
        full = np.empty(mujoco.mj_stateSize(self._model, _FULL))
        mujoco.mj_getState(self._model, data, full, _FULL)
        return full


def _rings(model: Any) -> list[tuple[int, int, str]]:
    """Each ring's address, its number of samples and its owner's kind."""
    kinds = ("actuator", "sensor") if getattr(model, "nhistory", 0) else ()
    return sorted(
        (int(address), int(count), kind)
        for kind in kinds
        for address, (count, *_) in zip(
            getattr(model, f"{kind}_historyadr"), getattr(model, f"{kind}_history"), strict=True
        )
        if count > 0
    )
