"""What is read from a file, and what is refused."""

import numpy as np
import pytest

from fhdp_mpc.robots import Robot
from tests.robots.files import URDF, add_mesh, urdf_in

mujoco = pytest.importorskip("mujoco")


def posed(robot, **arguments):
    return robot.problem(dt=0.02, horizon=5, cost=lambda x, u: u @ u, **arguments)


def two_link_acceleration(q, v, u, payload=0.0):
    """The textbook's planar arm, with the numbers of the URDF."""
    mass, moment = 0.5 + payload, 0.5 * 0.15 + payload * 0.3
    outer = 0.004 + 0.5 * 0.15**2 + payload * 0.3**2
    inner, coupling = 0.02 + 1.5 * 0.2**2 + mass * 0.4**2, 0.4 * moment
    cos, sin = np.cos(q[1]), np.sin(q[1])
    across = outer + coupling * cos
    matrix = [[inner + outer + 2 * coupling * cos, across], [across, outer]]
    bias = coupling * sin * np.array([-2 * v[0] * v[1] - v[1] ** 2, v[0] ** 2])
    bias += 9.81 * moment * np.cos(q[0] + q[1])
    bias[0] += 9.81 * (1.5 * 0.2 + mass * 0.4) * np.cos(q[0]) + 0.1 * v[0]
    return np.linalg.solve(matrix, u - bias)


POINT = np.array([[0.4, -0.9], [1.3, 0.7], [2.0, -0.5]])


@pytest.mark.parametrize("mesh", [None, "whole", "broken"])
def test_a_urdf_is_the_textbooks_arm_whatever_becomes_of_its_meshes(mesh, tmp_path):
    if mesh:
        add_mesh(tmp_path, *["v 0 0"] * (mesh == "broken"))
    robot = Robot.load(urdf_in(tmp_path))
    assert robot.acceleration(*POINT) == pytest.approx(two_link_acceleration(*POINT), abs=1e-10)
    assert robot.position([0, np.pi / 2], "tip") == pytest.approx([0.4, 0, 0.8])
    assert ("mesh" in [shape.kind for shape in robot._description.shapes]) == (mesh == "whole")


def test_a_frame_with_no_mass_carries_a_payload(tmp_path):
    loaded = Robot.load(urdf_in(tmp_path)).acceleration(*POINT, masses={"tip": 0.8})
    assert loaded == pytest.approx(two_link_acceleration(*POINT, 0.8), abs=1e-10)


@pytest.mark.parametrize(
    "saved",
    [
        URDF.encode("utf-8-sig"),
        URDF.encode("utf-16"),
        f"\n  {URDF}".replace("\n", "\r\n").encode(),
        URDF.replace('"1.0"', '"1.0" encoding="ISO-8859-1"')
        .replace("finger", "é")
        .encode("latin1"),
        URDF.replace('<robot name="finger">', '<robot xmlns="http://www.ros.org">').encode(),
    ],
)
def test_a_urdf_as_editors_save_it(saved, tmp_path):
    (tmp_path / "ä b.URDF").write_bytes(saved)
    robot = Robot.load(str(tmp_path / "ä b.URDF"))
    assert robot.acceleration(*POINT) == pytest.approx(two_link_acceleration(*POINT), abs=1e-10)


def test_a_made_up_inertia_on_a_fixed_link_is_taken_as_it_is(tmp_path):
    inertia = '<inertia ixx="0" ixy="0" ixz="0" iyy="1e-12" iyz="0" izz="0"/>'
    dummy = f'<link name="tip"><inertial><mass value="0.8"/>{inertia}</inertial>'
    robot = Robot.load(urdf_in(tmp_path, '<link name="tip">', dummy))
    assert robot.acceleration(*POINT) == pytest.approx(two_link_acceleration(*POINT, 0.8))


def test_the_problem_has_the_files_limits_unless_they_are_overridden(tmp_path):
    robot, inf = Robot.load(urdf_in(tmp_path)), np.inf
    problem = posed(robot)
    assert np.array(problem.control_bounds).tolist() == [[-30, -10], [30, 10]]
    assert np.array(problem.state_bounds).tolist() == [[-inf, -2, -inf, -3], [inf, 2.5, inf, 3]]
    assert problem.dt == 0.02 and robot.control_names == ("shoulder", "elbow")
    assert np.isinf(posed(robot, state_bounds=None).state_bounds).all()


def test_a_floating_base_falls_freely_and_has_no_controls(tmp_path):
    robot = Robot.load(urdf_in(tmp_path), floating=True)
    assert (robot.nq, robot.nv, robot.nu, posed(robot).quaternions) == (9, 8, 2, (3,))
    q = np.r_[1, 2, 3, 0.5, 0.5, 0.5, 0.5, POINT[0]]
    assert robot.acceleration(q, np.zeros(8), [0, 0]) == pytest.approx(-9.81 * np.eye(8)[2])
    assert robot.gravity(q)[:3] == pytest.approx([0, 0, 4 * 9.81])
    assert robot.position(q, "upper") == pytest.approx([1.5, 2, 3])


