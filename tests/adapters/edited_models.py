"""Gymnasium's inverted pendulum, with more state than qpos and qvel."""

from pathlib import Path

import gymnasium as gym
import pytest

ENV = "InvertedPendulum-v5"
SENSOR = '<sensor><jointpos joint="hinge" delay="0.04" nsample="3"/></sensor></mujoco>'
ANCHOR = '<body name="anchor" mocap="true"><site name="far" pos="0 0 1"/></body></worldbody>'
SPRING = '<tendon><spatial stiffness="20"><site site="far"/><site site="near"/></spatial></tendon>'
EDITS = {
    "act": [("<motor ctrllimited", '<general dyntype="filter" dynprm="0.05" ctrllimited')],
    "delay": [("<motor ctrllimited", '<motor delay="0.06" nsample="4" ctrllimited')],
    "delayed sensor": [("</mujoco>", SENSOR)],
    "mocap": [
        ("</worldbody>", ANCHOR + SPRING),
        ('<body name="pole"', '<site name="near"/><body name="pole"'),
    ],
}


def edited_file(kind, folder):
    mujoco = pytest.importorskip("mujoco")
    if "delay" in kind and not hasattr(mujoco.MjModel, "nhistory"):
        pytest.skip("this MuJoCo has no delays")
    text = Path(gym.make(ENV).unwrapped.fullpath).read_text()
    for old, new in EDITS[kind]:
        assert old in text
        text = text.replace(old, new)
    (folder / "model.xml").write_text(text)
    return str(folder / "model.xml")
