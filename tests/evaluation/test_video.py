import os
import sys
import weakref

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image, ImageSequence

from fhdp_mpc import rollout
from fhdp_mpc.evaluation.pictures.video import GAP, side_by_side, write_video

AWKWARD_NAME = "-a 100%.mp4" if sys.platform == "win32" else "a: 100%.mp4"


def moving_square(count):
    for step in range(count):
        frame = np.full((31, 45, 3), (250, 240, 230), np.uint8)
        frame[5:12, step // 2 % 38 :][:, :7] = (200, step // 2 % 256, 30)  # every frame twice
        yield frame


def decoded(path):
    with Image.open(path) as gif:
        return [
            (np.array(frame.convert("RGB")), frame.info["duration"])
            for frame in ImageSequence.Iterator(gif)
        ]


def test_a_gif_holds_its_frames_exactly(tmp_path):
    write_video(tmp_path / "a.gif", moving_square(9), fps=10)
    frames, durations = zip(*decoded(tmp_path / "a.gif"), strict=True)
    np.testing.assert_array_equal(frames, list(moving_square(9)))
    assert set(durations) == {100}


def test_a_gif_of_a_scene_stays_close_to_it(tmp_path):
    episode = rollout(gym.make("fhdp_envs:fhdp/Quadcopter-v0"), "random", seed=0, max_steps=8)
    episode.save_video(tmp_path / "a.gif")
    for (shown, duration), frame in zip(decoded(tmp_path / "a.gif"), episode.frames(), strict=True):
        assert np.abs(shown - frame.astype(int)).max() <= 12
        assert duration == 50


@pytest.mark.parametrize("fps", [30, 125])
def test_a_gif_plays_in_real_time_at_rates_that_it_cannot_state(fps, tmp_path):
    write_video(tmp_path / "a.gif", moving_square(fps), fps=fps)
    frames, durations = zip(*decoded(tmp_path / "a.gif"), strict=True)
    assert 1000 <= sum(durations) <= 1020 and min(durations) >= 20
    np.testing.assert_array_equal(frames[-1], list(moving_square(fps))[-1])


def test_an_mp4_has_every_frame_in_real_time(tmp_path):
    ffmpeg = pytest.importorskip("imageio_ffmpeg")
    write_video(tmp_path / AWKWARD_NAME, moving_square(40), fps=20)
    reader = ffmpeg.read_frames(str(tmp_path / AWKWARD_NAME))
    details = next(reader)
    frames = [np.frombuffer(frame, np.uint8).reshape(32, 46, 3) for frame in reader]
    assert (len(frames), details["duration"]) == (40, 2.0)
    assert (
        np.abs(frames[-1][:30, :44] - list(moving_square(40))[-1][:30, :44].astype(int)).mean() < 6
    )


@pytest.mark.parametrize("name", ["a.gif", "a.mp4"])
def test_frames_are_streamed_and_a_failure_leaves_no_file(name, tmp_path):
    if name.endswith("mp4"):
        pytest.importorskip("imageio_ffmpeg")

    def watched():
        references = []
        for frame in moving_square(30):
            references.append(weakref.ref(frame))
            assert sum(reference() is not None for reference in references) <= 4
            yield frame
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_video(tmp_path / name, watched(), fps=10)
    assert os.listdir(tmp_path) == []


def test_side_by_side_holds_the_last_frame_of_a_short_episode():
    def film(*shades):
        return [np.full((2, 3, 3), shade, np.uint8) for shade in shades]

    grids = list(side_by_side([film(1), film(2, 3), film(4), film(5, 6, 7)]))
    corners = [grid[:: 2 + GAP, :: 3 + GAP, 0].tolist() for grid in grids]
    assert corners == [[[1, 2], [4, 5]], [[1, 3], [4, 6]], [[1, 3], [4, 7]]]
