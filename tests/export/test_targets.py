"""Exports for other machines, and the files that an export finds in its folder."""

import shutil

import llvmlite.binding as llvm
import numpy as np
import pytest

from benchmarks.closed_loop import play
from benchmarks.exported import programs
from fhdp_mpc import MPCAgent, models
from fhdp_mpc.export.targets import checked_target


@pytest.fixture(scope="module")
def agent():
    problem = models.pendulum.benchmark(limited=True).replace(horizon=10)  # its model has a sine
    return MPCAgent(problem, method="ilqr", restarts=0)


@pytest.fixture(scope="module")
def folder(agent, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pi")
    agent.export(folder, target=programs.ARM_HARD_FLOAT)
    return folder


@pytest.mark.skipif(
    not all(map(shutil.which, [f"{programs.ARM_HARD_FLOAT}-gcc", "qemu-arm"])),
    reason="it needs a cross compiler and qemu",
)
def test_a_hard_float_arm_gives_the_agents_controls(agent, folder):
    episode = play(agent.problem, agent, seed=0)
    program = programs.build_replay(folder, [f"{programs.ARM_HARD_FLOAT}-gcc", "-static"])
    controls = programs.replay(program, episode.states, ["qemu-arm"]).controls
    assert np.ptp(controls) > 1 and controls == pytest.approx(episode.controls, abs=1e-8)


@pytest.mark.parametrize(
    "triple",
    [
        *(f"{name}-linux-gnueabihf" for name in ("arm", "armv6l", "armv7", "armv7l", "armv8")),
        *(f"thumb{name}-none-eabihf" for name in ("v7em", "v8m.main", "v8.1m.main")),
        *("armv7r-none-eabihf", "armv8r-none-eabihf", "arm-linux-musleabihf"),
    ],
)
def test_each_hard_float_target_takes_a_sine_from_the_fpu(triple):
    target = checked_target(triple, None)
    module = llvm.parse_assembly(
        "declare double @sin(double)\n"
        "define double @f(double %a, double %b) { %c = call double @sin(double %b) ret double %c }"
    )
    module.triple = target.triple
    lines = [line.split() for line in target.machine().emit_assembly(module).splitlines()]
    assert ["vmov.f64", "d0,", "d1"] in lines or ["vmov.f32", "s0,", "s2"] in lines


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "thumbv6m-none-eabihf"}, "has no FPU"),
        ({"target": "thumbv7em-none-eabihf", "cpu": "cortex-m3"}, "cortex-m3 has no FPU"),
        ({"target": "armv7-linux-gnu"}, "End it with eabihf"),
        ({"target": "arm-linux-gnueabihff"}, "the ABI 'gnueabihff'"),
        ({"target": "x86_64-linux-gnux32"}, "the ABI 'gnux32'"),
        ({"target": "nvptx64-nvidia-cuda"}, "do not serve"),
        ({"target": "avr-none"}, "do not serve"),
    ],
)
def test_a_target_that_cannot_be_served_is_refused(agent, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        agent.export(tmp_path, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["controller.h", "controller.o"])
def test_a_users_own_file_is_not_replaced(agent, folder, tmp_path, name):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    (tmp_path / name).write_text("void controller_applied(void);")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(FileExistsError, match=f"{name} is not from an earlier export"):
        agent.export(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_earlier_export_is_replaced_but_for_an_example_that_was_edited(
    agent, folder, tmp_path, monkeypatch
):
    monkeypatch.setattr("fhdp_mpc.export.writing._compile", lambda job: b"new")
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    header, example = tmp_path / "controller.h", tmp_path / "controller_example.c"
    header.write_text(header.read_text(), "utf-8-sig", newline="\r\n")  # as Windows may leave it
    example.write_text("my work")
    assert agent.export(tmp_path) == [header, tmp_path / "controller.o"]
    assert example.read_text() == "my work" and "gnueabihf" not in header.read_text()
    assert (tmp_path / "controller.o").read_bytes() == b"new"
