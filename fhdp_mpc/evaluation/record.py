"""The record of one episode, as users hold it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fhdp_mpc.evaluation import rollout_file
from fhdp_mpc.evaluation.environments import Env, EnvSource
from fhdp_mpc.evaluation.episode import Episode
from fhdp_mpc.output.files import FilePath


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Rollout(Episode):
    """One episode, to save and to draw. `Episode` lists its attributes."""

    def save(self, path: FilePath) -> None:
        """Write one .npz file. An existing file is replaced only by a complete one."""
        rollout_file.write(path, self)

    @classmethod
    def load(cls, path: FilePath) -> "Rollout":
        """Read a file that `save` wrote. Nothing in it is unpickled or run."""
        return cls(**rollout_file.read(path))

    # Drawing is imported on use: matplotlib and Pillow would slow down every plain run.

    def frames(self, *, env: Env | EnvSource | None = None) -> Iterator[np.ndarray]:
        """Draw the T+1 frames, one at a time.

        Args:
            env: Where to draw them, if `env_id` is None or unregistered: an id, a factory or
                an env, made with `render_mode="rgb_array"`.
        """
        from fhdp_mpc.evaluation.pictures import replay

        with replay.stage_for(self, env) as stage:
            yield from replay.frames(self, stage)

    def save_video(self, path: FilePath, *, env: Env | EnvSource | None = None) -> None:
        """Write the frames as a .gif or .mp4 that plays in real time."""
        from fhdp_mpc.evaluation.pictures import replay

        replay.save_video([self], path, env)

    def save_plot(self, path: FilePath) -> None:
        """Plot states, controls against their limits and step times, as .png, .pdf or .svg."""
        from fhdp_mpc.evaluation.pictures import rollout_plot

        rollout_plot.save(self, path)

    def __repr__(self) -> str:
        return (
            f"Rollout(policy={self.policy!r}, env_id={self.env_id!r}, seed={self.seed}, "
            f"steps={self.steps}, total_reward={self.total_reward:.6g})"
        )
