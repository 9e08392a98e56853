"""A MuJoCo model as a black box that takes batches. This module needs the `mujoco` extra."""

import copy
import os
import threading
from typing import Any

import mujoco
import numpy as np
from mujoco.rollout import Rollout

from fhdp_mpc.adapters.cores import simulator_threads
from fhdp_mpc.adapters.physics_state import PhysicsState
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array


class Simulator:
    """One env step from each row of a `PhysicsState`, on a copy of the env's model.

    Args:
        is_parallel: Share each batch among threads. Every row starts afresh, so the result
            is the same on any number.
    """

    def __init__(self, model: Any, frame_skip: int, is_parallel: bool = False) -> None:
        self.model, self.frame_skip, self.is_parallel = copy.copy(model), frame_skip, is_parallel
        # The solver keeps to the limits itself. Sigma points beyond them must see no kink.
        self.model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL)
        self.state, self.dt = PhysicsState(self.model), frame_skip * model.opt.timestep
        # Copies of an agent share their problem, so each thread needs scratch space of its own.
        self._scratch = threading.local()

    def __call__(self, states: Array, controls: Array) -> Array:
        results = np.full(states.shape, np.nan)
        tame = self.state.is_tame(np.hstack([states, controls]))
        if tame.any():
            results[tame] = self._simulate(states[tame], controls[tame])
        return results

    def _simulate(self, states: Array, controls: Array) -> Array:
        count, frames = len(states), self.frame_skip
        engine, data = self._engine(self.is_parallel and count > 1)
        starts = self.state.to_full(states)
        paths = np.empty((count, frames, starts.shape[1]))
        engine.rollout(
            [self.model] * count,
            data,
            starts,
            np.repeat(controls[:, np.newaxis], frames, axis=1),
            nstep=frames,
            state=paths,
            skip_checks=True,
        )
        results = self.state.from_full(paths[:, -1])
        # A simulation that blows up is reset, which only its clock shows.
        results[paths[:, -1, 0] < (frames - 0.5) * self.model.opt.timestep] = np.nan
        return results

    def _engine(self, is_parallel: bool) -> tuple[Any, list[Any]]:
        engines, key = vars(self._scratch), f"{os.getpid()} {is_parallel}"  # a fork has no threads
        if key not in engines:
            threads = simulator_threads() if is_parallel else 1
            data = [mujoco.MjData(self.model) for _ in range(threads)]
            engines[key] = Rollout(nthread=threads if threads > 1 else 0), data
        return engines[key]

    def problem(self, **task: Any) -> Problem:
        return Problem(
            dynamics=self,
            vectorized=True,
            state_size=self.state.size,
            control_size=self.model.nu,
            control_bounds=tuple(self.model.actuator_ctrlrange.T),
            dt=self.dt,
            **task,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulator, (self.model, self.frame_skip, self.is_parallel)


class Treadmill(Simulator):
    """For a walker on level ground, where its place changes nothing.

    Each step starts at the origin. The first `axes` entries of the state, which would be that
    place, hold the mean velocity over the step instead.
    """

    def __init__(self, model: Any, frame_skip: int, axes: int) -> None:
        super().__init__(model, frame_skip, is_parallel=True)
        self.axes = axes

    def __call__(self, states: Array, controls: Array) -> Array:
        starts = states.copy()
        starts[:, : self.axes] = 0
        results = super().__call__(starts, controls)
        results[:, : self.axes] /= self.dt
        return results

    def __reduce__(self) -> tuple[Any, ...]:
        return Treadmill, (self.model, self.frame_skip, self.axes)
