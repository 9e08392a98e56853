"""A MuJoCo model as a black box that takes batches. This module needs the `mujoco` extra."""

import copy
import threading
from typing import Any

import mujoco
import numpy as np
from mujoco.rollout import Rollout

from fhdp_mpc.adapters.physics_state import PhysicsState
from fhdp_mpc.problem.validation import Array


class Simulator:
    """One env step from each row of a `PhysicsState`, on a copy of the env's model."""

    def __init__(self, model: Any, frame_skip: int) -> None:
        self.model, self.frame_skip = copy.copy(model), frame_skip
        # The solver keeps to the limits itself. Sigma points beyond them must see no kink.
        self.model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL)
        self.state = PhysicsState(self.model)
        # Copies of an agent share their problem, so each thread needs scratch space of its own.
        self._scratch = threading.local()

    def __call__(self, states: Array, controls: Array) -> Array:
        results = np.full(states.shape, np.nan)
        tame = self.state.is_tame(np.hstack([states, controls]))
        if tame.any():
            results[tame] = self._simulate(states[tame], controls[tame])
        return results

    def _simulate(self, states: Array, controls: Array) -> Array:
        scratch, count, frames = self._scratch, len(states), self.frame_skip
        if not hasattr(scratch, "data"):
            scratch.engine, scratch.data = Rollout(), mujoco.MjData(self.model)
        starts = self.state.to_full(states)
        paths = np.empty((count, frames, starts.shape[1]))
        scratch.engine.rollout(
            [self.model] * count,
            [scratch.data],
            starts,
            np.repeat(controls[:, np.newaxis], frames, axis=1),
            nstep=frames,
            state=paths,
            skip_checks=True,
        )
        return self.state.from_full(paths[:, -1])

    def body_position(self, name: str, qpos: Array) -> Array:
        data = mujoco.MjData(self.model)
        data.qpos[:] = qpos
        mujoco.mj_kinematics(self.model, data)
        return np.array(data.body(name).xpos)

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulator, (self.model, self.frame_skip)
