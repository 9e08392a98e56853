"""Stable-Baselines3's models and checkpoints as policies. Loading one runs the pickles in it."""

import copy
import sys
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from fhdp_mpc.evaluation.environments import Env
from fhdp_mpc.evaluation.playing import normalizers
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


class Trained:
    """A network with its `VecNormalize` statistics.

    It pickles with its weights, so workers on other machines need no copy of the files.
    """

    def __init__(self, network: Any, normalizer: Any, source: str) -> None:
        self._network, self._normalizer, self._source = network, normalizer, source
        if normalizer is not None:  # with no envs it lacks these, which its pickling deletes
            vars(normalizer).update(class_attributes={}, returns=None)

    def check_fits(self, env: Env) -> None:
        from stable_baselines3.common.utils import check_for_correct_spaces
        from stable_baselines3.common.vec_env import DummyVecEnv, VecTransposeImage

        trained = self._network.observation_space, self._network.action_space
        with suppress(AssertionError, ValueError):  # SB3 trains on images with the channel first
            return check_for_correct_spaces(VecTransposeImage(DummyVecEnv([lambda: env])), *trained)
        try:
            check_for_correct_spaces(env, *trained)
        except ValueError as error:
            raise ValueError(
                f"{self._source} was trained on another env. {error}. "
                "Give the env that it was trained on, with the same wrappers."
            ) from None

    def predict(self, observation: Any, **keywords: Any) -> Any:
        import torch

        if self._normalizer is not None:
            observation = self._normalizer.normalize_obs(observation)
        # One thread sums in the same order in every process, and is no slower on one row.
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            return self._network.predict(observation, **keywords)
        finally:
            torch.set_num_threads(threads)


def from_checkpoint(algorithm: str, path: str) -> Trained:
    require_extra("stable_baselines3", extra="rl", purpose=f"The policy {algorithm}:PATH")
    import stable_baselines3

    archive, kind = _archive_at(path), getattr(stable_baselines3, algorithm.upper())
    try:
        with archive.open("rb") as stream:
            model = kind.load(stream, device="cpu", custom_objects=_TRAINING_ONLY)
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"{str(archive)!r} does not load as {algorithm.upper()} ({type(error).__name__}: "
            f"{error}). Check that the file is whole, and that the prefix names the algorithm "
            f"that trained it: {', '.join(ALGORITHMS)}."
        ) from error
    return Trained(model.policy, normalizers.statistics_for(model, archive), repr(str(archive)))


def with_statistics(policy: Any) -> Any:
    """A live model as it acted in training. Any other policy comes back as it is."""
    common = sys.modules.get("stable_baselines3.common.base_class")
    if common is None or not isinstance(policy, common.BaseAlgorithm | common.BasePolicy):
        return policy
    source = f"This {type(policy).__name__}"
    if isinstance(policy, common.BasePolicy):
        return Trained(policy, None, source)
    normalizer = policy.get_vec_normalize_env()
    if normalizer is None and normalizers.was_normalized(policy):
        raise ValueError(
            f"{source} was trained under VecNormalize, but no longer has those statistics. Give "
            'its checkpoint as "ppo:PATH", say, or load it with env=VecNormalize.load(FILE, envs).'
        )
    # The copy has no envs. Workers need none, nor a replay buffer, unless a subclass reads them.
    is_plain = type(policy).predict.__module__.startswith("stable_baselines3.")
    return Trained(policy.policy if is_plain else policy, copy.copy(normalizer), source)


def _archive_at(path: str) -> Path:
    cure = "Give the .zip file that Stable-Baselines3's model.save wrote."
    given = Path(path).expanduser()
    archive = given if given.is_file() else Path(f"{given}.zip")
    if not archive.is_file():
        fault = f"{path!r} is a folder" if given.is_dir() else f"There is no checkpoint {path!r}"
        raise FileNotFoundError(f"{fault}. {cure}")
    if not zipfile.is_zipfile(archive):
        raise ValueError(f"{str(archive)!r} is cut short or is no checkpoint. {cure}")
    return archive
