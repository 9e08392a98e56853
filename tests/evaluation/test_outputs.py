"""An output file is replaced whole, or left as it was."""

import os
import signal
import subprocess
import sys

import pytest

from fhdp_mpc.output.files import replacing

pytestmark = pytest.mark.skipif(
    sys.platform == "win32", reason="modes, signals and limits of POSIX"
)

FILM = """
import os, resource, signal, sys
import numpy as np
from fhdp_mpc.evaluation.pictures.video import write_video

def frames(count, stop=None):
    yield from np.random.default_rng(0).integers(0, 255, (count, 64, 64, 3), np.uint8)
    if stop:
        os.kill(os.getpid(), stop)
        signal.pause()
"""


def film_over_a_good_file(path, script):
    if path.suffix == ".mp4":
        pytest.importorskip("imageio_ffmpeg")
    path.write_bytes(b"good")
    command = [sys.executable, "-c", FILM + script, str(path)]
    child = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert os.listdir(path.parent) == [path.name] and path.read_bytes() == b"good"
    return child


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_file_keeps_its_mode_and_is_never_more_open_meanwhile(mode, tmp_path):
    path = tmp_path / "table.csv"
    path.touch()
    path.chmod(mode)
    with replacing(path, "table") as scratch:
        scratch.write_text("new")
        assert scratch.stat().st_mode & 0o077 == 0
    assert (path.stat().st_mode & 0o777, path.read_text()) == (mode, "new")
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_a_new_file_gets_the_usual_mode(tmp_path):
    (tmp_path / "usual").touch()
    with replacing(tmp_path / "table.csv", "table") as scratch:
        scratch.write_text("new")
    assert (tmp_path / "table.csv").stat().st_mode == (tmp_path / "usual").stat().st_mode


@pytest.mark.parametrize(("name", "stop"), [("a.gif", "SIGHUP"), ("a.mp4", "SIGTERM")])
def test_a_process_that_is_told_to_stop_leaves_no_scratch_file(name, stop, tmp_path):
    script = f"write_video(sys.argv[1], frames(3, signal.{stop}), fps=10)"
    assert film_over_a_good_file(tmp_path / name, script).returncode == -getattr(signal, stop)


@pytest.mark.parametrize("count", [5, 400], ids=["as it finishes", "halfway"])
def test_ffmpeg_running_out_of_room_is_an_error(count, tmp_path):
    script = "resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))\n"
    script += f"write_video(sys.argv[1], frames({count}), fps=10)"
    assert "OSError: ffmpeg could not" in film_over_a_good_file(tmp_path / "a.mp4", script).stderr
