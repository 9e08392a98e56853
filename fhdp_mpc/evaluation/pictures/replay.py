"""Drawing recorded episodes again."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from fhdp_mpc.evaluation import environments
from fhdp_mpc.evaluation.environments import Env, EnvSource
from fhdp_mpc.evaluation.episode import Episode
from fhdp_mpc.evaluation.pictures import overlay, video
from fhdp_mpc.output.files import FilePath, checked_output

CAPTION_HEIGHT = 28
_CAMERA_KEYWORDS = ("camera_id", "camera_name", "default_camera_config")


@contextmanager
def stage_for(
    episode: Episode, source: Env | EnvSource | None, *, render_mode: str = "rgb_array"
) -> Iterator[Env]:
    """An env to draw `episode` in. One that is made here is closed here."""
    with ExitStack() as stack:
        if isinstance(source, gym.Env):
            env = source
        elif callable(source):
            env = stack.enter_context(environments.make_env(source))
        else:
            keywords = {**episode.env_kwargs, "render_mode": render_mode}
            env = stack.enter_context(
                environments.make_env(source or _trusted_id(episode), keywords)
            )
            if keywords.keys().isdisjoint(_CAMERA_KEYWORDS):
                _follow_body(env.unwrapped)
        environments.check_render_mode(env, render_mode)
        if env.render_mode != render_mode:
            raise ValueError(f"To draw an episode, make env with render_mode={render_mode!r}.")
        yield env


def _follow_body(env: Any) -> None:
    """Gymnasium's own camera for MuJoCo stands still, and a walker soon leaves its view."""
    if hasattr(env, "mujoco_renderer"):
        with suppress(KeyError):  # the model has no such camera
            env.mujoco_renderer.camera_id = env.model.camera("track").id


def _trusted_id(episode: Episode) -> str:
    """The episode's env id, unless it could make Gymnasium load code or files of its choice."""
    env_id = episode.env_id
    if env_id is None:
        raise ValueError(
            "This episode's env cannot be made again from an id and plain keywords. In Python, "
            'pass env=lambda: YourEnv(render_mode="rgb_array"); or plot the episode instead.'
        )
    cure = "If you trust it, name the env yourself: --env [MODULE:]ID, or env= in Python."
    if ":" in env_id or not (env_id.startswith("fhdp/") or env_id in gym.registry):
        raise ValueError(f"The episode's env {env_id!r} is not registered. {cure}")
    if _holds_text(list(episode.env_kwargs.values())):
        raise ValueError(
            f"The episode passes text to {env_id}, which may name a file or a module: "
            f"{episode.env_kwargs!r}. {cure}"
        )
    return env_id


def _holds_text(value: Any) -> bool:
    if isinstance(value, dict):
        value = list(value.values())
    return any(map(_holds_text, value)) if isinstance(value, list) else isinstance(value, str)


def frames(episode: Episode, env: Env) -> Iterator[np.ndarray]:
    """The start and the T steps as images."""
    is_foreign = environments.plant_of(env) is None
    for step in _moments(episode, env):
        frame = np.array(env.render())
        yield _captioned(frame, episode, step) if is_foreign else frame


def save_video(episodes: Sequence[Episode], path: FilePath, source: Env | EnvSource | None) -> None:
    """Write the episodes side by side."""
    checked_output(path, "video")
    with ExitStack() as stack:
        envs = [stack.enter_context(stage_for(episode, source)) for episode in episodes]
        films = [frames(episode, env) for episode, env in zip(episodes, envs, strict=True)]
        video.write_video(path, video.side_by_side(films), fps=environments.frame_rate(envs[0]))


def show_in_window(episode: Episode, source: str | None) -> None:
    with stage_for(episode, source, render_mode="human") as env:
        for _ in _moments(episode, env):
            if environments.plant_of(env) is not None:  # other envs draw as they step
                env.render()
                if getattr(env.unwrapped, "window_closed", False):
                    break


def _moments(episode: Episode, env: Env) -> Iterator[int]:
    """Put `env` in each moment of the episode in turn."""
    if environments.plant_of(env) is None:
        return _repeat_actions(episode, env)
    return _show_states(episode, env)


def _show_states(episode: Episode, env: Env) -> Iterator[int]:
    scene: Any = env.unwrapped
    states, controls = episode.states, episode.controls
    if states is None or controls is None or states.shape[1] != scene.problem.state_size:
        raise ValueError(f"The episode was not played in {scene}. Give the env that it was.")
    env.reset(seed=episode.seed)
    scene.show(states[0])
    overlay.show(env, episode.policy, None)
    yield 0
    for step in range(episode.steps):
        scene.show(states[step + 1], controls[step], reward=episode.rewards[step], step=step + 1)
        planned = (
            each[step] for each in (episode.plans, episode.plan_deviations) if each is not None
        )
        overlay.show(env, episode.policy, episode.step_times[step], *planned)
        yield step + 1


def _repeat_actions(episode: Episode, env: Env) -> Iterator[int]:
    """An env that cannot be put in a state gets the same seed and actions."""
    observation, _ = env.reset(seed=episode.seed)
    for step, recorded in enumerate(episode.observations):
        if step:
            action = environments.from_array(env.action_space, episode.actions[step - 1])
            observation = env.step(action)[0]
        seen = environments.to_array(env.observation_space, observation)
        if seen.shape != recorded.shape:
            raise ValueError(
                f"The episode's observations have shape {recorded.shape}, and this env's "
                f"{seen.shape}. Give the env that it was played in, with the same wrappers."
            )
        if not np.allclose(seen, recorded, rtol=1e-4, atol=1e-6, equal_nan=True):
            raise ValueError(
                f"At step {step}, the replay of {episode.policy!r} leaves the recorded episode: "
                "the same seed and actions give other observations. Pass env= a function that "
                'makes the env with the same wrappers and render_mode="rgb_array". If its seed '
                "does not repeat an episode, record with Gymnasium's RecordVideo."
            )
        yield step


def _captioned(frame: np.ndarray, episode: Episode, step: int) -> np.ndarray:
    """`frame` under a strip that says what our own scenes say."""
    width = frame.shape[1]
    strip = Image.new("RGB", (width, CAPTION_HEIGHT), (32, 38, 50))
    pen = ImageDraw.Draw(strip)
    font = ImageFont.load_default(max(8, min(15, width // 32)))
    clock = f"{step * episode.dt:.2f} s" if episode.dt else f"step {step}"
    score = f"{clock}   return {episode.rewards[:step].sum():.1f}"
    name = overlay.caption(episode.policy, episode.step_times[step - 1] if step else None)
    room = width - 28 - pen.textlength(score, font)
    while len(name) > 4 and pen.textlength(name, font) > room:
        name = "..." + name[4:]  # paths differ at their ends
    pen.text((8, CAPTION_HEIGHT / 2), name, "white", font, anchor="lm")
    pen.text((width - 8, CAPTION_HEIGHT / 2), score, "white", font, anchor="rm")
    return np.concatenate([np.asarray(strip), frame])
