"""Write one small GIF of the three envs under MPC: python examples/showreel.py [FILE]"""

import itertools
import sys
from collections.abc import Iterator

import gymnasium as gym
import numpy as np
from PIL import Image

from fhdp_mpc import rollout
from fhdp_mpc.evaluation.pictures.video import side_by_side, write_video

SECONDS = 7
FPS = 10
PANEL_SIZE = (320, 240)


def film(env_id: str) -> Iterator[np.ndarray]:
    with gym.make(f"fhdp_envs:{env_id}") as env:
        dt = env.unwrapped.problem.dt
        episode = rollout(env, "spdp", seed=0, max_steps=round(SECONDS / dt))
    for frame in itertools.islice(episode.frames(), 0, None, round(1 / (FPS * dt))):
        yield np.asarray(Image.fromarray(frame).resize(PANEL_SIZE, Image.Resampling.HAMMING))


if __name__ == "__main__":
    path = sys.argv[1] if len(sys.argv) > 1 else "envs.gif"
    films = [film(f"fhdp/{name}-v0") for name in ("Pendulum", "CartPole", "Quadcopter")]
    write_video(path, side_by_side(films), fps=FPS)
    print(f"Wrote {path}")
