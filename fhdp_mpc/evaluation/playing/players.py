"""One episode of a comparison, played in this process or in a worker."""

import threading
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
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
    """A policy and its env, which are built once and then play many episodes.

    Attributes:
        outcomes: By seed. Whoever has it play fills them in.
    """

    def __init__(self, name: str, policy: Any, env: EnvSource, keywords: Mapping[str, Any]) -> None:
        self.name, self._recipe = name, (policies.resolved(policy), env, keywords)
        self.outcomes: dict[int, Score | Failure] = {}
        self._env: Env | None = None

    def build(self) -> Env:
        if self._env is None:
            policy, source, keywords = self._recipe
            self._env = make_env(source, keywords)
            self._policy = policies.prepared(policy, self._env)
        return self._env

    def play(self, seed: int, keep_rollout: bool, bars: Bars | None = None) -> Score | Failure:
        try:
            env = self.build()
            episode = play(
                env, self._policy, seed=seed, name=self.name, keep_plans=keep_rollout, bars=bars
            )
            if not np.isfinite(episode.total_reward):
                raise FloatingPointError(f"The episode's return is {episode.total_reward}.")
        except Exception as error:
            with suppress(Exception):  # the env may be left halfway through a step
                self.close()
            return Failure.of(error, self.name, seed)
        kept = episode if keep_rollout else None
        return Score(episode.total_reward, episode.success, episode.step_times, kept)

    def close(self) -> None:
        env, self._env = self._env, None
        if env is not None:
            env.close()

    @cached_property
    def packed(self) -> bytes:
        """For `play_packed`. Unlike pickle, cloudpickle takes lambdas."""
        try:
            return cloudpickle.dumps((self.name, *self._recipe))
        except Exception as error:
            raise TypeError(
                f"The policy {self.name!r} or the env cannot be sent to workers ({error}). "
                "Open files, locks and connections when they are first used, or compare with "
                "no jobs and no executor."
            ) from error


# A worker thread keeps the players of its latest comparison, so that each is compiled once.
_roster = threading.local()


def play_packed(comparison: Any, packed: bytes, seed: int, keep_rollout: bool) -> Score | Failure:
    """The task that a worker runs."""
    if getattr(_roster, "comparison", None) != comparison:
        for player in getattr(_roster, "players", {}).values():
            player.close()
        _roster.comparison, _roster.players = comparison, {}
    if packed not in _roster.players:
        _roster.players[packed] = Player(*cloudpickle.loads(packed))
    return _roster.players[packed].play(seed, keep_rollout)
