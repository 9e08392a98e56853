"""Finds the `VecNormalize` statistics that a Stable-Baselines3 model was trained with.

A checkpoint does not say whether there were any. What it does hold is its last observation, as the
network saw it and raw, and that tells most cases apart.
"""

import pickle
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

# All that a pickled `VecNormalize` is made of. None of it runs code of the file's choice.
_HARMLESS = {
    "stable_baselines3": {"VecNormalize", "RunningMeanStd"},
    "gymnasium": {"Box", "Dict", "Discrete", "MultiBinary", "MultiDiscrete"},
    "collections": {"OrderedDict"},
    "numpy": {"_frombuffer", "_reconstruct", "dtype", "ndarray", "scalar"}
    | {"PCG64", "SeedSequence", "__bit_generator_ctor", "__generator_ctor"}
    | {"__pyx_unpickle_SeedSequence"},
}


def was_normalized(model: Any) -> bool | None:
    """Whether the model was trained under `VecNormalize`. None where it does not show."""
    seen, raw = model._last_obs, model._last_original_obs
    if not hasattr(model, "replay_buffer"):  # on-policy: only then does it keep a raw observation
        return True if raw is not None else None if seen is None else False
    if seen is None or raw is None:
        return None
    # With no `VecNormalize`, these are two observations of the env's, one step apart.
    space = model.observation_space
    parts = [(space[k], seen[k], raw[k]) for k in seen] if isinstance(seen, dict) else None
    for part, one, other in parts or [(space, seen, raw)]:
        if one.dtype != other.dtype or not _is_like(one, other, part):
            return True
    return None


def statistics_for(model: Any, archive: Path) -> Any:
    """The checkpoint's `VecNormalize`, or None if it needs none."""
    needs_them = was_normalized(model)
    if needs_them is False:
        return None
    own_name = f"{archive.stem}.vecnormalize.pkl"
    if named := next(filter(Path.is_file, _named_after(archive)), None):
        return _load(named, model)
    doubtful = []
    for path in filter(Path.is_file, _unclaimed_beside(archive)):
        if (normalizer := _peek(path, model)) is None:
            continue
        if _gap(normalizer.normalize_obs(normalizer.old_obs), model._last_obs) < 1e-5:
            return normalizer  # it was saved at the same step of the same run
        raw, seen = model._last_original_obs, model._last_obs
        if needs_them or _gap(normalizer.normalize_obs(raw), seen) < _gap(raw, seen):
            doubtful.append(path)
    if doubtful:
        raise ValueError(
            f"{str(doubtful[0])!r} was not saved with {archive.name}, and may be another run's. "
            f"If it holds this checkpoint's statistics, rename it to {own_name}; else move it away."
        )
    if needs_them:
        raise FileNotFoundError(
            f"{str(archive)!r} was trained under VecNormalize, but its statistics were not found. "
            f"Put the file that VecNormalize.save wrote beside it, as {own_name}."
        )
    return None


def _is_like(seen: np.ndarray, raw: np.ndarray, space: Any) -> bool:
    """Whether `seen` keeps to the bounds, and to the pairs of cosine and sine, that `raw` does."""
    if not isinstance(space, spaces.Box) or space.dtype.kind != "f":
        return True
    if all(row in space for row in raw) and not all(row in space for row in seen):
        return False
    if len(space.shape) != 1:
        return True
    may_be_sine = (space.low == -1) & (space.high == 1)
    before, after = (each[0, may_be_sine].astype(float) ** 2 for each in (raw, seen))
    is_pair = np.abs(before[:, np.newaxis] + before - 1) < 3e-7
    is_pair &= ~np.isin(before, (0, 1))[:, np.newaxis]
    return bool((np.abs(after[:, np.newaxis] + after - 1)[is_pair] < 1e-5).all())


def _gap(one: Any, other: Any) -> float:
    if isinstance(one, dict):
        return max(_gap(one[key], other[key]) for key in one)
    return float(np.abs(one - other).max()) if np.shape(one) == np.shape(other) else np.inf


def _named_after(archive: Path) -> list[Path]:
    """In the layouts that Stable-Baselines3 and RL Baselines3 Zoo write."""
    folder, stem = archive.parent, archive.stem
    paths = [folder / f"{stem}.vecnormalize.pkl"]
    parts = stem.rsplit("_", 2)
    if len(parts) == 3 and parts[2] == "steps":  # CheckpointCallback's PREFIX_N_steps.zip
        paths += [folder / f"{parts[0]}_vecnormalize_{parts[1]}_steps.pkl"]
    paths += [folder / stem / "vecnormalize.pkl"]
    # The Zoo keeps ENV/vecnormalize.pkl, with a config.yml, beside all the checkpoints of a run.
    if stem == "best_model" or stem.startswith("rl_model_"):
        paths += [
            each.with_name("vecnormalize.pkl") for each in sorted(folder.glob("*/config.yml"))
        ]
    return paths


def _unclaimed_beside(archive: Path) -> list[Path]:
    return [
        path
        for path in sorted(archive.parent.glob("*vec*normalize*.pkl"))
        if not path.with_name(path.name.removesuffix(".vecnormalize.pkl") + ".zip").exists()
    ]


class _PlainUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name not in _HARMLESS.get(module.partition(".")[0], ()):
            raise pickle.UnpicklingError(f"{module}.{name} is no part of a VecNormalize.")
        return super().find_class(module, name)


def _peek(path: Path, model: Any) -> Any:
    """A file that the user has not named is read as data. None unless it could be the model's."""
    try:
        with path.open("rb") as stream:
            normalizer = _PlainUnpickler(stream).load()
        fits = normalizer.observation_space == model.observation_space
        is_tried = model._last_obs is not None and normalizer.old_obs is not None
    except Exception:  # unpickling can raise anything
        return None
    return normalizer if fits and is_tried else None


def _load(path: Path, model: Any) -> Any:
    from stable_baselines3.common.utils import check_shape_equal
    from stable_baselines3.common.vec_env import VecNormalize

    cure = "Give the file that VecNormalize.save wrote for this checkpoint."
    try:
        normalizer = pickle.loads(path.read_bytes())
    except Exception as error:  # unpickling can raise anything
        raise ValueError(f"{str(path)!r} does not load ({error!r}). {cure}") from error
    if not isinstance(normalizer, VecNormalize):
        raise ValueError(f"{str(path)!r} holds no VecNormalize. {cure}")
    try:
        check_shape_equal(normalizer.observation_space, model.observation_space)
    except AssertionError:
        raise ValueError(f"{str(path)!r} normalises other observations. {cure}") from None
    return normalizer
