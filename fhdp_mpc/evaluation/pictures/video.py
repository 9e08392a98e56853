"""Writing frames as GIF or MP4, one at a time, so that memory does not grow with length."""

import itertools
import math
import subprocess
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import Any, BinaryIO

import numpy as np
from PIL import GifImagePlugin, Image

from fhdp_mpc.output.files import FilePath, replacing

GIF_COLORS = 255  # the last index is for clear pixels
GIF_TICKS_PER_SECOND = 100
SHORTEST_GIF_FRAME = 2  # ticks; viewers slow a shorter frame down to 10
GAP = 4  # pixels between the panels of a grid


def write_video(path: FilePath, frames: Iterable[np.ndarray], *, fps: float) -> None:
    """Write RGB frames of one size."""
    with replacing(path, "video") as scratch:
        if scratch.suffix == ".gif":
            with scratch.open("wb") as stream:
                _write_gif(stream, frames, fps)
        else:
            _write_mp4(scratch, iter(frames), fps)


def side_by_side(films: Sequence[Iterable[np.ndarray]]) -> Iterator[np.ndarray]:
    """Tile several sequences of frames. One that ends early holds its last frame."""
    columns = 2 if len(films) == 4 else min(len(films), 3)
    rows = math.ceil(len(films) / columns)
    panels: list[np.ndarray] = []
    for frames in itertools.zip_longest(*films):
        panels = [panels[i] if frame is None else frame for i, frame in enumerate(frames)]
        height, width = (max(panel.shape[axis] for panel in panels) + GAP for axis in (0, 1))
        grid = np.full((rows * height - GAP, columns * width - GAP, 3), 255, np.uint8)
        for index, panel in enumerate(panels):
            top, left = index // columns * height, index % columns * width
            grid[top : top + panel.shape[0], left : left + panel.shape[1]] = panel
        yield grid


def _write_gif(stream: BinaryIO, frames: Iterable[np.ndarray], fps: float) -> None:
    # Pillow's own save(save_all=True) holds every frame until the end.
    previous = None
    for frame, ticks in _timed(frames, fps):
        if previous is None:
            canvas = Image.new("P", (frame.shape[1], frame.shape[0]))
            stream.writelines(GifImagePlugin.getheader(canvas, info={"loop": 0})[0])
        patch, offset = _changed_patch(frame, previous)
        chunks = GifImagePlugin.getdata(
            patch,
            offset,
            duration=ticks * 1000 // GIF_TICKS_PER_SECOND,
            disposal=1,  # the next frame is drawn over this one
            include_color_table=True,
            transparency=patch.info.get("transparency"),
        )
        stream.writelines(chunks)
        chunks.clear()  # Pillow leaves this list to the cycle collector
        previous = frame
    stream.write(b";")


def _timed(frames: Iterable[np.ndarray], fps: float) -> Iterator[tuple[np.ndarray, int]]:
    """Frames with their length in whole ticks, which add up to real time. Some may be dropped."""
    elapsed = 0
    skipped = None
    for count, frame in enumerate(frames, start=1):
        ticks = round(count * GIF_TICKS_PER_SECOND / fps) - elapsed
        skipped = frame if ticks < SHORTEST_GIF_FRAME else None
        if skipped is None:
            elapsed += ticks
            yield frame, ticks
    if skipped is not None:
        yield skipped, SHORTEST_GIF_FRAME


def _changed_patch(
    frame: np.ndarray, previous: np.ndarray | None
) -> tuple[Image.Image, tuple[int, int]]:
    """The box around the pixels that changed, with a palette of their own; the rest is clear."""
    if previous is None:
        changed = np.ones(frame.shape[:2], bool)
    else:
        differs = frame != previous
        changed = differs[..., 0] | differs[..., 1] | differs[..., 2]
        changed[0, 0] |= not changed.any()  # a frame cannot be empty
    rows, columns = (np.flatnonzero(changed.any(axis=axis)) for axis in (1, 0))
    box = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]

    # Median cut, the default, gives a small patch of strong colour to the greys around it.
    pixels = Image.fromarray(frame[changed][np.newaxis])
    pixels = pixels.quantize(GIF_COLORS, Image.Quantize.MAXCOVERAGE)
    used = np.asarray(pixels)[0]
    clear = int(used.max()) + 1
    indices = np.full(changed[box].shape, clear, np.uint8)
    indices[changed[box]] = used
    patch = Image.fromarray(indices)
    patch.putpalette([*(pixels.getpalette() or [])[: 3 * clear], 0, 0, 0])
    if previous is not None:
        patch.info["transparency"] = clear
    return patch, (int(columns[0]), int(rows[0]))


def _write_mp4(path: Path, frames: Iterator[np.ndarray], fps: float) -> None:
    # imageio-ffmpeg's own writer never looks at how ffmpeg ended.
    from imageio_ffmpeg import get_ffmpeg_exe

    first = next(frames)
    command = [
        *(get_ffmpeg_exe(), "-y", "-v", "error", "-xerror", "-f", "rawvideo", "-pix_fmt", "rgb24"),
        *("-s", f"{first.shape[1]}x{first.shape[0]}", "-r", f"{fps:.6f}", "-i", "-"),
        *("-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2"),  # H.264 needs even sides
        *("-vcodec", "libx264", "-pix_fmt", "yuv420p", "-crf", "17", f"file:{path}"),
    ]
    # With -xerror it stops at its first complaint, so that cannot fill the pipe.
    ffmpeg: Any = subprocess.Popen(command, stdin=PIPE, stdout=DEVNULL, stderr=PIPE)
    try:
        is_whole = all(_sent(ffmpeg.stdin, each) for each in itertools.chain([first], frames))
    except BaseException:
        ffmpeg.kill()
        raise
    finally:
        said = ffmpeg.communicate()[1].decode(errors="replace").strip()
    # Before version 6.1, ffmpeg ends with status 0 when it cannot finish the file.
    if ffmpeg.returncode or said or not is_whole:
        raise OSError(
            f"ffmpeg could not write the video, and ended with status {ffmpeg.returncode}. "
            f"Check the free space in {str(path.parent)!r}, or write a GIF.\n{said}".rstrip()
        )


def _sent(pipe: BinaryIO, frame: np.ndarray) -> bool:
    try:
        pipe.write(frame.tobytes())
    except OSError:  # ffmpeg has stopped, and will say why
        return False
    return True
