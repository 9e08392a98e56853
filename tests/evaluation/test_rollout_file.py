import dataclasses
import json
import os
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from fhdp_mpc import Rollout, rollout

# Written by: fhdp-mpc run pendulum --plant mass=1.2 --estimate mass --steps 4 --save FILE
SAMPLE = Path(__file__).with_name("rollout_version_1.npz")


def altered(tmp_path, header=None, **arrays):
    """A copy of the sample with some header fields and arrays changed; None drops an array."""
    content = dict(np.load(SAMPLE))
    content["header"] = json.dumps(json.loads(str(content["header"])) | (header or {}))
    content = {name: value for name, value in (content | arrays).items() if value is not None}
    np.savez(tmp_path / "altered.npz", **content)
    return tmp_path / "altered.npz"


def test_the_sample_of_version_1_loads_and_draws():
    episode = Rollout.load(SAMPLE)
    assert (episode.policy, episode.env_id, episode.steps) == ("spdp", "fhdp/Pendulum-v0", 4)
    assert episode.env_kwargs == {"parameters": {"mass": 1.2}}
    assert episode.total_reward == pytest.approx(-6.8711, abs=1e-4)
    assert episode.plans.shape == (4, 51, 2) and episode.estimates["mass"].shape == (4,)
    assert len(list(episode.frames())) == 5


@pytest.mark.parametrize(
    "record",
    [
        lambda: Rollout.load(SAMPLE),
        lambda: rollout(gym.make("Blackjack-v1"), "random", seed=2**70, name="naïve\0"),
    ],
)
def test_every_field_survives_saving(record, tmp_path):
    episode = record()
    episode.save(tmp_path / "episode.NPZ")
    np.testing.assert_equal(vars(Rollout.load(tmp_path / "episode.NPZ")), vars(episode))
    assert os.listdir(tmp_path) == ["episode.NPZ"]


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(path, **_):
        path.write_bytes(b"PK")
        raise OSError("No space left on device")

    target = tmp_path / "episode.npz"
    target.write_bytes(b"earlier")
    monkeypatch.setattr(np, "savez_compressed", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        Rollout.load(SAMPLE).save(target)
    assert target.read_bytes() == b"earlier" and os.listdir(tmp_path) == ["episode.npz"]


def test_objects_are_neither_written_nor_unpickled(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    objects = np.array([MakesFolder()] * 4)
    with pytest.raises(ValueError, match="actions holds the type object"):
        dataclasses.replace(Rollout.load(SAMPLE), actions=objects).save(tmp_path / "a.npz")
    with pytest.raises(ValueError, match="damaged"):
        Rollout.load(altered(tmp_path, actions=objects))
    assert not (tmp_path / "unpickled").exists()


def test_a_file_cut_or_flipped_anywhere_is_refused_or_unchanged(tmp_path):
    content, expected = SAMPLE.read_bytes(), vars(Rollout.load(SAMPLE))
    path = tmp_path / "episode.npz"
    for position in range(2, len(content), 23):
        path.write_bytes(content[:position])
        with pytest.raises(ValueError, match="cut short"):
            Rollout.load(path)

        flipped = bytearray(content)
        flipped[position] ^= 0x55
        path.write_bytes(flipped)
        try:
            loaded = Rollout.load(path)
        except ValueError as error:
            assert "episode.npz" in str(error)
        else:
            np.testing.assert_equal(vars(loaded), expected)


@pytest.mark.parametrize(
    ("header", "arrays", "message"),
    [
        ({"version": 99}, {}, "version 99.*newer fhdp-mpc"),
        ({"version": "1"}, {}, "no valid version"),
        ({"format": "other"}, {}, "not a rollout file"),
        ({"seed": -1}, {}, "no valid seed"),
        ({}, {"rewards": None}, "rewards is missing"),
        ({}, {"goals": None, "estimate.mine": np.zeros(4)}, "lacks arrays"),
        ({}, {"controls": None}, "controls is missing"),
        ({}, {"states": np.zeros((4, 2))}, r"states has shape \(4, 2\)"),
        ({}, {"goals": np.zeros((5, 3))}, "goals has shape"),
        ({}, {"rewards": np.array(list("abcd"))}, "rewards holds the type"),
    ],
)
def test_a_file_with_the_wrong_content_is_refused(header, arrays, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        Rollout.load(altered(tmp_path, header, **arrays))


def test_foreign_files_are_refused(tmp_path):
    np.savez(tmp_path / "archive.npz", rewards=np.zeros(3))
    np.save(tmp_path / "array.npy", np.zeros(3))
    (tmp_path / "empty.npz").touch()
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="not a rollout file"):
            Rollout.load(path)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"env_id": "planted:Env-v0"}, "not registered"),
        ({"env_id": "fhdp/planted:Env-v0"}, "not registered"),
        ({"env_id": "GymV26Environment-v0", "env_kwargs": {"env_id": "planted:E-v0"}}, "text"),
        ({"env_kwargs": {"parameters": {"mass": ["planted"]}}}, "text"),
    ],
)
def test_a_file_cannot_choose_a_module_to_import(header, message, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("raise AssertionError('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ValueError, match=message):
        next(Rollout.load(altered(tmp_path, header)).frames())
