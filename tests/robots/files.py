"""A small URDF, with the things that real ones have."""

URDF = """<?xml version="1.0"?>
<robot name="finger">
  <link name="base">
    <inertial>
      <mass value="2"/><inertia ixx=".02" ixy="0" ixz="0" iyy=".03" iyz="0" izz=".04"/>
    </inertial>
    <visual><geometry><mesh filename="package://finger/meshes/base.dae"/></geometry></visual>
    <collision><geometry><mesh filename="package://finger/meshes/base.obj"/></geometry></collision>
  </link>
  <link name="upper">
    <inertial>
      <origin xyz="0.2 0 0" rpy="1.5707963267948966 0 1.5707963267948966"/>
      <mass value="1.5"/><inertia ixx=".02" ixy="0" ixz="0" iyy=".021" iyz="0" izz=".001"/>
    </inertial>
  </link>
  <link name="lower">
    <inertial>
      <origin xyz="0.15 0 0"/>
      <mass value="0.5"/><inertia ixx="1e-4" ixy="0" ixz="0" iyy=".004" iyz="0" izz=".004"/>
    </inertial>
  </link>
  <link name="tip"><collision><geometry><sphere radius="0.03"/></geometry></collision></link>
  <joint name="shoulder" type="continuous">
    <parent link="base"/><child link="upper"/><origin xyz="0 0 0.5"/><axis xyz="0 -1 0"/>
    <limit effort="30" velocity="0"/><dynamics damping="0.1"/>
  </joint>
  <joint name="elbow" type="revolute">
    <parent link="upper"/><child link="lower"/><origin xyz="0.4 0 0"/><axis xyz="0 -1 0"/>
    <limit effort="10" lower="-2" upper="2.5" velocity="3"/>
  </joint>
  <joint name="mount" type="fixed">
    <parent link="lower"/><child link="tip"/><origin xyz="0.3 0 0"/>
  </joint>
</robot>
"""
TETRAHEDRON = "v 0 0 0\nv .2 0 0\nv 0 .2 0\nv 0 0 .2\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n"


def urdf_in(folder, *edits):
    """Each edit is the text to find, then the text to put there."""
    text = URDF
    for old, new in zip(edits[::2], edits[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    path = folder / "finger" / "urdf" / "finger.urdf"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, "utf-8")
    return path


def add_mesh(folder, text=TETRAHEDRON):
    (folder / "finger" / "meshes").mkdir(parents=True)
    (folder / "finger" / "meshes" / "base.obj").write_text(text)