def model_with(body='<joint name="j"/>', rest="", joint=""):
    return mujoco.MjModel.from_xml_string(
        f'<mujoco><worldbody><site name="s0"/><body name="b"><joint name="a" {joint}/>'
        f'<geom size=".1" pos=".2 0 0"/><site name="s1" pos="1 0 0"/><body name="c" pos="1 0 0">'
        f'{body}<geom size=".1"/></body></body></worldbody>{rest}'
        "</mujoco>"
    )


def test_a_motors_force_limits_bound_its_control():
    motors = '<motor joint="a" gear="-2" ctrlrange="-9 9"/><motor joint="j" forcerange="-1 3"/>'
    model = model_with(rest=f"<actuator>{motors}</actuator>", joint='actuatorfrcrange="-4 30"')
    assert np.array(posed(Robot.load(model)).control_bounds).tolist() == [[-9, -1], [2, 3]]


def test_a_ball_joints_range_is_a_constraint_after_the_users():
    robot = Robot.load(model_with('<joint type="ball" range="0 60"/>'))
    own, cone = posed(robot, constraints=lambda x, u: x[0]).constraints
    turned = [np.r_[0, np.cos(half), np.sin(half), 0, 0] for half in np.radians([29, 30, 31, 209])]
    assert np.sign(np.round([cone(q, None)[0] for q in turned], 12)).tolist() == [-1, 0, 1, -1]
    assert own([3], None) == 3


SPATIAL = '<tendon><spatial name="t" {}><site site="s0"/><site site="s1"/></spatial></tendon>'


@pytest.mark.parametrize(
    ("rest", "named"),
    [
        ('<option density="1.2"/>', "fluid"),
        ('<equality><joint joint1="a" joint2="j"/></equality>', r"add \['a', 'j'\] to locked="),
        ('<equality><connect name="pin" body1="c" anchor="0 0 0"/></equality>', "connect.*'pin'"),
        (SPATIAL.format('stiffness="1"'), "tendon 't' has a spring"),
        (SPATIAL.format('range="0 2"'), "tendon 't' has limits"),
        (SPATIAL.format("") + '<actuator><motor tendon="t"/></actuator>', "spatial tendon"),
        ('<actuator><intvelocity name="m" joint="a" actrange="-1 1"/></actuator>', "'m' has a st"),
        ('<actuator><damper joint="a" ctrlrange="0 1"/></actuator>', "gaintype affine"),
        ('<actuator><position site="s1" refsite="s0"/></actuator>', "refsite"),
        ('<actuator><adhesion body="c" ctrlrange="0 1"/></actuator>', "transmission by body"),
        ('<option actuatorgroupdisable="1"/>', "actuators are disabled"),
    ],
)
def test_what_we_would_get_wrong_is_named(rest, named):
    with pytest.raises(ValueError, match=named):
        Robot.load(model_with(rest=rest))


def test_a_locked_gripper_takes_its_coupling_and_its_actuator_with_it():
    rest = (
        '<tendon><fixed name="t" stiffness="1"><joint joint="j" coef="1"/></fixed></tendon>'
        '<equality><joint joint1="j"/></equality><actuator><motor name="m" joint="a"/>'
        '<general tendon="t" dyntype="filter"/></actuator>'
    )
    assert Robot.load(model_with(rest=rest), locked="j").control_names == ("m",)


@pytest.mark.parametrize(
    ("edits", "options", "message"),
    [
        (("</robot>", ""), {}, "is not XML"),
        (("robot", "sdf"), {}, "holds <sdf>"),
        (("</robot>", '<x:arm xmlns:x="http://ros.org/wiki/xacro"/></robot>'), {}, "xacro finger"),
        (('"0.5"/><inertia', '"0,5"/><inertia'), {}, "'lower' has the mass.*0,5"),
        (('"0.5"/><inertia', '"0"/><inertia', '".004"', '"0"'), {}, "'elbow' moves no mass"),
        (('child link="tip"', 'child link="top"'), {}, "cannot be loaded"),
        (('velocity="3"', 'velocity="fast"'), {}, "cannot be loaded"),
        (('<limit effort="10"', '<mimic joint="shoulder"/><limit effort="10"'), {}, "a mimic"),
        ((), {"locked": ["elbo"]}, "elbow"),
        ((), {"locked": ["elbow", "shoulder"]}, "no joint that moves"),
        ((), {"locked": {"elbow": [1, 2]}}, "locked"),
    ],
)
def test_a_bad_file_or_argument_is_named(edits, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        Robot.load(urdf_in(tmp_path, *edits), **options)


def test_other_mistakes_are_named(tmp_path):
    robot = Robot.load(urdf_in(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"none\.urdf"):
        Robot.load(tmp_path / "none.urdf")
    (tmp_path / "wide.xml").write_text("<mujoco/>", "utf-16")
    with pytest.raises(ValueError, match="Save it as UTF-8"):
        Robot.load(tmp_path / "wide.xml")
    with pytest.raises(TypeError, match="from_xml_string"):
        Robot.load(URDF)
    with pytest.raises(ValueError, match="by the joint 'a'"):
        Robot.load(model_with(), floating=True)
    with pytest.raises(ValueError, match=r"frame 'top'.*'tip'"):
        robot.position([0, 0], "top")
    with pytest.raises(ValueError, match=r"q has shape \(4,\)"):
        robot.position(np.zeros(4), "tip")
    with pytest.raises(TypeError, match="rk4 or implicit"):
        posed(robot, integrator="rk4")
