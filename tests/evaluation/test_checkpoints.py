import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import RescaleAction, RescaleObservation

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
    assert rollout(make(), model.policy, seed=0).total_reward != expected
    return folder, expected, model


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
        ("model.zip", "vec_normalize.pkl", "other.zip"),
        ("renamed.zip", "former.vecnormalize.pkl"),
    ],
)
def test_the_statistics_are_found_in_each_layout(files, trained, tmp_path):
    name = laid_out(trained, tmp_path, *files).removesuffix(".zip")
    assert rollout(make(), name, seed=0).total_reward == trained[1]


def test_a_live_model_acts_with_its_statistics_here_and_on_workers(trained):
    folder, expected, model = trained
    for executor in (None, ThreadPoolExecutor(1)):
        result = compare(make, {"live": model}, episodes=1, executor=executor)
        assert result.returns["live"][0] == expected
    with pytest.raises(ValueError, match="no longer has those statistics"):
        rollout(make(), sb3.PPO.load(folder / "model.zip"))


def briefly_trained(algorithm, path, *, normalize, make=make, seed=1):
    envs = vec_env.DummyVecEnv([make])
    envs = vec_env.VecNormalize(envs) if normalize else envs
    sizes = {"n_steps": 8, "batch_size": 8} if algorithm == "PPO" else {"buffer_size": 9}
    model = getattr(sb3, algorithm)(
        "MlpPolicy", envs, seed=seed, policy_kwargs={"net_arch": [4]}, **sizes
    )
    model.learn(8).save(path)
    return model, f"{algorithm}:{path}"


@pytest.mark.parametrize("algorithm", ["PPO", "SAC"])
def test_missing_statistics_are_an_error_and_another_runs_are_no_cure(algorithm, trained, tmp_path):
    model, name = briefly_trained(algorithm, tmp_path / "model.zip", normalize=True)
    with pytest.raises(FileNotFoundError, match=r"not found.*model\.vecnormalize\.pkl"):
        rollout(make(), name)
    shutil.copy(trained[0] / "statistics.pkl", tmp_path / "vec_normalize.pkl")
    with pytest.raises(ValueError, match=r"another run's.*rename it to model\.vecnormalize\.pkl"):
        rollout(make(), name)
    model.get_vec_normalize_env().save(tmp_path / "vecnormalize.pkl")
    assert rollout(make(), name, seed=0).total_reward == rollout(make(), model, seed=0).total_reward


class Trace:
    """Leaves a folder behind if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.mkdir, ()


@pytest.mark.parametrize("algorithm", ["PPO", "SAC"])
def test_a_stray_pickle_is_left_alone(algorithm, trained, tmp_path):
    model, name = briefly_trained(algorithm, tmp_path / "model.zip", normalize=False)
    shutil.copy(trained[0] / "statistics.pkl", tmp_path / "vec_normalize.pkl")
    (tmp_path / "vecnormalize.pkl").write_bytes(pickle.dumps(Trace(tmp_path / "loaded")))
    expected = rollout(make(), lambda o: model.predict(o, deterministic=True)[0], seed=0)
    assert rollout(make(), name, seed=0).total_reward == expected.total_reward
    assert not (tmp_path / "loaded").exists()


def test_a_model_that_was_trained_on_rescaled_observations_needs_that_wrapper(tmp_path):
    def rescaled():
        return RescaleObservation(gym.make("Pendulum-v1", max_episode_steps=3), -1.0, 1.0)

    for policy in briefly_trained("PPO", tmp_path / "model.zip", normalize=False, make=rescaled):
        with pytest.raises(ValueError, match=r"Observation spaces do not match.*same wrappers"):
            rollout(gym.make("Pendulum-v1"), policy)
        assert rollout(rescaled(), policy).steps == 3


@pytest.mark.parametrize("in_a_dict", [False, True])
def test_images_are_turned_as_in_training(in_a_dict):
    image = gym.spaces.Box(0, 255, (36, 36, 3), np.uint8)
    space = gym.spaces.Dict(image=image) if in_a_dict else image
    env = gym.wrappers.TransformObservation(make(), lambda _: space.sample(), space)
    model = sb3.A2C("MultiInputPolicy" if in_a_dict else "CnnPolicy", env)
    assert rollout(env, model).steps == 5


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
        (gym.make("CartPole-v1"), name, ValueError, "Observation spaces do not match"),
        (RescaleAction(make(), 0.0, 1.0), name, ValueError, "Action spaces do not match"),
    ]:
        with pytest.raises(error, match=message):
            rollout(env, policy)

    (tmp_path / "model.vecnormalize.pkl").write_bytes(b"")
    with pytest.raises(ValueError, match=r"vecnormalize\.pkl' does not load"):
        rollout(make(), name)


def test_an_envs_name_stands_in_a_path_alike_for_one_env_and_for_several(trained, tmp_path):
    name = laid_out(trained, tmp_path, "pendulum.zip", "pendulum.vecnormalize.pkl")
    policies = {"ppo": name.replace("pendulum.zip", "{env}.zip")}
    options = {"episodes": 1, "env_kwargs": {"max_episode_steps": 5}}
    alone, listed = (compare(env, policies, **options) for env in ("pendulum", ["pendulum"]))
    assert alone.returns["ppo"] == listed["pendulum"].returns["ppo"] == trained[1]
