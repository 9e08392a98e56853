"""A robot's kinematics and dynamics, against MuJoCo's."""

import copy
import pickle

import numpy as np
import pytest

mujoco = pytest.importorskip("mujoco")

from fhdp_mpc import QuadraticCost, rk4  # noqa: E402
from fhdp_mpc.robots import Robot  # noqa: E402
from tests.robots.random_trees import random_data, random_model  # noqa: E402


def posed(robot, dt, **arguments):
    return robot.problem(dt=dt, horizon=5, cost=lambda x, u: u @ u, **arguments)


def state_of(data):
    return np.r_[data.qpos, data.qvel]


def assert_close(actual, expected, tolerance=1e-9):
    assert np.abs(actual - expected).max() <= tolerance * max(1, np.abs(expected).max() / 100)


@pytest.mark.parametrize("seed", range(40))
def test_accelerations_and_frames_equal_mujocos(seed):
    model = random_model(seed)
    robot, data = Robot.load(model), random_data(model, seed)
    assert_close(robot.acceleration(data.qpos, data.qvel, data.ctrl), data.qacc)
    for frame in (data.body("body3"), data.site("site5")):
        assert_close(robot.position(data.qpos, frame.name), frame.xpos, 1e-12)
        assert_close(robot.rotation(data.qpos, frame.name).ravel(), frame.xmat, 1e-12)
    data.qvel = 0
    mujoco.mj_forward(model, data)
    assert_close(robot.gravity(data.qpos), data.qfrc_bias - data.qfrc_gravcomp)


def test_the_random_trees_have_every_kind_of_joint():
    assert {kind for seed in range(6) for kind in random_model(seed).jnt_type} == {0, 1, 2, 3}


@pytest.mark.parametrize("seed", range(10))
def test_the_step_is_mujocos_euler_step(seed):
    model = random_model(seed, servos=False, options='timestep="0.005"')
    data = random_data(model, seed)
    following = posed(Robot.load(model), 0.005).step(state_of(data), data.ctrl)
    mujoco.mj_step(model, data)
    assert_close(following, state_of(data))


@pytest.mark.parametrize("seed", range(4))
def test_rk4_follows_a_fine_simulation(seed):
    model = random_model(seed, servos=False, options='timestep="1e-5" integrator="RK4"')
    data = random_data(model, seed)
    following = posed(Robot.load(model), 1e-4, integrator=rk4).step(state_of(data), data.ctrl)
    mujoco.mj_step(model, data, 10)
    assert_close(following, state_of(data), 1e-8)


@pytest.mark.parametrize("seed", range(10))
def test_locked_joints_are_a_block_of_the_mass_matrix(seed):
    model = random_model(seed, servos=False)
    data, locked = random_data(model, seed), range(1, model.njnt, 2)
    moves, has_moved = ~np.isin(model.dof_jntid, locked), np.ones(model.nq, bool)
    for joint in locked:
        has_moved[model.jnt_qposadr[joint] :][: len(data.joint(joint).qpos)] = False
    data.qvel[~moves], data.ctrl = 0, 0
    mujoco.mj_forward(model, data)
    columns = np.zeros((model.nv, model.nv))
    for column, unit in zip(columns, np.eye(model.nv), strict=True):
        mujoco.mj_mulM(model, data, column, unit)
    expected = np.linalg.solve(columns[moves][:, moves], data.qfrc_smooth[moves])
    robot = Robot.load(model, locked={f"joint{each}": data.joint(each).qpos for each in locked})
    actual = robot.acceleration(data.qpos[has_moved], data.qvel[moves], np.zeros(robot.nu))
    assert_close(actual, expected)


def test_a_mass_as_a_parameter_is_that_of_a_heavier_model():
    model = random_model(3, servos=False, options='timestep="0.005"')
    heavier = copy.copy(model)
    heavier.body("body4").mass *= 1.7
    heavier.body("body4").inertia *= 1.7
    data = random_data(heavier, 0)
    problem = posed(Robot.load(model), 0.005, masses=["body4"])
    assert problem.parameters["body4_mass"] == model.body("body4").mass[0]
    problem = problem.replace(parameters={"body4_mass": heavier.body("body4").mass[0]})
    following = problem.step(state_of(data), data.ctrl)
    mujoco.mj_step(heavier, data)
    assert_close(following, state_of(data))


def chain(joint="", actuator="", option=""):
    """Three links in a vertical plane, each lighter than the last."""
    bodies = "".join(
        f'<body pos="{0.3 * bool(index)} 0 0"><joint name="j{index}" axis="0 1 0" {joint}/>'
        f'<geom type="capsule" fromto="0 0 0 .3 0 0" size=".02" mass="{mass}" contype="0"/>'
        for index, mass in enumerate((4, 1.5, 0.3))
    )
    actuators = "".join(actuator.replace("JOINT", f'joint="j{index}"') for index in range(3))
    return mujoco.MjModel.from_xml_string(
        f'<mujoco><option timestep="1e-4" integrator="implicitfast" {option}/><worldbody>{bodies}'
        f"{'</body>' * 3}</worldbody><actuator>{actuators}</actuator></mujoco>"
    )


