"""One episode of a comparison, played in this process or in a worker."""

import threading
import uuid
from collections.abc import Mapping
from typing import Any

import cloudpickle
import numpy as np

from fhdp_mpc.evaluation.comparison import Score
from fhdp_mpc.evaluation.environments import Env, EnvSource, make_env
from fhdp_mpc.evaluation.playing import policies
from fhdp_mpc.evaluation.playing.progress import Bars
from fhdp_mpc.evaluation.playing.rollout import play
from fhdp_mpc.evaluation.tables.standings import Failure


class Player:
    """A policy and its env, which are built once and then play many episodes."""

    def __init__(
        self, name: str, policy: Any, env: EnvSource, env_kwargs: Mapping[str, Any]
    ) -> None:
        self.name = name
        self._policy = policies.resolved(policy)
        self._source = env
        self._env_kwargs = env_kwargs
        self._built: tuple[Env, Any] | None = None

    def build(self) -> tuple[Env, Any]:
        if self._built is None:
            env = make_env(self._source, self._env_kwargs)
            try:
                self._built = env, policies.prepared(self._policy, env)
            except BaseException:
                env.close()
                raise
        return self._built

    def play(self, seed: int, keep_rollout: bool, bars: Bars | None = None) -> Score | Failure:
        try:
            env, policy = self.build()
            episode = play(
                env, policy, seed=seed, name=self.name, keep_plans=keep_rollout, bars=bars
            )
            if not np.isfinite(episode.total_reward):
                raise FloatingPointError(f"The episode's return is {episode.total_reward}.")
        except Exception as error:
            self.close()  # the env may be left halfway through a step
            return Failure.of(error, self.name, seed)
        kept = episode if keep_rollout else None
        return Score(episode.total_reward, episode.success, episode.step_times, kept)

    def close(self) -> None:
        built, self._built = self._built, None
        if built is not None:
            built[0].close()

    def packed(self) -> bytes:
        """For `play_packed`. Unlike pickle, cloudpickle takes lambdas."""
        try:
            return cloudpickle.dumps((self.name, self._policy, self._source, self._env_kwargs))
        except Exception as error:
            raise TypeError(
                f"The policy {self.name!r} or the env cannot be sent to workers ({error}). "
                "Open files, locks and connections when they are first used, or compare with "
                "no jobs and no executor."
            ) from error


class _Roster(threading.local):
    """A worker thread's players of the latest comparison, so that each is compiled once."""

    def __init__(self) -> None:
        self.comparison: uuid.UUID | None = None
        self.players: dict[str, Player] = {}


_roster = _Roster()


def play_packed(
    comparison: uuid.UUID, name: str, packed: bytes, seed: int, keep_rollout: bool
) -> Score | Failure:
    """The task that a worker runs."""
    if _roster.comparison != comparison:
        for player in _roster.players.values():
            player.close()
        _roster.comparison, _roster.players = comparison, {}
    if name not in _roster.players:
        _roster.players[name] = Player(*cloudpickle.loads(packed))
    return _roster.players[name].play(seed, keep_rollout)
