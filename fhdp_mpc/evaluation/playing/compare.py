"""Playing several policies on the same seeds."""

import itertools
import os
import uuid
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import ExitStack, closing
from typing import Any

from fhdp_mpc.evaluation.comparison import Comparison, Score
from fhdp_mpc.evaluation.environments import EnvSource, make_env
from fhdp_mpc.evaluation.playing.executors import LocalWorkers
from fhdp_mpc.evaluation.playing.players import Player, play_packed
from fhdp_mpc.evaluation.playing.progress import Bars
from fhdp_mpc.evaluation.tables.standings import Failure
from fhdp_mpc.problem import validation

# Each task carries its policy, which may be megabytes, so only so many wait at a time.
MOST_TASKS_WAITING = 512
MOST_EPISODES = 10_000_000  # each one's step times stay in memory
MOST_JOBS_PER_CORE = 32

Outcomes = dict[tuple[str, int], Score | Failure]


def compare(
    env: EnvSource,
    policies: Mapping[str, Any],
    *,
    episodes: int = 10,
    seed: int = 0,
    env_kwargs: Mapping[str, Any] | None = None,
    jobs: int = 1,
    executor: Executor | None = None,
    progress: bool = True,
) -> Comparison:
    """Play each policy on the seeds `seed`, `seed + 1` and so on.

    An episode that raises is listed in the result's `failures`, and the rest go on. After
    Ctrl-C the result holds what had finished, and `interrupted` is true.

    Args:
        env: A Gymnasium id, or a function that makes an env.
        policies: Maps names to agents, objects with `predict`, functions of the observation,
            or the strings "spdp", "ddp", "ilqr", "udp", "zero", "random", "lqr", "sac:PATH"...
        episodes: How many each policy plays.
        env_kwargs: Keywords for `gym.make` or the function.
        jobs: How many processes play, on this machine.
        executor: Any `concurrent.futures` executor to play on instead. It is left running.
        progress: Whether to show a progress bar, where there is a terminal.
    """
    episodes = validation.whole_number("episodes", episodes, minimum=1)
    seed = validation.whole_number("seed", seed, minimum=0)
    jobs = validation.whole_number("jobs", jobs, minimum=1)
    _check_arguments(policies, env_kwargs, jobs, executor)
    _check_sizes(episodes * len(policies), jobs)
    seeds = range(seed, seed + episodes)
    env_kwargs = dict(env_kwargs or {})
    with closing(make_env(env, env_kwargs)) as sample:
        title = sample.spec.id if sample.spec else type(sample.unwrapped).__name__

    outcomes: Outcomes = {}
    interrupted = False
    with ExitStack() as stack:
        players = [Player(name, policy, env, env_kwargs) for name, policy in policies.items()]
        for player in players:  # so that a mistake shows before the first episode
            stack.callback(player.close)
            player.build()
        total = episodes * len(players)
        try:
            if jobs > 1:
                executor = stack.enter_context(LocalWorkers(min(jobs, total)))
            bars = Bars(progress)
            advance = stack.enter_context(bars.counting("Episodes", total))
            if executor is None:
                _play_here(players, seeds, outcomes, advance, bars)
            else:
                _play_on(executor, players, seeds, outcomes, advance)
        except KeyboardInterrupt:
            interrupted = True

    result = Comparison.of(title, list(policies), seeds, outcomes, interrupted=interrupted)
    if result.failures or interrupted:
        warnings.warn(" ".join(result.notes), IncompleteComparisonWarning, stacklevel=2)
    return result


class IncompleteComparisonWarning(UserWarning):
    """Some episodes failed or were not played, so some returns are NaN."""


def _check_arguments(policies: Any, env_kwargs: Any, jobs: int, executor: Any) -> None:
    if not isinstance(policies, Mapping) or not all(isinstance(name, str) for name in policies):
        raise TypeError(
            f"policies must map names to policies, as in {{'MPC': 'spdp'}}, not {policies!r}."
        )
    if not policies:
        raise ValueError("policies is empty. Give at least one, as in {'MPC': 'spdp'}.")
    if not isinstance(env_kwargs, Mapping | None):
        raise TypeError(f"env_kwargs must map keywords to values, not {env_kwargs!r}.")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {executor!r}. "
            "For Dask, pass client.get_executor()."
        )
    if executor is not None and jobs > 1:
        raise ValueError("Give jobs or executor, not both: an executor has its own workers.")


def _check_sizes(total: int, jobs: int) -> None:
    if total > MOST_EPISODES:
        raise ValueError(
            f"That makes {total:,} episodes, and a comparison holds at most {MOST_EPISODES:,}. "
            "Ask for fewer episodes."
        )
    cores = os.cpu_count() or 1
    if min(jobs, total) > MOST_JOBS_PER_CORE * cores:
        raise ValueError(
            f"jobs is {jobs:,}, and each is a process, but this machine has {cores} cores. "
            f"Give about that many, and at most {MOST_JOBS_PER_CORE * cores}."
        )


def _play_here(
    players: Sequence[Player],
    seeds: range,
    outcomes: Outcomes,
    advance: Callable[[], None],
    bars: Bars,
) -> None:
    # Seed by seed, so that an interrupted comparison is still a paired one.
    for seed, player in itertools.product(seeds, players):
        outcomes[player.name, seed] = player.play(seed, keep_rollout=seed == seeds[0], bars=bars)
        advance()


def _play_on(
    executor: Executor,
    players: Sequence[Player],
    seeds: range,
    outcomes: Outcomes,
    advance: Callable[[], None],
) -> None:
    comparison = uuid.uuid4()
    packed = {player.name: player.packed() for player in players}
    tasks = itertools.product(seeds, packed)
    waiting: dict[Future[Score | Failure], tuple[str, int]] = {}

    def submit(name: str, seed: int) -> Future[Score | Failure]:
        try:
            return executor.submit(
                play_packed, comparison, name, packed[name], seed, seed == seeds[0]
            )
        except Exception as error:  # a broken executor must not lose what it has finished
            refused: Future[Score | Failure] = Future()
            refused.set_exception(error)
            return refused

    try:
        while True:
            for seed, name in itertools.islice(tasks, MOST_TASKS_WAITING - len(waiting)):
                waiting[submit(name, seed)] = name, seed
            if not waiting:
                return
            # The timeout lets Ctrl-C through on Windows.
            for future in wait(waiting, timeout=0.5, return_when=FIRST_COMPLETED).done:
                outcomes[waiting[future]] = _outcome(future, *waiting[future])
                del waiting[future]
                advance()
    finally:
        for future, task in waiting.items():
            if not future.cancel() and future.done():
                outcomes[task] = _outcome(future, *task)


def _outcome(future: Future[Score | Failure], name: str, seed: int) -> Score | Failure:
    try:
        if future.cancelled():
            raise RuntimeError("The executor cancelled the episode, or lost its scheduler.")
        return future.result()
    except Exception as error:
        return Failure.of(error, name, seed)