def largest_gap(model, control, steps):
    """In position, between steps of 20 ms and MuJoCo's of 0.1 ms."""
    problem, data, gaps = posed(Robot.load(model), 0.02), mujoco.MjData(model), []
    state, data.ctrl = state_of(data), control[: model.nu]
    for _ in range(steps):
        state = problem.step(state, control)
        mujoco.mj_step(model, data, 200)
        gaps.append(np.abs(state[:3] - data.qpos).max())
    return max(gaps), gaps[-1]


@pytest.mark.parametrize(
    ("joint", "actuator", "most", "last"),
    [
        ("", '<position JOINT kp="4500" kv="450"/>', 0.03, 1e-4),
        ("", '<position JOINT kp="4500" kv="450" forcerange="-40 40"/>', 0.06, 1e-4),
        ("", '<velocity JOINT kv="500"/>', 0.01, 0.01),
        ('actuatorfrcrange="-40 40"', '<velocity JOINT kv="500" gear="2"/>', 0.01, 0.01),
        ('stiffness="3000" damping="20"', "<motor JOINT/>", 0.003, 1e-6),
    ],
)
def test_stiff_servos_and_springs_step_stably_at_20_ms(joint, actuator, most, last):
    worst, settled = largest_gap(chain(joint, actuator), np.array([0.5, -0.4, 0.6]), 60)
    assert worst < most
    assert settled < last


def test_an_undamped_stiff_spring_does_not_blow_up():
    problem, state = posed(Robot.load(chain('stiffness="3000"')), 0.02), np.full(6, 0.1)
    for _ in range(50):
        state = problem.step(state, np.zeros(3))
    assert np.abs(state).max() < 0.1


def test_dry_friction_is_mujocos_while_it_slips_and_stops_with_no_chatter():
    model = chain('frictionloss="0.3"', option='gravity="0 0 0"')
    robot, data = Robot.load(model), mujoco.MjData(model)
    data.qvel = [3, -4, 5]
    mujoco.mj_forward(model, data)
    assert robot.acceleration(data.qpos, data.qvel, np.zeros(3)) == pytest.approx(data.qacc, 1e-4)
    problem, state = posed(robot, 0.02), np.array([0, 0, 0, 0.05, -0.1, 0.2])
    for _ in range(30):
        state = problem.step(state, np.zeros(3))
    assert np.abs(state[3:]).max() < 1e-6


@pytest.mark.parametrize(
    ("joint", "actuator"),
    [
        ('actuatorfrcrange="-1 2"', '<position JOINT kp="9" gear="2"/><velocity JOINT gear="-3"/>'),
        ("", '<general JOINT gainprm="3" biastype="affine" biasprm="1 -2 -.5"/>'),
    ],
)
def test_actuators_that_share_a_limit_or_have_an_offset(joint, actuator):
    model = chain(joint, actuator)
    for seed in range(5):
        data = random_data(model, seed)
        assert_close(Robot.load(model).acceleration(data.qpos, data.qvel, data.ctrl), data.qacc)


@pytest.mark.skipif(not hasattr(mujoco.MjModel, "actuator_armature"), reason="an older MuJoCo")
def test_an_actuators_own_armature_and_damping():
    model = chain("", '<motor JOINT gear="3" armature="0.1" damping="0.2"/>')
    data = random_data(model, 0)
    assert_close(Robot.load(model).acceleration(data.qpos, data.qvel, data.ctrl), data.qacc)


@pytest.mark.parametrize("actuator", ["", '<motor JOINT gear="7"/>', '<position JOINT kp="50"/>'])
def test_the_first_guess_holds_the_start(actuator):
    robot, q = Robot.load(chain('stiffness="2"', actuator)), np.array([0.3, -0.8, 0.5])
    assert robot.acceleration(q, np.zeros(3), robot.holding_control(q)) == pytest.approx(
        0, abs=1e-7
    )


def test_a_pickled_robot_holds_nothing_of_mujocos():
    model = random_model(1)
    robot, data = Robot.load(model), random_data(model, 0)
    saved = pickle.dumps(robot)
    assert b"mujoco" not in saved
    assert_close(pickle.loads(saved).acceleration(data.qpos, data.qvel, data.ctrl), data.qacc)
    goal = np.r_[robot.q0, np.zeros(robot.nv)]
    problem = robot.problem(dt=0.01, horizon=3, cost=QuadraticCost(goal=goal))
    twin = pickle.loads(pickle.dumps(problem))
    assert (twin.step(state_of(data), data.ctrl) == problem.step(state_of(data), data.ctrl)).all()
