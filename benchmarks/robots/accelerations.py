"""Compare our accelerations with Pinocchio's, on robots of example-robot-data."""

import numpy as np
import pinocchio

from benchmarks.robots import panda
from benchmarks.robots.peer import locked
from benchmarks.tables import markdown
from fhdp_mpc.robots import Robot
from fhdp_mpc.robots.dynamics import SLIP_SPEED

# By file: the joints to lock, and whether it floats.
ROBOTS = {
    "panda.urdf": (panda.FINGERS, False),
    "ur5_robot.urdf": ([], False),
    "kinova.urdf": ([], False),
    "xarm7.urdf": ([], False),
    "talos_left_arm.urdf": ([], False),
    "solo12.urdf": ([], True),
    "go1.urdf": ([], True),
    "talos_reduced.urdf": ([], True),
}
POINTS = 20


def errors(name: str, held: list[str], floats: bool) -> tuple[Robot, float, float]:
    """The largest difference over seeded states, and the largest acceleration."""
    path, random = str(panda.urdf(name)), np.random.default_rng(0)
    robot = Robot.load(path, locked=held, floating=floats)
    root = [pinocchio.JointModelFreeFlyer()] * floats
    model = locked(pinocchio.buildModelFromUrdf(path, *root), held)
    joints = [model.joints[model.getJointId(each)] for each in robot.control_names]
    base, dofs = 6 * floats, [*range(6 * floats), *(joint.idx_v for joint in joints)]
    worst = largest = 0.0
    for _ in range(POINTS):
        q, v, u = (random.uniform(-1, 1, size) for size in (robot.nq, robot.nv, robot.nu))
        pose, speeds, forces = pinocchio.neutral(model), np.zeros(model.nv), np.zeros(model.nv)
        speeds[dofs], forces[dofs[base:]] = v, u
        for joint, angle in zip(joints, q[7 * floats :], strict=True):
            is_circle = joint.nq == 2
            pose[joint.idx_q :][: joint.nq] = [np.cos(angle), np.sin(angle)] if is_circle else angle
        if floats:  # its quaternion ends in the scalar, and its base's velocity is in the base
            pose[:7] = np.r_[q[:3], np.roll(q[3:7], -1) / np.linalg.norm(q[3:7])]
            turn = pinocchio.Quaternion(pose[3:7]).matrix()
            speeds[:3] = turn.T @ v[:3]
        # Its algorithm leaves out the damping and the friction that it has read.
        forces -= model.damping * speeds + model.friction * speeds / np.hypot(speeds, SLIP_SPEED)
        theirs = pinocchio.aba(model, model.createData(), pose, speeds, forces)[dofs]
        if floats:
            theirs[:3] = turn @ (theirs[:3] + np.cross(speeds[3:6], speeds[:3]))
        worst = max(worst, np.abs(robot.acceleration(q, v, u) - theirs).max())
        largest = max(largest, np.abs(theirs).max())
    return robot, worst, largest


def main() -> None:
    rows = []
    for name, options in ROBOTS.items():
        robot, worst, largest = errors(name, *options)
        label = name + ", floating" * options[1]
        rows.append([label, str(robot.nv), f"{largest:.0f}", f"{worst:.0e}"])
    print(markdown(["robot", "speeds", "largest acceleration", "largest difference"], rows))


if __name__ == "__main__":
    main()
