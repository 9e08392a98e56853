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
    perturb. They are taken out here, and put back as a simulation at rest has them. Those of
    sensors never move a body, and are left out.
    """

    def __init__(self, model: Any) -> None:
        self._model = model
        self._rest = self._full(mujoco.MjData(model))
        start = 1 + model.nq + model.nv + model.na  # the time comes first
        stop = start + getattr(model, "nhistory", 0)
        self._plain = np.r_[1:start, stop : len(self._rest)]
        self._rings: list[tuple[int, Any]] = []  # where each has its cursor, and its samples
        if stop > start:
            for address, (count, *_) in zip(
                model.actuator_historyadr, model.actuator_history, strict=True
            ):
                first = start + address + _RING_HEADER  # of its time stamps, which samples follow
                if count > 0:
                    self._rings.append((first - 1, first + count + np.arange(count)))
        self._columns = np.concatenate([self._plain, *(ring for _, ring in self._rings)])
        self.size = len(self._columns)

    def to_full(self, states: Array) -> Array:
        """Rows of MuJoCo's own FULLPHYSICS state."""
        full = np.tile(self._rest, (len(states), 1))
        full[:, self._columns] = states
        return full

    def from_full(self, full: Array) -> Array:
        parts = [full[:, self._plain]]
        for cursor, samples in self._rings:
            order = (full[:, [cursor]].astype(int) + 1 + np.arange(len(samples))) % len(samples)
            parts.append(np.take_along_axis(full, samples[order], axis=1))
        return np.hstack(parts)

    def read(self, data: Any) -> Array:
        return self.from_full(self._full(data)[np.newaxis])[0]

    def is_tame(self, rows: Array) -> Any:
        """Which rows, each starting with qpos and qvel, are safe to simulate."""
        speeds = rows[:, self._model.nq :][:, : self._model.nv]
        is_slow = np.abs(speeds).max(axis=1, initial=0) < _LARGEST_SPEED
        return is_slow & (np.abs(rows).max(axis=1) < _LARGEST_SPEED**2)

    def _full(self, data: Any) -> Array:
        full = np.empty(mujoco.mj_stateSize(self._model, _FULL))
        mujoco.mj_getState(self._model, data, full, _FULL)
        return full
