"""Puts compiled rigid-body dynamics in the place of a MuJoCo simulator, where they are the same."""

from typing import Any

import numpy as np

from fhdp_mpc.problem.integrators import rk4
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.robots.robot import Robot

_TRIALS = 3
_SPREAD = 0.03  # about the pose at rest, so that no joint meets its limit
_AGREEMENT = 1e-9


def compiled_problem(simulator: Any, **task: Any) -> Problem | None:
    """A problem on the simulator's robot, with its limits as bounds. None if they differ."""
    import mujoco

    model = simulator.model
    can_collide = model.npair or (model.geom_contype[:, np.newaxis] & model.geom_conaffinity).any()
    if can_collide or simulator.state.size != model.nq + model.nv:
        return None
    try:
        robot = Robot.load(model)
    except ValueError:
        return None
    is_rk4 = model.opt.integrator == mujoco.mjtIntegrator.mjINT_RK4
    problem = robot.problem(
        dt=simulator.dt,
        integrator=rk4 if is_rk4 else None,
        substeps=simulator.frame_skip,
        control_bounds=tuple(model.actuator_ctrlrange.T),
        control_guess=None,
        **task,
    )
    random = np.random.default_rng(0)
    points = _SPREAD * random.uniform(-1, 1, (_TRIALS, problem.state_size + robot.nu))
    points[:, : robot.nq] += robot.q0
    states, controls = np.hsplit(points, [problem.state_size])
    ours = list(map(problem.step, states, controls))
    is_same = np.allclose(ours, simulator(states, controls), rtol=0, atol=_AGREEMENT)
    return problem if is_same else None
