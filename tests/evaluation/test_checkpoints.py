import shutil
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest

from fhdp_mpc import compare, rollout

sb3 = pytest.importorskip("stable_baselines3")
vec_env = pytest.importorskip("stable_baselines3.common.vec_env")

PENDULUM = "fhdp_envs:fhdp/Pendulum-v0"


def make():
    return gym.make(PENDULUM, max_episode_steps=5)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A folder with a checkpoint and its statistics, and the return that they give on seed 0."""
    folder = tmp_path_factory.mktemp("trained")
    envs = vec_env.VecNormalize(vec_env.DummyVecEnv([make]))
    model = sb3.PPO("MlpPolicy", envs, n_steps=16, batch_size=16, n_epochs=1, seed=0).learn(16)
    model.save(folder / "model")
    envs.save(folder / "statistics.pkl")

    def normalized(observation):
        return model.predict(envs.normalize_obs(observation), deterministic=True)[0]

    expected = rollout(make(), normalized, seed=0).total_reward
    assert rollout(make(), model, seed=0).total_reward != expected
    return folder, expected


def laid_out(trained, folder, checkpoint, statistics, *others):
    for name in (checkpoint, statistics, *others):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).touch()
    shutil.copy(trained[0] / "model.zip", folder / checkpoint)
    shutil.copy(trained[0] / "statistics.pkl", folder / statistics)
    return f"ppo:{folder / checkpoint}"


@pytest.mark.parametrize(
    "files",
    [
        ("lr=0.1.zip", "lr=0.1.vecnormalize.pkl", "other.zip"),
        ("rl_model_16_steps.zip", "rl_model_vecnormalize_16_steps.pkl"),
        ("Pendulum.zip", "Pendulum/vecnormalize.pkl"),
        ("best_model.zip", "Pendulum/vecnormalize.pkl", "Pendulum/config.yml"),
        ("model.zip", "vec_normalize.pkl"),
    ],
)
def test_the_statistics_are_found_in_each_layout(files, trained, tmp_path):
    name = laid_out(trained, tmp_path, *files).removesuffix(".zip")
    assert rollout(make(), name, seed=0).total_reward == trained[1]


def test_statistics_that_could_be_anyones_are_not_guessed_at(trained, tmp_path):
    name = laid_out(trained, tmp_path, "model.zip", "vecnormalize.pkl", "other.zip")
    with pytest.raises(ValueError, match=r"rename it to model\.vecnormalize\.pkl"):
        rollout(make(), name)


def test_statistics_that_were_left_behind_are_missed(trained, tmp_path):
    name = laid_out(trained, tmp_path, "model.zip", "lost.pkl")
    with pytest.warns(UserWarning, match=r"raw observations.*model\.vecnormalize\.pkl"):
        rollout(make(), name)
    sb3.SAC("MlpPolicy", make(), buffer_size=1).save(tmp_path / "renamed")
    (tmp_path / "lost.pkl").rename(tmp_path / "lr=0.1.vecnormalize.pkl")
    with pytest.warns(UserWarning, match="raw observations"):
        rollout(make(), f"sac:{tmp_path / 'renamed'}")


def test_workers_get_the_weights_and_statistics_without_the_files(trained, tmp_path):
    class Elsewhere(ThreadPoolExecutor):
        def submit(self, *arguments):
            shutil.rmtree(tmp_path)
            return super().submit(*arguments)

    name = laid_out(trained, tmp_path, "model.zip", "model.vecnormalize.pkl")
    result = compare(make, {"ppo": name}, episodes=1, executor=Elsewhere(1))
    assert result.returns["ppo"][0] == trained[1]


@pytest.mark.parametrize(("algorithm", "env_id"), [("SAC", PENDULUM), ("DQN", "FrozenLake-v1")])
def test_a_checkpoint_acts_as_its_model(algorithm, env_id, tmp_path):
    env = gym.make(env_id, max_episode_steps=5)
    model = getattr(sb3, algorithm)("MlpPolicy", env, buffer_size=1, seed=0)
    model.save(tmp_path / "model")
    np.testing.assert_allclose(
        rollout(env, f"{algorithm}:{tmp_path / 'model.zip'}", seed=0).actions,
        rollout(env, model, seed=0).actions,
        atol=1e-6,
    )


def test_wrong_files_and_envs_are_named(trained, tmp_path):
    name = laid_out(trained, tmp_path, "model.zip", "model.vecnormalize.pkl")
    for env, policy, error, message in [
        (make(), name + "x", FileNotFoundError, "no checkpoint"),
        (make(), f"ppo:{tmp_path}", FileNotFoundError, "is a folder"),
        (make(), name.replace("ppo:", "sac:"), ValueError, "does not load as SAC"),
        (make(), name.replace(".zip", ".vecnormalize.pkl"), ValueError, "is no checkpoint"),
        (gym.make("CartPole-v1"), name, ValueError, "trained on the observations"),
        (gym.make("Pendulum-v1"), name, ValueError, "trained on the actions"),
    ]:
        with pytest.raises(error, match=message):
            rollout(env, policy)

    (tmp_path / "model.vecnormalize.pkl").write_bytes(b"")
    with pytest.raises(ValueError, match=r"vecnormalize\.pkl' does not load"):
        rollout(make(), name)
