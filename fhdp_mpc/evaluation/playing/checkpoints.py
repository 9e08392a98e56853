"""Stable-Baselines3 checkpoints as policies. Loading one runs the pickles in it."""

import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from fhdp_mpc.evaluation.environments import Env
from fhdp_mpc.extras import require_extra

ALGORITHMS = ("sac", "ppo", "td3", "ddpg", "a2c", "dqn")

# Acting needs neither the training schedules, which may be code pickled by another Python,
# nor a replay buffer.
_TRAINING_ONLY = {
    "learning_rate": 0.0,
    "lr_schedule": lambda _: 0.0,
    "clip_range": lambda _: 0.0,
    "clip_range_vf": None,
    "exploration_schedule": lambda _: 0.0,
    "buffer_size": 1,
}


class Checkpoint:
    """A trained network with its `VecNormalize` statistics.

    It pickles with its weights, so workers on other machines need no copy of the files.
    """

    def __init__(self, algorithm: str, path: str) -> None:
        require_extra("stable_baselines3", extra="rl", purpose=f"The policy {algorithm}:PATH")
        self._path = _archive_at(path)
        model = _load_model(algorithm, self._path)
        self._network = model.policy
        statistics = _statistics_beside(self._path)
        if statistics is None and _seems_normalized(algorithm, model, self._path):
            warnings.warn(
                f"{str(self._path)!r} seems to have been trained with VecNormalize, but its "
                "statistics were not found, so it gets raw observations. Put them beside it, as "
                f"{self._path.stem}.vecnormalize.pkl.",
                stacklevel=2,
            )
        self._normalizer = _load_normalizer(statistics, self._network) if statistics else None

    def check_fits(self, env: Env) -> None:
        for kind, trained, offered, fits in (
            ("observations", self._network.observation_space, env.observation_space, _same_shape),
            ("actions", self._network.action_space, env.action_space, _same_space),
        ):
            if not fits(trained, offered):
                raise ValueError(
                    f"{str(self._path)!r} was trained on the {kind} {trained}, but this env has "
                    f"{offered}. Give the env that it was trained on, with the same wrappers."
                )

    def __call__(self, observation: Any) -> Any:
        import torch

        if self._normalizer is not None:
            observation = self._normalizer.normalize_obs(observation)
        # One thread sums in the same order in every process, and is no slower on one row.
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            return self._network.predict(observation, deterministic=True)[0][()]
        finally:
            torch.set_num_threads(threads)

    def __getstate__(self) -> dict[str, Any]:
        # A VecNormalize with no env attached cannot pickle itself.
        normalizer = self._normalizer and (type(self._normalizer), vars(self._normalizer))
        return vars(self) | {"_normalizer": normalizer}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self._normalizer is not None:
            kind, attributes = state["_normalizer"]
            self._normalizer = kind.__new__(kind)
            vars(self._normalizer).update(attributes)


def _archive_at(path: str) -> Path:
    for candidate in (Path(path).expanduser(), Path(f"{path}.zip").expanduser()):
        if candidate.is_file():
            if not zipfile.is_zipfile(candidate):
                raise ValueError(
                    f"{str(candidate)!r} is cut short or is no checkpoint. "
                    "Give the .zip file that Stable-Baselines3's model.save wrote."
                )
            return candidate
    if Path(path).expanduser().is_dir():
        raise FileNotFoundError(f"{path!r} is a folder. Give the .zip file that model.save wrote.")
    raise FileNotFoundError(
        f"There is no checkpoint {path!r}. Give the .zip file that model.save wrote."
    )


def _load_model(algorithm: str, path: Path) -> Any:
    import stable_baselines3

    kind = getattr(stable_baselines3, algorithm.upper())
    try:
        with path.open("rb") as stream:
            return kind.load(stream, device="cpu", custom_objects=_TRAINING_ONLY)
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"{str(path)!r} does not load as {algorithm.upper()} ({type(error).__name__}: "
            f"{error}). Check that the file is whole, and that the prefix names the algorithm "
            f"that trained it: {', '.join(ALGORITHMS)}."
        ) from error


def _statistics_beside(archive: Path) -> Path | None:
    """The `VecNormalize` file of a checkpoint, in the layouts that SB3 and RL Zoo write."""
    folder, stem = archive.parent, archive.stem
    candidates = [folder / f"{stem}.vecnormalize.pkl"]
    parts = stem.rsplit("_", 2)
    if len(parts) == 3 and parts[2] == "steps":  # CheckpointCallback's PREFIX_N_steps.zip
        candidates += [folder / f"{parts[0]}_vecnormalize_{parts[1]}_steps.pkl"]
    candidates += [folder / stem / "vecnormalize.pkl"]
    # RL Zoo keeps ENV/vecnormalize.pkl, with a config.yml, beside all the checkpoints of a run.
    candidates += [
        config.with_name("vecnormalize.pkl")
        for config in sorted(folder.glob("*/config.yml"))
        if stem == "best_model" or stem.startswith("rl_model_")
    ]
    found = next((candidate for candidate in candidates if candidate.is_file()), None)
    if found is not None:
        return found
    unnamed = [folder / name for name in ("vecnormalize.pkl", "vec_normalize.pkl")]
    found = next((candidate for candidate in unnamed if candidate.is_file()), None)
    if found is not None and len(list(folder.glob("*.zip"))) > 1:
        raise ValueError(
            f"{str(found)!r} lies beside several checkpoints, and may belong to any of them. "
            f"If it is that of {archive.name}, rename it to {candidates[0].name}."
        )
    return found


def _seems_normalized(algorithm: str, model: Any, archive: Path) -> bool:
    """An on-policy model keeps a raw observation only under `VecNormalize`; the others always do.

    Of those, the one sign is statistics whose checkpoint has been renamed.
    """
    if algorithm in ("ppo", "a2c"):
        return getattr(model, "_last_original_obs", None) is not None
    return any(
        not each.with_suffix("").with_suffix(".zip").exists()
        for each in archive.parent.glob("*.vecnormalize.pkl")
    )


def _load_normalizer(path: Path, network: Any) -> Any:
    from stable_baselines3.common.vec_env import VecNormalize

    cure = "Give the file that VecNormalize.save wrote for this checkpoint."
    try:
        normalizer = pickle.loads(path.read_bytes())
    except Exception as error:  # unpickling can raise anything
        raise ValueError(f"{str(path)!r} does not load ({error!r}). {cure}") from error
    if not isinstance(normalizer, VecNormalize):
        raise ValueError(f"{str(path)!r} holds no VecNormalize. {cure}")
    if not _same_shape(normalizer.observation_space, network.observation_space):
        raise ValueError(f"{str(path)!r} normalises observations of another shape. {cure}")
    return normalizer


def _same_shape(trained: Any, offered: Any) -> bool:
    # SB3 stores images channel first, and turns those that it is given.
    is_image = isinstance(offered, spaces.Box) and offered.dtype == np.uint8
    return trained.shape == offered.shape or (
        is_image and trained.shape == (offered.shape[-1], *offered.shape[:-1])
    )


def _same_space(trained: Any, offered: Any) -> bool:
    return bool(trained == offered)
